"""What users do with an inverse, on every solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.support import assert_holds, dense_answers, dense_kernel, uneven_rows, warnings_given

N = 90
X, Y = np.random.default_rng(0).random((N, 2)), np.random.default_rng(1).normal(size=(N, 3))
K = sr.KernelMatrix(X, sr.Matern(1.5, 0.4, 7.0))
A = dense_kernel(X, X, 1.5, 0.4, 7.0) + 0.3 * np.eye(N)
INVERSE = np.linalg.inv(A)
METHODS = {"dense": {}, "iterative": {"rank": 20}, "approximate": {"rank": N, "approx": True}}


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_products_forms_whitening_and_columns(method):
    covariance, rows = sr.Covariance(K, 0.3, **METHODS[method]), uneven_rows(N, 2)
    assert_allclose(covariance @ Y, A @ Y, atol=1e-11)
    assert_allclose(covariance @ sr.RowBlocks(Y[rows, 0]), A[rows] @ Y[:, 0], atol=1e-11)
    assert_allclose(covariance.quadratic(Y), Y.T @ INVERSE @ Y, rtol=1e-8)
    assert covariance.quadratic(Y[:, 0]) == pytest.approx(Y[:, 0] @ INVERSE @ Y[:, 0], rel=1e-8)
    w = covariance.whiten(np.eye(N))
    assert_allclose(w.T @ w, INVERSE, atol=1e-7)
    assert_allclose(covariance.whiten(Y * [1e-200, 0, 1]), w @ Y * [1e-200, 0, 1], rtol=1e-4)
    logliks, chi2 = covariance.loglik(Y + 2, mean=2, per_column=True, return_chi2=True)
    for y, loglik, form in zip(Y.T, logliks, chi2, strict=True):
        assert_holds(loglik, dense_answers(A, y)[1])
        assert_holds(form, y @ INVERSE @ y)
        assert form.error < 0.01
    assert sum(logliks).value == pytest.approx(covariance.loglik(Y).value, abs=0.01)


@pytest.mark.mpi
def test_whitening_keeps_its_w_when_the_rank_is_raised():
    covariance = sr.Covariance(
        sr.KernelMatrix(np.vstack([X + step / 7 for step in range(8)]), K.kernel),
        0.3,
        method="iterative",
    )
    y = np.tile(Y, (8, 1))
    before, rank = covariance.whiten(y), covariance.info["rank"]
    covariance.logdet(0.02)
    assert covariance.info["rank"] > rank
    assert_allclose(covariance.whiten(y), before, atol=1e-7)


@pytest.mark.mpi
def test_a_second_call_reuses_the_factorisation():
    entries = []

    def kernel(a, b):
        entries.append(len(a) * len(b))
        return K.kernel(a, b)

    covariance = sr.Covariance(sr.KernelMatrix(X, kernel), 0.3)
    with warnings_given():
        covariance.logdet()
    entries.clear()
    covariance.loglik(Y), covariance.whiten(Y), covariance.sample(), covariance.inverse_diagonal()
    assert not entries


def test_estimates_add_their_errors_and_bounds():
    a, b = sr.Estimate(10.0, 1.0, 7.0, 12.0), sr.Estimate(3.0, 0.5, 2.0, None)
    for found, expected in [
        (-a, (-10, 1, -12, -7)),
        (a + b, (13, 1.5, 9, None)),
        (a - b, (7, 1.5, None, 10)),
        (2 * a, (20, 2, 14, 24)),
        (np.float64(-2) * b, (-6, 1, None, -4)),
        (a / 4, (2.5, 0.25, 1.75, 3)),
        (1 - a, (-9, 1, -11, -6)),
        (sum([a, a]), (20, 2, 14, 24)),
        (0 * b, (0, 0, 0, 0)),
    ]:
        assert tuple(found.as_dict().values()) == pytest.approx(expected, abs=1e-12)
    with pytest.raises(TypeError):
        a * b
