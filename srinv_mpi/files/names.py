"""Column names: matching what the user typed, and telling ids from measurements."""

import re
import unicodedata
from collections.abc import Sequence

from srinv_mpi.base import InputError
from srinv_mpi.files.failures import listing, quoted
from srinv_mpi.files.text.cells import is_integer, parse_number

_ID_NAME = re.compile(r"ids?|[fi]id|index|unnamed[:_] ?0(\.\d+)?|__index_level_\d+__|row\.?names?")
_ID_AFFIX = re.compile(r"id[\W_].*|.*id")
_ORDINARY_WORD = re.compile(
    r".*(grid|acid|lipid|oid|humid|fluid|liquid|solid|valid|resid|paid)|mid"
)


def unguarded(text: str) -> str:
    """Without the apostrophe that our own outputs put before what looks like a formula."""
    return text[1:] if re.match(r"'\s*[-+=@]", text) else text


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", unguarded(name)).casefold().split())


def find_name(name: str, names: Sequence[str], path: str, what: str = "column") -> int:
    """The position of `name`, regardless of case and padding where that is unambiguous."""
    found = [at for at, other in enumerate(names) if other == name]
    if not found:
        folded = fold(name)
        found = [at for at, other in enumerate(names) if fold(other) == folded]
    if not found:
        raise InputError(f"{path} has no {what} {quoted(name)}: it has {listing(names)}")
    if len(found) > 1:
        raise InputError(
            f"{quoted(name)} is ambiguous in {path}: {len(found)} {what}s have that name "
            f"({listing([names[at] for at in found])})"
        )
    return found[0]


def positions(count: int) -> list[str]:
    return [str(at) for at in range(count)]


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(fold(name)))


def holds_ids(name: str, cells: list[str]) -> bool:
    """Whether a column of numbers labels its rows, judging by its name and first cells."""
    folded = fold(name)
    if _ID_AFFIX.fullmatch(folded) and not _ORDINARY_WORD.fullmatch(folded):
        values = (parse_number(cell.replace(",", ".")) for cell in cells)
        return is_id_name(name) or not any(value % 1 > 0 for value in values if value is not None)
    is_too_long_for_a_float = any(
        len(c) > 15 and is_integer(c) and abs(float(c)) >= 2**53 for c in cells
    )
    return is_id_name(name) or (is_too_long_for_a_float and all(map(is_integer, cells)))
