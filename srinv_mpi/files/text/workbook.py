"""An .xlsx sheet as CSV, so that its titles, headers and gaps are understood in the same way."""

import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

from srinv_mpi.base import InputError, spans
from srinv_mpi.files.failures import import_extra, listing
from srinv_mpi.files.locate import Location
from srinv_mpi.files.names import find_name, fold
from srinv_mpi.files.source import SAMPLE_ROWS
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import is_numeral
from srinv_mpi.files.text.dates import is_date
from srinv_mpi.files.text.records import in_quotes, trimmed

_BLOCK_ROWS = 10_000


def sheet_as_csv(location: Location, wanted: Sequence[str]) -> list[Block]:
    """The chosen sheet, or else the one with data that has the most of the `wanted` columns."""
    openpyxl = import_extra("openpyxl", "xlsx", location.spec)
    with warnings.catch_warnings(), location.file.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        if location.part:
            titles = [sheet.title for sheet in sheets]
            sheets = [sheets[find_name(location.part, titles, str(location.file), "sheet")]]
        else:
            merits = {sheet: _merit(sheet, wanted) for sheet in sheets}
            best = max(merits.values())
            sheets = [sheet for sheet, merit in merits.items() if merit == best and any(best)]
        if not sheets:
            raise InputError(f"{location.spec} is empty")
        if sheets[1:]:
            raise InputError(
                f"{location.spec} has several sheets that could be meant: choose one with "
                f"{location.spec}:NAME, from {listing([sheet.title for sheet in sheets])}"
            )
        rows = [_as_line(row) for row in sheets[0].iter_rows(values_only=True)]
    width = max((count for _, count in rows), default=0)
    blocks, line = [], 1
    for span in spans(0, len(rows), _BLOCK_ROWS):
        lines = (text + "," * (width - count) if count else "" for text, count in rows[span])
        blocks.append(Block(line, ("\n".join(lines) + "\n").encode()))
        line += blocks[-1].data.count(b"\n")
    return blocks


def _merit(sheet: Any, wanted: Sequence[str]) -> tuple[bool, int, bool]:
    """A sheet of only words holds notes about the others. A hidden one does not count."""
    rows = sheet.iter_rows(values_only=True) if sheet.sheet_state == "visible" else ()
    filled = filter(None, ([str(cell) for cell in row if cell is not None] for row in rows))
    cells = {cell for row in islice(filled, SAMPLE_ROWS) for cell in row}
    has_data = any(is_numeral(cell) or is_date(cell) for cell in cells)
    names = {fold(name) for name in wanted if not name.isdigit()}
    return has_data, len(names.intersection(map(fold, cells))), bool(cells)


def _as_line(row: tuple[Any, ...]) -> tuple[str, int]:
    cells = trimmed(["" if cell is None else str(cell) for cell in row])
    return ",".join(map(_escaped, cells)), len(cells)


def _escaped(cell: str) -> str:
    is_plain = not ("," in cell or '"' in cell or "\n" in cell)
    return cell if is_plain else in_quotes(cell)
