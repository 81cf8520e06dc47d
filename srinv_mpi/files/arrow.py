"""Moving columns between NumPy and Arrow by their buffers: pyarrow's own ways import pandas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from srinv_mpi.base import Array


def to_floats(column: Any) -> Array:
    """A float64 column, with NaN for its nulls."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    validity, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, span.stop)[span]
    if not column.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(valid, values, np.nan)


def from_floats(values: Array) -> Any:
    data = pa.py_buffer(np.ascontiguousarray(values, dtype=np.float64))
    return pa.Array.from_buffers(pa.float64(), len(values), [None, data])


def from_strings(cells: Sequence[str]) -> Any:
    encoded = [cell.encode() for cell in cells]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)
