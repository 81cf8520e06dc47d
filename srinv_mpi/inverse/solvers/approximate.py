"""The answers for K̂ + N, which need no further pass over K."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError, NotConverged, bounded, randomness
from srinv_mpi.inverse.choice.method import choose_method
from srinv_mpi.inverse.costs.iteration import WorkModel
from srinv_mpi.inverse.lowrank.build import raised
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.precond.bounds import Bounds
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.solvers.contract import Solution, Solver


def require_noise(problem: Problem) -> None:
    if not problem.has_noise:
        least = (4 * problem.rounding + problem.matrix.mean_shift) * problem.matrix.scale
        raise InputError(
            "approx needs noise, because a low-rank matrix alone is singular: give every point a "
            f"noise variance above {least:.2g}, the rounding of K, or ask for the exact answer"
        )


@dataclass(frozen=True)
class ApproximateSolver(Solver):
    factor: LowRank
    bounds: Bounds

    @classmethod
    def of(cls, factor: LowRank) -> Self:
        return cls(factor.problem, factor, Bounds(factor, factor.residual_diagonal()))

    def describe(self) -> dict[str, Any]:
        return self.factor.describe()

    def _warn_if_far(self) -> None:
        lower, upper = self.bounds.logdet
        if upper - lower > 1:
            self.problem.group.warn(
                f"the rank-{self.factor.rank} approximation is coarse (its logdet may be off by "
                f"{upper - lower:.3g}): raise the rank, or ask for the exact answer"
            )

    def precondition(self, vectors: Array) -> Array:
        return self.bounds.low_rank.solve(vectors)

    def solve(
        self, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
    ) -> tuple[Solution, Self]:
        self._warn_if_far()
        return Solution(self.precondition(b), None), self

    def _higher_rank(self, tol: float) -> int | None:
        """One that should meet the tolerance, if it is ours to choose and fits."""
        factor, load = self.factor, self.problem.workload
        if factor.settings.fixes_rank or factor.is_exhausted:
            return None
        decay, least = factor.decay(), math.ceil(1.1 * factor.rank)
        rank = choose_method(load, factor.settings, decay, logdet_tol=tol, least_rank=least).rank
        helps = (
            rank > factor.rank and WorkModel(load, factor.sketch, decay).bounds_width(rank) <= tol
        )
        # The decay is known less well far ahead.
        return self.problem.group.decide(lambda: min(rank, 4 * factor.rank) if helps else None)

    def logdet(self, tol: float | None) -> tuple[Estimate, Self]:
        estimate = bounded(self.bounds.low_rank.logdet, np.inf, *self.bounds.logdet)
        if tol is None or estimate.error <= tol:
            return estimate, self
        if rank := self._higher_rank(tol):
            return self.of(raised(self.factor, rank)).logdet(tol)
        raise NotConverged(
            f"at rank {self.factor.rank} the error of logdet is {estimate.error:.3g}, above "
            f"the tolerance {tol:g}: raise the rank, loosen that, or ask for the exact answer"
        )

    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], Self]:
        _, solver = self.logdet(logdet_tol)
        found = zip(*solver.bounds.quadratics_without_a_pass(y), strict=True)
        return [bounded(value, np.inf, lower, upper) for value, lower, upper in found], solver

    def whiten(self, vectors: Array, tol: float) -> Array:
        self._warn_if_far()
        return self.bounds.low_rank.apply_inv_sqrt_t(vectors)

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        self._warn_if_far()
        shared = randomness.normal_columns(
            seed, "factor draws", slice(0, self.factor.rank), columns
        )
        own = randomness.normal_columns(seed, "draws", self.problem.layout.mine, columns)
        return self.factor.columns.T @ shared + np.sqrt(self.problem.noise)[:, None] * own

    def inverse_diagonal(self, tol: float) -> Array:
        self._warn_if_far()
        return self.bounds.low_rank.inverse_diagonal()
