"""Parsing the body of a text matrix, before it is known whether its rows start with names."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import quoted
from srinv_mpi.files.text.cells import advice_on, is_missing, is_numeral, parse_number
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.layout import is_remark
from srinv_mpi.files.text.parser import parse_numbers
from srinv_mpi.files.text.records import is_blank, is_comment, lines_of, record, split

Lines = list[tuple[int, str]]


@dataclass
class Grid:
    firsts: Lines = field(default_factory=list)  # each row's line and first cell
    pieces: list[Array] = field(default_factory=list)  # the other cells, in blocks of rows


def read_grid(document: Document, first_line: int, width: int, has_names: bool) -> Grid:
    grid = Grid()
    for lines in data_lines(document, first_line, width, has_names):
        rests = []
        for line, text in lines:
            first, rest, count = first_and_rest(text, document.separator)
            if count != width:
                raise InputError(
                    f"{document.at(line)} has {count} cell(s), not {width}: "
                    "is the file cut short, or an upper triangle? Only a lower one is read"
                )
            grid.firsts.append((line, first))
            rests.append((line, rest))
        values = numbers_in(document, rests) if width > 1 else np.empty(0)
        grid.pieces.append(values.reshape(len(lines), width - 1))
        if len(grid.firsts) > width + 1:
            raise InputError(
                f"{document.path} has {width} column(s) and more rows than that, so it is not a "
                "square matrix (for a table of points, give --kernel)"
            )
    return grid


def read_flat(document: Document, first_line: int) -> Array:
    pieces = [numbers_in(document, lines) for lines in data_lines(document, first_line, 1, False)]
    return np.concatenate([np.empty(0), *pieces])


def numbers_in(document: Document, lines: Lines) -> Array:
    separator = document.separator
    values = parse_numbers("\n".join(text for _, text in lines), separator, document.decimal)
    if values is not None:
        return values
    return np.array(
        [number_at(document, line, cell) for line, text in lines for cell in split(text, separator)]
    )


def number_at(document: Document, line: int, cell: str) -> float:
    value = parse_number(cell, document.decimal)
    if value is not None:
        return value
    where = document.at(line)
    if is_missing(cell):
        raise InputError(f"{where} has a missing value ({quoted(cell)}); a matrix must be complete")
    advice = (
        advice_on(cell)
        if is_numeral(cell)
        else "only the first row and column may hold names (for a table of points, give --kernel)"
    )
    raise InputError(f"{where} has {quoted(cell)}, which is not a number: {advice}")


def data_lines(document: Document, first_line: int, width: int, has_names: bool) -> Iterator[Lines]:
    separator = document.separator

    def is_data(line: int, text: str) -> bool:
        if is_comment(text):
            return not is_remark(record(line, text, separator), width, has_names)
        return not is_blank(text, separator)

    for block in document.blocks(first_line):
        texts = (each for each in lines_of(block) if is_data(*each))
        if lines := [(line, _without_empty_cells(text, separator)) for line, text in texts]:
            yield lines


def _without_empty_cells(text: str, separator: str) -> str:
    while (text := text.rstrip(separator + " \t")).endswith(separator + '""'):
        text = text[:-2]
    return text


def first_and_rest(text: str, separator: str) -> tuple[str, str, int]:
    """A row's first cell, the text of the others, and the number of cells."""
    first, _, rest = text.partition(separator)
    return split(first, separator)[0], rest, text.count(separator) + 1
