"""The answers for K̂ + N, which need no further pass over K."""

import numpy as np

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError, NotConverged
from srinv_mpi.base.estimate import Estimate, bounded
from srinv_mpi.inverse.bounds import Bounds
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.solver import Solution, Solver


def require_noise(problem: Problem) -> None:
    if not problem.has_noise:
        least = (4 * problem.rounding + problem.matrix.mean_shift) * problem.matrix.scale
        raise InputError(
            "approx needs noise, because a low-rank matrix alone is singular: give every point a "
            f"noise variance above {least:.2g}, the rounding of K, or ask for the exact answer"
        )


class ApproximateSolver(Solver):
    method = "lowrank"

    def __init__(self, problem: Problem, columns: Array, bounds: Bounds) -> None:
        self.problem, self._columns, self._bounds = problem, columns, bounds

    def _warn_if_far(self) -> None:
        lower, upper = self._bounds.logdet
        if upper - lower > 1:
            self.problem.group.warn(
                f"the rank-{len(self._columns)} approximation is coarse (its logdet may be off by "
                f"{upper - lower:.3g}): raise the rank, or ask for the exact answer"
            )

    def precondition(self, vectors: Array) -> Array:
        return self._bounds.low_rank.solve(vectors)

    def solve(self, b: Array, tol: float, *, with_logdet: bool = False) -> Solution:
        self._warn_if_far()
        return Solution(self.precondition(b), None, None, 0)

    def logdet(self, tol: float | None) -> Estimate:
        estimate = bounded(self._bounds.low_rank.logdet, np.inf, *self._bounds.logdet)
        if tol is not None and estimate.error > tol:
            raise NotConverged(
                f"at rank {len(self._columns)} the error of logdet is {estimate.error:.3g}, above "
                f"the tolerance {tol:g}: raise the rank, or ask for the exact answer"
            )
        return estimate

    def quadratic(self, y: Array, solution: Solution | None, logdet_tol: float | None) -> Estimate:
        value, lower, upper = self._bounds.quadratic_without_a_pass(y)
        return bounded(value, np.inf, lower, upper)

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        self._warn_if_far()
        shared = randomness.normal_columns(
            seed, "factor draws", slice(0, len(self._columns)), columns
        )
        own = randomness.normal_columns(seed, "draws", self.problem.layout.mine, columns)
        return self._columns.T @ shared + np.sqrt(self.problem.noise)[:, None] * own

    def inverse_diagonal(self, tol: float) -> Array:
        self._warn_if_far()
        return self._bounds.low_rank.inverse_diagonal()
