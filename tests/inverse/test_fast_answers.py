"""Answers through the fast product, against dense truth."""

import os
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.inverse import products
from srinv_mpi.matrices import conditioning
from srinv_mpi.matrices.products import costs, skeleton
from srinv_mpi.matrices.products.fast import FastProduct
from tests import layouts
from tests.support import WORLD, assert_holds, dense_answers, dense_kernel, write_table

pytestmark = pytest.mark.mpi
RANDOM = np.random.default_rng(0)
K, DENSE = layouts.problem("even", 2, 1200, RANDOM, 0.5, 0.1)
A, Y = DENSE + 0.05 * np.eye(1200), RANDOM.normal(size=1200)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Deep trees, groups of neighbours, and no direct pass to certify with."""
    monkeypatch.setattr(costs, "_LEAST_LEAF", 10)
    monkeypatch.setattr(costs, "expected_nodes", lambda dim, tolerance: 6)
    monkeypatch.setitem(skeleton.MOST_ORDER, 3, 8)  # higher orders take seconds for each level
    monkeypatch.setattr(products.MatrixProducts, "_is_direct_cheap", lambda *_: False)
    monkeypatch.setattr(conditioning, "_LEAST_GROUPED", 100)


def test_stated_errors_hold_over_many_problems():
    """SRINV_TEST_PROBLEMS asks for more."""
    count, misses = int(os.environ.get("SRINV_TEST_PROBLEMS", 6 if WORLD.size > 1 else 24)), 0
    for seed in range(count):
        random = np.random.default_rng(seed)
        layout = layouts.LAYOUTS[7 * seed % len(layouts.LAYOUTS)]
        matrix, dense = layouts.problem(*layout, 800, random)
        noise = 10 ** random.uniform(-6, 0)
        dense += noise * np.eye(len(dense))
        y = np.linalg.cholesky(dense) @ random.normal(size=len(dense))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sr.SrinvWarning)
            covariance = sr.Covariance(matrix, noise, product="fast", seed=seed)
            found = covariance.loglik(y), covariance.logdet()
        accuracy, is_missed = 1e-9 + 3e-14 * len(y) / noise, False
        for estimate, truth in zip(found, dense_answers(dense, y)[::-1], strict=True):
            assert estimate.lower - accuracy <= truth <= estimate.upper + accuracy, (seed, layout)
            is_missed |= abs(estimate.value - truth) > estimate.error + accuracy
        misses += is_missed
    print(f"{misses} of {count} outside their errors")
    assert misses <= 0.03 * count


@pytest.mark.parametrize("options", [{}, {"neighbours": 10}, {"sketch": "dct", "rank": 200}])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_the_stated_residual_is_not_below_the_true_one(options, tol):
    covariance, b = sr.Covariance(K, 0.05, product="fast", **options), np.c_[Y, 0 * Y, 1e9 * A[0]]
    x, info = covariance.solve(b, tol, return_info=True)
    true = np.linalg.norm(b - A @ x, axis=0) / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
    assert (true <= info.residual + 1e-14).all() and info.residual.max() <= tol
    assert covariance.info["product"] == "fast" and 0 < covariance.info["product_error"] < 1e-5


@pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
def test_a_tolerance_beyond_rounding_is_refused():
    with pytest.raises(sr.NotConverged, match="rounding"):
        sr.Covariance(K, 0.05, product="fast").solve(Y, 1e-17)


def test_a_tensor_grid_agrees_with_two_eigendecompositions(monkeypatch):
    monkeypatch.undo()
    axis, random = np.linspace(0, 1, 150)[:, None], np.random.default_rng(1)
    values, vectors = np.linalg.eigh(dense_kernel(axis, axis, np.inf, 0.012))
    spectrum, y = np.outer(values, values) + 0.1, random.normal(size=(150, 150))
    truth = -np.sum((vectors.T @ y @ vectors) ** 2 / spectrum + np.log(2 * np.pi * spectrum)) / 2
    grid, order = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2), random.permutation(150**2)
    covariance = sr.Covariance(sr.KernelMatrix(grid[order], sr.Matern(np.inf, 0.012, 1.0)), 0.1)
    assert_holds(covariance.loglik(y.ravel()[order]), truth)
    assert covariance.info["product"] == "fast"


def test_a_faulty_product_is_caught_and_replaced(srinv, monkeypatch):
    apply = FastProduct.apply
    monkeypatch.setattr(FastProduct, "apply", lambda self, v: apply(self, v) * 1.001)
    write_table("t.csv", a=K.X[:, 0], b=K.X[:, 1], y=Y)
    report = srinv(
        "loglik t.csv --x a,b --y y --kernel exponential --lengthscale 0.1 --noise 0.05 "
        "--product fast"
    )
    assert (report["product"], report["product_error"]) == ("direct", None)
    assert "tightened" in report["warnings"][0] and "direct product" in report["warnings"][-1]
    assert_holds(
        report["loglik"],
        dense_answers(dense_kernel(K.X, K.X, 0.5, 0.1) + 0.05 * np.eye(1200), Y)[1],
    )


@pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
def test_an_error_that_escapes_the_first_check_is_seen_in_exact_rows(monkeypatch):
    def skewed(self, v, apply=FastProduct.apply):
        return apply(self, v) * (1 + 1e-4 * (v != np.round(v)).any(axis=0))

    monkeypatch.setattr(FastProduct, "apply", skewed)
    x = sr.Covariance(K, 0.05, product="fast").solve(Y)
    assert np.linalg.norm(Y - A @ x) <= 1e-8 * np.linalg.norm(Y)


def test_draws_and_the_diagonal_agree_with_the_direct_product():
    fast, direct = (
        sr.Covariance(K, 0.05, rank=64, neighbours=20, sketch="pivoted", product=way)
        for way in ("fast", "direct")
    )
    assert_allclose(fast.sample(2, seed=1), direct.sample(2, seed=1), atol=1e-6)
    assert_allclose(fast.inverse_diagonal(4), direct.inverse_diagonal(4), atol=1e-5)
    assert (direct.info["product"], direct.info["product_error"]) == ("direct", None)


@pytest.mark.parametrize("noise", [0.05, 0.0])
def test_groups_precondition_well(noise, monkeypatch):
    covariance = sr.Covariance(K, noise, neighbours=30)
    assert covariance.solve(Y, return_info=True)[1].iterations <= 8
    found = covariance.logdet()
    assert_holds(found, dense_answers(DENSE + noise * np.eye(1200), Y)[0])
    monkeypatch.undo()
    assert found.error < sr.Covariance(K, noise, neighbours=30).logdet().error


def test_predictions_through_the_fast_product():
    queries = np.random.default_rng(3).uniform(-0.2, 1.2, (500, 2))
    model = sr.GaussianProcess(K.kernel, 0.05, "none", product="direct").fit(K.X, Y)
    truth = dense_kernel(queries, K.X, 0.5, K.kernel.lengthscale, 3.0) @ np.linalg.solve(A, Y)
    assert model.info_["product_error"] is None
    assert_allclose(model.set_params(product="fast").predict(queries), truth, atol=1e-8)
    assert model.info_["product"] == "fast" and model.info_["product_error"] < 1e-10


@pytest.mark.parametrize(
    ("matrix", "options", "reason"),
    [
        (np.eye(5), {}, "only entries"),
        (sr.KernelMatrix(np.eye(5), sr.Matern(0.5, 1.0, 1.0)), {}, "at most 3 dimensions"),
        (sr.KernelMatrix(np.eye(2), lambda a, b: a @ b.T), {}, "stationary"),
        (K, {"approx": True}, "no pass"),
    ],
)
def test_it_is_refused_where_it_does_not_apply(matrix, options, reason):
    with pytest.raises(sr.InputError, match=reason):
        sr.Covariance(matrix, 0.1, product="fast", **options)


def test_the_plan_takes_it_where_it_is_cheaper():
    large = sr.KernelMatrix(
        np.random.default_rng(0).random((100_000, 2)), sr.Matern(0.5, 0.03, 1.0)
    )
    auto, direct = (sr.plan(large, 0.01, "solve", product=way) for way in ("auto", "direct"))
    assert (auto.product, direct.product, sr.plan(K, 0.1).product) == ("fast", "direct", None)
