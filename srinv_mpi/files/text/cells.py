"""What one cell of text means: a number, a missing value or a word."""

import math
import re
from collections.abc import Iterable, Sequence

# In lower case. NaN and inf need no entry, as they parse.
MISSING_MARKS = frozenset(
    {"", "na", "n/a", "<na>", "null", "none", "missing", ".", "\\n", "#na", "#n/a"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_PADDING = " \t\xa0\0"
_TYPOGRAPHY = str.maketrans("−－＋．", "--+.")
_FORTRAN = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++))[dD]([+-]?\d+)")
_WIDE_EXPONENT = re.compile(r"([+-]?\d?\.\d{3,})([+-]\d{3})")  # Fortran drops the E past 99
_INTEGER = re.compile(r"[+-]?\d+")
_GROUPED = re.compile(r"[+-]?\d{1,3}([,.'\s]\d{3})+([.,]\d*)?")
_DECORATED = re.compile(r"[(<>~$€£']?\s?[+-]?(\d+|\d{1,3}([,.'\s]\d{3})+)([.,]\d*)?\s?[)%€-]?")
_MANTISSA = re.compile(r"[+-]?([\d.,]*)")


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The value, or None if the cell is anything but a plain number."""
    if "_" in cell:
        return None
    if decimal == ",":
        if "." in cell:  # 1.234 could then be a thousand and more
            return None
        cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip(_PADDING).translate(_TYPOGRAPHY)
    if match := _FORTRAN.fullmatch(cell) or _WIDE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    try:
        return float(cell)
    except ValueError:
        return None


def parse_value(cell: str, decimal: str, marks: frozenset[str] = frozenset()) -> float | None:
    """As `parse_number`, but NaN for a mark of a missing value."""
    value = parse_number(cell, decimal)
    if value is None and (is_missing(cell) or cell.strip(_PADDING).lower() in marks):
        return math.nan
    return value


def is_missing(cell: str) -> bool:
    return cell.strip(_PADDING).lower() in MISSING_MARKS


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return parse_number(cell, "," if "," in cell else ".") is not None


def is_integer(cell: str) -> bool:
    return bool(_INTEGER.fullmatch(cell.strip()))


def is_numeral(cell: str) -> bool:
    """Whether a person would call it a number, even one that is refused, such as 1,234.5."""
    return is_number(cell) or bool(_DECORATED.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_numeral(cell)


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """A short cut, for cells that are all written as Python writes numbers."""
    try:
        return None if "_" in "".join(cells) else list(map(float, cells))
    except ValueError:
        return None


def mostly_words(cells: Sequence[str]) -> bool:
    """Distinct cells are counted, so that an unknown mark of a missing value counts once."""
    if plain_numbers(cells):
        return False
    distinct = {cell for cell in cells if not is_missing(cell)}
    return 2 * sum(not is_numeral(cell) for cell in distinct) > len(distinct)


def advice_on(cell: str, first_row: bool = False) -> str:
    """What to do about a cell that is not a number."""
    if _GROUPED.fullmatch(cell.strip()):
        return "it seems to have thousands separators; save the file without them"
    if is_number(cell):
        return "the file mixes decimal points and decimal commas"
    if is_numeral(cell):
        return "save numbers plainly, with a leading minus and no brackets or symbols"
    if first_row:
        return "correct it, or remove the row if it holds units or names"
    return "correct it, or declare it with --missing"


def roundoff_of(cells: Iterable[str]) -> float:
    """The relative rounding error of numbers written with as many digits as the longest."""
    mantissas = (_MANTISSA.match(cell.strip()) for cell in set(cells))
    digits = max((len(re.sub("[.,]", "", m[1]).lstrip("0")) for m in mantissas if m), default=0)
    return 0.0 if digits >= 16 else min(float(f"5e-{digits}"), 1e-4)
