"""Symmetric matrices of which text holds the lower triangle: as ragged rows, or as GCTA's pairs."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.kinship import from_lower
from srinv_mpi.files.text.cells import is_numeral, is_word, parse_number
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.grid import data_lines, first_and_rest, numbers_in
from srinv_mpi.files.text.records import Record


def ragged_start(rows: list[Record], least: int) -> tuple[int, bool] | None:
    """Where rows of 1, 2, 3, ... numbers start, and whether each has a name in front."""
    for start in range(min(len(rows) - least + 1, 5)):
        body = rows[start : start + 3]
        has_names = all(is_word(row.cells[0]) for row in body)
        is_ragged = all(len(row.cells) == at + has_names for at, row in enumerate(body, 1))
        if is_ragged and all(is_numeral(cell) for row in body for cell in row.cells[has_names:]):
            is_below_titles = all(is_word(r.cells[-1]) or len(r.cells) == 1 for r in rows[:start])
            return (start, has_names) if is_below_titles else None
    return None


def read_ragged(document: Document, first_line: int, has_names: bool) -> tuple[Array, list[str]]:
    """The matrix, and any names of its rows."""
    pieces, names, n = [], [], 0
    for lines in data_lines(document, first_line, 1, has_names):
        for at, (line, text) in enumerate(lines):
            first, rest, count = first_and_rest(text, document.separator)
            if count - has_names != (n := n + 1):
                raise InputError(
                    f"{document.at(line)} has {count - has_names} number(s), "
                    f"where a lower triangle has {n}: is the file cut short?"
                )
            if has_names:
                names.append(first)
                lines[at] = line, rest
        pieces.append(numbers_in(document, lines))
    return from_lower(np.concatenate(pieces), n), names


def lists_pairs(rows: list[Record]) -> bool:
    """As GCTA's .grm does: two individuals, their number of markers, and the entry."""
    starts = [cell for row in rows[:3] if len(row.cells) == 4 for cell in row.cells[:2]]
    return [parse_number(cell) for cell in starts] == [1, 1, 2, 1, 2, 2]


def _records(document: Document, first_line: int, width: int) -> tuple[Array, Array]:
    """The lines, and on each the first two numbers and the last."""
    places, pieces = [], []
    for lines in data_lines(document, first_line, width, False):
        for line, text in lines:
            if (count := first_and_rest(text, document.separator)[2]) != width:
                raise InputError(
                    f"{document.at(line)} has {count} cell(s), not {width}: is the file cut short?"
                )
        places.append(np.array([line for line, _ in lines]))
        pieces.append(numbers_in(document, lines).reshape(-1, width)[:, [0, 1, -1]])
    return np.concatenate(places), np.concatenate(pieces)


def read_pairs(document: Document, first_line: int) -> Array:
    lines, records = _records(document, first_line, 4)
    row, column, entries = records.T
    with np.errstate(over="ignore", invalid="ignore"):
        is_in_place = row * (row - 1) / 2 + column == np.arange(1, len(row) + 1)
    if not (is_in_place := is_in_place & (column >= 1) & (column <= row)).all():
        raise InputError(
            f"{document.at(lines[is_in_place.argmin()])} is not the next pair "
            "of a lower triangle: is a line missing?"
        )
    n = math.isqrt(2 * len(entries))
    if len(entries) != n * (n + 1) // 2:
        raise InputError(f"{document.path} ends inside a row of its triangle: is it cut short?")
    return from_lower(entries, n)


def read_sparse_pairs(document: Document, first_line: int, n: int) -> Any:
    """GCTA's .grm.sp: two individuals, counted from 0, and an entry that is not zero."""
    from scipy.sparse import coo_array, tril

    lines, records = _records(document, first_line, 3)
    places = np.sort(records[:, :2], axis=1)
    if not (is_known := np.isin(places, np.arange(n)).all(axis=1)).all():
        raise InputError(
            f"{document.at(lines[is_known.argmin()])} is not about two of its "
            f"{n} individuals, counted from 0"
        )
    column, row = places.astype(np.int64).T
    lower = coo_array((records[:, 2], (row, column)), shape=(n, n)).tocsr()
    if lower.nnz != len(records):
        raise InputError(f"{document.path} lists an entry or its mirror twice")
    if np.count_nonzero(row == column) < n:
        raise InputError(f"{document.path} lacks part of its diagonal: is it cut short?")
    return lower + tril(lower, -1).T
