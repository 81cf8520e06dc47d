"""Certain bounds on log det A and on yᵀA⁻¹y, from a factor with K̂ ≤ K.

With P = K̂ + N and t = trace(N⁻¹ (K - K̂)), P ≤ A ≤ P + t N, and
log det P ≤ log det A ≤ log det P + n log(1 + t / n). Both ends are widened for rounding.
"""

import math
from functools import cached_property

import numpy as np

from srinv_mpi.base import EPS, Array
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem


class Bounds:
    """Collective, as are its methods. The problem must have noise.

    `residual` is the diagonal of K - K̂ for our rows."""

    def __init__(self, factor: LowRank, residual: Array) -> None:
        self._factor, self._problem = factor, (problem := factor.problem)
        self.low_rank = self._with_noise(1.0)
        relative = residual / problem.noise
        sums = problem.group.sum([np.maximum(relative, 0).sum(), np.minimum(relative, 0).sum()])
        # Rounding moves each of the factor's directions; a negative residual shows it at work.
        rounding = math.sqrt(factor.rank + 1) * problem.rounding / problem.least_noise
        self.slack = rounding - 4 * float(sums[1])
        self.gap = float(sums[0]) + self.slack

    def _with_noise(self, multiple: float) -> Preconditioner:
        problem, factor = self._problem, self._factor
        held, variances = (factor.columns, factor.triangle), multiple * problem.noise
        return Preconditioner.with_diagonal(problem.group, *held, variances, factor.settings.tree)

    @cached_property
    def logdet(self) -> tuple[float, float]:
        n, value = self._problem.n, self.low_rank.logdet
        slack = self.slack + 16 * EPS * (
            abs(value) + n * (1 + abs(math.log(self._problem.least_noise)))
        )
        return value - slack, value + n * math.log1p(self.gap / n) + slack

    def quadratics_without_a_pass(self, y: Array) -> tuple[Array, Array, Array]:
        """yᵀP⁻¹y for each column, then bounds on yᵀA⁻¹y."""
        value, lower = self.low_rank.quadratic(y), self._with_noise(1 + self.gap).quadratic(y)
        slack = quadratic_rounding(self._problem, y, self.low_rank.solve(y))
        return value, np.minimum(lower, value) - slack, value + slack


def quadratic_rounding(problem: Problem, y: Array, x: Array) -> Array:
    """Collective: how far rounding can move each column's yᵀA⁻¹y, where x is near A⁻¹y."""
    sizes = np.abs(x)
    # Each entry of A is known to a few roundings of sqrt(A[i, i] A[j, j]).
    weighted = problem.group.sum(np.sqrt(np.abs(problem.diagonal)) @ sizes)
    return 16 * EPS * (weighted**2 + 4 * problem.dots(sizes, np.abs(y)))
