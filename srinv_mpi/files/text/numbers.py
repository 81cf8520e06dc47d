"""The numbers in the body of a text matrix: in a few long columns, or in rows of any length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import quoted
from srinv_mpi.files.names import positions
from srinv_mpi.files.source import Request
from srinv_mpi.files.text.cells import advice_on, is_missing, is_numeral, parse_number
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.layout import TextLayout, is_remark
from srinv_mpi.files.text.parser import parse_numbers
from srinv_mpi.files.text.records import is_blank, is_comment, lines_of, record, split
from srinv_mpi.files.text.table import TextSource

Lines = list[tuple[int, str]]


def read_columns(document: Document, first_line: int, width: int) -> tuple[Array, Array]:
    """The lines of a list of entries, and the `width` numbers on each."""
    source = TextSource(document, TextLayout(positions(width), False, first_line, False))
    batches = list(source.batches(Request([*range(width)], [])))
    lines = np.concatenate([np.empty(0, int), *(batch.places for batch in batches)])
    values = np.vstack([np.empty((0, width)), *(batch.values for batch in batches)])
    for line in lines[~np.isfinite(values).all(axis=1)]:
        raise InputError(f"{document.at(line)} is not an entry with a finite value")
    return lines, values


@dataclass
class Rows:
    """Rows whose first cells may yet turn out to be names."""

    document: Document
    firsts: Lines = field(default_factory=list)  # each row's line and first cell
    others: list[Array] = field(default_factory=list)  # each row's other cells

    def first_column(self) -> Array:
        return np.array([_number_at(self.document, line, cell) for line, cell in self.firsts])

    def fill(self, target: Array) -> Array:
        """With the other cells, which are freed as it goes, so that they are never held twice."""
        while self.others:
            row = self.others.pop()
            target[len(self.others), : len(row)] = row
        return target


def read_rows(
    document: Document, first_line: int, width: int, has_names: bool, order: Sequence[int] = ()
) -> Rows:
    """Each has `width` cells, after `order` has picked them. A width of 0 is a lower triangle's."""
    rows, separator = Rows(document), document.separator
    for lines in _data_lines(document, first_line, width or 1, has_names):
        rests, counts = [], []
        for line, text in lines:
            if order and len(cells := text.split(separator)) > max(order):
                text = separator.join(cells[at] for at in order)
            if 0 < width < len(rows.firsts):
                raise InputError(
                    f"{document.path} has more rows than columns, so it is not a square matrix "
                    "(for a table of points, give --kernel)"
                )
            count, expected = text.count(separator) + 1, width or len(rows.firsts) + 1 + has_names
            if count != expected:
                raise InputError(
                    f"{document.at(line)} has {count} cell(s), not {expected}: is the file cut "
                    "short, or an upper triangle? Only a lower one is read"
                )
            first, _, rest = text.partition(separator)
            rows.firsts.append((line, split(first, separator)[0]))
            rests += [(line, rest)] * (count > 1)
            counts.append(count - 1)
        rows.others += np.split(_numbers_in(document, rests), np.cumsum(counts)[:-1])
    return rows


def read_flat(document: Document, first_line: int) -> Array:
    pieces = [_numbers_in(document, lines) for lines in _data_lines(document, first_line, 1, False)]
    return np.concatenate([np.empty(0), *pieces])


def _data_lines(
    document: Document, first_line: int, width: int, has_names: bool
) -> Iterator[Lines]:
    """Those of each block, without empty cells at their ends."""
    separator = document.separator
    for block in document.blocks(first_line):
        lines = []
        for line, text in lines_of(block):
            is_note = is_comment(text) and is_remark(
                record(line, text, separator), width, has_names
            )
            if not is_note and not is_blank(text, separator):
                while (text := text.rstrip(separator + " \t")).endswith(separator + '""'):
                    text = text[:-2]
                lines.append((line, text))
        if lines:
            yield lines


def _numbers_in(document: Document, lines: Lines) -> Array:
    separator = document.separator
    values = parse_numbers("\n".join(text for _, text in lines), separator, document.decimal)
    cells = ((line, cell) for line, text in lines for cell in split(text, separator))
    return np.array([_number_at(document, *each) for each in cells]) if values is None else values


def _number_at(document: Document, line: int, cell: str) -> float:
    if (value := parse_number(cell, document.decimal)) is not None:
        return value
    where = document.at(line)
    if is_missing(cell):
        raise InputError(f"{where} has a missing value ({quoted(cell)}); a matrix must be complete")
    advice = "only one row and column may hold names (for a table of points, give --kernel)"
    advice = advice_on(cell) if is_numeral(cell) else advice
    raise InputError(f"{where} has {quoted(cell)}, which is not a number: {advice}")
