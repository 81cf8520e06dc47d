"""Columns of labels in a file, read as codes beside the columns of numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import has_epoch
from srinv_mpi.base.labels import label_codes, sorted_levels
from srinv_mpi.files.tables import Chunk, Missing, TableFile
from srinv_mpi.files.text.cells import is_missing, is_numeral

_SAMPLED_ROWS = 2000


def _is_none(cell: str) -> bool:
    """Among numbers it marks a gap. Among labels it is as often a level, such as of a dose."""
    return cell.strip().lower() == "none"


def _is_absent(cell: str, missing: Missing) -> bool:
    marks = (mark.strip().lower() for mark in missing.marks)
    return (is_missing(cell) and not _is_none(cell)) or cell.strip().lower() in marks


def text_columns(table: TableFile, names: Sequence[str], missing: Missing) -> list[str]:
    """Those that hold mostly words. A typing error among numbers must not make them categories."""
    numeric = set(table.numeric_names() if names else ())
    if not (
        doubtful := [n for n in names if n not in numeric and not has_epoch(table.units.get(n))]
    ):
        return []
    text = next(table.chunks([], doubtful)).text
    samples = {
        name: [c for c in text[name][:_SAMPLED_ROWS] if not (_is_absent(c, missing) or _is_none(c))]
        for name in doubtful
    }
    return [name for name, cells in samples.items() if 2 * sum(map(is_numeral, cells)) < len(cells)]


def coded_labels(
    cells: list[str], name: str, path: str, missing: Missing
) -> tuple[Array, list[str]]:
    """The codes of a column of labels, NaN where one is missing, and its levels."""
    absent = {cell for cell in set(cells) if _is_absent(cell, missing)}
    if absent and not missing.drop:
        raise InputError(
            f"{path} has a missing label in column {name!r}: "
            "use --drop-missing to leave such rows out"
        )
    labels = [None if cell in absent else cell for cell in cells]
    return label_codes(labels), sorted_levels(labels)


def with_labels(
    chunk: Chunk, path: str, labels: Sequence[str], missing: Missing
) -> tuple[Chunk, dict[str, list[str]]]:
    """With these of its text columns appended to the values as codes, and the levels of each."""
    coded = {name: coded_labels(chunk.text[name], name, path, missing) for name in labels}
    for name, (_, levels) in coded.items():
        if any(map(_is_none, levels)) and not missing.accept_sentinels:
            raise InputError(
                f"None in column {name!r} of {path} may be a label or a gap: give --missing=none "
                "if it is a label, and write NA for a gap"
            )
    if labels:
        chunk = replace(
            chunk, values=np.column_stack([chunk.values, *(c for c, _ in coded.values())])
        )
    return chunk, {name: levels for name, (_, levels) in coded.items()}
