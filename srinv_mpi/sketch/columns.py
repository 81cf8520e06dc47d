"""Ω = P: `rank` columns of K, picked uniformly. At full rank this is the identity."""

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.sketch.projection import Projection


class UniformColumns(Projection):
    def __init__(self, n: int, rank: int, seed: int) -> None:
        super().__init__(n, rank, seed)
        self.picks = randomness.subset(seed, "picks", n, rank)
        self.picked_columns = self.picks if rank < n else None
        self.least_rows = max(32, 2**20 // rank)

    def add_rows(self, rows: Array, first: int, out: Array) -> None:
        low, high = np.searchsorted(self.picks, [first, first + rows.shape[1]])
        out[low:high] += rows[:, self.picks[low:high] - first].T

    def times(self, weights: Array, rows: slice) -> Array:
        return np.bincount(self.picks, weights, self.n)[rows]

    def add_kernel(self, kernel: Evaluator, a: Array, b: Array, out: Array, threads: int) -> None:
        out += kernel.block(b[self.picks], a)
