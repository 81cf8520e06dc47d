"""What the iteration costs: its preconditioner, and the passes and probes that it will take."""

import math
from dataclasses import astuple, dataclass

from srinv_mpi.base.choices import PIVOTED
from srinv_mpi.inverse.costs.decay import Decay
from srinv_mpi.inverse.costs.factor import factor_flops
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel
from srinv_mpi.inverse.costs.workload import VECTOR_FLOPS, Workload
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, DEFAULT_PROBES, DEFAULT_TOL
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.conditioning import is_grouped, set_shape
from srinv_mpi.matrices.nearest import MOST_HELD_WHOLE

# Without a tolerance, bounds this close (in nats for each point) make probes needless.
CLOSE_BOUNDS = 1e-6
_TYPICAL_COLUMNS = 8
_IDLE_SHARE = 0.3  # of the trace
_WORTH_IN_GROUPS = 4  # in few dimensions, they screen as well as this many times the neighbours
_FEWEST_PASSES = 4.0  # that neighbours can bring a solve down to
_HELD_FLOPS = 16  # to apply one entry of the factor to a vector, twice, at the speed of memory

VECTOR_COPIES = 14  # arrays that an iteration keeps, or makes in a step, for each column
NOISE_FOR_SINGLE = 1e-9  # with less, neighbours' weights in single precision would whiten badly
_TREE_BYTES = 200  # for each point
_WORK_BYTES = 25 * 2**20  # for the blocks of a pass
_BATCH_ENTRIES = 2**22

# Small steps, in which the processes agree on something or sum a few numbers.
_PRECONDITIONER, _SETS, _FAST_SET_UP, _ITERATION = 20, 32, 50, 3
_SKELETON_BYTES = 130_000


def neighbour_flops(load: Workload, count: int, rank: int) -> float:
    """For one point: the search, fetching and multiplying rows of the factor, and the solve."""
    size, members = set_shape(load.n, count)
    if members == 1 or not count:
        return count * (3e4 + rank * (130 + 1.2 * count) + 0.7 * count**2)
    return 1.5e5 + size * (2e3 + rank * (300 + 2.5 * size) + 60 * size + size**2) / members


