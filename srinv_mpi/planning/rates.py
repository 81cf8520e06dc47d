"""Short timings of the real loops on the real matrix, in seconds of one process."""

import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array, limit_blas, map_threads, spans
from srinv_mpi.base.choices import PIVOTED, UNIFORM
from srinv_mpi.inverse.lowrank.projected import whiten
from srinv_mpi.linalg.blas import product
from srinv_mpi.linalg.householder import Fold
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.genotypes import CALL_FLOPS
from srinv_mpi.matrices.standardised import StandardisedCalls
from srinv_mpi.native.calls import STRIP, WORD, PackedCalls
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.pruned import PANEL_PLACES

_SAMPLE_ENTRIES = 2**24
_WIDEST_SAMPLE, _ROUNDS = 768, 7
_READING_COLUMNS = 48  # reading and packing genotypes takes as long as a product with so many


def _once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _seconds(work: Callable[[], object]) -> float:
    """The better of two runs, since the first also pays for set-up."""
    return min(_once(work), _once(work))


def flop_seconds(rank: int) -> tuple[float, float]:
    """For one flop of a triangular solve, which stands for all level-3 BLAS, and of the QR."""
    width, rows = min(rank, _WIDEST_SAMPLE), 2048
    block: Array = np.random.default_rng(0).random((width, rows))
    triangle = lapack.dpotrf(block @ block.T)[0]

    def chain() -> None:
        for some in spans(0, rows, 512):
            Fold(triangle.copy(order="F"), np.array(block.T[some], order="F"))

    flops = rows * width**2
    return _seconds(lambda: whiten(block.copy(), triangle)) / flops, _seconds(chain) / flops / 2


def gemm_seconds() -> float:
    """For one flop."""
    square = np.ones((_WIDEST_SAMPLE, _WIDEST_SAMPLE))
    taken = [_once(lambda: product(square, square)) for _ in range(_ROUNDS)]
    return float(np.median(taken)) / (2 * _WIDEST_SAMPLE**3)


def contention(timed: int, busy: int) -> float:
    """How much longer work takes with `busy` cores at it than with `timed`. Cores share their
    caches, their power and, as hardware threads, their arithmetic units."""
    if busy <= timed:
        return 1.0
    square = np.ones((_WIDEST_SAMPLE, _WIDEST_SAMPLE))

    def on(cores: int) -> float:
        return _once(lambda: map_threads(lambda _: square @ square @ square, range(cores), cores))

    with limit_blas(1):
        ratios = [on(busy) / on(timed) for _ in range(_ROUNDS)]
    return float(np.clip(np.median(ratios), 1, busy / timed))


@cache
def _packed_flop_seconds(threads: int) -> float:
    """For one of the flops that `MatrixCosts` counts for genotypes, on random calls."""
    random, n, m = np.random.default_rng(0), 16 * STRIP, 16 * STRIP * threads
    strip = random.choice(4, (STRIP, n // WORD, WORD), p=[0.55, 0.34, 0.1, 0.01]).astype(np.uint64)
    words = (strip << np.arange(0, 64, 2, dtype=np.uint64)).sum(axis=2)
    calls = PackedCalls([words] * (m // STRIP), n, m)
    genotypes, vectors = StandardisedCalls(calls, np.full(m, 0.3), threads), random.random((n, 8))
    taken = [_once(lambda: genotypes.gram_times(vectors)) for _ in range(_ROUNDS)]
    return float(np.median(taken)) / (CALL_FLOPS * n * m * 8)


def reading_seconds(matrix: RowMatrix) -> float:
    """For all of its genotypes, on one thread, from a disk that keeps up."""
    return _READING_COLUMNS * CALL_FLOPS * 4 * matrix.costs.packed_bytes * _packed_flop_seconds(1)


def _operator_seconds(matrix: RowMatrix, columns: int) -> float:
    if matrix.costs.packed_bytes:
        flops = 8 * math.ceil(columns / 8) * matrix.costs.column_flops
        return flops * _packed_flop_seconds(matrix.group.threads) / matrix.n
    count = min(matrix.layout.count, 8)  # each of these rows takes a product
    return (
        _seconds(lambda: matrix.entries(slice(0, count), slice(0, 1))) / count * columns / matrix.n
    )


def sketch_seconds(matrix: RowMatrix, sketch: str, rank: int) -> float:
    """For one row of Y."""
    if matrix.costs.is_operator:
        return _operator_seconds(matrix, rank)
    n, threads, geometry = matrix.n, matrix.group.threads, matrix.geometry
    sketch = UNIFORM if sketch == PIVOTED else sketch  # both read `rank` columns
    width = min(n, PANEL_PLACES) if geometry else n
    omega = make_projection(sketch, width, min(rank, width), 0)
    count = min(matrix.layout.count, max(32 * threads, _SAMPLE_ENTRIES // width))
    if geometry and omega.least_rows > count and omega.is_full_pass:
        # A dense Ω is only worth drawing for many rows, so fewer columns are timed.
        count, width = min(n, omega.least_rows), min(n, 512)
        omega = make_projection(sketch, width, min(rank, width - 1) or 1, 0)
    out = np.zeros((omega.rank, count))
    if geometry:
        rows, columns = geometry.whole[:count], geometry.whole[:width]
        taken = _seconds(lambda: omega.add_kernel(geometry.kernel, rows, columns, out, threads))
    else:
        taken = _seconds(lambda: matrix.sketch_rows(omega, slice(0, count), out))
    return taken / count * (n / width if omega.is_full_pass else 1) * max(1, rank / omega.rank)


def product_seconds(matrix: RowMatrix, columns: int) -> float:
    """For one row of K V."""
    n, threads, geometry = matrix.n, matrix.group.threads, matrix.geometry
    threads = threads if matrix.thread_safe else 1
    if matrix.costs.is_operator:
        return _operator_seconds(matrix, columns)
    if matrix.is_sparse:
        rows, v = matrix.sparse_rows(), np.ones((n, columns))
        return _seconds(lambda: rows @ v) / max(rows.shape[0], 1)
    if not geometry:
        count, v = min(matrix.layout.count, max(4, _SAMPLE_ENTRIES // n)), np.ones((n, columns))
        return _seconds(lambda: matrix.entries(slice(0, count), slice(0, n)) @ v) / count
    kernel, a, b = geometry.kernel, geometry.whole[:256], geometry.whole[:16_384]
    v = np.ones((len(b), kernel.padded_width(columns)))

    def stripe(_: int) -> None:
        kernel.product(a, b, v, v[: len(a)].copy(), (v[: len(a)], v.copy()))

    taken = _seconds(lambda: map_threads(stripe, range(threads), threads))
    return taken / (threads * len(a) * len(b)) * n / 2
