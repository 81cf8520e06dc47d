"""Matrices given by their entries, read in blocks of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, power_of_two, spans
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.linalg.splitting import SplitVectors
from srinv_mpi.matrices.contract import Columns, MatrixCosts, RowMatrix, Sketcher
from srinv_mpi.matrices.inspection import Inspection, inspect
from srinv_mpi.matrices.shifted import Shifted
from srinv_mpi.matrices.sources import EntrySource, MemorySource
from srinv_mpi.parallel import (
    Layout,
    ProcessGroup,
    overlap,
    share_whole,
)

_SPARSE_PENALTY = 4  # the dense entries that cost as much as one nonzero
_CACHED_ENTRIES = 2**17


class StoredRows(RowMatrix):
    """Collective to make. M is what is stored, over `unit`."""

    is_fingerprint_complete = has_zeros = True

    def __init__(
        self,
        group: ProcessGroup,
        layout: Layout,
        source: EntrySource,
        diagonal: Array,
        unit: float,
        inspection: Inspection,
    ) -> None:
        super().__init__(group, layout, diagonal / unit, unit)
        self._source, self._unit, self._inspection = source, unit, inspection
        self.thread_safe, sparse = source.thread_safe, source.sparse_rows
        ours = layout.count * self.n if sparse is None else _SPARSE_PENALTY * sparse.nnz
        entries, held = float(group.sum(float(ours))), int(group.max(source.held_bytes))
        self.costs = MatrixCosts.of_entries(entries, source.read_flops, held)
        self.costs = replace(self.costs, borrowed_bytes=int(group.max(source.borrowed_bytes)))
        self.uncertainty = (
            inspection.uncertainty * float(group.sum(np.abs(self.diagonal).sum())) / self.n
        )
        is_dense, is_partial = group.max([int(sparse is None), int(source.whole is None)])
        self.is_sparse, self.reads_any_row = not is_dense, not is_partial

    def entries(self, rows: slice, columns: slice) -> Array:
        block = self._source.block(rows, columns)
        return block if self._unit == 1 else block / self._unit

    def copy_entries(self, rows: slice, columns: slice, out: Array) -> None:
        assert self._source.whole is not None
        block = self._source.whole[rows, columns]
        if self._unit == 1:
            out[...] = block
        else:
            np.divide(block, self._unit, out=out, dtype=np.float64, casting="same_kind")

    def _picked(self, ours: Array, indices: Array) -> Array:
        if (whole := self._source.whole) is None:
            return super()._picked(ours, indices)
        return np.divide(whole[np.ix_(ours, indices)], self._unit, dtype=np.float64)

    def columns(self, indices: Array) -> Columns:
        return lambda rows: np.divide(self._source.columns(indices, rows), self._unit, order="C")

    def sparse_rows(self) -> Any:
        if not self.is_sparse:
            return super().sparse_rows()
        return self._source.sparse_rows.astype(np.float64) / self._unit

    def product(self, vectors: Array) -> Array:
        sparse = self._source.sparse_rows
        if not self.is_sparse:
            return self._product_by_blocks(self._source.block, vectors) / self._unit
        return np.asarray(sparse @ share_whole(self.group, vectors, self.layout) / self._unit)

    def residual(self, b: Array, vectors: Array) -> Array:
        """The entries are exact, unless a variance has scaled them. Sparse sums round little."""
        if self.is_sparse or self.scale != self._unit or not 1e-100 < self._unit < 1e100:
            return super().residual(b, vectors)
        split = SplitVectors(share_whole(self.group, vectors, self.layout))
        mine, out = self.layout.mine, self._unit * b
        with self.group.together():
            for rows in spans(mine.start, mine.stop, max(4, _CACHED_ENTRIES // self.n)):
                block, local = self._source.block(rows, slice(0, self.n)), overlap(mine, rows)
                out[local] = split.subtracted_from(out[local], block, 2 * self._unit)
        return out / self._unit

    def sketch_rows(self, omega: Sketcher, rows: slice, out: Array) -> None:
        if omega.picked_columns is None and 1e-100 < self._unit < 1e100:  # sums stay within range
            self._sketch_by_blocks(self._source.block, omega, rows, out)
            out /= self._unit
        else:
            super().sketch_rows(omega, rows, out)

    def fingerprint(self) -> Identity:
        return {"n": self.n, **self._inspection.fingerprint}


def _symmetrised(group: ProcessGroup, layout: Layout, source: EntrySource) -> EntrySource:
    """Otherwise a factorisation would take one triangle, and the other would count as its error."""
    mine, rows = layout.mine, source.sparse_rows
    if not group.max(int(rows is None)):
        from scipy.sparse import csr_array, vstack

        whole = vstack(group.allgather(rows.astype(np.float64)), format="csr")
        rows = csr_array(whole[mine] / 2 + whole[:, mine].T / 2)
        return MemorySource(rows, mine.start, source.roundoff, 2 * rows.data.nbytes)
    with group.together():
        rows = np.divide(source.block(mine, slice(0, layout.n)), 2)
    out = rows.copy()
    for step in range(group.size):
        ahead, behind = layout.rows_of(group.index + step), layout.rows_of(group.index - step)
        out[:, behind] += _exchanged(group, rows[:, ahead], step, behind, layout.count).T
    return MemorySource(out, mine.start, source.roundoff, out.nbytes)


def _exchanged(group: ProcessGroup, block: Array, step: int, behind: slice, columns: int) -> Array:
    """The block of the process `step` behind, for ours to the one ahead."""
    theirs = np.empty((behind.stop - behind.start, columns))
    to, source = ((group.index + each) % group.size for each in (step, -step))
    group.exchange_many([(block, to)], [(theirs, source)])
    return theirs


def stored_rows(
    group: ProcessGroup, layout: Layout, source: EntrySource, checked: bool
) -> RowMatrix:
    """Collective. Rounded entries can make K slightly indefinite, so it is shifted by as much."""
    with group.together():
        diagonal = source.diagonal(layout.mine)
    unit = float(power_of_two(group.max(np.abs(diagonal[np.isfinite(diagonal)]).max(initial=0))))
    is_usable = np.isfinite(diagonal) & (np.abs(diagonal) > 1e-300)
    sizes = np.where(is_usable, np.abs(diagonal), unit)
    found = inspect(group, layout, source, sizes) if checked else Inspection(0.0, {})
    fits = source.sparse_rows is not None or 32 * layout.longest * layout.n <= group.memory
    if found.asymmetry and not group.max(int(not fits)):
        source = _symmetrised(group, layout, source)
    matrix = StoredRows(group, layout, source, diagonal, unit, found)
    return Shifted(matrix, found.uncertainty * (sizes / unit)) if found.uncertainty else matrix
