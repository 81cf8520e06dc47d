"""What the relationship matrices of GCTA and PLINK share: a file of ids, and one triangle."""

from pathlib import Path

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.files.locate import Location, id_file, locate
from srinv_mpi.files.text.blocks import file_blocks
from srinv_mpi.files.text.records import WHITESPACE, split_untidy, trimmed

_MIRRORED_ROWS = 256


def _people(file: Path, encoding: str | None) -> tuple[list[tuple[str, ...]], int]:
    """Whichever of "FID IID SID" each line has, and the place of the IID among those."""
    people = split_lines(locate(str(file), encoding))
    header = [name.lstrip("#").upper() for name in people[0]] if people else []
    if "IID" in header and header[0] in ("FID", "IID"):  # PLINK 2 may write one
        return [person[: len(header)] for person in people[1:]], header.index("IID")
    return [person[:2] for person in people], 1


def ids_beside(location: Location, are_needed: bool = True) -> list[str] | None:
    """The individuals' ids, or all of "FID IID SID" that there is if those repeat."""
    file = id_file(location.file)
    if file is None or not file.is_file():
        if are_needed:
            raise InputError(f"{location.spec} needs its ids beside it, in {file}")
        return None
    people, own = _people(file, location.encoding)
    individuals = [person[: own + 1][-1] for person in people]
    return individuals if len(set(individuals)) == len(people) else [*map(" ".join, people)]


def families_beside(location: Location) -> dict[str, str]:
    """Each individual's family, if there are families and `ids_beside` leaves them out."""
    if (file := id_file(location.file)) is None or not file.is_file():
        return {}
    people, own = _people(file, location.encoding)
    families = {person[1]: person[0] for person in people if own and person[1:]}
    return families if len(families) == len(people) else {}


def split_lines(file: Location) -> list[tuple[str, ...]]:
    """Spaces or tabs part the cells, unless a spreadsheet has saved them as CSV.

    Lines are tuples, which the garbage collector need not walk again and again."""
    text = b"".join(block.data for block in file_blocks(file)).decode()
    lines = [line for line in map(str.strip, text.split("\n")) if line.strip(",;")]
    is_one_word = len(lines[0].split()) == 1 if lines else False
    separator = next((mark for mark in ";," if is_one_word and mark in lines[0]), WHITESPACE)
    if separator == WHITESPACE and not {'"', "'"} & set(text):
        return [tuple(line.split()) for line in lines]
    return [tuple(trimmed(split_untidy(line, separator)) or [""]) for line in lines]


def check_count(location: Location, ids: list[str] | None, n: int) -> None:
    if ids is not None and len(ids) != n:
        raise InputError(
            f"{location.spec} has {n} rows, but {id_file(location.file)} has {len(ids)} ids: it is "
            "cut short, lacks its diagonal, or the ids belong to another matrix"
        )


def from_lower(entries: Array, n: int) -> Array:
    """The symmetric matrix whose lower triangle has these entries, by rows."""
    matrix = np.zeros((n, n))
    for row in range(n):
        matrix[row, : row + 1] = entries[row * (row + 1) // 2 :][: row + 1]
    return filled_above(matrix)


def filled_above(matrix: Array) -> Array:
    """Mirrors a matrix in place, if it has only zeros above its diagonal."""
    blocks = list(spans(0, len(matrix), _MIRRORED_ROWS))
    if not any(np.triu(matrix[rows], rows.start + 1).any() for rows in blocks):
        for rows in blocks:
            matrix[rows, rows.start :] += np.tril(matrix[rows.start :, rows], -1).T
    return matrix
