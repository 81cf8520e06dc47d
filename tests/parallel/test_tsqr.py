import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.parallel import channel
from srinv_mpi.parallel.trees import TREES
from tests.support import WORLD, uneven_rows

pytestmark = pytest.mark.mpi
COSINES = (np.arange(24) + 1) * np.cos(np.pi * (np.arange(37)[:, None] + 0.5) * np.arange(24) / 37)


def deficient():
    matrix = COSINES.copy()
    matrix[:, 3], matrix[:, 9] = 0, matrix[:, 5]
    return matrix


def ill_conditioned():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(24, 24)))[0]
    return COSINES @ np.linalg.qr(np.geomspace(1, 1e-12, 24)[:, None] * rotation, mode="r")


def check(matrix, rows, **options):
    ours = matrix[rows].copy()
    qr = sr.tsqr(ours, **options)
    assert np.array_equal(ours, matrix[rows])
    assert len(set(WORLD.allgather(qr.r.tobytes()))) == 1
    assert (np.diagonal(qr.r) >= 0).all() and not np.tril(qr.r, -1).any()
    q = sr.gather_rows(qr.apply_q(np.eye(min(matrix.shape))))
    assert_allclose(q.T @ q, np.eye(q.shape[1]), rtol=0, atol=1e-12)
    assert_allclose(q @ qr.r, matrix, rtol=0, atol=1e-12 * max(1, np.abs(matrix).max()))
    x = np.cos(np.arange(len(matrix)))
    assert_allclose(qr.apply_qt(x[rows]), q.T @ x, rtol=0, atol=1e-12)
    return qr


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("seed", range(4))
def test_known_diagonal_and_hard_matrices(tree, seed):
    rows = (
        uneven_rows(37, seed)
        if seed
        else slice(37 * WORLD.rank // WORLD.size, 37 * (WORLD.rank + 1) // WORLD.size)
    )
    diagonal = np.diagonal(check(COSINES, rows, tree=tree).r)
    assert_allclose(diagonal, [6.0827625303, *(4.30116263352 * np.arange(2, 25))], rtol=1e-11)
    for matrix in (deficient(), ill_conditioned(), 0 * COSINES):
        check(matrix, rows, tree=tree)


@pytest.mark.parametrize("seed", range(24))
def test_random_shapes_and_chains(seed):
    random = np.random.default_rng(seed)
    m = random.choice([1, 3, 40, 333])
    width = random.choice([1, 2, 17, 50])
    rank = random.integers(1, 60)
    matrix = random.normal(size=(m, rank)) @ random.normal(size=(rank, width))
    rows, b = uneven_rows(m, seed), random.normal(size=(m, 2))
    qr = check(matrix, rows, tree=TREES[seed % 3], block_rows=[None, 1, 7, 64][seed % 4])
    assert_allclose(qr.lstsq(b[rows]), np.linalg.lstsq(matrix, b, rcond=1e-10)[0], atol=1e-8)


def test_messages_above_the_cap_go_in_pieces(monkeypatch):
    monkeypatch.setattr(channel, "MAX_ELEMENTS", 53)
    for tree in TREES:
        check(COSINES, uneven_rows(37, 5), tree=tree)
    x = np.linspace(0, 1, 60)
    covariance = sr.Covariance(sr.KernelMatrix(x, sr.Matern(0.5, 0.3)), 0.1, rank=9, neighbours=5)
    assert_allclose(
        (np.exp(-abs(x - x[:, None]) / 0.3) + 0.1 * np.eye(60)) @ covariance.solve(x), x, atol=1e-7
    )


def test_any_communicator():
    half = WORLD.Split(WORLD.rank % 2)
    matrix = COSINES * (1 + WORLD.rank % 2)
    qr = sr.tsqr(sr.scatter_rows(matrix if half.rank == 0 else None, comm=half), comm=half)
    assert_allclose(qr.r.T @ qr.r, matrix.T @ matrix, atol=1e-9)
    half.Free()


def test_scatter_and_gather_keep_type_and_order():
    whole = np.arange(14).reshape(7, 2)
    back = sr.gather_rows(sr.scatter_rows(whole if WORLD.rank == 0 else None))
    assert back.dtype == whole.dtype and np.array_equal(back, whole)
    assert np.array_equal(sr.gather_rows(whole if WORLD.rank == WORLD.size - 1 else []), whole)


def test_bad_rows_on_one_process_are_refused_on_all():
    rows = np.ones((3, 2))
    rows[0, 0] = np.nan if WORLD.rank == WORLD.size - 1 else 1
    with pytest.raises(sr.InputError, match="NaN"):
        sr.tsqr(rows)
    if WORLD.size > 1:
        with pytest.raises(sr.InputError, match="do not stack"):
            sr.tsqr(np.ones((3, 2 + WORLD.rank)))
        with pytest.raises(sr.InputError, match="same on every process"):
            sr.Covariance(
                sr.KernelMatrix(np.arange(5.0) * (1 + WORLD.rank), sr.SquaredExponential(1))
            )
