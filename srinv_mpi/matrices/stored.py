"""Matrices given by their entries, read in blocks of rows."""

import numpy as np

from srinv_mpi.base import Array, power_of_two
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.matrices.contract import READ_FLOPS, MatrixCosts, RowMatrix, Sketcher
from srinv_mpi.matrices.inspection import Inspection, inspect
from srinv_mpi.matrices.shifted import Shifted
from srinv_mpi.matrices.sources import EntrySource
from srinv_mpi.parallel import Group, Layout, share_whole

_SPARSE_PENALTY = 4  # the dense entries that cost as much as one nonzero


class StoredRows(RowMatrix):
    """Collective to make. M is what is stored, over `unit`."""

    is_fingerprint_complete = True

    def __init__(
        self,
        group: Group,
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
        self.costs = MatrixCosts.of_entries(entries, READ_FLOPS, held)

    def entries(self, rows: slice, columns: slice) -> Array:
        block = self._source.block(rows, columns)
        return block if self._unit == 1 else block / self._unit

    def columns(self, indices: Array, rows: slice) -> Array:
        return np.divide(self._source.columns(indices, rows), self._unit, order="C")

    def product(self, vectors: Array) -> Array:
        if (sparse := self._source.sparse_rows) is None:
            return self._product_by_blocks(self._source.block, vectors) / self._unit
        return np.asarray(sparse @ share_whole(self.group, vectors, self.layout) / self._unit)

    def sketch_rows(self, omega: Sketcher, rows: slice, out: Array) -> None:
        if omega.picked_columns is None and 1e-100 < self._unit < 1e100:  # sums stay within range
            self._sketch_by_blocks(self._source.block, omega, rows, out)
            out /= self._unit
        else:
            super().sketch_rows(omega, rows, out)

    def fingerprint(self) -> Identity:
        return {"n": self.n, **self._inspection.fingerprint}


def stored_rows(group: Group, layout: Layout, source: EntrySource, checked: bool) -> RowMatrix:
    """Collective. Rounded entries can make K slightly indefinite, so it is shifted by as much."""
    with group.together():
        diagonal = source.diagonal(layout.mine)
    unit = float(power_of_two(group.max(np.abs(diagonal[np.isfinite(diagonal)]).max(initial=0))))
    is_usable = np.isfinite(diagonal) & (np.abs(diagonal) > 1e-300)
    sizes = np.where(is_usable, np.abs(diagonal), unit)
    found = inspect(group, layout, source, sizes) if checked else Inspection(0.0, {})
    matrix = StoredRows(group, layout, source, diagonal, unit, found)
    return Shifted(matrix, found.uncertainty * (sizes / unit)) if found.uncertainty else matrix
