import numpy as np
import pytest

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.matrices.products import checked, costs, crowding, curve
from srinv_mpi.matrices.products.checked import CheckedProduct
from srinv_mpi.parallel import ProcessGroup, gather_everywhere
from tests import layouts
from tests.support import dense_kernel, uneven_rows, warnings_given

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def deep_trees(monkeypatch):
    """Small leaves give a few points the many levels of a large problem."""
    monkeypatch.setattr(costs, "_LEAST_LEAF", 4)
    monkeypatch.setattr(curve, "_LEAST_PATCHES", 1)
    monkeypatch.setattr(curve, "_PATCHES_FOR_EACH", 4)
    monkeypatch.setattr(costs, "expected_nodes", lambda dim, tolerance: 2)


def multiplied(K, vectors, tolerance, seed=0, threads=1):
    """The fast product, the direct one, and the stated error of an entry."""
    group, mine = ProcessGroup(threads=threads), uneven_rows(K.n, seed)
    with group.call():
        matrix = distribute(group, sr.KernelMatrix(sr.RowBlocks(K.X[mine]), K.kernel, K.lonlat))
        product = CheckedProduct(matrix.geometry, tolerance, False)
        both = (way(vectors[mine]) for way in (product.apply, matrix.product))
        fast, direct = (gather_everywhere(group, rows, matrix.layout) for rows in both)
    assert not product.has_failed
    return fast, direct, product.error


@pytest.mark.parametrize(("seed", "layout"), list(enumerate(layouts.LAYOUTS)), ids=str)
def test_entries_are_within_the_stated_error(seed, layout):
    random = np.random.default_rng(seed)
    K, truth = layouts.problem(*layout, 900, random, relative=10 ** random.uniform(-1.5, 0.5))
    columns = random.choice(900, random.choice([1, 3, 16, 37]), replace=False)
    tolerance = 1e-5 if layout[1] == 3 else random.choice([1e-5, 1e-8, 1e-11])
    fast, direct, error = multiplied(K, np.eye(900)[:, columns], tolerance, seed, 1 + seed % 2)
    assert np.abs(fast - direct).max() <= error <= 100 * tolerance
    assert np.abs(fast - truth[:, columns] / 3).max() <= error + 1e-12


@pytest.mark.parametrize("layout", [("clusters", 2), ("even", 3), ("globe", 0)], ids=str)
def test_it_is_symmetric_to_rounding_and_not_the_direct_product(layout):
    K, _ = layouts.problem(*layout, 1500, np.random.default_rng(1), 0.5, 0.5)
    vectors = np.random.default_rng(2).normal(size=(1500, 4))
    fast, direct, _ = multiplied(K, vectors, 1e-3)
    assert np.abs(vectors.T @ fast - fast.T @ vectors).max() < 1e-9
    assert np.abs(fast - direct).max() > 1e-7


@pytest.mark.parametrize("n", [1, 2, 5])
def test_fewer_points_than_processes(n):
    K = sr.KernelMatrix(np.random.default_rng(n).random((n, 2)), sr.Matern(0.5, 0.3))
    fast, direct, error = multiplied(K, np.eye(n), 1e-9)
    assert np.abs(fast - direct).max() <= error


def test_each_term_of_a_sum_takes_its_own_way():
    class Linear(sr.Kernel):
        def __call__(self, a, b):
            return a @ b.T

    kernel = sr.Matern(0.5, 0.1, 2.0) + sr.Matern(2.5, [1, 3]) * sr.Matern(1.5, 0.5) + Linear()
    K = sr.KernelMatrix(np.random.default_rng(0).random((700, 2)), kernel)
    fast, direct, error = multiplied(K, np.eye(700)[:, ::100], 1e-6)
    assert 1e-12 < np.abs(fast - direct).max() <= error


@pytest.mark.mpi
@pytest.mark.parametrize("layout", ["repeated", "outliers"])
def test_crowded_points_do_not_cost_their_square(monkeypatch, layout):
    monkeypatch.setattr(crowding, "_CROWDED", 500)
    random = np.random.default_rng(0)
    x, v = random.random((3000, 2)), random.normal(size=(3000, 2))
    if layout == "repeated":
        x = x[random.integers(3, size=3000)]
    else:
        x[:3] = [[-9.99e12, -9.99e12], [-9.99e12 + 1 / 64, -9.99e12], [0.5, 1e11]]
    works, make = [], checked.FastProduct
    monkeypatch.setattr(
        checked,
        "FastProduct",
        lambda *given: works.append(crowding.is_crowded(given[-1])) or make(*given),
    )
    covariance = sr.Covariance(sr.KernelMatrix(x, sr.Matern(0.5, 1 / 32)), product="fast")
    with warnings_given() as messages:
        np.testing.assert_allclose(covariance @ v, dense_kernel(x, x, 0.5, 1 / 32) @ v, atol=1e-9)
    assert not messages and works == [False]
