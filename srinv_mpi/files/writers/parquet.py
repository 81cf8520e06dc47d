"""Appending to a Parquet file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from srinv_mpi.base import Array
from srinv_mpi.files.arrow import from_floats, from_strings
from srinv_mpi.files.writers.form import Append, Form, distinct

# Each row group costs metadata for every column, so small writes are gathered first.
_GROUP_VALUES, _GROUP_ROWS = 4 << 20, 200_000


@contextmanager
def appending(path: Path, form: Form) -> Iterator[Append]:
    names = distinct(form.names, [])
    fields = [(name, pa.string()) for name in distinct(form.text_names, names)]
    schema = pa.schema(fields + [(name, pa.float64()) for name in names])
    held: list[tuple[Array, list[pa.Array]]] = []

    def flush() -> None:
        numbers, texts = zip(*held, strict=True)
        columns = map(pa.chunked_array, zip(*texts, strict=True))
        writer.write(pa.table([*columns, *map(from_floats, np.vstack(numbers).T)], schema=schema))
        held.clear()

    def append(values: Array, text: list[Sequence[str]]) -> None:
        held.append((values.copy(), [*map(from_strings, text)]))
        if sum(len(rows) for rows, _ in held) >= min(_GROUP_ROWS, _GROUP_VALUES / len(names)):
            flush()

    with path.open("wb") as file, pq.ParquetWriter(file, schema, use_dictionary=False) as writer:
        yield append
        if held:
            flush()
