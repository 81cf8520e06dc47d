"""A sparse sign Ω: each row has one entry, of random sign, in each of eight bands of columns."""

from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.native import structures
from srinv_mpi.sketch.pruned import PrunedProjection


class SparseSign(PrunedProjection):
    def signs(self, columns: Array) -> Array:
        return (columns < self.n).astype(np.float64)

    def nonzeros(self, rows: Array) -> tuple[Array, Array]:
        """The columns and values of these rows' entries. Below rank 8, the spare values are 0."""
        bands = min(structures.SPARSE_NONZEROS, self.rank)
        columns = np.zeros((len(rows), structures.SPARSE_NONZEROS), np.int32)
        values = np.zeros(columns.shape)
        for band in range(bands):
            low, high = band * self.rank // bands, (band + 1) * self.rank // bands
            columns[:, band] = low + randomness.words(self.seed, "band", rows, band) % (high - low)
            values[:, band] = randomness.signs(self.seed, "sparse", rows, band) / np.sqrt(bands)
        return columns, values

    def times(self, weights: Array, rows: slice) -> Array:
        columns, values = self.nonzeros(np.arange(rows.start, rows.stop))
        return np.asarray((values * weights[columns]).sum(axis=1))

    def plan(self, segments: Array) -> structures.SketchPlan:
        bins, weights = self.nonzeros(self.sources(segments))
        return structures.SketchPlan(
            structures.SPARSE, len(segments), self.length, self.rank, None, bins, weights
        )

    @cached_property
    def _explicit(self) -> Any:
        from scipy.sparse import csr_array

        columns, values = self.nonzeros(np.arange(self.n))
        starts = np.arange(0, columns.size + 1, structures.SPARSE_NONZEROS)
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(self.n, self.rank))

    def add_rows_in_numpy(self, rows: Array, first: int, out: Array) -> None:
        out += self._explicit[first : first + rows.shape[1]].T @ rows.T