@dataclass(frozen=True)
class WorkModel:
    """The work that each rank and count of neighbours would take, for a spectrum that decays so."""

    load: Workload
    sketch: str
    decay: Decay

    def _unscreened(self, neighbours: int) -> float:
        """Neighbours screen off the rest well in few dimensions, and hardly at all in many."""
        if not neighbours or self.load.costs.dim is None:
            return 1.0
        if is_grouped(self.load.n) and self.load.costs.dim <= MOST_DIMENSIONS:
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
        neighbours then work alone. So do groups in few dimensions, if the factor leaves much of the
        trace. Terms that it holds whole always stay."""
        if not neighbours:
            return rank
        load, decay = self.load, self.decay
        are_enough = is_grouped(load.n) and (load.costs.dim or 0) <= MOST_DIMENSIONS
        is_idle = are_enough and decay.gap(rank) > _IDLE_SHARE * decay.gap(0)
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
        preconditioning = _HELD_FLOPS * columns * self.load.n * self.held_rank(rank, neighbours)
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


def iteration_bytes(rows: int, columns: int) -> int:
    """For the vectors of a process with this many rows."""
    return 8 * VECTOR_COPIES * rows * columns


def neighbour_bytes(load: Workload, count: int) -> int:
    """For finding this many neighbours of each point, and for their weights."""
    size, members = set_shape(load.n, count)
    if members == 1:
        return 56 * load.rows * size + 48 * 2**20
    # Groups are found in trees, before their weights take any room.
    weights = (5 if load.least_noise > NOISE_FOR_SINGLE else 36) * size
    return load.rows * max(weights + 16, _TREE_BYTES) + 48 * 2**20


def fast_product_bytes(load: Workload, columns: int) -> int:
    """For a loose product and a tight one."""
    skeletons = 2**28 if load.costs.dim == 3 else 2**25
    return load.rows * (170 + 16 * columns) + skeletons


def sets_in_a_batch(size: int, rank: int) -> int:
    """The factor's rows for these are fetched together."""
    return max(64, 2 * _BATCH_ENTRIES // (size * max(rank, 64)))


def _neighbour_traffic(of: TrafficModel, count: int, is_arranged: bool) -> tuple[Traffic, Traffic]:
    """Finding them, and fetching one number for each of a process's sets' rows."""
    if not is_grouped(of.n):
        rows = 0.9 * of.n * -math.expm1(-0.85 * count / of.processes)
        found = of.steps(_SETS, of.n * of.dim)
    else:
        rows = 5.5 * of.edge() * (count / 30) ** (1 / of.dim)
        whole = of.n / 2 ** max(0, math.ceil(math.log2(of.n / MOST_HELD_WHOLE)))
        whole = whole if of.dim <= MOST_DIMENSIONS else of.n
        found = of.steps(_SETS, whole * (of.dim + 1)) + float(not is_arranged) * of.regions()
        if is_arranged:
            return found, of.nearby(rows)
        rows += of.rows
    return found, of.scattered(rows, 1)


def _fetches(of: TrafficModel, count: int, rank: int) -> float:
    """Of a row of the factor: each batch of groups fetches its own rows, and they overlap."""
    size, members = set_shape(of.n, count)
    first_share = members * sets_in_a_batch(size, rank) / of.rows
    return 1 + 1.1 * max(0.0, 1 - first_share) * (members > 1)


@dataclass(frozen=True)
class IterationCosts:
    """Of an iteration whose shape is known. `held` of the factor's columns are in the
    preconditioner, and each pass has `width` columns."""

    rank: int
    held: int
    neighbours: int
    passes: int
    width: int
    is_fast: bool
    for_logdet: bool

    def row_flops(self) -> float:
        """For one row in one step, beside the pass. A few columns take as long as one."""
        return (_HELD_FLOPS * self.held + VECTOR_FLOPS) * max(4, self.width)

    def memory(self, load: Workload, is_arranged: bool) -> int:
        """Of each process, beside the factor. One that `is_arranged` by regions has a copy."""
        needed = iteration_bytes(load.rows, self.width)
        needed += neighbour_bytes(load, self.neighbours) if self.neighbours else _WORK_BYTES
        needed += fast_product_bytes(load, self.width) if self.is_fast else 0
        is_copied = self.passes and is_arranged and (self.held or self.for_logdet)
        return needed + 8 * load.rows * self.rank * bool(is_copied)

    def traffic(self, of: TrafficModel) -> Traffic:
        """All that follows the factor."""
        rank, held, neighbours, passes, width, is_fast, for_logdet = astuple(self)
        total, step = (
            of.steps(_PRECONDITIONER),
            of.steps(_ITERATION + 2 * bool(held), 2 * held * width),
        )
        if not passes:
            return total
        if neighbours:
            found, fetch = _neighbour_traffic(of, neighbours, is_fast)
            wide = Traffic(fetch.messages, fetch.bytes_sent * width)
            words = held * (1 if is_fast else _fetches(of, neighbours, held)) + of.dim + 5
            total += found + Traffic(6 * fetch.messages, fetch.bytes_sent * words)
            total, step = (
                total + of.steps(4 * bool(held), held**2),
                step + (12.0 if held else 4.0) * wide,
            )
        if not is_fast:
            steps = passes - (not for_logdet)  # the last pass only recomputes the residual
            return total + passes * of.direct_pass(width) + steps * step
        copied = rank if held or for_logdet else 0
        moves = 9 * of.scattered(of.rows, (copied + 3 * width + 3 * of.dim + 8) / 9)
        set_up = of.steps(_FAST_SET_UP, _SKELETON_BYTES / 8) + of.nearby(5 * of.rows)
        total += of.regions() + moves + 2 * set_up + of.fast_pass(2)
        return total + (passes - 1) * (step + of.fast_pass(width))
