"""A model of the total work, from which the rank and the use of neighbours are chosen.

Work is counted in GEMM flops with fixed constants, never timed, so that the same input always
takes the same path.
"""

import math
from dataclasses import dataclass

from srinv_mpi.inverse import memory
from srinv_mpi.inverse.decay import Decay, ladder
from srinv_mpi.inverse.neighbours import DEFAULT_COUNT
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.sketch.families import DENSE

LEAST_RANK = 64
_TYPICAL_COLUMNS = 8
_PASSES_WORTH_A_GAMBLE = 80
_NEIGHBOUR_COUNTS = (DEFAULT_COUNT, 60, 120)
# An approximate answer may cost this many flops, or this rank, without being asked to.
_APPROX_FLOPS, _APPROX_RANK = 1e11, 2048


def sketch_flops(problem: Problem, sketch: str, rank: int) -> float:
    """For reading K, before any linear algebra on the result."""
    n, one_pass = problem.n, problem.matrix.pass_flops(0)
    if sketch in ("pivoted", "uniform"):
        return 2 * one_pass * rank / n
    return 2 * one_pass + n * n * (2.0 * rank if sketch in DENSE else 50.0)


def factor_flops(problem: Problem, sketch: str, rank: int) -> float:
    algebra = 2.4 if sketch == "pivoted" else 4.0
    return sketch_flops(problem, sketch, rank) + (algebra * problem.n + 3 * rank) * rank**2


def neighbour_flops(count: int, rank: int) -> float:
    """For one point: the search, fetching and multiplying rows of the factor, and the solve."""
    return count * (3e4 + rank * (130 + 1.2 * count) + 0.7 * count**2)


@dataclass(frozen=True)
class Course:
    rank: int
    neighbours: int
    passes: float
    flops: float


class Effort:
    def __init__(self, problem: Problem, settings: Settings, sketch: str, decay: Decay) -> None:
        self._problem, self._settings, self._sketch, self._decay = problem, settings, sketch, decay

    def low_rank_passes(self, rank: int) -> float:
        problem = self._problem
        floor = self._decay.gap(rank) / problem.n / 100 + problem.rounding / problem.n
        noise = math.sqrt(problem.least_noise * problem.most_noise) if problem.has_noise else floor
        condition = 1 + self._decay.error(rank, "spectral") / max(noise, 1e-300) + 1e-12
        return 1 + math.log(2e8) / (2 * math.atanh(condition**-0.5))

    def _course(self, rank: int, neighbours: int) -> Course:
        problem, matrix, passes = self._problem, self._problem.matrix, self.low_rank_passes(rank)
        flops, held = factor_flops(problem, self._sketch, rank), rank
        if neighbours and isinstance(matrix, KernelRows):
            if self._sketch != "pivoted" or not problem.has_noise:
                held, passes = 0, self.low_rank_passes(0)  # the neighbours then work alone
            # Neighbours screen off the rest well in few dimensions, and hardly at all in many.
            remaining = 1 - math.exp(-((matrix.points.shape[1] / 4.5) ** 1.5))
            remaining = (
                min(remaining, 0.9) * (DEFAULT_COUNT / max(neighbours, DEFAULT_COUNT)) ** 0.4
            )
            passes = min(passes, 4 * (passes / 4) ** remaining)
            flops += problem.n * neighbour_flops(neighbours, held)
        step = matrix.pass_flops(_TYPICAL_COLUMNS) + 16 * _TYPICAL_COLUMNS * problem.n * held
        return Course(rank, neighbours, passes, flops + passes * step)

    def at(self, rank: int) -> Course:
        """The cheaper way to the exact answer at this rank."""
        if self._settings.neighbours is not None:
            return self._course(rank, self._settings.neighbours)
        plain = self._course(rank, 0)
        if not isinstance(self._problem.matrix, KernelRows):
            return plain
        if self._sketch != "pivoted" and plain.passes < _PASSES_WORTH_A_GAMBLE:
            return plain  # alone, neighbours do badly on smooth kernels with noise
        counts = [
            count
            for count in _NEIGHBOUR_COUNTS
            if memory.neighbours_fit(self._problem, rank, count)
        ]
        courses = (self._course(rank, count) for count in counts)
        near = min(courses, key=lambda course: course.flops, default=plain)
        # On a small problem either is quick, and fewer passes also mean a smaller error.
        is_quick = near.flops < 1e10 and near.passes < plain.passes / 2
        return near if near.flops < plain.flops or is_quick else plain

    def rank_for_bounds(self, width: float, least: int, most: int) -> int | None:
        """The lowest rank at which the bounds of logdet should be this close, if there is one."""
        goal = 0.9 * width * self._problem.least_noise
        return next((rank for rank in ladder(least, most) if self._decay.gap(rank) <= goal), None)

    def rank_without_probes(self, logdet_tol: float, least: int, most: int) -> int | None:
        """The rank whose bounds alone meet the tolerance, if that is cheaper than iterating."""
        problem = self._problem
        rank = self.rank_for_bounds(2 * logdet_tol, least, most) if problem.has_noise else None
        if rank is None:
            return None
        flops = factor_flops(problem, self._sketch, rank) + problem.matrix.pass_flops(1)
        return rank if flops < self.at(self.best_rank(most)).flops else None

    def best_rank(self, most: int) -> int:
        problem = self._problem
        if not self._settings.approx:
            return min(map(self.at, ladder(LEAST_RANK, most)), key=lambda course: course.flops).rank
        affordable = max(_APPROX_RANK, int(math.sqrt(_APPROX_FLOPS / 4 / problem.n)))
        goal = 0.1 * problem.least_noise / max(problem.trace, 1e-300)  # a tenth of a nat in logdet
        return max(
            self._decay.rank_for(goal, "trace", min(most, affordable)), min(LEAST_RANK, most)
        )
