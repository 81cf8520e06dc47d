"""The factor of a matrix whose values are near another's. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.choices import AUTO, PIVOTED
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.lowrank.build import build_factor, extended_factor, factor_of_rank
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.pivoted import factor_from_pivots, of_whole_terms
from srinv_mpi.inverse.problem import NotSemidefinite, Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.sketch.pivoted import PivotedCholesky

# Pivots that were chosen for other values can magnify rounding. They are given up if they explain
# this much more than all of some point's variance, which is far beyond what fresh ones do.
_MOST_EXCESS = 1e-10


@dataclass(frozen=True)
class FactorPlan:
    """All that was chosen in making a factor. It is small, and the same on every process."""

    sketch: str
    rank: int
    projected_rank: int
    whole_rank: int
    pivots: Array | None  # of the columns after those two kinds, if they are known
    shift: float  # the share of the least noise that went into an indefinite K

    @classmethod
    def of(cls, factor: LowRank, problem: Problem) -> "FactorPlan":
        """`problem` is the one that the factor was asked for."""
        count, pivots = factor.rank - factor.projected_rank - factor.whole_rank, None
        if factor.pivoting and len(factor.pivoting.pivots) >= count:
            pivots = np.array(factor.pivoting.pivots[:count], np.int64)
        moved = factor.problem.matrix.mean_shift - problem.matrix.mean_shift
        shift = moved / problem.least_noise if moved else 0.0
        return cls(
            factor.sketch, factor.rank, factor.projected_rank, factor.whole_rank, pivots, shift
        )

    def followed(self, problem: Problem, settings: Settings) -> LowRank | None:
        """The factor that these choices give for this problem, unless they do not suit it."""
        if self.shift:
            problem = problem.shifted(self.shift * problem.least_noise)
        sketch, start = self.sketch.partition("+")[0], None
        if self.whole_rank:
            start = of_whole_terms(problem, settings)
        if sketch != PIVOTED:
            start = factor_of_rank(problem, settings, sketch, self.projected_rank or self.rank)
            if sketch == self.sketch:
                return start
        if self.pivots is None:
            return factor_of_rank(problem, settings, PIVOTED, self.rank, start)
        capacity = max(self.rank, memory.largest_rank(problem.workload))
        first = start.columns if start else None
        pivoting = PivotedCholesky(problem.matrix, settings.seed, capacity, first)
        with problem.group.costs.phase("sketch"):
            pivoting.take(self.pivots)
        is_excessive = pivoting.residual < -_MOST_EXCESS * np.abs(problem.matrix.diagonal)
        if problem.group.max(int(is_excessive.any())):
            return None
        return factor_from_pivots(problem, settings, pivoting, start)


def remember(factor: LowRank, problem: Problem) -> None:
    """Leaves the factor to matrices with the same entries, and its choices to nearby ones."""
    problem.structure.record("factor", FactorPlan.of(factor, problem))
    if factor.problem is problem:
        problem.prepared.work.factor = factor.detached()


def _taken_over(problem: Problem, settings: Settings, logdet_tol: float | None) -> LowRank | None:
    prepared, plan = problem.prepared, problem.structure.recall("factor")
    if prepared.is_derived and prepared.work.factor:
        held: LowRank = replace(prepared.work.factor(problem), settings=settings)
        is_planned = plan and (plan.sketch, plan.rank, plan.shift) == (held.sketch, held.rank, 0)
        if is_planned or (
            not plan and settings.rank == held.rank and settings.sketch in (AUTO, held.sketch)
        ):
            return held
        if not plan and held.sketch == PIVOTED and settings.is_automatic:  # less noise needs more
            return extended_factor(problem, settings, held, logdet_tol)
    # A rank tolerance is a promise about each matrix, which another's rank need not keep.
    return plan.followed(problem, settings) if plan and settings.rank_tol is None else None


def factor_for(problem: Problem, settings: Settings, logdet_tol: float | None = None) -> LowRank:
    """The factor that the settings ask for, from whatever earlier work still serves."""
    try:
        factor = _taken_over(problem, settings, logdet_tol)
        if factor and not problem.matrix.is_psd and problem.matrix.costs.has_diagonal:
            factor.residual_diagonal()
    except NotSemidefinite:
        factor = None
    return factor or build_factor(problem, settings, logdet_tol)
