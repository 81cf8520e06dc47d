"""What fits in each process's memory, from what `costs/` says that the solvers need."""

from srinv_mpi.inverse.costs.direct import (
    DenseCosts,
    DirectCosts,
    SparseCosts,
    SparseRates,
    StateSpaceCosts,
)
from srinv_mpi.inverse.costs.factor import CORE_COPIES, factor_bytes
from srinv_mpi.inverse.costs.iteration import (
    VECTOR_COPIES,
    fast_product_bytes,
    iteration_bytes,
    neighbour_bytes,
)
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.linalg.sparse_cholesky import Fill
from srinv_mpi.parallel import ProcessGroup

# The interpreter with its libraries, and the blocks in which K is read.
BASE_BYTES = 150 * 2**20
_FACTOR_SHARE = 0.75  # of the spare memory, that a rank of our own choice may take
_ARRANGED_SHARE = 0.25  # and that a factor and its copy may take
MOST_COLUMNS = 128  # that share a pass
EXACT_RESIDUALS_UP_TO = 256  # columns, after a factorisation; those of more are sketched
_MOST_DIRECT_COLUMNS = 1024


def whole_bytes(n: int) -> int:
    """For work on the whole matrix on one process."""
    return 3 * 8 * n * n


def require_room(group: ProcessGroup, load: Workload, rank: int, columns: int = 0) -> None:
    """Refuses a factor, with this many columns iterating beside it, that cannot fit."""
    needed = factor_bytes(load.rows, rank) + iteration_bytes(load.rows, columns)
    group.require_memory(load.costs.held_bytes + needed, f"rank {rank} on {load.n} rows")


def _spare_bytes(load: Workload) -> float:
    free = load.memory - load.costs.held_bytes
    return max(free - BASE_BYTES, free / 8)


def _spare_for_iteration(load: Workload) -> float:
    spare = _spare_bytes(load)
    return max(spare - fast_product_bytes(load, 8), spare / 8) if load.is_fast else spare


def require_room_for_neighbours(group: ProcessGroup, load: Workload, rank: int, count: int) -> None:
    needed = load.costs.held_bytes + factor_bytes(load.rows, rank) + neighbour_bytes(load, count)
    needed += iteration_bytes(load.rows, 16) + load.is_fast * fast_product_bytes(load, 16)
    group.require_spare(needed, f"conditioning on {count} neighbours", "take fewer")


def largest_rank(load: Workload) -> int:
    rows, spare = load.rows, _FACTOR_SHARE * _spare_for_iteration(load) / 8
    root = ((rows * rows + 4 * CORE_COPIES * max(spare - 8 * rows, 0)) ** 0.5 - rows) / 2
    return int(max(1, min(load.n, root / CORE_COPIES)))


def neighbours_fit(load: Workload, rank: int, count: int) -> bool:
    return factor_bytes(load.rows, rank) + neighbour_bytes(load, count) <= _spare_for_iteration(
        load
    )


def is_arranged(load: Workload, rank: int) -> bool:
    """Whether the iteration's rows go by regions, beside a copy of the factor in that order."""
    is_helped = load.is_fast and load.processes > 1
    return is_helped and 2 * factor_bytes(load.rows, rank) <= _ARRANGED_SHARE * _spare_bytes(load)


def iteration_columns(load: Workload, rank: int) -> int:
    """How many columns may share a pass."""
    spare = _spare_for_iteration(load) - factor_bytes(load.rows, rank)
    return int(min(MOST_COLUMNS, max(8, spare / 2 / iteration_bytes(load.rows, 8) // 1 * 8)))


def history_columns(load: Workload, rank: int, steps: float) -> int:
    """How many columns may keep every one of their Lanczos vectors."""
    spare = _spare_for_iteration(load) - factor_bytes(load.rows, rank)
    each = 8 * load.rows * (VECTOR_COPIES + 2 * steps)
    return int(min(MOST_COLUMNS, max(1, spare / 2 / each)))


def dense_fits(costs: DenseCosts) -> bool:
    """With room to spare, also beside the user's own array."""
    spare = _spare_bytes(costs.load) - costs.load.costs.borrowed_bytes
    return costs.memory() <= _FACTOR_SHARE * spare


def fit_together(costs: DirectCosts, count: int) -> bool:
    """Whether this many such factorisations may be held at once."""
    return count * costs.memory() <= _FACTOR_SHARE * _spare_bytes(costs.load)


def largest_fill(load: Workload, rates: SparseRates) -> int:
    return int(min(rates.most_nonzeros, _spare_bytes(load) / rates.nonzero_bytes))


def state_space_fits(load: Workload) -> bool:
    return StateSpaceCosts(load).memory() <= _spare_bytes(load)


def sparse_fits(load: Workload, fill: Fill) -> bool:
    return fill.is_complete and SparseCosts(load, fill).memory() <= _spare_bytes(load)


def direct_columns(costs: DirectCosts) -> int:
    """How many columns may be solved for at once, beside this factorisation."""
    spare, each = _spare_bytes(costs.load) - costs.memory(), costs.column_bytes()
    most = min(_MOST_DIRECT_COLUMNS, 2**30 // each)
    return int(max(8, min(most, spare / 2 / each)))


def inverse_fits(load: Workload, columns: int) -> bool:
    """Whether the lower triangle of the inverse can be kept, by rows, beside the dense factor."""
    kept = 8 * load.rows * (load.n - load.rows // 2)
    needed = DenseCosts(load).memory() + kept + 2 * columns * DenseCosts(load).column_bytes()
    return needed <= _FACTOR_SHARE * (_spare_bytes(load) - load.costs.borrowed_bytes)
