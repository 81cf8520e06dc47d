"""Ω = P: `rank` columns of K, picked uniformly. At full rank this is the identity."""

import numpy as np

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array
from srinv_mpi.matrices.evaluators import Evaluator
from srinv_mpi.sketch.projection import Projection


class UniformColumns(Projection):
    def __init__(self, n: int, rank: int, seed: int) -> None:
        super().__init__(n, rank, seed)
        self.picks = randomness.subset(seed, "picks", n, rank)
        self.is_full_pass = rank == n
        self.least_rows = max(32, 2**20 // rank)

    def add_rows(self, rows: Array, first: int, out: Array) -> None:
        low, high = np.searchsorted(self.picks, [first, first + rows.shape[1]])
        out[low:high] += rows[:, self.picks[low:high] - first].T

    def add_kernel(self, kernel: Evaluator, a: Array, b: Array, out: Array, threads: int) -> None:
        out += kernel.block(b[self.picks], a)
