import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.linalg import cholmod, sparse_cholesky
from srinv_mpi.matrices.matrix import ArrayMatrix
from tests.support import assert_holds, dense_answers, uneven_rows

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True, params=["CHOLMOD", "SuperLU"])
def library(request, monkeypatch):
    if request.param == "SuperLU":
        monkeypatch.setitem(sys.modules, "cvxopt", None)
    assert cholmod.is_available() == (request.param == "CHOLMOD")


def laplacian(side):
    """With its eigenvalues."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    values = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    return scipy.sparse.kronsum(line, line).tocsr(), (values[:, None] + values).ravel()


def random_graph(n, edges, seed):
    random = np.random.default_rng(seed)
    a = scipy.sparse.random_array((n, n), density=min(edges / n, 1), rng=random).tocsr()
    return scipy.sparse.csr_array(a + a.T + scipy.sparse.diags_array((a + a.T).sum(axis=1) + 0.1))


@pytest.mark.parametrize(
    ("n", "form"), [(1, "whole"), (3, "blocks"), (70, "blocks"), (70, "full"), (70, "sum")]
)
def test_every_answer_agrees_with_scipy(n, form):
    k, random = random_graph(n, 2, n), np.random.default_rng(0)
    noise, b = random.random(n), random.normal(size=(n, 2))
    forms = {
        "whole": lambda: k,
        "blocks": lambda: sr.RowBlocks(k[uneven_rows(n, 1)]),
        "full": k.toarray,
        "sum": lambda: 0 * ArrayMatrix(k.astype("f4")) + k / 2 + k / 2,
    }
    covariance, a = (
        sr.Covariance(forms[form](), noise, method="sparse"),
        k.toarray() + np.diag(noise),
    )
    inverse, (logdet, loglik) = np.linalg.inv(a), dense_answers(a, b)
    assert_holds(covariance.logdet(), logdet)
    assert_holds(covariance.loglik(b), loglik)
    assert covariance.info["method"] == "sparse" and covariance.logdet().error < 1e-9
    assert_allclose(covariance.solve(b), inverse @ b, atol=1e-12)
    assert_allclose(covariance.inverse_diagonal(in_blocks=False), np.diagonal(inverse), rtol=1e-11)
    w = covariance.whiten(np.eye(n))
    assert_allclose(w.T @ w, inverse, atol=1e-12)
    draws = covariance.sample(2, seed=1, in_blocks=False)
    assert_allclose(w @ draws, sr.Covariance(np.eye(n)).sample(2, seed=1), atol=1e-11)


@pytest.mark.parametrize("shape", ["mesh", "graph", "chain", "blocks", "cancelling"])
def test_selected_inversion_gives_the_diagonal(shape):
    """In the last, entries of the factor underflow to zero, and SuperLU leaves those out."""
    line = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    k = {
        "mesh": laplacian(25)[0],
        "graph": random_graph(600, 3, 0),
        "chain": line,
        "blocks": scipy.sparse.block_diag([random_graph(40, 1, seed) for seed in range(9)]),
        "cancelling": 1e-200 * random_graph(300, 2, 0) + line.tocsr()[:300, :300],
    }[shape]
    covariance, truth = sr.Covariance(k, method="sparse"), np.diagonal(np.linalg.inv(k.toarray()))
    assert_allclose(covariance.inverse_diagonal(), truth, rtol=1e-11)
    found, errors = covariance.inverse_diagonal(probes=4)
    assert (np.abs(found - truth) <= errors).all() and (errors < 1e-9 * truth).all()


def test_supernodes_add_few_zeros_to_the_factor():
    k = scipy.sparse.csr_array(laplacian(120)[0])
    order = sparse_cholesky.fill_reducing_order(k)
    ordered = k[order][:, order]
    lower = sparse_cholesky.SparseCholesky(ordered, order).supernodes()[0]
    held = sum(lower.block(each).size for each in range(len(lower.firsts) - 1))
    assert held < 8 * sparse_cholesky.count_fill(ordered, 10**9).nonzeros


def test_a_laplacian_is_factored_without_being_asked():
    k, values = laplacian(80)
    covariance = sr.Covariance(k)
    assert_holds(covariance.logdet(), np.log(values).sum())
    assert covariance.info["method"] == "sparse" and covariance.logdet().error < 1e-6
    planned = sr.plan(k, task="logdet")
    assert planned.method == "sparse" and "nonzeros" in planned.verdict


@pytest.mark.parametrize("in_c", [True, False])
def test_the_fill_is_counted_exactly_before_the_work(monkeypatch, in_c):
    monkeypatch.setenv("SRINV_BACKEND", "" if in_c else "numpy")
    k = random_graph(300, 2, 0).tolil()
    k[7, :], k[:, 7], k[7, 7] = 1e-3, 1e-3, 9  # a row too crowded to order
    k = scipy.sparse.csr_array(k)
    order = sparse_cholesky.fill_reducing_order(k)
    ordered = k[order][:, order]
    fill = sparse_cholesky.count_fill(ordered, 10**9)
    assert (
        fill.nonzeros == np.count_nonzero(np.linalg.cholesky(ordered.toarray())) and order[-1] == 7
    )
    assert fill.nonzeros < sparse_cholesky.count_fill(k, 10**9).nonzeros / 2


def test_too_much_fill_is_refused_or_left_to_the_iteration():
    k = random_graph(9000, 4, 1)
    with pytest.raises(sr.InputError, match=r"sparse factorisation, with at least .* nonzeros"):
        sr.Covariance(k, method="sparse", memory="170M").logdet()
    covariance, b = sr.Covariance(k), np.cos(np.arange(9000))
    assert np.linalg.norm(k @ covariance.solve(b) - b) <= 1e-8 * np.linalg.norm(b)
    assert covariance.info["method"] == "lowrank"


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ([[1, 2], [2, 1]], "indefinite.* at row [45],"),
        ([[1, 1], [1, 1]], "singular"),
        ([[1, 1], [1, 1 + 2e-16]], "singular"),
    ],
)
def test_it_names_what_is_not_positive_definite(block, cause):
    k = scipy.sparse.block_diag([laplacian(2)[0], np.array(block, float), laplacian(3)[0]])
    with pytest.raises(sr.NotPositiveDefinite, match=cause):
        sr.Covariance(k, method="sparse").logdet()
