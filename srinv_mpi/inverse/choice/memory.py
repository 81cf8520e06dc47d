"""What the methods need in memory, per process."""

from srinv_mpi.inverse.choice.workload import Workload
from srinv_mpi.matrices.conditioning import set_shape
from srinv_mpi.parallel import Group

# The interpreter with its libraries, and the blocks in which K is read.
BASE_BYTES = 150 * 2**20
_CORE_COPIES = 6  # rank x rank matrices alive at once
_VECTOR_COPIES = 14  # arrays that an iteration keeps, or makes in a step, for each column
_TREE_BYTES = 100  # for each point
_FACTOR_SHARE = 0.75  # of the spare memory, that a rank of our own choice may take
NOISE_FOR_SINGLE = 1e-9  # with less, neighbours' weights in single precision would whiten badly
MOST_COLUMNS = 128  # that share a pass


def dense_bytes(n: int) -> int:
    return 3 * 8 * n * n


def factor_bytes(rows: int, rank: int) -> int:
    """For a process with this many rows."""
    return 8 * (rows * (rank + 8) + _CORE_COPIES * rank * rank)


def iteration_bytes(rows: int, columns: int) -> int:
    return 8 * _VECTOR_COPIES * rows * columns


def neighbour_bytes(load: Workload, count: int) -> int:
    size, members = set_shape(load.n, load.costs.dim or 0, count)
    if members == 1:
        return 56 * load.rows * size + 48 * 2**20
    # Groups are found in trees over all the points, before their weights take any room.
    weights = (5 if load.least_noise > NOISE_FOR_SINGLE else 36) * load.rows * size
    return max(weights + 16 * load.n, _TREE_BYTES * load.n) + 48 * 2**20


def fast_product_bytes(load: Workload, columns: int) -> int:
    """For a loose product and a tight one. Each process sorts all the points into its tree."""
    skeletons = 2**28 if load.costs.dim == 3 else 2**25
    return load.rows * (120 + 16 * columns) + 24 * load.n + skeletons


def require_room(group: Group, load: Workload, rank: int, columns: int = 0) -> None:
    """Refuses a factor, with this many columns iterating beside it, that cannot fit."""
    needed = factor_bytes(load.rows, rank) + iteration_bytes(load.rows, columns)
    group.require_memory(load.costs.held_bytes + needed, f"rank {rank} on {load.n} rows")


def _spare_bytes(load: Workload) -> float:
    free = load.memory - load.costs.held_bytes
    return max(free - BASE_BYTES, free / 8)


def largest_rank(load: Workload) -> int:
    rows, spare = load.rows, _FACTOR_SHARE * _spare_bytes(load) / 8
    root = ((rows * rows + 4 * _CORE_COPIES * max(spare - 8 * rows, 0)) ** 0.5 - rows) / 2
    return int(max(1, min(load.n, root / _CORE_COPIES)))


def neighbours_fit(load: Workload, rank: int, count: int) -> bool:
    return factor_bytes(load.rows, rank) + neighbour_bytes(load, count) <= _spare_bytes(load)


def iteration_columns(load: Workload, rank: int) -> int:
    """How many columns may share a pass."""
    spare = _spare_bytes(load) - factor_bytes(load.rows, rank)
    return int(min(MOST_COLUMNS, max(8, spare / 2 / iteration_bytes(load.rows, 8) // 1 * 8)))


def history_columns(load: Workload, rank: int, steps: float) -> int:
    """How many columns may keep every one of their Lanczos vectors."""
    spare = _spare_bytes(load) - factor_bytes(load.rows, rank)
    each = 8 * load.rows * (_VECTOR_COPIES + 2 * steps)
    return int(min(MOST_COLUMNS, max(1, spare / 2 / each)))
