"""Making the factor that the settings ask for. Everything here is collective."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from srinv_mpi.base import EPS, Array, NotConverged, spans
from srinv_mpi.base.choices import COLUMN_SKETCHES, PILOT, PIVOTED
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import Method, choose_method
from srinv_mpi.inverse.costs.decay import Decay, sampled_decay
from srinv_mpi.inverse.costs.factor import LEAST_RANK, factor_flops
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.norms import smallest_rank
from srinv_mpi.inverse.lowrank.pilot import pilot_rank
from srinv_mpi.inverse.lowrank.pivoted import of_whole_terms, pivoted_factor
from srinv_mpi.inverse.lowrank.projected import projected_factor
from srinv_mpi.inverse.problem import NotSemidefinite, Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.sketch.pivoted import PivotedCholesky

_LONG_RUN_FLOPS, _MUCH_FASTER = 1e11, 2.5
_NOISE_SHARES = (0.5, 0.9)  # of what is left, moved into an indefinite K in turn


def build_factor(problem: Problem, settings: Settings, logdet_tol: float | None = None) -> LowRank:
    """`logdet_tol` is that of the answer which the factor is first needed for.

    K + N may be definite where K is not. Factoring K with part of N leaves A as it is."""
    if settings.approx or settings.rank_tol or settings.sketch == PIVOTED:
        problem.require_diagonal("approx, a rank tolerance or the pivoted sketch")
    may_shift = problem.matrix.geometry is None  # neighbours would not see the shift
    for share in _NOISE_SHARES * may_shift:
        try:
            return extended_factor(problem, settings, None, logdet_tol)
        except NotSemidefinite:
            if not problem.has_noise:
                raise
        problem = problem.shifted(share * problem.least_noise)
        problem.group.warn("K is indefinite, so it is factored together with part of the noise")
    return extended_factor(problem, settings, None, logdet_tol)


def forecast(
    problem: Problem, settings: Settings, load: Workload, logdet_tol: float | None = None
) -> tuple[Method, Decay]:
    """The method, as well as a sample of the matrix can tell before any long work."""
    with problem.group.costs.phase("core"):
        rank = pilot_rank(problem.matrix) if settings.rank == PILOT else None
        decay = sampled_decay(problem.matrix, settings.seed, settings.rank_tol is not None)
    method = choose_method(load, settings, decay, rank=rank, logdet_tol=logdet_tol)
    return problem.group.broadcast(method), decay


def extended_factor(
    problem: Problem, settings: Settings, start: LowRank | None, logdet_tol: float | None = None
) -> LowRank:
    """`start`, if given, is extended by pivots."""
    load = problem.workload
    method = choose_method(load, settings)
    if start is None and settings.is_automatic and method.sketch == PIVOTED:
        start = of_whole_terms(problem, settings)
    whole = start.whole_rank if start else 0

    def target(grown: PivotedCholesky) -> int:
        gaps = np.array([problem.trace] * (grown.rank + 1 - len(grown.gaps)) + grown.gaps)[whole:]
        return rank_to_pivot_to(load, settings, gaps, logdet_tol, problem.matrix.mean_shift, whole)

    def first_rank() -> int:
        if settings.rank == PILOT:
            return pilot_rank(problem.matrix)
        return method.rank or forecast(problem, settings, load)[0].rank

    if method.sketch == PIVOTED and settings.rank is None:
        factor = pivoted_factor(problem, settings, target, memory.largest_rank(load), start)
    else:
        rank = problem.checkpoint.remember(first_rank, "rank", problem.matrix.mean_shift)
        factor = factor_of_rank(problem, settings, method.sketch, rank, start)
    if settings.rank_tol is not None and problem.trace > 0:
        least = start.rank if start else 0
        while (needed := _rank_within_tolerance(factor := _sorted(factor))) is None:
            sketch, rank = factor.sketch, _next_rank(factor)
            start = factor if sketch.endswith(PIVOTED) else None
            del factor  # a projection begins again, and needs the room
            factor = factor_of_rank(problem, settings, sketch, rank, start)
        factor = factor.leading(max(needed, least))
    if not problem.matrix.is_psd and load.costs.has_diagonal:
        factor.residual_diagonal()
    return factor


def factor_of_rank(
    problem: Problem, settings: Settings, sketch: str, rank: int, start: LowRank | None = None
) -> LowRank:
    """Pivots carry on from `start`. A projection begins again."""
    memory.require_room(problem.group, problem.workload, rank)
    if sketch.endswith(PIVOTED):
        return pivoted_factor(problem, settings, lambda _: rank, rank, start)
    ours, pivoted = (factor_flops(problem.workload, each, rank) for each in (sketch, PIVOTED))
    if (
        ours > max(_MUCH_FASTER * pivoted, _LONG_RUN_FLOPS)
        and sketch not in COLUMN_SKETCHES
        and not problem.matrix.costs.is_operator
    ):
        problem.group.warn(
            f"the {sketch} sketch reads all n² entries; the pivoted sketch would build a "
            f"factor of the same rank about {ours / pivoted:.0f} times as fast"
        )
    return projected_factor(problem, settings, sketch, rank)


def raised(factor: LowRank, rank: int) -> LowRank:
    return factor_of_rank(factor.problem, factor.settings, factor.sketch, rank, factor)


def rank_to_pivot_to(
    load: Workload,
    settings: Settings,
    gaps: Array,
    logdet_tol: float | None,
    shift: float = 0.0,
    whole_rank: int = 0,
) -> int:
    """`gaps` are the traces left at each rank so far, of a matrix with this mean `shift`. They
    begin at `whole_rank`, as in `Decay`."""
    rank = whole_rank + len(gaps) - 1
    if settings.rank_tol is None:
        if rank < whole_rank + LEAST_RANK:
            return whole_rank + LEAST_RANK
        decay = Decay(gaps, load.n, whole_rank)
        best = choose_method(load, settings, decay, logdet_tol=logdet_tol, least_rank=rank).rank
        return best if logdet_tol or settings.approx or best > 1.05 * rank else rank
    # The tolerance is for K, without its shift. Other norms than the trace are only forecast.
    decay = Decay(gaps - shift * (load.n - np.arange(rank + 1)), load.n)
    norm, goal = settings.norm, settings.rank_tol * (0.99 if settings.norm == "trace" else 0.7)
    if rank and decay.error(rank, norm) <= goal * decay.error(0, norm):
        return rank
    return max(rank + 32, decay.rank_for(goal, norm, memory.largest_rank(load)))


def _sorted(factor: LowRank) -> LowRank:
    """A projection's factor, turned so that its leading columns are the best truncation. It takes
    over the memory of `factor`."""
    if factor.sketch.endswith(PIVOTED):
        return factor
    group, columns = factor.problem.group, factor.columns
    with group.costs.phase("core"):
        values, rotation = group.decide(lambda: scipy.linalg.svd(factor.triangle)[1:])
        for rows in spans(0, columns.shape[1], 2048):
            columns[:, rows] = rotation @ columns[:, rows]
    return replace(factor, triangle=np.diag(values))


def _rank_within_tolerance(factor: LowRank) -> int | None:
    """How many leading columns meet the tolerance, or None if it will take more."""
    problem, tol, norm = factor.problem, factor.settings.rank_tol or 0.0, factor.settings.norm
    held = factor.columns, factor.triangle
    needed, error = smallest_rank(problem, *held, tol, norm, factor.settings.seed)
    at_rounding = factor.is_exhausted or error < 64 * factor.rank * EPS
    if needed is None and (at_rounding or factor.rank >= memory.largest_rank(problem.workload)):
        cause = "rounding forbids less" if at_rounding else "no higher rank fits in memory"
        raise NotConverged(
            f"at rank {factor.rank} the {norm} error is {error:.3g} of K, above the rank "
            f"tolerance {tol:g}, and {cause}: loosen the tolerance"
        )
    return needed


def _next_rank(factor: LowRank) -> int:
    growth = 1.25 if factor.sketch.endswith(PIVOTED) else 2
    return min(memory.largest_rank(factor.problem.workload), math.ceil(growth * factor.rank) + 8)
