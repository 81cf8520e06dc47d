"""Ω = D H P: random signs, a Walsh-Hadamard transform, and `rank` of its outputs."""

import numpy as np
import scipy.linalg

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.native import structures
from srinv_mpi.sketch.pruned import PrunedProjection


def _entries(rows: Array, columns: Array) -> Array:
    """Of Sylvester's Hadamard matrix."""
    return 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & columns) & 1)


class Hadamard(PrunedProjection):
    def __init__(self, n: int, rank: int, seed: int) -> None:
        super().__init__(n, rank, seed)
        self.size = max(self.length, 2 ** (n - 1).bit_length())
        # Every leading block of Sylvester's matrix is regular, so picks below n are independent.
        self.picks = randomness.subset(seed, "picks", n, rank)

    def _segment_weights(self, segments: Array) -> Array:
        return _entries(segments, self.picks // self.length) / np.sqrt(self.size)

    def times(self, weights: Array, rows: slice) -> Array:
        blocks = (np.arange(some.start, some.stop) for some in spans(rows.start, rows.stop, 1024))
        parts = (self.signs(some) * (_entries(some, self.picks) @ weights) for some in blocks)
        return np.concatenate([np.empty(0), *parts]) / np.sqrt(self.size)

    def plan(self, segments: Array) -> structures.SketchPlan:
        # Even and odd entries are transformed side by side, and the weights do the last halving.
        bins = np.repeat(self.picks[:, None] % self.length // 2, 2, axis=1).astype(np.int32)
        weights = np.zeros((len(segments), self.rank, 4))
        weights[:, :, 0] = self._segment_weights(segments)
        weights[:, :, 1] = weights[:, :, 0] * (1 - 2 * (self.picks % 2))
        return structures.SketchPlan(
            structures.HADAMARD, len(segments), self.length, self.rank, None, bins, weights
        )

    def add_rows_in_numpy(self, rows: Array, first: int, out: Array) -> None:
        # A Hadamard matrix is the Kronecker product of two smaller ones.
        inner = 2 ** (self.length.bit_length() // 2)
        outer = self.length // inner
        whole = self.padded(rows, first, self.segments * self.length).reshape(-1, outer, inner)
        whole = scipy.linalg.hadamard(outer, float) @ whole @ scipy.linalg.hadamard(inner, float)
        bins = whole.reshape(len(rows), self.segments, -1)[:, :, self.picks % self.length]
        out += np.einsum("isk,sk->ki", bins, self._segment_weights(np.arange(self.segments)))
