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
_GROUP_BYTES = 32 << 20
_GROUP_ROWS = 200_000


@contextmanager
def append_parquet(path: Path, form: Form) -> Iterator[Append]:
    names = distinct(form.names, [])
    fields = [(name, pa.string()) for name in distinct(form.text_names, names)]
    schema = pa.schema(fields + [(name, pa.float64()) for name in names])
    held: list[Array] = []
    held_text: list[list[str]] = [[] for _ in form.text_names]
    rows = 0

    def flush() -> None:
        nonlocal rows
        columns = [*map(from_strings, held_text), *map(from_floats, np.concatenate(held).T)]
        writer.write_table(pa.Table.from_arrays(columns, schema=schema))
        held.clear()
        for gathered in held_text:
            gathered.clear()
        rows = 0

    def append(values: Array, text: list[Sequence[str]]) -> None:
        nonlocal rows
        held.append(values.copy())
        for gathered, cells in zip(held_text, text, strict=True):
            gathered.extend(cells)
        rows += len(values)
        if rows >= _GROUP_ROWS or rows * values[0].nbytes >= _GROUP_BYTES:
            flush()

    with (
        path.open("wb") as stream,
        pq.ParquetWriter(stream, schema, use_dictionary=False) as writer,
    ):
        yield append
        if held:
            flush()
