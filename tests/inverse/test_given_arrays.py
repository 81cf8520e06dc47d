"""Arrays as users pass them: sparse, or changed after the call."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import srinv_mpi as sr
from tests.support import assert_holds

pytestmark = pytest.mark.mpi
N = 40
K = 0.6 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
B = np.zeros((N, 2))
B[[3, 17, 30], [0, 1, 0]] = 1.0, 4.0, -2.0


@pytest.mark.parametrize("form", [sparse.csc_array, sparse.csr_matrix, sparse.dok_array])
def test_sparse_right_hand_sides(form):
    A, b, x = sr.Covariance(K), form(B), np.linalg.solve(K, B)
    assert_allclose(A.solve(b), x, atol=1e-12)
    assert_allclose(A.solve(2 * B, mean=b), x, atol=1e-12)
    assert_allclose(A @ b, K @ B)
    assert_allclose(A.quadratic(b), B.T @ x, atol=1e-12)
    assert_allclose(A.whiten(b), np.linalg.solve(np.linalg.cholesky(K), B), atol=1e-12)
    assert_holds(A.loglik(b), stats.multivariate_normal(cov=K).logpdf(B.T).sum(), 1e-10)
    assert A.loglik_gradient(b)["noise"].value == pytest.approx(
        np.sum(x**2) / 2 - np.trace(np.linalg.inv(K))
    )
    assert_allclose(sr.Covariance(K, rank=N).factor.solve(b), x, atol=1e-8)
    ours = A.solve(sr.RowBlocks(form(sr.scatter_rows(B))))
    assert_allclose(sr.gather_rows(ours), x, atol=1e-12)


def test_a_sparse_vector_gives_a_vector():
    x = sr.Covariance(K).solve(sparse.coo_array(B[:, 0]))
    assert_allclose(x, np.linalg.solve(K, B[:, 0]), atol=1e-12)


def test_a_sparse_argument_too_wide_to_be_made_dense_is_refused():
    with pytest.raises(sr.InputError, match=r"sparse b.*fewer columns"):
        sr.Covariance(K, memory="1G").solve(sparse.coo_array((N, 10**8)))


@pytest.mark.parametrize("is_summed", [False, True])
def test_a_matrix_that_changes_is_refused(is_summed):
    array, points = K.copy(), np.arange(N)[:, None]
    other = sr.KernelMatrix(points, sr.Matern(0.5, 1.0, 1.0))
    A = sr.Covariance(other + array if is_summed else array)
    first = A.logdet().value
    array[N - 1, N - 1] += 1e-6
    with pytest.raises(sr.InputError, match="has changed"):
        A.logdet()
    array[:] = K
    assert A.logdet().value == first


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_tree_does_not_go_with_a_factorisation(method):
    with pytest.raises(sr.InputError, match="takes no tree"):
        sr.Covariance(K, method=method, tree="binary")


def test_noise_or_a_mean_in_another_unit_than_y_is_refused():
    units = pytest.importorskip("astropy.units")
    y, noise = B[:, 0] * units.m, np.full(N, 0.5)
    with pytest.raises(sr.InputError, match="noise is in cm2, but y is in m"):
        sr.Covariance(K, noise * units.cm**2).loglik(y)
    A = sr.Covariance(K, noise * units.m**2)
    with pytest.raises(sr.InputError, match="mean is in cm, but b is in m"):
        A.solve(y, mean=3 * units.cm)
    truth = stats.multivariate_normal(np.full(N, 3), K + np.diag(noise)).logpdf(B[:, 0])
    assert_holds(A.loglik(y, mean=3 * units.m), truth, 1e-10)
