"""What a dense, a sparse and a state-space factorisation cost."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from srinv_mpi.base.choices import DENSE, SPARSE, STATESPACE
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel, levels
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.linalg.sparse_cholesky import MOST_FILL, Fill
from srinv_mpi.linalg.tiles import tile_size, triangle_bytes
from srinv_mpi.parallel.grid import grid_shape

CHECKED_COLUMNS = 16  # of the pass that measures a factorisation's rounding
_TILED_PENALTY = 1.15  # beside one large GEMM
_STORE_FLOPS = 60.0  # to place an entry in its tile, or to stream it through a solve
_REFINEMENTS = 2
_BLAS_BYTES = 24 * 2**20  # its own buffers
# The Kalman recursions wait for each step's result. For a row: of an entry of the state's
# covariance, and of a state in a sweep.
_FILTER_FLOPS, _SWEEP_FLOPS = 300.0, 150.0


class SparseRates(NamedTuple):
    """What one library takes."""

    flop: float  # GEMM flops for one of Cholesky's
    nonzero: float  # and for a nonzero of the factor
    solve: float  # and for that in a solve
    nonzero_bytes: int
    row_bytes: int  # for its work, and the probes
    most_nonzeros: float


def sparse_rates(is_supernodal: bool) -> SparseRates:
    """SuperLU holds both triangles, and SciPy copies them. Beside CHOLMOD's one triangle, there is
    room for the blocks of a selected inversion."""
    if is_supernodal:
        return SparseRates(2.0, 3000.0, 30.0, 24, 800, math.inf)
    return SparseRates(12.0, 4000.0, 60.0, 56, 1000, MOST_FILL)


@dataclass(frozen=True)
class DirectCosts(ABC):
    """Of one factorisation of a matrix with this `load`."""

    name: ClassVar[str]
    passes: ClassVar[int]  # over K, before any solve
    load: Workload

    @abstractmethod
    def flops(self, columns: int) -> tuple[float, float]:
        """To factor, and then to solve for these columns, on all processes."""

    def waiting_flops(self) -> float:
        """Of one process while the others wait, beyond its share of `flops`."""
        return 0.0

    def total_flops(self, columns: int) -> float:
        """With the passes that read the matrix and check the answer."""
        costs = self.load.costs
        reading = (self.passes - 1) * costs.read_flops + 2 * costs.pass_flops(CHECKED_COLUMNS)
        return sum(self.flops(columns)) + reading

    @abstractmethod
    def memory(self) -> int:
        """Of the fullest process, in bytes."""

    @abstractmethod
    def column_bytes(self) -> int:
        """Of that process, for each column that is solved for at once."""

    @abstractmethod
    def traffic(self, of: TrafficModel, columns: int, batches: int, residuals: int) -> Traffic:
        """To factor, to solve for these columns in batches, and to recompute some residuals."""


class DenseCosts(DirectCosts):
    name, passes = DENSE, 2
    entry_bytes = 8

    def flops(self, columns: int) -> tuple[float, float]:
        n = float(self.load.n)
        sweeps = (
            2 * n / 3 if columns == n else 2.0 * columns
        )  # the inverse is sparse, then symmetric
        factoring = _TILED_PENALTY * n**3 / 3 + 2 * _STORE_FLOPS * n * n
        return factoring, (_TILED_PENALTY * sweeps + _STORE_FLOPS) * n * n

    def waiting_flops(self) -> float:
        return critical_flops(self.load.n, self.load.processes)

    def memory(self) -> int:
        solving = CHECKED_COLUMNS * self.column_bytes()
        triangle = triangle_bytes(self.load.n, self.load.processes, self.entry_bytes)
        return (
            triangle + solving + _BLAS_BYTES + self.load.costs.formed_bytes // self.load.processes
        )

    def column_bytes(self) -> int:
        return 8 * (4 * self.load.rows + 2 * (self.load.n // grid_shape(self.load.processes)[0]))

    def traffic(self, of: TrafficModel, columns: int, batches: int, residuals: int) -> Traffic:
        return dense_traffic(of, columns, batches, residuals)


class MixedCosts(DenseCosts):
    """float32 halves the work and the memory, but each solve is refined against the true matrix."""

    entry_bytes = 4

    def flops(self, columns: int) -> tuple[float, float]:
        factoring, solving = super().flops(columns)
        refining = (
            _REFINEMENTS * bool(columns) * (solving / 2 + self.load.costs.pass_flops(columns))
        )
        return factoring / 2, solving / 2 + refining

    def waiting_flops(self) -> float:
        return super().waiting_flops() / 2


@dataclass(frozen=True)
class SparseCosts(DirectCosts):
    """The root does all the work, and the others wait for it."""

    name, passes = SPARSE, 1
    fill: Fill

    def flops(self, columns: int) -> tuple[float, float]:
        fill, processes, rates = (
            self.fill,
            self.load.processes,
            sparse_rates(self.fill.is_supernodal),
        )
        factoring = rates.flop * fill.flops + rates.nonzero * fill.nonzeros
        return processes * factoring, processes * rates.solve * fill.nonzeros * columns

    def memory(self) -> int:
        rates = sparse_rates(self.fill.is_supernodal)
        return rates.nonzero_bytes * self.fill.nonzeros + rates.row_bytes * self.load.n

    def column_bytes(self) -> int:
        return 8 * 4 * (self.load.rows + self.load.n)

    def traffic(self, of: TrafficModel, columns: int, batches: int, residuals: int) -> Traffic:
        """The root solves, and hands the results out."""
        solves = Traffic(2.0 * (of.processes - 1), 8 * of.n * (CHECKED_COLUMNS / 2 + columns))
        return float(of.processes > 1) * solves + of.direct_pass(CHECKED_COLUMNS + columns)


class StateSpaceCosts(DirectCosts):
    name, passes = STATESPACE, 0

    def flops(self, columns: int) -> tuple[float, float]:
        n, states, rank = self.load.n, self.load.states, self.load.finite_rank
        sweep = _SWEEP_FLOPS * (1 + states)
        factoring = _FILTER_FLOPS * (3 + states**2) + rank * (2 * sweep + 6 * rank)
        return n * factoring, n * columns * (4 * sweep + 8 * rank)

    def memory(self) -> int:
        load = self.load
        return 8 * (
            load.rows * (12 + 2 * load.states + 5 * load.finite_rank) + 6 * load.finite_rank**2
        )

    def column_bytes(self) -> int:
        return 8 * 8 * self.load.rows

    def traffic(self, of: TrafficModel, columns: int, batches: int, residuals: int) -> Traffic:
        """Rows go to the process that has their time, and back. Only states pass along."""
        relays = Traffic(
            2 + 6 * batches, 8 * self.load.states * (2 * self.load.states + 6 * columns)
        )
        moves = (3 + 4 * batches) * of.scattered(of.rows, 1 + 4 * columns / (3 + 4 * batches))
        return float(of.processes > 1) * relays + moves + of.steps(12, self.load.finite_rank**2)


def critical_flops(n: int, processes: int) -> float:
    """Of a dense factorisation, for which others wait: in each column, a tile is factored, and one
    column of the grid solves the rest."""
    size, (down, across) = tile_size(n, processes), grid_shape(processes)
    return n * size * (size + n / (2 * down)) * (1 - 1 / across)


def dense_traffic(of: TrafficModel, columns: int, batches: int, residuals: int) -> Traffic:
    """Each column of tiles goes along the rows of the grid, and then down its columns."""
    (down, across), size = grid_shape(of.processes), tile_size(of.n, of.processes)
    count, homes = of.n / size, of.n / size / math.lcm(down, across)
    mirrored = levels(down) * math.gcd(down, across) / down
    messages = count * (2 * levels(across) / across + levels(down)) + 2 * homes * levels(down)
    entries = of.n * (of.n + size * across) / 2 / across * (levels(across) / down + mirrored)
    each = homes * (levels(down) + levels(across) + (of.processes > 1))
    solves = Traffic(each * (1 + batches), 8 * each * size * (CHECKED_COLUMNS / 2 + columns))
    passes = of.direct_pass(CHECKED_COLUMNS) + float(residuals > 0) * of.direct_pass(residuals)
    meetings = of.steps(8 + count / of.processes)  # one for each round of loading
    return Traffic(messages, 8 * entries) + solves + passes + meetings
