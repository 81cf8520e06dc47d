"""The paper's own solve, through Q and R."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.support import assert_holds, on_root, uneven_rows, warnings_given, with_spectrum

pytestmark = pytest.mark.mpi
N, VALUES = 203, np.geomspace(300, 3, 40)
K = with_spectrum(np.append(VALUES, np.zeros(N - 40)))
B = np.random.default_rng(1).normal(size=(N, 2))
TRUTH = np.linalg.pinv(K, 1e-10, hermitian=True) @ B


def check(factor):
    q = factor.apply_q(np.eye(factor.rank))
    assert_allclose(q.T @ q, np.eye(factor.rank), atol=1e-12)
    assert_allclose(q @ factor.r @ factor.r.T @ q.T, K, atol=1e-8)
    assert_allclose(factor.apply_qt(B), q.T @ B, atol=1e-12)
    assert np.linalg.norm(factor.solve(B) - TRUTH) <= 1e-8 * np.linalg.norm(TRUTH)
    assert not np.tril(factor.r, -1).any()


@pytest.mark.parametrize("tree", sr.CHOICES["tree"])
def test_q_and_r_of_a_factor_beyond_the_rank(tree):
    rows = uneven_rows(N, 3)
    factor = sr.Covariance(sr.RowBlocks(K[rows]), sketch="dct", rank=60, tree=tree).factor
    check(factor)
    assert_allclose(factor.solve(sr.RowBlocks(B[rows, 0])), TRUTH[rows, 0], atol=1e-8)
    c = factor.apply_qt(sr.RowBlocks(B[rows, 0]))
    assert_allclose(factor.apply_q(c, in_blocks=True), factor.apply_q(c)[rows], atol=1e-13)


@pytest.mark.parametrize("sketch", ["dct", "pivoted"])
def test_r_belongs_to_q_also_after_loading_on_another_count(folder, sketch):
    on_root(
        lambda: sr.Covariance(K, sketch=sketch, rank=60, comm=MPI.COMM_SELF).factor.save("F.h5")
    )
    check(sr.Factor.load("F.h5"))


@pytest.mark.parametrize("sketch", ["auto", "pivoted"])
@pytest.mark.parametrize("rank", [40, 150, N - 1])
def test_the_rank_grows_until_nothing_is_left(sketch, rank):
    values = np.geomspace(300, 3, rank)
    k = with_spectrum(np.append(values, np.zeros(N - rank)))
    covariance = sr.Covariance(k, sketch=sketch)
    x, info = covariance.solve(B, return_info=True, pseudo=True)
    assert_allclose(x, np.linalg.pinv(k, 1e-10, hermitian=True) @ B, atol=1e-8)
    assert_allclose(info.residual, np.linalg.norm(k @ x - B, axis=0) / np.linalg.norm(B, axis=0))
    found = covariance.logdet(pseudo=True)
    assert_holds(found, np.log(values).sum())
    assert covariance.info["numerical_rank"] == rank and found.error < 1e-6


def test_rcond_sets_the_cutoff_and_a_short_rank_is_owned_up_to():
    covariance = sr.Covariance(K)
    assert_holds(covariance.logdet(pseudo=True, rcond=0.1), np.log(VALUES[:20]).sum())
    assert covariance.info["numerical_rank"] == 20
    with warnings_given() as messages:
        assert_holds(sr.Covariance(K, rank=30).logdet(pseudo=True), np.log(VALUES).sum())
    assert "the answer is that of the factor" in messages[0]


def test_the_rounding_of_float32_does_not_pass_for_rank():
    covariance = sr.Covariance(K.astype(np.float32))
    with warnings_given() as messages:
        assert_allclose(covariance.solve(B, pseudo=True), TRUTH, atol=1e-4)
    assert covariance.info["numerical_rank"] == 40 and "rounding hides" in messages[0]


@pytest.mark.parametrize(
    ("options", "call", "cause"),
    [
        ({"noise": 0.1}, {"pseudo": True}, "leave the noise out"),
        ({"method": "dense"}, {"pseudo": True}, "through Q and R"),
        ({}, {"rcond": 1e-3}, "only with pseudo"),
        ({}, {"pseudo": True, "rcond": 2}, "not below 1"),
        ({}, {"pseudo": True, "tol": 1e-3}, "no tolerance"),
    ],
)
def test_refusals(options, call, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.Covariance(K, **options).solve(B, **call)


def test_the_commands(srinv):
    on_root(lambda: (np.save("K.npy", K), np.save("b.npy", B)))
    report = srinv("solve K.npy --rhs b.npy --pseudo -o x.npy")
    assert_allclose(np.load("x.npy"), TRUTH, atol=1e-8)
    assert (report["numerical_rank"], report["sketch"]) == (40, "dct") and min(
        report["residual"]
    ) > 0.5
    assert_holds(srinv("logdet K.npy --pseudo --rcond 1e-6")["logdet"], np.log(VALUES).sum())
    assert srinv("plan solve K.npy --rhs b.npy --pseudo")["sketch"] == "dct"
    assert "without --pseudo" in srinv("logdet K.npy --rcond 1e-6", 2)["message"]


def test_a_full_sketch_settles_the_rank_and_rounding_does_not_inflate_it():
    n, genes = 900, np.random.default_rng(0).normal(size=(900, 10))
    with warnings_given() as messages:
        centring = sr.Covariance(np.eye(400) - 1 / 400).logdet(pseudo=True)
    assert_holds(centring, 0.0)
    assert centring.error < 1e-6 and not messages
    covariance = sr.Covariance((genes @ genes.T).astype(np.float32))
    with warnings_given() as messages:
        found = covariance.logdet(pseudo=True)
    assert_holds(found, np.linalg.slogdet(genes.T @ genes)[1])
    assert covariance.info["rank"] < n / 4 and found.error < 0.01 and len(messages) == 1
