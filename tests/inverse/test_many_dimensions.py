"""Rough kernels beyond three dimensions: groups of neighbours, and passes in float32."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.inverse import products
from srinv_mpi.inverse.derivatives import differentiate
from srinv_mpi.inverse.gradient import derivatives_of
from srinv_mpi.matrices import conditioning
from srinv_mpi.matrices.products.single import SingleProduct
from tests.support import assert_holds, dense_answers, dense_kernel, uneven_rows

pytestmark = pytest.mark.mpi
N = 900


@pytest.fixture(autouse=True)
def single_passes(monkeypatch):
    """Their widths, in a matrix that is treated as a large one."""
    widths, apply = [], SingleProduct.apply
    monkeypatch.setattr(products, "SINGLE_FROM_ROWS", 100)
    monkeypatch.setattr(conditioning, "_LEAST_GROUPED", 100)
    monkeypatch.setattr(
        SingleProduct, "apply", lambda self, v: widths.append(v.shape[1]) or apply(self, v)
    )
    return widths


def problem(seed, nu, noise, offset=0.0, **options):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(N, 4 + seed % 4)), random.normal(size=N) * 10.0 ** (9 * seed - 20)
    x[-5:] = x[0]
    x, scales = x + offset, random.uniform(2, 4, x.shape[1])
    a = dense_kernel(x - offset, x - offset, nu, scales, 2.0) + noise * np.eye(N)
    K = sr.KernelMatrix(sr.RowBlocks(x[uneven_rows(N, seed)]), sr.Matern(nu, scales, 2.0))
    return sr.Covariance(K, noise, sketch="pivoted", rank=40, neighbours=20, **options), a, y


@pytest.mark.parametrize(("seed", "nu", "offset"), [(0, 0.5, 0), (1, 1.5, 1e6), (2, 2.5, 0)])
def test_float32_steers_and_the_answers_are_the_true_ones(single_passes, seed, nu, offset):
    A, a, y = problem(seed, nu, 0.05, offset)
    assert_holds(A.logdet(), np.linalg.slogdet(a)[1])
    assert np.linalg.norm(y - a @ A.solve(y)) <= 1.1e-8 * np.linalg.norm(y)
    assert single_passes and 0 < A.info["product_error"] < 1e-6
    assert_holds(A.loglik(y := y / y.std()), dense_answers(a, y)[1])


@pytest.mark.parametrize(
    ("nu", "noise", "options"),
    [
        (0.5, 1e-7, {}),
        (1.3, 0.05, {}),
        (1.5, 0.05, {"precision": "float64"}),
        (1.5, 0.05, {"product": "direct"}),
    ],
)
def test_float64_serves_where_float32_cannot_or_may_not(single_passes, nu, noise, options):
    A, a, y = problem(3, nu, noise, **options)
    y[-5:] = y[0]
    assert np.linalg.norm(y - a @ A.solve(y)) <= 1.1e-8 * np.linalg.norm(y)
    assert not single_passes and A.info["product_error"] is None


def test_whitening_does_not_rest_on_float32():
    (A, _, y), (exact, _, _) = (
        problem(1, 1.5, 0.05, precision=each) for each in ("auto", "float64")
    )
    found = A.whiten(y)
    assert_allclose(found, exact.whiten(y), rtol=0, atol=1e-10 * np.abs(found).max())


@pytest.mark.parametrize(("seed", "nu"), [(0, 0.5), (1, 1.5), (2, 2.5)])
def test_a_search_takes_one_pass_in_float32_for_each_derivative(single_passes, seed, nu):
    A, a, y = problem(seed, nu, 0.05)
    system, y = A._work.system, y / y.std()
    derivatives = list(derivatives_of(system.matrix, 1.0, None).values())
    mine = system.layout.mine
    solved = np.linalg.solve(a, y)[mine, None]
    found = system.differentiate(derivatives, solved, y[mine, None], probes=16)
    exact = differentiate(system._solver(), derivatives, solved, y[mine, None], probes=16)
    assert single_passes.count(17) == 4 + seed + 1  # the lengthscales and the variance, but not nu
    assert_allclose(found.images, exact.images, rtol=0, atol=0.003 * np.abs(y).max())
    assert_allclose(found.traces, exact.traces, rtol=1e-3)


def test_a_few_rows_with_little_noise_leave_float32_in_use(single_passes):
    random = np.random.default_rng(5)
    x, y, noise = random.normal(size=(N, 5)), random.normal(size=N), np.full(N, 0.05)
    noise[::300] = 1e-5
    A = sr.Covariance(sr.KernelMatrix(x, sr.Matern(1.5, 3.0, 2.0)), noise, rank=40, neighbours=20)
    a = dense_kernel(x, x, 1.5, 3.0, 2.0) + np.diag(noise)
    assert_holds(A.logdet(), np.linalg.slogdet(a)[1])
    assert np.linalg.norm(y - a @ A.solve(y)) <= 1.1e-8 * np.linalg.norm(y)
    assert single_passes
