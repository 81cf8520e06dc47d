"""Columns of labels in a file, read as codes beside the columns of numbers."""

from collections.abc import Sequence

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import has_epoch
from srinv_mpi.base.labels import is_text_code, label_code, label_codes, sorted_levels
from srinv_mpi.files.names import unguarded
from srinv_mpi.files.sentinels import is_fill_value
from srinv_mpi.files.tables import Missing, TableFile
from srinv_mpi.files.text.cells import is_missing, mostly_words


def _is_none(cell: str) -> bool:
    """Among numbers it marks a gap. Among labels it is as often a level, such as of a dose."""
    return cell.strip().lower() == "none"


def _is_absent(cell: str, missing: Missing) -> bool:
    if is_missing(cell) and not _is_none(cell):
        return True
    return any(
        mark.strip().lower() == cell.strip().lower() or label_code(mark) == label_code(cell)
        for mark in missing.marks
    )


def text_columns(table: TableFile, names: Sequence[str], missing: Missing) -> list[str]:
    """Those of categories, or mostly of words: a typing error among numbers makes no labels."""

    def has_words(name: str) -> bool:
        cells = [cell for cell in table.first_cells(name) if not _is_absent(cell, missing)]
        return mostly_words(cells) if cells else name not in table.numeric_names()

    undated = (name for name in names if not has_epoch(table.units.get(name)))
    return [name for name in undated if name in table.categories or has_words(name)]


def coded_labels(
    cells: list[str], name: str, path: str, missing: Missing
) -> tuple[Array, list[str]]:
    """The codes of a column of labels, NaN where one is missing, and its levels."""
    found = {cell: None if _is_absent(cell, missing) else unguarded(cell) for cell in set(cells)}
    if None in found.values() and not missing.drop:
        raise InputError(
            f"{path} has a missing label in column {name!r}: "
            "use --drop-missing to leave such rows out"
        )
    return label_codes(map(found.get, cells)), sorted_levels(found.values())


def refuse_doubtful_labels(
    codes: Array, levels: list[str], name: str, table: TableFile, missing: Missing
) -> None:
    """Those that may as well mark a gap."""
    if any(map(_is_none, levels)) and "none" not in missing.real:
        raise InputError(
            f"None in column {name!r} of {table.path} may be a label or a gap: give --real=None "
            "if it is a label, and write NA for a gap"
        )
    is_sentinel = is_fill_value(codes) & ~is_text_code(codes)
    is_sentinel |= np.isin(codes, [*table.sentinels, *missing.sentinels])
    if is_sentinel.any() and not missing.accept_sentinels:
        first = float(codes[is_sentinel][0])
        count = np.count_nonzero(codes == first)
        raise missing.refusal(table.path, first, int(count), f"in column {name!r}")
