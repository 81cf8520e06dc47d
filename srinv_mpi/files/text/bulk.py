"""Parsing regular blocks with pyarrow. Anything irregular gives None, for the careful parser."""

import re
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.source import Batch, Request
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import MISSING_MARKS
from srinv_mpi.files.text.records import WHITESPACE, is_blank, is_comment, split

# Below this, importing pyarrow takes longer than parsing without it.
LEAST_BYTES = 200_000
# Columns per row in a block, beyond which the cost of each column outweighs the gain.
_WIDEST = 100
_NULLS = sorted({form for mark in MISSING_MARKS for form in (mark, mark.upper(), mark.title())})
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_SPACE, _NEWLINE, _QUOTE = b' \n"'
_SENTINEL_DIGITS = re.compile(rb"-(?:9999|9[.,]9990*[eEdD]|0?[.,]99990*[eEdD])")


def parse_rows(
    block: Block, separator: str, decimal: str, width: int, request: Request
) -> tuple[Batch, dict[int, list[str]]] | None:
    """The batch, and the cells of those of its rows that may hold a sentinel."""
    data = _squeezed(block.data) if separator == WHITESPACE else block.data
    if b'"' in data and (data != block.data or not _is_well_quoted(data, separator)):
        return None
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    starts = np.concatenate([[0], ends[:-1] + 1])
    filled = np.flatnonzero(ends > starts)
    starts, ends = starts[filled], ends[filled]
    if len(filled) * _WIDEST < width or set(request.numeric) & set(request.text):
        return None
    for row in np.flatnonzero(np.isin(codes[starts], list(b"#%/` \t\0\xc2" + separator.encode()))):
        text = data[starts[row] : ends[row]].decode()
        if is_comment(text) or is_blank(text, separator):
            return None
    length = len(split(data[starts[0] : ends[0]].decode(), separator))
    if length < width:
        return None
    surplus = separator.encode() * (length - width)
    if surplus and data.count(surplus + b"\n") != len(filled):
        return None
    table = _read(data, separator, decimal, length, request)
    if table is None or table.num_rows != len(filled):
        return None

    from srinv_mpi.files.arrow import to_floats

    values = np.empty((len(filled), len(request.numeric)))
    for at, column in enumerate(request.numeric):
        values[:, at] = to_floats(table[str(column)])
    text_columns = [[cell.strip(" ") for cell in table[str(at)].to_pylist()] for at in request.text]
    hits = [match.start() for match in _SENTINEL_DIGITS.finditer(data)]
    suspects = {
        row: split(data[starts[row] : ends[row]].decode(), separator)
        for row in set(np.searchsorted(ends, hits).tolist())
    }
    return Batch(values, text_columns, block.first_line + filled), suspects


def parse_numbers(text: str, separator: str, decimal: str) -> Array | None:
    """Every cell of these lines, in one flat array."""
    data = text.encode() + b"\n"
    if len(data) < LEAST_BYTES or b'"' in data:
        return None
    if separator == WHITESPACE:
        data = _squeezed(data)
    data = data.replace(separator.encode(), b"\n")
    table = _read(data, "\x1f", decimal, 1, Request([0], [], frozenset(), 0, None))
    if table is None or table.num_rows != data.count(b"\n") or table["0"].null_count:
        return None

    from srinv_mpi.files.arrow import to_floats

    return to_floats(table["0"])


def _read(data: bytes, separator: str, decimal: str, length: int, request: Request) -> Any:
    import pyarrow as pa
    from pyarrow import csv

    types = {str(at): pa.float64() for at in request.numeric}
    types |= {str(at): pa.string() for at in request.text}
    types = types or {"0": pa.string()}
    options = (
        csv.ReadOptions(
            column_names=[str(at) for at in range(length)],
            use_threads=False,
            block_size=len(data) + 1,
        ),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[*_NULLS, *request.marks],
            decimal_point=decimal,
        ),
    )
    try:
        return csv.read_csv(pa.BufferReader(data), *options)
    except pa.ArrowInvalid:
        if request.text or (respelt := data.translate(_FORTRAN_EXPONENTS)) == data:
            return None
        return _read(respelt, separator, decimal, length, request)


def _is_well_quoted(data: bytes, separator: str) -> bool:
    """Whether quotes enclose whole cells. pyarrow would read "1"2 as 12."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    outside = codes[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]
    return len(quotes) % 2 == 0 and bool(np.isin(outside, [ord(separator), _NEWLINE, _QUOTE]).all())


def _squeezed(data: bytes) -> bytes:
    """Cells parted by single spaces, with none at either end of a line."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    ends_cell = (codes == _SPACE) | (codes == _NEWLINE)
    surplus = codes == _SPACE
    surplus[:-1] &= ends_cell[1:]
    squeezed = codes[~surplus].tobytes()
    return squeezed.replace(b"\n ", b"\n").removeprefix(b" ")
