"""Finding the separator and the decimal mark from the first lines.

The sniffer of Python's csv module does not serve: titles, comments and blank rows defeat it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from srinv_mpi.files.source import SAMPLE_CELLS, SAMPLE_ROWS
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import is_number, is_numeral, is_word
from srinv_mpi.files.text.dates import is_date
from srinv_mpi.files.text.records import (
    WHITESPACE,
    Record,
    is_blank,
    is_comment,
    lines_of,
    record,
    tidy,
)

_SEPARATORS = (",", "\t", ";", "|", WHITESPACE)
_SAMPLE_COMMENTS = 20_000
_CELLS_JUDGED = 40
_UNQUOTED_SEPARATOR = re.compile(r'(?:"[^"]*+"|[^",;|\t])*+[,;|\t]')
_FRACTION = re.compile(r"[+-]?\d*([.,])\d+([eEdD][+-]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def sample_records(head: Block, separator: str) -> list[Record]:
    """The first records of a tidy block, comments included, blank rows left out."""
    sample: list[Record] = []
    count = cells = 0
    for line, text in lines_of(head):
        if is_blank(text, separator):
            continue
        sample.append(record(line, text, separator))
        if not is_comment(text):
            count, cells = count + 1, cells + len(sample[-1].cells)
        enough = count >= SAMPLE_ROWS or (count >= 8 and cells >= SAMPLE_CELLS)
        if enough or len(sample) > _SAMPLE_COMMENTS:
            break
    return sample


def find_separator(head: Block) -> str:
    """The separator under which rows hold numbers and agree in length."""
    present = [mark for mark in _SEPARATORS if mark == WHITESPACE or mark.encode() in head.data]
    # One that never occurs stands for a single column.
    absent = [mark for mark in _SEPARATORS if mark not in present][:1]
    return max(present + absent, key=lambda mark: _merit(head, mark))


def usual_width(rows: Sequence[Record]) -> int:
    """The length of the rows that hold most of the numbers."""
    weight: Counter[int] = Counter()
    for row in rows:
        weight[len(row.cells)] += 1 + 4 * sum(map(is_numeral, row.cells[:_CELLS_JUDGED]))
    return max(weight, key=weight.__getitem__, default=0)


def find_decimal(cells: Iterable[str], separator: str) -> str:
    """A comma only on evidence: by itself, 1,234 could as well be a thousand and more."""
    clear: Counter[str] = Counter()
    unclear: Counter[str] = Counter()
    for cell in cells:
        if match := _FRACTION.fullmatch(cell):
            (unclear if _COULD_BE_THOUSANDS.fullmatch(cell) else clear)[match[1]] += 1
    if clear:
        return "," if clear[","] > clear["."] else "."
    return "," if separator == ";" and not unclear["."] else "."


def _merit(head: Block, separator: str) -> tuple[int, ...]:
    sample = sample_records(tidy(head, separator), separator)
    rows = [row for row in sample if not is_comment(row.text)] or sample
    width = usual_width(rows)
    agreeing = [row for row in rows if len(row.cells) == width]
    cells = [cell for row in agreeing[-20:] for cell in row.cells[:_CELLS_JUDGED]]
    digits = sum(len(cell) for cell in cells if is_number(cell) or is_date(cell))
    fused = sum(map(_is_several_numbers, cells))
    sound = digits > 0 and 2 * fused < len(agreeing[-20:])
    sound = sound and (width > 1 or _is_one_column(rows))
    if not sound:
        return (0, width > 1, len(agreeing), separator != WHITESPACE, digits)
    return (1, len(agreeing), width > 1, separator != WHITESPACE, digits)


def _is_one_column(rows: list[Record]) -> bool:
    """Any file splits into one column. And 1,5 is two numbers, unless one name stands above."""
    ends = (row.text.rsplit(maxsplit=2)[-2:] for row in rows)
    if 2 * sum(len(end) == 2 and all(map(is_number, end)) for end in ends) >= len(rows):
        return False  # such as a triangle with names
    parted = [row.text for row in rows if _UNQUOTED_SEPARATOR.match(row.text.strip())]
    is_under_name = is_word(rows[0].text) and rows[0].text not in parted
    return not parted or (is_under_name and all(map(is_number, parted)))


def _is_several_numbers(cell: str) -> bool:
    pieces = re.split(r"[ \t;]+", cell, maxsplit=3)[:3]
    return len(pieces) > 1 and all(map(is_number, pieces))
