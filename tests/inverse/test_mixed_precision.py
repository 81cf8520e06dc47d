"""The factorisation in float32, against matrices whose eigenvalues and inverses are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.inverse.choice import method
from srinv_mpi.inverse.solvers import dispatch, mixed
from srinv_mpi.linalg import blas, tiled_cholesky, tiles
from srinv_mpi.linalg.triangle import Triangle
from tests.support import (
    assert_holds,
    dense_answers,
    dense_kernel,
    on_root,
    request_stop,
    uneven_rows,
    with_spectrum,
)

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIZES", (48,))
    monkeypatch.setattr(tiles, "_ONE_TILE_UP_TO", 0)
    monkeypatch.setattr(tiled_cholesky, "SUBSTITUTES_UP_TO", 0)
    monkeypatch.setattr(dispatch, "DENSE_LIMIT", 150)
    monkeypatch.setattr(dispatch, "is_mixed_cheaper", lambda load, request: request.columns < 9)
    assert method.DENSE_LIMIT > 1000  # so `auto` still takes the dense method


def spectrum(seed):
    """Of a condition number from 1 to 1e12: spread out, or with a few outliers at either end."""
    random = np.random.default_rng(seed)
    n, decades = random.choice([3, 60, 160, 230]), 12 * random.random() ** 1.5
    shape = [random.random(n), random.random(n) < 0.03, random.random(n) > 0.03][seed % 3]
    return random, 10.0 ** (random.uniform(-30, 30) - decades * np.append([0, 1], shape[2:]))


@pytest.mark.parametrize("precision", ["auto", "mixed"])
def test_no_answer_misses_what_it_states(request, precision):
    taken = []
    for seed in range(request.config.getoption("--problems") or 18):
        random, values = spectrum(seed)
        a, n, condition = with_spectrum(values, seed), len(values), values.max() / values.min()
        K, b = sr.RowBlocks(a[uneven_rows(n, seed)]) if seed % 2 else a, random.normal(size=(n, 2))
        A, blur = sr.Covariance(K, precision=precision), 1e-15 * n * condition  # of `a` itself
        found, truth = A.logdet(), np.log(values).sum()
        assert found.lower - blur <= truth <= found.upper + blur
        taken.append((A.info["precision"], abs(found.value - truth) <= found.error + blur))
        assert precision == "mixed" or taken[-1][0] == "float64" or found.error <= 1e-6 * n
        chi2, truth = A.loglik(b, return_chi2=True)[1], np.sum(b * np.linalg.solve(a, b))
        assert_holds(chi2, truth, blur * truth / n)
        try:
            left = (b - a.astype(np.longdouble) @ A.solve(b)).astype(float)
            assert (np.linalg.norm(left, axis=0) <= 1.05e-8 * np.linalg.norm(b, axis=0)).all()
        except sr.NotConverged:
            assert condition > 1e7
    assert {name for name, _ in taken} == {"mixed", "float64"}
    assert np.mean([is_within for _, is_within in taken]) >= 0.99


def kinship(n=200):
    genes = np.random.default_rng(0).normal(size=(n, n // 2))
    return genes @ genes.T / (n // 2), np.cos(np.arange(n))


def test_it_turns_to_float64_for_whatever_needs_that():
    k, b = kinship()
    a = k + 0.5 * np.eye(len(k))
    logdet, loglik = dense_answers(a, b)

    def after(call, **options):
        A = sr.Covariance(k, 0.5, **options)
        assert_holds(A.loglik(b), loglik)
        return A.info["precision"], call(A), A.info["precision"]

    before, found, now = after(lambda A: A.logdet(1e-9))
    assert (before, now) == ("mixed", "float64") and abs(found.value - logdet) < found.error < 1e-9
    _, found, now = after(lambda A: A.solve(b, 1e-13))
    assert now == "mixed" and np.linalg.norm(a @ found - b) < 1e-13 * np.linalg.norm(b)
    _, found, now = after(lambda A: A.inverse())
    assert now == "float64" and np.abs(found @ a - np.eye(len(a))).max() < 1e-12
    _, found, now = after(lambda A: A.whiten(b))
    assert now == "float64" and found @ found == pytest.approx(b @ np.linalg.solve(a, b), rel=1e-12)
    for options, expected in (({}, "float64"), ({"precision": "mixed"}, "mixed")):
        _, later, _ = after(lambda A: A.with_values({"noise": 0.6}), **options)
        assert later.logdet().error < 1e-4 and later.info["precision"] == expected
    for options in ({"precision": "float64"}, {"method": "dense"}):
        assert after(lambda A: None, **options)[0] == "float64"
    with pytest.raises(sr.InputError, match="mixed precision is the dense method's"):
        sr.Covariance(k, precision="mixed", rank=10)


def test_more_probes_meet_a_tolerance():
    a = with_spectrum(values := np.geomspace(1, 1e-4, 200))
    first = sr.Covariance(a, precision="mixed").logdet()
    found = (A := sr.Covariance(a, precision="mixed")).logdet(first.error / 2)
    assert_holds(found, np.log(values).sum())
    assert A.info["precision"] == "mixed" and found.error <= first.error / 2


def test_a_hopeless_matrix_is_never_factored_in_float32(monkeypatch):
    monkeypatch.setattr(mixed, "factored", None)
    x = np.random.default_rng(0).random((700, 2))
    A = sr.Covariance(sr.KernelMatrix(x, sr.Matern(2.5, 1.0)), 1e-7)
    assert A.logdet().error < 0.01 and A.info["precision"] == "float64"


@pytest.mark.parametrize("least", [-1e-3, -1e-9, 1e-9])
def test_only_an_indefinite_matrix_is_called_so(least):
    values = np.append(least, np.linspace(0.5, 1, 99))
    A = sr.Covariance(with_spectrum(values), precision="mixed")
    if least > 0:
        assert_holds(A.logdet(), np.log(values).sum(), 1e-6)
        return
    with pytest.raises(sr.NotPositiveDefinite, match="indefinite"):
        A.solve(np.ones(100))


def test_tiny_entries_and_mixed_units_are_no_obstacle():
    x = np.random.default_rng(1).random((150, 2))
    for units in (1.0, np.geomspace(1, 1e-3, 150), np.geomspace(1, 1e-30, 150)):
        a = (dense_kernel(x, x, np.inf, 0.02) + 0.1 * np.eye(150)) * np.outer(units, units)
        A = sr.Covariance(a, precision="mixed")
        assert_holds(A.logdet(), dense_answers(a, x)[0], 1e-9)
        assert A.info["precision"] == ("mixed" if np.min(units) > 1e-9 else "float64")


def test_it_resumes_from_a_checkpoint(folder):
    k, _ = kinship()
    for stops in range(9):
        request_stop()
        try:
            found = (A := sr.Covariance(k, 0.5, checkpoint="state")).logdet()
            break
        except sr.Checkpointed:
            assert stops < 8
    assert stops >= 2 and A.info["precision"] == "mixed"
    assert found == sr.Covariance(k, 0.5).logdet()


def test_the_command_and_its_plan_report_the_precision(srinv):
    on_root(lambda: np.save("k.npy", kinship()[0]))
    for command in ("logdet", "plan logdet"):
        for precision in ("mixed", "float64"):
            report = srinv(f"{command} k.npy --noise 0.5 --precision {precision}")
            assert (report["method"], report["precision"]) == ("dense", precision)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_blas_takes_views_in_either_order(dtype):
    random, close = np.random.default_rng(0), {"rtol": 0, "atol": 1e3 * np.finfo(dtype).eps}

    def view(rows, columns):
        whole = random.normal(size=(rows + 3, columns + 2)).astype(
            dtype, order=random.choice([*"CF"])
        )
        return whole[1 : rows + 1, 2:]

    for _ in range(60):
        m, n, k = random.choice([0, 1, 2, 70, 130], 3)
        out, a, b, square = view(m, n), view(m, k), view(k, n), view(m, m)
        expected = out - 2 * a @ b
        blas.add_product(out, -2.0, a, b)
        assert_allclose(out, expected, **close)
        expected = np.where(np.tri(m), square + a @ a.T, square)
        blas.add_gram(square, 1.0, a)
        assert_allclose(square, expected, **close)
        square[...] = np.eye(m) + view(m, m) / 300 - np.eye(m, k=-1) * random.choice([0, 0.98])
        for solve, half in (
            (Triangle(square).solve, np.tril),
            (lambda b, t=square: blas.solve_triangle(t, b, True), np.tril),
            (lambda b, t=square: blas.solve_triangle(t, b, False), np.triu),
        ):
            given = (x := view(m, n)).copy()
            solve(x)
            assert_allclose(half(square) @ x, given, **close)
