"""The matrix that is 1 where two rows have the same label, and otherwise 0."""

from functools import cached_property

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.matrices.contract import READ_FLOPS, Columns, MatrixCosts, RowMatrix
from srinv_mpi.matrices.coupled import Spreading
from srinv_mpi.parallel import Layout, ProcessGroup, digest_rows


class LabelRows(RowMatrix):
    """`labels` is whole. A row whose label is NaN shares it with none.

    `levels` numbers each row's label, and `firsts` has the first row of each level."""

    is_psd = thread_safe = is_fingerprint_complete = True

    def __init__(self, group: ProcessGroup, layout: Layout, labels: Array) -> None:
        super().__init__(group, layout, np.ones(layout.count))
        _, self.firsts, self.levels = np.unique(labels, True, True, equal_nan=False)
        ours = self.levels[layout.mine]
        self._spreading = Spreading(ours, len(self.firsts), np.ones((len(ours), 1)))
        self.costs = MatrixCosts(READ_FLOPS / 4 * self.n**2, 0.0, 4 * READ_FLOPS * self.n)

    def entries(self, rows: slice, columns: slice) -> Array:
        return np.equal.outer(self.levels[rows], self.levels[columns]).astype(float)

    def columns(self, indices: Array) -> Columns:
        return lambda rows: np.equal.outer(self.levels[indices], self.levels[rows]).astype(float)

    def principal(self, indices: Array) -> Array | None:
        return self.columns(indices)(indices) if self.group.is_root else None  # type: ignore[arg-type]

    def product(self, vectors: Array) -> Array:
        if len(self.firsts) == self.n:
            return vectors.copy()
        return self._spreading.to_cells(self.group.sum(self._spreading.to_sites(vectors)))

    @cached_property
    def _fingerprint(self) -> Identity:
        firsts = self.firsts[self.levels[self.layout.mine], None].astype(float)
        return {"n": self.n, "labels": digest_rows(self.group, self.layout, firsts)}
