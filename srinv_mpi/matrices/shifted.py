"""A matrix with more on its diagonal, which a `Problem` takes out of the noise again.

That covers the rounding of stored entries, or a K that is indefinite by less than the noise."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.matrices.contract import Columns, RowMatrix


class Shifted(RowMatrix):
    """Collective to make. `amounts` are for our rows, in the units of M."""

    def __init__(self, base: RowMatrix, amounts: Array | float) -> None:
        super().__init__(base.group, base.layout, base.diagonal + amounts, base.scale)
        self._base, self._amounts = base, np.broadcast_to(amounts, base.layout.count)
        self.shift = base.shift + self._amounts
        self.mean_shift = float(self.group.sum(self.shift.sum())) / self.n
        self.costs, self.is_psd, self.thread_safe = base.costs, base.is_psd, base.thread_safe
        self.is_fingerprint_complete = base.is_fingerprint_complete
        self.uncertainty, self.reads_any_row = base.uncertainty, base.reads_any_row
        self.has_zeros, self.is_sparse, self.variants = (
            base.has_zeros,
            base.is_sparse,
            base.variants,
        )

    def _with_shift(self, block: Array, rows: Array, columns: slice) -> Array:
        """`rows` are the global indices of the block's."""
        places = np.flatnonzero((rows >= columns.start) & (rows < columns.stop))
        amounts = self._amounts[rows[places] - self.layout.mine.start]
        block[places, rows[places] - columns.start] += amounts
        return block

    def unshifted(self) -> RowMatrix:
        return self._base.unshifted().scaled(self.scale / self._base.scale)

    def entries(self, rows: slice, columns: slice) -> Array:
        block = self._base.entries(rows, columns).copy()
        return self._with_shift(block, np.arange(rows.start, rows.stop), columns)

    def copy_entries(self, rows: slice, columns: slice, out: Array) -> None:
        self._base.copy_entries(rows, columns, out)

    def hold_columns(self) -> None:
        self._base.hold_columns()

    def columns(self, indices: Array) -> Columns:
        unshifted = self._base.columns(indices)
        return lambda rows: self._with_shift(unshifted(rows), indices, rows)

    def sparse_rows(self) -> Any:
        from scipy.sparse import csr_array

        mine, count = self.layout.mine, self.layout.count
        diagonal = self._amounts.copy(), np.arange(mine.start, mine.stop), np.arange(count + 1)
        return self._base.sparse_rows() + csr_array(diagonal, shape=(count, self.n))

    def product(self, vectors: Array) -> Array:
        return self._base.product(vectors) + self._amounts[:, None] * vectors

    def fingerprint(self) -> Identity:
        return self._base.fingerprint()
