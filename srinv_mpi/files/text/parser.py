"""The parser of text: pyarrow reads the rows of a tidy block."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from srinv_mpi.base import Array
from srinv_mpi.files.arrow import to_floats
from srinv_mpi.files.source import Batch, Request
from srinv_mpi.files.text.cells import MISSING_MARKS
from srinv_mpi.files.text.records import revealed

_NULLS = sorted({form for mark in MISSING_MARKS for form in (mark, mark.upper(), mark.title())})
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def parse_rows(
    data: bytes, lines: Array, separator: str, decimal: str, width: int, request: Request
) -> Batch | None:
    """The rows that stand on these `lines`. None unless each has `width` cells."""
    numbers = {*request.numeric} - {*request.text}
    table = _read(data, separator, decimal, width, numbers, request.text, request.marks)
    if table is None:  # some cell may be no plain number, so all are judged one by one
        numbers = set()
        table = _read(data, separator, decimal, width, (), request.numeric + request.text)
    if table is None or table.num_rows != len(lines):
        return None

    def cells(column: int) -> list[str]:
        found = table[str(column)].to_pylist()
        return [cell.strip(" ") for cell in (found if data.isascii() else map(revealed, found))]

    batch = Batch(np.empty((len(lines), len(request.numeric))), [*map(cells, request.text)], lines)
    for at, column in enumerate(request.numeric):
        if column in numbers:
            batch.values[:, at] = to_floats(table[str(column)])
        else:
            batch.fill(at, column, cells(column), decimal, request.marks)
    return batch


def parse_numbers(text: str, separator: str, decimal: str) -> Array | None:
    """Every cell of these lines, in one flat array. None unless all are plain numbers."""
    data = revealed(text.replace(separator, "\n")).encode() + b"\n"
    table = _read(data, "\x1f", decimal, 1, [0])
    if table is None or table.num_rows != data.count(b"\n") or table["0"].null_count:
        return None
    return to_floats(table["0"])


def _read(
    data: bytes,
    separator: str,
    decimal: str,
    width: int,
    numbers: Iterable[int],
    text: Iterable[int] = (),
    marks: Iterable[str] = (),
) -> Any:
    types = {str(at): pa.float64() for at in numbers} | {str(at): pa.string() for at in text}
    options = (
        csv.ReadOptions(
            column_names=[*map(str, range(width))], use_threads=False, block_size=len(data) + 1
        ),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types) or ["0"],
            null_values=[*_NULLS, *marks],
            decimal_point=decimal,
        ),
    )
    try:
        return csv.read_csv(pa.BufferReader(data), *options)
    except pa.ArrowInvalid:
        if text or (respelt := data.translate(_FORTRAN_EXPONENTS)) == data:
            return None
        return _read(respelt, separator, decimal, width, numbers, text, marks)
