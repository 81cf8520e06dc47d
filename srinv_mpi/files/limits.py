"""Bounds far above real use, so that a wrong or damaged file is refused at once."""

from srinv_mpi.base import InputError

MAX_COLUMNS = 200_000
MAX_ROWS = 2_000_000_000
MAX_LINE_BYTES = 32 << 20
MAX_MATRIX_ORDER = 50_000_000


def check_table_size(path: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}")
    if rows > MAX_ROWS:
        raise InputError(f"{path} claims {rows:,} rows, and the limit is {MAX_ROWS:,}")


def check_matrix_shape(path: str, shape: tuple[int, ...]) -> int:
    """The order of a matrix of this shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        size = " x ".join(map(str, shape)) if len(shape) > 1 else f"of shape {shape}"
        raise InputError(
            f"{path} is {size}, not a square matrix (for a table of points, give --kernel)"
        )
    if shape[0] < 1:
        raise InputError(f"{path} holds an empty matrix")
    if shape[0] > MAX_MATRIX_ORDER:
        raise InputError(f"{path} claims {shape[0]:,} rows, and the limit is {MAX_MATRIX_ORDER:,}")
    return int(shape[0])
