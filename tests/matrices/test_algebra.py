"""Sums and multiples of matrices, and those known only by their products."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import srinv_mpi as sr
from srinv_mpi.matrices import opening, operator
from tests.support import (
    assert_holds,
    dense_answers,
    dense_kernel,
    on_root,
    warnings_given,
    with_spectrum,
    write_table,
)

pytestmark = pytest.mark.mpi
N = 50
RANDOM = np.random.default_rng(0)
X, Y, ORDER = RANDOM.random((N, 2)), RANDOM.normal(size=N), RANDOM.permutation(N + 3)
IDS = np.array([f"p{i}" for i in range(N + 3)])
FIRST = with_spectrum(np.geomspace(5, 0.1, N), 1).astype("f4").astype(float)
SECOND = with_spectrum(np.geomspace(2, 0.5, N + 3), 2).astype("f4").astype(float)
PLAIN, SPATIAL = with_spectrum(np.linspace(1, 2, N), 3), dense_kernel(X, X, 1.5, 0.3, 2.0)


def write_grm(name, k, ids):
    k[np.tril_indices(len(k))].astype("<f4").tofile(f"{name}.grm.bin")
    Path(f"{name}.grm.id").write_text("".join(f"f {each}\n" for each in ids))


@pytest.fixture
def files(folder):
    on_root(lambda: write_grm("a", FIRST, IDS[:N]))
    on_root(lambda: write_grm("b", SECOND[np.ix_(ORDER, ORDER)], IDS[ORDER]))
    on_root(lambda: np.save("c.npy", PLAIN))
    write_table("t.csv", id=IDS[:N], a=X[:, 0], b=X[:, 1], y=np.where(np.arange(N) == 9, np.nan, Y))
    return [sr.open_matrix(name) for name in ("a.grm.bin", "b.grm.bin", "c.npy")]


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize("options", [{}, {"rank": 10}, {"rank": 10, "sketch": "pivoted"}])
def test_a_sum_is_matched_by_id(files, monkeypatch, options, is_held):
    monkeypatch.setattr(opening, "_HELD_SHARE", 0.2 * is_held)
    a, b, c = files
    K = 0.4 * a + b / 10 + np.float64(2) * c + sr.KernelMatrix(X, sr.Matern(1.5, 0.3, 2.0))
    truth = 0.4 * FIRST + SECOND[:N, :N] / 10 + 2 * PLAIN + SPATIAL
    assert K.ids == list(IDS[:N])
    assert_allclose(K.entries(slice(2, 9), slice(0, N)), truth[2:9], atol=1e-13)
    covariance = pickle.loads(pickle.dumps(sr.Covariance(K, 0.1, **options)))
    assert_holds(covariance.loglik(Y), dense_answers(truth + 0.1 * np.eye(N), Y)[1])
    some = [30, 4, 17]
    x = sr.Covariance(K.subset(IDS[some]), 0.1).solve(Y[some])
    assert_allclose((truth[np.ix_(some, some)] + 0.1 * np.eye(3)) @ x, Y[some], atol=1e-12)


def test_multiples_keep_the_points_and_arrays_join_from_either_side():
    K = sr.KernelMatrix(X, sr.Matern(1.5, 0.3, 2.0))
    assert_allclose(sr.Covariance(3 * K, product="fast") @ Y, 3 * SPATIAL @ Y, atol=1e-10)
    for total in (PLAIN + K, pd.DataFrame(PLAIN) + K, sum([K, 0 * K, PLAIN])):
        assert_allclose(sr.Covariance(total) @ Y, (SPATIAL + PLAIN) @ Y, atol=1e-12)
    labelled = sr.KernelMatrix(pd.DataFrame(X, IDS[:N]), K.kernel)
    frame = pd.DataFrame(PLAIN[::-1, ::-1], IDS[N - 1 :: -1], IDS[N - 1 :: -1])
    assert_allclose(sr.Covariance(labelled + frame) @ Y, (SPATIAL + PLAIN) @ Y, atol=1e-12)


def test_a_term_without_ids_keeps_the_order_of_its_own_sum(files, srinv):
    a, b, _ = files
    kept = np.argsort(ORDER)[:N]
    extra = with_spectrum(np.linspace(1, 2, N + 3), 4)
    truth = FIRST + SECOND[:N, :N] + extra[np.ix_(kept, kept)]
    assert_allclose(sr.Covariance(a + (b + extra)) @ Y, truth @ Y, atol=1e-12)
    report = srinv("logdet c.npy --add a.grm.bin,b.grm.bin")
    assert_holds(report["logdet"], dense_answers(PLAIN + FIRST + SECOND[:N, :N], Y)[0])


def test_an_operator_with_rows_in_other_units_is_factored_exactly(monkeypatch):
    monkeypatch.setattr(operator, "DIAGONAL_FOUND_UP_TO", 0)
    units = np.geomspace(1e-6, 1e6, N)
    K = sr.OperatorMatrix(PLAIN * np.outer(units, units))
    for each in (K, K / 2 + K / 2):
        found = sr.Covariance(each).logdet()
        assert_holds(found, dense_answers(PLAIN, Y)[0])
        assert found.error < 1e-9


def test_sums_that_make_no_sense(files):
    a, b, c = files
    for make, cause in [
        (lambda: b + a, "a.grm.bin has no row for 3 of the 53 ids"),
        (lambda: b + c, "c.npy has 50 rows, but the first term has 53"),
        (lambda: -1 * a, "multiple must be zero or a positive"),
        (lambda: a + 0.1, "is the noise"),
    ]:
        with pytest.raises(sr.InputError, match=cause):
            sr.Covariance(make())


def test_the_command_adds_files_to_the_rows_that_take_part(files, srinv):
    kept = [row for row in range(2, 40) if row != 9]

    def truth(k):
        return dense_answers(k[np.ix_(kept, kept)] + 0.1 * np.eye(len(kept)), Y[kept])[1]

    common = "--y y --rows 2:40 --drop-missing --noise 0.1 --variance 2"
    report = srinv(f"loglik a.grm.bin --add b.grm.bin,c.npy --rhs t.csv {common}")
    assert_holds(report["loglik"], truth(2 * FIRST + SECOND[:N, :N] + PLAIN))
    assert report["model"]["added"] == ["b.grm.bin", "c.npy"]
    assert "paired by position" in report["warnings"][0]
    points = f"loglik t.csv --x a,b --kernel matern --nu 1.5 --lengthscale 0.3 {common}"
    assert_holds(
        srinv(f"{points} --id id --add b.grm.bin")["loglik"], truth(SPATIAL + SECOND[:N, :N])
    )
    assert_holds(srinv(f"{points} --add c.npy")["loglik"], truth(SPATIAL + PLAIN))
    assert "no ids to match" in srinv(f"{points} --add b.grm.bin", 2)["message"]
    assert "overwrite" in srinv("invert a.grm.bin --add c.npy -o c.npy", 2)["message"]


@pytest.mark.parametrize("is_held", [True, False])
def test_a_missing_trait_costs_a_triangle_no_more_reads(files, srinv, monkeypatch, is_held):
    monkeypatch.setattr(opening, "_HELD_SHARE", 0.2 * is_held)
    reads, read = [], os.preadv
    monkeypatch.setattr(os, "preadv", lambda *given: reads.append(1) or read(*given))
    counts = []
    for trait in "ay":
        reads.clear()
        srinv(f"loglik a.grm.bin --rhs t.csv --y {trait} --drop-missing --noise 0.1")
        counts.append(len(reads))
    assert 0 < counts[1] <= 1.3 * counts[0]


def toeplitz(n, calls):
    column = 0.8 ** np.arange(n)

    def multiply(v):
        calls.append(v.shape[1])
        return scipy.linalg.matmul_toeplitz(column, v)

    return LinearOperator((n, n), multiply, matmat=multiply, dtype=float), scipy.linalg.toeplitz(
        column
    )


@pytest.mark.parametrize("has_diagonal", [True, False])
def test_an_operator_is_inverted_by_its_products(monkeypatch, has_diagonal):
    monkeypatch.setattr(operator, "DIAGONAL_FOUND_UP_TO", 0)
    (products, k), y = toeplitz(700, calls := []), np.cos(np.arange(700))
    K, a = (
        sr.OperatorMatrix(products, np.ones(700) if has_diagonal else None),
        k + 0.5 * np.eye(700),
    )
    covariance = sr.Covariance(K, 0.5, rank=20)
    assert_allclose(a @ covariance.solve(y), y, atol=1e-7)
    assert sum(calls) < 100
    for each in (covariance, sr.Covariance(K, 0.5), sr.Covariance(K, 0.5, method="iterative")):
        assert_holds(each.loglik(y), dense_answers(a, y)[1])
    assert (covariance.logdet().lower is not None) == has_diagonal
    if not has_diagonal:
        with warnings_given(), pytest.raises(sr.InputError, match="needs the diagonal"):
            sr.Covariance(K, 0.5, approx=True).logdet()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (sr.OperatorMatrix(np.triu(PLAIN)), "not symmetric"),
        (sr.OperatorMatrix(PLAIN[1:]), "square shape"),
        (sr.OperatorMatrix(PLAIN * np.nan), "NaN"),
        (sr.OperatorMatrix(PLAIN * 1j), "float64"),
        (sr.OperatorMatrix(PLAIN, np.ones(N)), "diagonal is not the operator's"),
        (sr.OperatorMatrix(PLAIN, np.ones(3)), "3 rows"),
    ],
)
def test_operators_that_make_no_sense(matrix, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.Covariance(matrix)
