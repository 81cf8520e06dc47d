"""Making the factor that the settings ask for."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from srinv_mpi.base.arrays import EPS, Array, spans
from srinv_mpi.base.errors import NotConverged
from srinv_mpi.inverse import memory, nystrom
from srinv_mpi.inverse.decay import Decay, sampled_decay
from srinv_mpi.inverse.effort import LEAST_RANK, Effort, factor_flops
from srinv_mpi.inverse.factor import Factor, Origin
from srinv_mpi.inverse.growth import Growth
from srinv_mpi.inverse.norms import smallest_rank
from srinv_mpi.inverse.pilot import pilot_rank
from srinv_mpi.inverse.problem import Problem, not_semidefinite
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.sketch.families import make_projection

_LONG_RUN_FLOPS = 1e11
_MUCH_FASTER = 2.5
_NEGATIVE_BEYOND_ROUNDING = 1e-6


def residual_diagonal(problem: Problem, columns: Array) -> Array:
    """Collective: the diagonal of K - K̂ for our rows, refused if clearly negative."""
    matrix = problem.matrix
    residual = matrix.diagonal - np.einsum("ki,ki->i", columns, columns)
    allowed = _NEGATIVE_BEYOND_ROUNDING * np.abs(matrix.diagonal) + problem.rounding
    with problem.group.together():
        if matrix.assumes_psd and len(bad := np.flatnonzero(residual < -allowed)):
            row = problem.layout.mine.start + bad[0]
            raise not_semidefinite(f"its factor exceeds its diagonal in row {row}")
    return residual


class Factoring:
    """Collective, as are its methods. `columns` and `triangle` are Fᵀ (our rows) and the R of F."""

    columns: Array
    triangle: Array

    def __init__(
        self, problem: Problem, settings: Settings, sketch: str, logdet_tol: float | None = None
    ) -> None:
        self._logdet_tol = logdet_tol  # of the answer that the factor is first needed for
        self.problem, self.settings, self.sketch = problem, settings, sketch
        self._group, self._tree = problem.group, settings.tree
        self.growth: Growth | None = None
        self.label = sketch  # an extended factor names both of its sketches

    @property
    def rank(self) -> int:
        return len(self.columns)

    @property
    def is_exhausted(self) -> bool:
        """Whether more rank would add nothing."""
        return self.rank == self.problem.n or bool(self.growth and self.growth.is_exhausted)

    @cached_property
    def _sampled(self) -> Decay:
        with self._group.costs.phase("core"):
            return sampled_decay(self.problem.matrix, self.settings.seed)

    @cached_property
    def most_rank(self) -> int:
        return memory.largest_rank(self.problem)

    def decay(self) -> Decay:
        """From the factor so far, or before there is one from a sample."""
        if self.growth is not None and len(self.growth.gaps) == self.growth.rank + 1:
            return Decay(self.growth.gaps, self.problem.n)
        if not hasattr(self, "triangle"):
            return self._sampled
        lengths = self._group.decide(lambda: np.sum(self.triangle**2, axis=0))
        return Decay(self.problem.trace - np.cumsum([0.0, *lengths]), self.problem.n)

    def effort(self) -> Effort:
        return Effort(self.problem, self.settings, self.sketch, self.decay())

    def planned_rank(self) -> int:
        """The rank to start from, known before any long work."""
        settings, n = self.settings, self.problem.n
        if settings.rank == "pilot":
            return pilot_rank(self.problem.matrix)
        if isinstance(settings.rank, int):
            return min(settings.rank, n)
        if settings.rank_tol is not None:
            decay = sampled_decay(self.problem.matrix, settings.seed, without_shift=True)
            predicted = decay.rank_for(settings.rank_tol, settings.norm, self.most_rank)
            return min(self.most_rank, predicted * 3 // 2 + 16)
        return self._group.broadcast(self.effort().best_rank(self.most_rank))

    def build(self, start: Array | None = None) -> None:
        """`start` holds the columns of a factor that pivoting is to extend."""
        settings = self.settings
        if self.sketch != "pivoted" or settings.rank is not None:
            rank = self.problem.checkpoint.remember("rank", self.planned_rank)
            self.build_at(rank, start, capacity=rank)
        elif settings.rank_tol is not None:
            self._pivot(self._rank_for_tolerance, self.most_rank, start)
        else:
            self._pivot(self._cheapest_rank, self.most_rank, start)
        if settings.rank_tol is not None:
            self._meet_tolerance(settings.rank_tol, 0 if start is None else len(start))

    def build_at(self, rank: int, start: Array | None = None, capacity: int = 0) -> None:
        memory.require_room(self.problem, rank)
        if self.sketch == "pivoted":
            self._pivot(lambda: rank, capacity, start)
            return
        self._say_if_pivoting_is_faster(rank)
        self.columns = np.empty((0, 0))  # frees an earlier attempt
        omega = make_projection(self.sketch, self.problem.n, rank, self.settings.seed)
        self.columns, _ = nystrom.nystrom_columns(self.problem, omega, self._tree)
        self.triangle = nystrom.qr_triangle(self._group, self.columns, self._tree)

    def narrow_bounds(self, width: float) -> bool:
        """Raise the rank towards logdet bounds this close, if it is ours to choose and enough
        seems to fit. Says whether it did."""
        if self.settings.fixes_rank or self.is_exhausted:
            return False
        least = math.ceil(1.1 * self.rank)
        rank = self._group.broadcast(self.effort().rank_for_bounds(width, least, self.most_rank))
        if rank is None or rank <= self.rank:
            return False
        self.build_at(min(rank, 4 * self.rank))  # the decay is known less well far ahead
        return True

    def _say_if_pivoting_is_faster(self, rank: int) -> None:
        ours, pivoted = (factor_flops(self.problem, s, rank) for s in (self.sketch, "pivoted"))
        if ours > max(_MUCH_FASTER * pivoted, _LONG_RUN_FLOPS) and self.sketch != "uniform":
            self._group.warn(
                f"the {self.sketch} sketch reads all n² entries; the pivoted sketch would build a "
                f"factor of the same rank about {ours / pivoted:.0f} times as fast"
            )

    def _pivot(self, target: Callable[[], int], capacity: int, start: Array | None) -> None:
        if self.growth is None:
            held = 0 if start is None else len(start)
            self.growth = Growth(self.problem, self.settings.seed, max(capacity, held), start)
        self.growth.extend(lambda: self._group.broadcast(target()))
        self.columns = self.growth.columns
        if not self.rank:  # K is zero
            self.columns = np.zeros((1, self.problem.layout.count))
        self.triangle = nystrom.pivoted_triangle(self._group, self.columns, self._tree)

    def _grown(self) -> Decay:
        assert self.growth is not None
        gaps, earlier = self.growth.gaps, self.growth.rank + 1 - len(self.growth.gaps)
        curve, n = np.array([self.problem.trace] * earlier + gaps), self.problem.n
        if self.settings.rank_tol is not None:  # the tolerance is for K, without its shift
            curve -= self.problem.matrix.mean_shift * (n - np.arange(len(curve)))
        return Decay(curve, n)

    def _cheapest_rank(self) -> int:
        assert self.growth is not None
        if self.growth.rank < LEAST_RANK:
            return LEAST_RANK
        effort = Effort(self.problem, self.settings, self.sketch, self._grown())
        if self._logdet_tol is not None and not self.settings.approx:
            enough = effort.rank_without_probes(self._logdet_tol, self.growth.rank, self.most_rank)
            if enough is not None:
                return enough
        best = effort.best_rank(self.most_rank)
        return best if best > 1.05 * self.growth.rank else self.growth.rank

    def _rank_for_tolerance(self) -> int:
        assert self.growth is not None and self.settings.rank_tol is not None
        decay, rank, norm = self._grown(), self.growth.rank, self.settings.norm
        goal = self.settings.rank_tol * (0.99 if norm == "trace" else 0.7)
        if rank and decay.error(rank, norm) <= goal * decay.error(0, norm):
            return rank
        return max(rank + 32, decay.rank_for(goal, norm, self.most_rank))

    def _meet_tolerance(self, tol: float, least: int) -> None:
        """Measure the error, add rank until it is small enough, then drop what is not needed."""
        problem, norm, seed = self.problem, self.settings.norm, self.settings.seed
        if problem.trace <= 0:
            return
        while True:
            if self.sketch != "pivoted":
                self._rotate_to_eigenvectors()
            needed, error = smallest_rank(problem, self.columns, self.triangle, tol, norm, seed)
            if needed is not None:
                break
            at_rounding = self.is_exhausted or error < 64 * self.rank * EPS
            if at_rounding or self.rank >= self.most_rank:
                cause = "rounding forbids less" if at_rounding else "no higher rank fits in memory"
                raise NotConverged(
                    f"at rank {self.rank} the {norm} error is {error:.3g} of K, above the rank "
                    f"tolerance {tol:g}, and {cause}: loosen the tolerance"
                )
            growth = 1.25 if self.sketch == "pivoted" else 2
            self.build_at(min(self.most_rank, math.ceil(growth * self.rank) + 8))
        needed = max(needed, least)
        self.columns, self.triangle = self.columns[:needed], self.triangle[:needed, :needed].copy()
        self.growth = None

    def _rotate_to_eigenvectors(self) -> None:
        """Then the leading columns are the best truncation."""
        with self._group.costs.phase("core"):
            values, rotation = self._group.decide(lambda: scipy.linalg.svd(self.triangle)[1:])
            for rows in spans(0, self.columns.shape[1], 2048):
                self.columns[:, rows] = rotation @ self.columns[:, rows]
            self.triangle = np.diag(values)

    def factor(self) -> Factor:
        problem, settings = self.problem, self.settings
        gap = float(self._group.sum(residual_diagonal(problem, self.columns).sum()))
        origin = Origin(
            problem.matrix.fingerprint(),
            self.label,
            settings.rank,
            settings.seed,
            self._tree,
            problem.matrix.mean_shift,
        )
        held = (self.columns, self.triangle, problem.matrix.scale, gap)
        return Factor(self._group, problem.layout, *held, origin)
