"""Turning what users pass into checked numbers and float64 arrays."""

import math
import numbers
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from srinv_mpi.base.errors import InputError
from srinv_mpi.base.stopping import stop_requested

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)


def is_sparse(values: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # importing it is slow
    return sparse is not None and bool(sparse.issparse(values))


def real_array(values: Any, name: str) -> Array:
    """`values` as finite float64. It may be the caller's own memory: never write to it."""
    if values is None:
        raise InputError(f"{name} must hold real numbers, not None")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values: fill them or leave those rows out")
    try:
        array = np.asarray(values.toarray() if is_sparse(values) else values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    with np.errstate(over="ignore", invalid="ignore"):
        is_suspect = not np.isfinite(array.sum())  # one pass, and no temporary of the array's size
    if is_suspect and len(bad := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise InputError(f"{name} has {len(bad)} NaN or inf value(s), the first in row {bad[0, 0]}")
    return array


def as_columns(values: Any, name: str) -> Array:
    """A vector or a matrix, as a finite float64 matrix."""
    array = real_array(values, name)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions, not shape {array.shape}")
    if array.ndim == 2 and array.shape[1] == 0:
        raise InputError(f"{name} has no columns")
    return array[:, None] if array.ndim == 1 else array


def row_labels(values: Any) -> list[str] | None:
    """The ids of a `Table`, or the index of a DataFrame or a Series unless it only counts rows."""
    if isinstance(ids := vars(values).get("ids") if hasattr(values, "__dict__") else None, list):
        return ids
    if not hasattr(values, "iloc") or type(values.index).__name__ == "RangeIndex":
        return None
    return [str(label) for label in values.index]


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value}")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(value: Any, choices: tuple[str, ...], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
    return value


def spans(start: int, stop: int, size: int) -> Iterator[slice]:
    """[start, stop) in consecutive slices of at most `size`. Long loops go by these, so
    this is also where they notice a request to stop."""
    size = max(1, size)
    for first in range(start, stop, size):
        stop_requested.check()
        yield slice(first, min(first + size, stop))


@cache
def keep_work_blocks() -> None:
    """Let the allocator reuse blocks of a few MB, where it would fault in fresh pages for each.

    glibc keeps freed blocks up to the size of the largest that it has freed. Without this, a loop
    with two temporaries can run several times slower. The array is never touched."""
    np.empty(16 * 2**20, np.uint8)


def power_of_two(values: Any) -> Any:
    """The power of two at or just below each value (1 for zero): dividing by it is exact."""
    return np.where(np.asarray(values) > 0, np.ldexp(0.5, np.frexp(values)[1]), 1.0)


def with_gaps(values: Any, name: str) -> Array:
    """As columns, with NaN for what is missing or masked."""
    values = values.toarray() if is_sparse(values) else values
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(float, na_value=np.nan)
        array: Array = np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if array.ndim not in (1, 2) or np.isinf(array).any():
        raise InputError(f"{name} must have a row for each individual, and nothing infinite")
    return array[:, None] if array.ndim == 1 else array
