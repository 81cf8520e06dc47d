"""A model of the work that each way to an answer takes.

Work is counted in GEMM flops with fixed constants, never timed, so that the same input always
takes the same path.
"""

import math
from dataclasses import dataclass

from srinv_mpi.base.choices import COLUMN_SKETCHES, DENSE_SKETCHES, PIVOTED
from srinv_mpi.inverse.choice.decay import Decay
from srinv_mpi.inverse.choice.workload import Workload
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, DEFAULT_PROBES, DEFAULT_TOL
from srinv_mpi.matrices.conditioning import set_shape

# Without a tolerance, bounds this close (in nats for each point) make probes needless.
CLOSE_BOUNDS = 1e-6
_TYPICAL_COLUMNS = 8
_TRANSFORM_FLOPS = 50.0  # for each entry, of a structured sketch
_IDLE_SHARE = 0.3  # of the trace
_WORTH_IN_GROUPS = 4  # groups screen as well as this many times the neighbours in a random order
_FEWEST_PASSES = 4.0  # that neighbours can bring a solve down to


def factor_flops(load: Workload, sketch: str, rank: int) -> float:
    n, reading = load.n, 2 * load.costs.read_flops
    if sketch in COLUMN_SKETCHES:
        reading *= rank / n
    elif load.costs.is_operator:
        reading = load.costs.pass_flops(rank)
    else:
        reading += n * n * (2.0 * rank if sketch in DENSE_SKETCHES else _TRANSFORM_FLOPS)
    algebra = 2.4 if sketch == PIVOTED else 4.0  # pivots need neither a core nor a QR
    return reading + (algebra * n + 3 * rank) * rank**2


def neighbour_flops(load: Workload, count: int, rank: int) -> float:
    """For one point: the search, fetching and multiplying rows of the factor, and the solve."""
    size, members = set_shape(load.n, load.costs.dim or 0, count)
    if members == 1 or not count:
        return count * (3e4 + rank * (130 + 1.2 * count) + 0.7 * count**2)
    return 1.5e5 + size * (2e3 + rank * (300 + 2.5 * size) + 60 * size + size**2) / members


@dataclass(frozen=True)
class WorkModel:
    load: Workload
    sketch: str
    decay: Decay

    def _unscreened(self, neighbours: int) -> float:
        """Neighbours screen off the rest well in few dimensions, and hardly at all in many."""
        if not neighbours or self.load.costs.dim is None:
            return 1.0
        if set_shape(self.load.n, self.load.costs.dim, neighbours)[1] > 1:
            neighbours *= _WORTH_IN_GROUPS
        share = min(1 - math.exp(-((self.load.costs.dim / 4.5) ** 1.5)), 0.9)
        return float(share * (DEFAULT_NEIGHBOURS / max(neighbours, DEFAULT_NEIGHBOURS)) ** 0.4)

    def _noise(self, rank: int) -> float:
        load = self.load
        if load.has_noise:
            return math.sqrt(load.least_noise * load.most_noise)
        return max(self.decay.gap(rank) / load.n / 100 + load.rounding / load.n, 1e-300)

    def held_rank(self, rank: int, neighbours: int) -> int:
        """A projection's remainder is not local, and without noise a pivot's is zero. The
        neighbours then work alone. So do groups, if the factor leaves much of the trace. Terms
        that it holds whole always stay."""
        if not neighbours:
            return rank
        load, decay = self.load, self.decay
        is_grouped = set_shape(load.n, load.costs.dim or 0, neighbours)[1] > 1
        is_idle = is_grouped and decay.gap(rank) > _IDLE_SHARE * decay.gap(0)
        return (
            rank if self.sketch == PIVOTED and load.has_noise and not is_idle else decay.whole_rank
        )

    def passes(self, rank: int, neighbours: int = 0, tol: float = DEFAULT_TOL) -> float:
        """Of a solve, by the usual bound on conjugate gradients."""
        held = self.held_rank(rank, neighbours)
        condition = 1 + self.decay.error(held, "spectral") / self._noise(held) + 1e-12
        plain = 1 + math.log(2 / DEFAULT_TOL) / (2 * math.atanh(condition**-0.5))
        screened = _FEWEST_PASSES * (plain / _FEWEST_PASSES) ** self._unscreened(neighbours)
        digits = math.log(2 / min(tol, 1.0)) / math.log(2 / DEFAULT_TOL)
        return float(min(plain, screened) * digits)

    def step_flops(self, rank: int, neighbours: int, columns: int) -> float:
        preconditioning = 16 * columns * self.load.n * self.held_rank(rank, neighbours)
        return self.load.costs.pass_flops(columns) + preconditioning

    def flops(self, rank: int, neighbours: int) -> float:
        """Of a typical exact answer."""
        total = factor_flops(self.load, self.sketch, rank)
        total += self.load.n * neighbour_flops(
            self.load, neighbours, self.held_rank(rank, neighbours)
        )
        step = self.step_flops(rank, neighbours, _TYPICAL_COLUMNS)
        return total + self.passes(rank, neighbours) * step

    def bounds_width(self, rank: int) -> float:
        """Of those on logdet."""
        return self.decay.gap(rank) / self.load.least_noise if self.load.has_noise else math.inf

    def probes(self, rank: int, neighbours: int, logdet_tol: float | None) -> int:
        """Roughly how many logdet takes. Their spread is about the Frobenius norm of log B."""
        n = self.load.n
        if self.bounds_width(rank) <= 2 * (logdet_tol or CLOSE_BOUNDS * n):
            return 0
        spread = math.sqrt(n) * math.log1p(self.decay.gap(rank) / n / self._noise(rank))
        error_of_one = 5 * spread * self._unscreened(neighbours) ** 5
        return max(DEFAULT_PROBES, math.ceil((error_of_one / (logdet_tol or math.inf)) ** 2))
