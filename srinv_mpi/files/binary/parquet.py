"""Parquet files, as tables and as matrices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES, DAYS
from srinv_mpi.files.arrow import to_floats
from srinv_mpi.files.astropy_meta import stated_units
from srinv_mpi.files.binary.columns import BATCH_CELLS, as_text, make_batch
from srinv_mpi.files.ids import align_columns
from srinv_mpi.files.limits import check_matrix_shape, check_table_size
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import ParsedMatrix
from srinv_mpi.files.names import holds_ids, positions
from srinv_mpi.files.source import Batch, Request, Source


class ParquetSource(Source):
    def __init__(self, location: Location) -> None:
        self._location = location
        with self._open() as file:
            schema, self._count = file.schema_arrow, file.metadata.num_rows
        self.rows = self._count
        self.types, self.names = schema.types, schema.names
        meta = (schema.metadata or {}).get(b"table_meta_yaml", b"").decode(errors="replace")
        stated = {field.name: (field.metadata or {}).get(b"units") for field in schema}
        units = {name: unit.decode(errors="replace") for name, unit in stated.items() if unit}
        # What a column is to pandas, which stores categories and periods as plain numbers.
        listed = (schema.pandas_metadata or {}).get("columns", ())
        meant = {c.get("field_name"): f"{c['numpy_type']} {c['pandas_type']}" for c in listed}
        self._periods = {
            n: k[7 : k.index("]")] for n, k in meant.items() if k.startswith("period[")
        }
        units |= {field.name: unit for field in schema if (unit := _time_unit(field.type))}
        self.units = stated_units(meta, location.spec) | units | dict.fromkeys(self._periods, DATES)
        names = [*enumerate(self.names)]
        self.categories = [
            at
            for at, name in names
            if meant.get(name, "").endswith("categorical") or pa.types.is_dictionary(self.types[at])
        ]
        self.number_columns = [
            at for at, name in names if _is_number(self.types[at]) and name not in self._periods
        ]
        self.named = self.names != positions(len(self.names))
        check_table_size(location.spec, self._count, len(self.names))

    def batches(self, request: Request) -> Iterator[Batch]:
        stop = self._count if request.stop is None else request.stop
        done = 0
        with self._open() as file:
            for group in range(file.num_row_groups):
                metadata = file.metadata.row_group(group)
                if done >= stop or done + metadata.num_rows <= request.start:
                    done += metadata.num_rows
                    continue
                numbers = {*request.numeric, *self._suspects(metadata)}
                wanted = sorted(numbers | {*request.text})
                names = [self.names[at] for at in wanted]
                size = max(BATCH_CELLS // max(len(wanted), 1), 1024)
                size = min(size, stop - done)
                for piece in file.iter_batches(size, [group], names, use_threads=False):
                    first, done = done, done + piece.num_rows
                    rows = slice(max(first, request.start), min(done, stop))
                    if rows.start < rows.stop:
                        piece = piece.slice(rows.start - first, rows.stop - rows.start)
                        columns = {at: _as_array(self._column(piece, at)) for at in numbers}
                        batch = make_batch(columns, rows, replace(request, text=[]))
                        batch.text = [_as_text(self._column(piece, at)) for at in request.text]
                        yield batch
                    if done >= stop:
                        return

    def _column(self, piece: Any, at: int) -> Any:
        """A period stands for its start."""
        column = piece[name := self.names[at]]
        if name not in self._periods:
            return column
        try:
            import pandas as pd
        except ImportError:
            raise InputError(
                f"{self._location.spec} has periods of pandas: install pandas"
            ) from None
        counts = getattr(column, "storage", column).fill_null(pd.NaT.value).to_numpy()
        return pa.array(
            pd.PeriodIndex.from_ordinals(counts, freq=self._periods[name]).to_timestamp()
        )

    def _suspects(self, metadata: Any) -> Iterator[int]:
        """The columns whose statistics do not rule out a sentinel in this row group."""
        chunks = (metadata.column(at) for at in range(metadata.num_columns))
        statistics = {chunk.path_in_schema: chunk.statistics for chunk in chunks}
        for at in self.number_columns or ():
            known = None if self.types[at] == pa.float16() else statistics.get(self.names[at])
            if not (known and known.has_min_max and -9999 < known.min <= known.max < 1e20):
                yield at

    def _open(self) -> Any:
        # In nanoseconds, Spark's INT96 times would wrap round outside the years 1677 to 2262.
        return pq.ParquetFile(
            self._location.file, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )


def read_parquet_matrix(location: Location) -> ParsedMatrix:
    """Columns of numbers, and at most one more of ids."""
    source = ParquetSource(location)
    n, columns = source.count(), list(range(len(source.names)))
    labels = []
    if len(columns) == n + 1:
        sample, numbers = source.sample(), set(source.number_columns or ())
        others = (
            at for at in columns if at not in numbers or holds_ids(source.names[at], sample[at])
        )
        labels = list(others)[:1]
    columns = [at for at in columns if at not in labels]
    check_matrix_shape(location.spec, (n, len(columns)))
    if not all(_is_number(source.types[at]) for at in columns):
        raise InputError(f"{location.spec} has columns of text, so it is not a matrix")
    matrix, ids = np.empty((n, n)), []
    for batch in source.batches(Request(columns, labels)):
        matrix[batch.places - 1] = batch.values
        ids += batch.text[0] if labels else []
    matrix, names = align_columns(matrix, ids or None, [source.names[at] for at in columns])
    types = {source.types[at] for at in columns}
    roundoff = 2.0**-11 if pa.float16() in types else 2.0**-24 if pa.float32() in types else 0.0
    return ParsedMatrix(location.spec, matrix, roundoff, names)


def _is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def _time_unit(kind: Any) -> str | None:
    is_date = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    return DATES if is_date else DAYS if pa.types.is_duration(kind) else None


def _as_array(column: Any) -> Array:
    if _time_unit(kind := column.type):  # stored as a count, from 1970 in UTC
        counts = column.view(pa.int32() if kind == pa.date32() else pa.int64())
        step = np.timedelta64(1, getattr(kind, "unit", "D" if kind == pa.date32() else "ms"))
        return _as_array(counts) / (np.timedelta64(1, "D") / step)
    if pa.types.is_decimal(column.type):  # through text, which rounds correctly
        column = column.cast(pa.string())
    elif not (_is_number(column.type) or pa.types.is_boolean(column.type)):
        return np.array(_as_text(column), dtype=object)
    return to_floats(column if column.type == pa.float64() else column.cast("float64", safe=False))


def _as_text(column: Any) -> list[str]:
    if pa.types.is_temporal(column.type) or pa.types.is_floating(column.type):
        column = column.cast(pa.string())
    return as_text(np.fromiter(column.to_pylist(), dtype=object, count=len(column)))
