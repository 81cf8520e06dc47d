"""Covariances whose rows are in very different units are judged by their correlations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import srinv_mpi as sr
from tests.support import assert_holds

pytestmark = pytest.mark.mpi
N = 90
STEPS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
CORRELATIONS = np.maximum(1 - STEPS / 4, 0) * 0.8 + 0.2 * np.eye(N)
INVERSE = np.linalg.inv(CORRELATIONS)
SD = 10 ** np.random.default_rng(0).uniform(-11, 3, N)
UNITS = np.outer(SD, SD)
Z = np.random.default_rng(1).normal(size=(N, 3))
WAYS = {
    "dense": {},
    "sparse": {"method": "sparse"},
    "pivoted": {"method": "iterative", "rank": 20, "sketch": "pivoted"},
    "dct": {"method": "iterative", "rank": 20, "sketch": "dct"},
}


def relative(residual, b):
    return np.linalg.norm(residual, axis=0) / np.linalg.norm(b, axis=0)


@pytest.mark.parametrize("way", WAYS)
def test_every_answer_is_that_of_the_correlations(way):
    K = CORRELATIONS * UNITS
    A = sr.Covariance(sparse.csr_array(K) if way == "sparse" else K, **WAYS[way])
    assert_allclose(A.inverse() * UNITS, INVERSE, atol=1e-7)
    assert_allclose(A.inverse_diagonal() * SD**2, np.diagonal(INVERSE), rtol=1e-8)
    for b in (SD[:, None] * Z, Z):  # in the rows' units, and in none
        scaled = b / SD[:, None]
        x, info = A.solve(b, return_info=True)
        assert relative(SD[:, None] * x - INVERSE @ scaled, scaled).max() < 1e-7
        assert info.scaled_residual.max() <= 1e-8
        # The plain residual is reported as it is, also where rounding keeps it large.
        assert_allclose(
            np.log10(info.residual + 1e-14), np.log10(relative(b - K @ x, b) + 1e-14), atol=1.5
        )
        assert_allclose(A.quadratic(b), scaled.T @ INVERSE @ scaled, rtol=1e-7)
    white = A.whiten(SD[:, None] * Z)
    assert_allclose(white.T @ white, Z.T @ INVERSE @ Z, rtol=1e-5)
    logdet = np.linalg.slogdet(CORRELATIONS)[1] + 2 * np.log(SD).sum()
    truth = -(logdet + Z[:, 0] @ INVERSE @ Z[:, 0] + N * np.log(2 * np.pi)) / 2
    assert_holds(A.loglik(SD * Z[:, 0]), truth, 1e-9)


def test_more_columns_than_are_recomputed():
    b = np.random.default_rng(2).normal(size=(N, 300))
    x = sr.Covariance(CORRELATIONS * UNITS).solve(b)
    scaled = b / SD[:, None]
    assert relative(SD[:, None] * x - INVERSE @ scaled, scaled).max() < 1e-12


@pytest.mark.parametrize("way", ["dense", "sparse", "pivoted"])
def test_ill_conditioned_correlations_are_refused_even_in_small_units(way):
    """The plain residual would not show the fault, which lies in the two smallest rows."""
    R = np.eye(N)
    R[0, 1] = R[1, 0] = 1 - 3e-13
    sd = np.append([1.1e-12, 1.3e-12], np.ones(N - 2))
    A = sr.Covariance(R * np.outer(sd, sd), **WAYS[way])
    with pytest.raises((sr.NotConverged, sr.NotPositiveDefinite)):
        A.solve(sd[:, None] * Z)
    with pytest.raises((sr.NotConverged, sr.NotPositiveDefinite)):
        A.inverse()


@pytest.mark.parametrize("product", ["direct", "fast"])
def test_with_uneven_noise_both_residuals_meet_the_tolerance(product):
    random = np.random.default_rng(3)
    X, noise, b = random.random((700, 2)), 10 ** random.uniform(-2, 4, 700), random.normal(size=700)
    kernel = sr.Matern(1.5, 0.2, 1.0)
    A = sr.Covariance(sr.KernelMatrix(X, kernel), noise, rank=10, product=product)
    x, info = A.solve(b, 1e-6, return_info=True)
    residual, sd = b - kernel(X, X) @ x - noise * x, np.sqrt(1 + noise)
    assert relative(residual, b) <= 1.001 * info.residual[0] <= 1.001e-6
    assert relative(residual / sd, b / sd) <= 1.001 * info.scaled_residual[0] <= 1.001e-6


def test_rows_in_like_units_have_one_residual():
    info = sr.Covariance(CORRELATIONS).solve(Z, return_info=True)[1]
    assert info.scaled_residual is None and info.residual.max() < 1e-13
