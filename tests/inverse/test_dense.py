"""The tiled Cholesky factorisation against SciPy, with tiles small enough to share out."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.solvers import dense, direct
from srinv_mpi.linalg import tiled_inverse, tiles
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
TILE = 8


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIZES", (TILE,))
    monkeypatch.setattr(tiles, "_ONE_TILE_UP_TO", 0)


def problem(n):
    random = np.random.default_rng(n)
    x, noise = random.random((n, 2)), random.uniform(0.01, 0.1, n)
    return x, noise, dense_kernel(x, x, 1.5, 0.4, 3.0), random.normal(size=(n, 3))


@pytest.mark.parametrize("n", [1, 2, 5, 8, 43])
@pytest.mark.parametrize("kind", ["stored", "kernel"])
def test_every_answer_agrees_with_scipy(n, kind):
    (x, noise, k, b), rows = problem(n), uneven_rows(n, n)
    a, kernel = k + np.diag(noise), sr.Matern(1.5, 0.4, 3.0)
    K = (
        sr.RowBlocks(k[rows])
        if kind == "stored"
        else sr.KernelMatrix(sr.RowBlocks(x[rows]), kernel)
    )
    covariance, lower = (
        sr.Covariance(K, noise, method="dense"),
        scipy.linalg.cholesky(a, lower=True),
    )
    inverse, (logdet, loglik) = scipy.linalg.inv(a), dense_answers(a, b)
    assert_holds(covariance.logdet(), logdet, 1e-13 * n)
    assert_holds(covariance.loglik(b), loglik)
    assert covariance.logdet().error < 1e-7 and covariance.info["passes"] == 2
    assert_allclose(covariance.solve(b), inverse @ b, atol=1e-9)
    assert_allclose(covariance.whiten(b), np.linalg.solve(lower, b), atol=1e-10)
    assert_allclose(covariance.inverse(), inverse[rows], atol=1e-9)
    assert_allclose(covariance.inverse_diagonal(), np.diagonal(inverse)[rows], rtol=1e-10)
    normals = sr.Covariance(np.eye(n)).sample(2, seed=4)
    assert_allclose(covariance.sample(2, seed=4), (lower @ normals)[rows], atol=1e-11)


def test_with_little_memory_columns_go_in_batches_and_the_inverse_is_not_kept(monkeypatch):
    monkeypatch.setattr(memory, "inverse_fits", lambda *_: False)
    monkeypatch.setattr(memory, "direct_columns", lambda *_: 5)
    _, noise, k, _ = problem(21)
    covariance, inverse = sr.Covariance(k, noise), np.linalg.inv(k + np.diag(noise))
    assert_allclose(covariance.inverse(), inverse, atol=1e-9)
    assert_allclose(covariance.solve(np.eye(21)[:, :12]), inverse[:, :12], atol=1e-9)
    assert_allclose(covariance.inverse_diagonal(), np.diagonal(inverse), rtol=1e-10)


def test_sketched_residuals_are_above_the_true_ones_and_catch_a_bad_column(monkeypatch):
    a, b = with_spectrum(np.geomspace(1, 1e-4, 20)), np.random.default_rng(0).normal(size=(20, 300))
    covariance = sr.Covariance(a)
    covariance.logdet()
    solver = type(covariance._work.system._dispatcher.solver)
    exact = solver.precondition

    def spoilt(self, vectors):
        errors = np.where(np.arange(300) == 7, 1e-6, 1e-10) if vectors.shape[1] == 300 else 0
        return exact(self, vectors) * (1 + errors)

    monkeypatch.setattr(solver, "precondition", spoilt)
    x, info = covariance.solve(b, return_info=True)
    true = np.linalg.norm(a @ x - b, axis=0) / np.linalg.norm(b, axis=0)
    others = np.arange(300) != 7
    assert true[7] < 1e-11 and info.iterations == 1
    assert (true <= info.residual)[others].all() and (info.residual < 4 * true)[others].all()


def exact_logdet_and_residual(a, x, b):
    """In rational arithmetic."""
    rows = [[Fraction(entry) for entry in row] for row in a.tolist()]
    left = [
        Fraction(c) - sum(e * Fraction(v) for e, v in zip(row, x, strict=True))
        for row, c in zip(rows, b, strict=True)
    ]
    logs = []
    while rows:
        pivot, *rows = rows
        logs.append(np.log(float(pivot[0])))
        rows = [
            [e - row[0] / pivot[0] * p for e, p in zip(row[1:], pivot[1:], strict=True)]
            for row in rows
        ]
    return sum(logs), np.linalg.norm(np.array(left, float)) / np.linalg.norm(b)


@pytest.mark.parametrize("condition", [1e4, 1e9, 1e13])
def test_the_stated_errors_allow_for_the_condition_number(condition):
    a, b = with_spectrum(np.geomspace(1, 1 / condition, 24)), np.cos(np.arange(24.0))
    covariance, tol = sr.Covariance(a), 1e-17 * condition
    x, info = covariance.solve(b, tol, return_info=True)
    logdet, residual = exact_logdet_and_residual(a, x, b)
    assert_holds(covariance.logdet(), logdet, 1e-13)
    assert covariance.logdet().error < 1e-12 * condition
    assert residual == pytest.approx(info.residual[0], rel=1e-3) and residual <= tol
    with pytest.raises(sr.NotConverged, match="rounding"):
        covariance.solve(b, tol / 100)


@pytest.mark.parametrize("row", [1, 16, 29])
def test_an_indefinite_matrix_is_named_with_its_row(row):
    lower = np.tril(np.random.default_rng(0).normal(size=(30, 30)) / 9, -1) + np.eye(30)
    pivots = np.where(np.arange(30) == row, -1e-3, 1.0)
    with pytest.raises(sr.NotPositiveDefinite, match=f"indefinite.* at row {row},"):
        sr.Covariance(lower * pivots @ lower.T, method="dense").logdet()
    with pytest.raises(sr.NotPositiveDefinite, match="singular"):
        sr.Covariance(lower * np.maximum(pivots, 0) @ lower.T, method="dense").logdet()


@pytest.mark.parametrize("call", ["inverse", "inverse_diagonal"])
def test_it_stops_again_and_again_and_resumes_on_other_counts(folder, call):
    _, noise, k, _ = problem(37)

    def attempt(comm):
        request_stop()
        try:
            return getattr(sr.Covariance(k, noise, comm=comm, checkpoint="state"), call)()
        except sr.Checkpointed:
            return None

    stops = 0
    while (
        found := attempt(None) if stops % 2 else on_root(lambda: attempt(MPI.COMM_SELF))
    ) is None:
        stops += 1
        assert stops < 20
    inverse = np.linalg.inv(k + np.diag(noise))
    assert stops >= 6
    assert_allclose(found, inverse if call == "inverse" else np.diagonal(inverse), atol=1e-9)


def test_a_factor_that_is_wrong_cannot_pass_for_exact(monkeypatch):
    _, noise, k, b = problem(20)
    load = tiles.TiledTriangle.add_to_diagonal
    monkeypatch.setattr(
        tiles.TiledTriangle, "add_to_diagonal", lambda t, at, v: load(t, at, 1.001 * v)
    )
    covariance = sr.Covariance(k, noise)
    logdet, loglik = dense_answers(k + np.diag(noise), b)
    assert abs(covariance.logdet().value - logdet) > 1e-3
    assert_holds(covariance.logdet(), logdet)
    assert_holds(covariance.loglik(b), loglik)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_slight_asymmetry_is_averaged(form):
    _, noise, k, b = problem(20)
    skew = 1e-12 * np.triu(np.ones((20, 20)), 1)
    found = sr.Covariance(
        sr.RowBlocks(form(k + 20 * (skew - skew.T))[uneven_rows(20, 1)]), noise
    ).logdet()
    assert_holds(found, dense_answers(k + np.diag(noise), b)[0], 1e-12)
    assert found.error < 1e-8


def test_the_margins_of_the_probes_are_as_safe_as_they_say():
    from scipy.stats import chi2

    assert chi2.cdf(direct._PROBES / direct._MARGIN**2, direct._PROBES) < 1.1e-7
    count = direct._RESIDUAL_PROBES
    assert chi2.cdf(count / direct._RESIDUAL_MARGIN**2, count) < 1e-9


@pytest.mark.parametrize(("decades", "scale"), [(1, 1e-200), (4, 1e200), (7, 1.0)])
@pytest.mark.parametrize("is_spoilt", [False, True])
def test_every_row_of_the_whole_inverse_meets_the_tolerance(monkeypatch, decades, scale, is_spoilt):
    def spoilt(*given):
        whole = tiled_inverse.whole_inverse(*given)
        whole[150, 3] += 1e-6 / scale * is_spoilt
        return whole

    monkeypatch.setattr(dense, "whole_inverse", spoilt)
    monkeypatch.setattr(tiles, "TILE_SIZES", (48,))
    a = scale * with_spectrum(np.logspace(0, -decades, 203))
    left = sr.Covariance(a).inverse().astype(np.longdouble) @ a - np.eye(203)
    assert np.linalg.norm(left.astype(float), axis=1).max() <= 1e-8
