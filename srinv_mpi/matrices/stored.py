"""Matrices given by their entries, read in blocks of rows."""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base.arrays import Array, power_of_two, spans
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.inspection import Inspection, inspect
from srinv_mpi.matrices.sources import MemorySource, Source
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout, gather_to_root, overlap
from srinv_mpi.parallel.shared import share_whole

_BLOCK_ENTRIES = 2**20


class StoredRows(RowMatrix):
    """Collective to make, which checks the entries (only a plan may skip that). K is `variance`
    times what is stored."""

    def __init__(
        self, group: Group, layout: Layout, source: Source, variance: float, checked: bool = True
    ) -> None:
        self.group, self.layout, self._source = group, layout, source
        self.thread_safe, self.held_bytes = source.thread_safe, int(group.max(source.held_bytes))
        with group.together():
            diagonal = source.diagonal(layout.mine)
        largest = np.abs(diagonal[np.isfinite(diagonal)]).max(initial=0)
        self._unit = float(power_of_two(group.max(largest)))
        self.scale, self._source_roundoff = variance * self._unit, float(group.max(source.roundoff))
        is_usable = np.isfinite(diagonal) & (np.abs(diagonal) > 1e-300)
        sizes = np.where(is_usable, np.abs(diagonal), self._unit)
        self._inspection = inspect(group, layout, source, sizes) if checked else Inspection(0, "")
        self.diagonal, self.shift = diagonal / self._unit, np.zeros(layout.count)
        self.add_shift(self._inspection.uncertainty * (sizes / self._unit))
        is_sparse = isinstance(source, MemorySource) and source.is_sparse
        self._sparse = source.rows if isinstance(source, MemorySource) and is_sparse else None
        stored = layout.count * self.n if self._sparse is None else 4 * self._sparse.nnz
        self._stored_entries = float(group.sum(float(stored)))

    def add_shift(self, amounts: Array | float) -> None:
        """Collective. A `Problem` made earlier is then out of date."""
        self.shift, self.diagonal = self.shift + amounts, self.diagonal + amounts
        self.mean_shift = float(self.group.sum(self.shift.sum())) / self.n

    def _scaled(self, block: Array, rows: Array, columns: slice) -> Array:
        """A block of M from one of K, whose rows have these global indices."""
        block = np.divide(block, self._unit, order="C")
        places = np.flatnonzero((rows >= columns.start) & (rows < columns.stop))
        shifts = self.shift[rows[places] - self.layout.mine.start]
        block[places, rows[places] - columns.start] += shifts
        return block

    def entries(self, rows: slice, columns: slice) -> Array:
        block = self._source.block(rows, columns)
        if self._unit == 1 and not self.mean_shift:
            return block
        return self._scaled(block, np.arange(rows.start, rows.stop), columns)

    def unscaled_entries(self) -> tuple[Callable[[slice, slice], Array], float]:
        if self.mean_shift or not 1e-100 < self._unit < 1e100:  # sums must stay within range
            return super().unscaled_entries()
        return self._source.block, self._unit

    def columns(self, indices: Array, rows: slice) -> Array:
        return self._scaled(self._source.columns(indices, rows), indices, rows)

    def principal(self, indices: Array) -> Array | None:
        mine, everything = self.layout.mine, slice(0, self.n)
        with self.group.together():
            if len(indices) == self.n:
                rows = np.array(self.entries(mine, everything))
            else:
                ours = indices[self.layout.owned(indices)[0]].tolist()
                rows = np.empty((len(ours), len(indices)))
                for place, row in enumerate(ours):
                    rows[place] = self.entries(slice(row, row + 1), everything)[0, indices]
        whole = gather_to_root(self.group, rows, Layout.of_blocks(len(rows), self.group))
        return whole if self.group.is_root else None

    def product(self, vectors: Array) -> Array:
        self.group.costs.passes += 1
        whole, mine = share_whole(self.group, vectors, self.layout), self.layout.mine
        out = np.empty_like(vectors)
        with self.group.together():
            if self._sparse is None:
                for rows in spans(mine.start, mine.stop, max(16, _BLOCK_ENTRIES // self.n)):
                    out[overlap(mine, rows)] = self._source.block(rows, slice(0, self.n)) @ whole
            else:
                out[:] = self._sparse @ whole
        return out / self._unit + self.shift[:, None] * vectors

    def fingerprint(self) -> dict[str, object]:
        return {"n": self.n, "entries": self._inspection.digest, "rounding": self._source_roundoff}

    def pass_flops(self, columns: int) -> float:
        return self._stored_entries * (40 + 2.5 * columns)
