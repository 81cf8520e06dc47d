"""What the methods need in memory, per process."""

from srinv_mpi.inverse.problem import Problem

# The interpreter with its libraries, and the blocks in which K is read.
BASE_BYTES = 150 * 2**20
_CORE_COPIES = 6  # rank x rank matrices alive at once
_VECTOR_COPIES = 14  # arrays that an iteration keeps, or makes in a step, for each column
_MOST_COLUMNS = 128


def factor_bytes(rows: int, rank: int) -> int:
    """For a process with this many rows."""
    return 8 * (rows * (rank + 8) + _CORE_COPIES * rank * rank)


def iteration_bytes(rows: int, columns: int) -> int:
    return 8 * _VECTOR_COPIES * rows * columns


def neighbour_bytes(rows: int, count: int) -> int:
    return 56 * rows * (count + 1) + 48 * 2**20


def require_room(problem: Problem, rank: int, columns: int = 0) -> None:
    """Refuse a factor, with this many columns iterating beside it, that cannot fit."""
    rows = problem.layout.longest
    needed = problem.matrix.held_bytes + factor_bytes(rows, rank) + iteration_bytes(rows, columns)
    problem.group.require_memory(needed, f"rank {rank} on {problem.n} rows")


def _spare_bytes(problem: Problem) -> float:
    free = problem.group.memory - problem.matrix.held_bytes
    return max(free - BASE_BYTES, free / 8)


def largest_rank(problem: Problem, share: float = 0.75) -> int:
    """The highest rank that takes no more than this share of the spare memory."""
    rows, spare = problem.layout.longest, share * _spare_bytes(problem) / 8
    root = ((rows * rows + 4 * _CORE_COPIES * max(spare - 8 * rows, 0)) ** 0.5 - rows) / 2
    return int(max(1, min(problem.n, root / _CORE_COPIES)))


def neighbours_fit(problem: Problem, rank: int, count: int) -> bool:
    rows = problem.layout.longest
    return factor_bytes(rows, rank) + neighbour_bytes(rows, count) <= _spare_bytes(problem)


def iteration_columns(problem: Problem, rank: int) -> int:
    """How many columns may share a pass."""
    rows = problem.layout.longest
    spare = _spare_bytes(problem) - factor_bytes(rows, rank)
    return int(min(_MOST_COLUMNS, max(8, spare / 2 / iteration_bytes(rows, 8) // 1 * 8)))


def history_columns(problem: Problem, rank: int, steps: float) -> int:
    """How many columns may keep every one of their Lanczos vectors."""
    rows = problem.layout.longest
    spare = _spare_bytes(problem) - factor_bytes(rows, rank)
    return int(min(_MOST_COLUMNS, max(1, spare / 2 / (8 * rows * (_VECTOR_COPIES + 2 * steps)))))
