import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.base.choices import TREES
from srinv_mpi.linalg import chain
from srinv_mpi.parallel import channel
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
    ours = matrix[rows].copy(order="K")
    qr = sr.tsqr(ours, **options)
    assert np.array_equal(ours, matrix[rows])
    assert len(set(WORLD.allgather(qr.r.tobytes()))) == 1
    assert (np.diagonal(qr.r) >= 0).all() and not np.tril(qr.r, -1).any()
    q = sr.gather_rows(qr.apply_q(np.eye(min(matrix.shape))))
    assert_allclose(q.T @ q, np.eye(q.shape[1]), rtol=0, atol=1e-12)
    assert_allclose(q @ qr.r, matrix, rtol=0, atol=1e-12 * max(1, np.abs(matrix).max()))
    x = np.cos(np.arange(len(matrix)))
    assert_allclose(qr.apply_qt(x[rows]), q.T @ x, rtol=0, atol=1e-12)
    c = np.cos(np.arange(q.shape[1] ** 2)).reshape(q.shape[1], -1)
    assert_allclose(qr.apply_q(c), q[rows] @ c, rtol=0, atol=1e-12)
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


def tall(kind, m=4000, width=70):
    random, t = np.random.default_rng(0), np.linspace(0, 1, m)[:, None]
    gaussian = random.normal(size=(m, width))
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    return {
        "gaussian": lambda: gaussian,
        "condition 1e15": lambda: gaussian * np.geomspace(1, 1e-15, width) @ rotation,
        "rank 5": lambda: gaussian[:, :5] @ rotation[:5],
        "a zero column": lambda: gaussian * (np.arange(width) != 9),
        "heavy tails": lambda: random.standard_cauchy((m, width)),
        "rows of all sizes": lambda: gaussian * 10.0 ** random.uniform(-200, 100, (m, 1)),
        "sorted bumps": lambda: np.exp(-(((t - np.linspace(0, 1, width)) / 0.004) ** 2)),
        "powers": lambda: t ** np.arange(width),
        "repeated rows": lambda: gaussian[np.minimum(np.arange(m), 80)],
        "a rare group": lambda: np.hstack([gaussian[:, 1:], 1e-2 * gaussian[:, :1] + (t < 0.002)]),
    }[kind]()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "kind",
    [
        *("gaussian", "condition 1e15", "rank 5", "a zero column", "heavy tails"),
        *("rows of all sizes", "sorted bumps", "powers", "repeated rows", "a rare group"),
    ],
)
def test_tall_matrices_are_as_accurate_as_by_reflections(kind, order):
    matrix = np.asarray(tall(kind), order=order)
    ends = np.linspace(0, len(matrix), WORLD.size + 1).astype(int)
    rows = slice(*ends[WORLD.rank : WORLD.rank + 2])
    values = np.linalg.svd(matrix, compute_uv=False)
    found = np.linalg.svd(check(matrix, rows).r, compute_uv=False)
    assert_allclose(found, values, rtol=0, atol=1e-14 * values[0])


def test_rows_that_add_up_to_a_large_norm_are_reflected(monkeypatch):
    monkeypatch.setattr(chain, "_MOST_LEVERAGE", np.inf)
    check(tall("rows of all sizes"), uneven_rows(4000))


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
