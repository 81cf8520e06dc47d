"""Block randomly pivoted Cholesky with rejection (Epperly, Tropp and Webber, 2024).

Columns are drawn in proportion to the diagonal of K - F Fᵀ, so they go where the error is
largest. It reads n r entries of K, not n², and it can carry on from any F with F Fᵀ ≤ K.
"""

import math

import numpy as np

from srinv_mpi.base import Array, limit_blas, map_threads, randomness, spans
from srinv_mpi.linalg import blas
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.parallel import pick_rows

# A point with less than this share of its variance left is explained to rounding.
EXHAUSTED = 2e-13
PROPOSALS = 192
_TAKEN = 128  # given pivots in a block: the solve within one is slower than the product between
_BLOCK_ROWS = 2048
_GROWTH = 3  # of the array that holds the columns


def _accept(remainder: Array, drawn_with: Array, luck: Array, most: int) -> tuple[Array, Array]:
    """Thin the proposals to a sample from the exact one-by-one method: those kept, and their
    Cholesky factor. `drawn_with` holds the weight of each proposal and the floor under it."""
    kept: list[int] = []
    columns = np.zeros((min(most, len(luck)), len(luck)))
    left = np.diagonal(remainder).copy()
    for j in range(len(luck)):
        if len(kept) < most and left[j] > max(luck[j] * drawn_with[j, 0], drawn_with[j, 1]):
            earlier = columns[: len(kept)]
            column = columns[len(kept)]
            column[j:] = (remainder[j, j:] - earlier[:, j] @ earlier[:, j:]) / math.sqrt(left[j])
            column[j] = math.sqrt(left[j])
            left -= column**2
            kept.append(j)
    return np.array(kept, dtype=np.int64), columns[: len(kept), kept].T


class PivotedCholesky:
    """A growing factor. `columns` is Fᵀ (rank x our rows), and `residual` our rows' diagonal of
    K - F Fᵀ. `gaps[k]` is the trace of that after k of the new columns."""

    def __init__(
        self, matrix: RowMatrix, seed: int, capacity: int, start: Array | None = None
    ) -> None:
        self._matrix, self._seed, self.capacity = matrix, seed, capacity
        self._store = np.empty((0, matrix.layout.count))
        self.rank, self.rounds, self.is_exhausted = 0, 0, False
        self.residual = matrix.diagonal.copy()
        self.pivots: list[int] = []
        if start is not None:
            self.room(len(start))[:] = start
            self.adopt(len(start))
        self.gaps = [float(matrix.group.sum(self.residual.sum()))]

    @property
    def columns(self) -> Array:
        return self._store[: self.rank]

    def _reserve(self, rank: int) -> None:
        """Makes room for this many columns. Unwritten ones take no memory, but they count against
        a limit on address space. The sizes divide the capacity, so that the last copy is small."""
        if rank > len(self._store):
            size = self.capacity
            while size // _GROWTH >= rank:
                size //= _GROWTH
            store = np.empty((size, self._store.shape[1]))
            store[: self.rank] = self.columns
            self._store = store

    def room(self, count: int) -> Array:
        """Where the next `count` columns go."""
        self._reserve(self.rank + count)
        return self._store[self.rank : self.rank + count]

    def adopt(self, count: int) -> None:
        """Count columns that have been written into `room`."""
        added = self.room(count)
        self.residual -= np.einsum("ki,ki->i", added, added)
        self.rank += count

    def _propose(self, uniforms: Array) -> Array | None:
        """Global rows drawn in proportion to the residual, or None if none is left."""
        matrix, group = self._matrix, self._matrix.group
        floor = EXHAUSTED * matrix.diagonal
        running = np.cumsum(np.where(self.residual > floor, self.residual, 0.0))
        ends = np.cumsum([0.0, *group.allgather(running[-1] if len(running) else 0.0)])
        if not ends[-1] > 0:
            return None
        targets = uniforms * ends[-1]
        is_ours = (targets >= ends[group.index]) & (targets < ends[group.index + 1])
        local = np.searchsorted(running, targets[is_ours] - ends[group.index], side="right")
        rows = np.zeros(len(targets), np.int64)
        rows[is_ours] = matrix.layout.mine.start + np.minimum(local, len(running) - 1)
        return group.sum(rows)

    def grow(self, most: int) -> None:
        """Collective: add one block of at most `most` columns."""
        with self._matrix.group.together():
            self._reserve(min(self.rank + most, self.capacity))
        draws = randomness.generator(self._seed, "pivots", self.rounds).random((2, PROPOSALS))
        self.rounds += 1
        proposals = self._propose(draws[0])
        if proposals is None:
            self.is_exhausted = True
            return
        self._add_some(proposals, draws[1], most)

    def take(self, pivots: Array) -> None:
        """Collective: add the columns of these pivots, in their order, as a nearby matrix chose
        them. One that the others already explain is left out."""
        with self._matrix.group.together():
            self._reserve(min(self.rank + len(pivots), self.capacity))
        for some in spans(0, len(pivots), _TAKEN):
            self._add_some(pivots[some], np.zeros(some.stop - some.start), _TAKEN)

    def _add_some(self, proposals: Array, luck: Array, most: int) -> None:
        """Adds each proposal that still has more than its `luck` times the variance that it had."""
        matrix, group = self._matrix, self._matrix.group
        rows, place = np.unique(proposals, return_inverse=True)
        known = pick_rows(group, self.columns.T, matrix.layout, rows)
        weights = [
            pick_rows(group, v, matrix.layout, rows) for v in (self.residual, matrix.diagonal)
        ]
        block = matrix.principal(rows)

        def choose() -> tuple[Array, Array]:
            remainder = (block - known @ known.T)[np.ix_(place, place)]
            # The running residual is the one that decided the draw, so it decides here too.
            np.fill_diagonal(remainder, weights[0][place])
            drawn_with = np.stack([weights[0], EXHAUSTED * weights[1]], axis=1)[place]
            return _accept(remainder, drawn_with, luck, min(most, self.capacity - self.rank))

        kept, triangle = group.decide(choose)
        if len(kept):
            self._add_columns(proposals[kept], known[place[kept]], triangle)

    def _add_columns(self, pivots: Array, known: Array, triangle: Array) -> None:
        matrix, group, first = self._matrix, self._matrix.group, self._matrix.layout.mine.start
        added, threads = self.room(len(pivots)), group.threads if matrix.thread_safe else 1
        columns = matrix.columns(pivots)

        def add(rows: slice) -> Array:
            block = columns(slice(first + rows.start, first + rows.stop))
            blas.add_product(block, -1.0, known, self.columns[:, rows])
            blas.solve_triangle(triangle, block, is_lower=True)
            added[:, rows] = block
            block *= block
            self.residual[rows] -= block.sum(axis=0)
            return np.asarray(block.sum(axis=1))

        # The threads are ours: NumPy and SciPy each have a BLAS, whose idle threads would fight.
        with group.together(), limit_blas(1):
            parts = map_threads(add, spans(0, matrix.layout.count, _BLOCK_ROWS), threads)
        removed = sum(parts, np.zeros(len(pivots)))
        self.rank += len(pivots)
        self.pivots += pivots.tolist()
        # Summed from the small end, which keeps the digits of a small gap.
        *removed_by, left = group.sum(np.append(removed, self.residual.sum()))
        self.gaps += (left + np.cumsum([0.0, *removed_by[:0:-1]])[::-1]).tolist()
