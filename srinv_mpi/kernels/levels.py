"""Deciding which spellings of a label are one level."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array, InputError, one_of
from srinv_mpi.base.labels import label_code

SAME, DIFFERENT = "same", "different"


def _keys(label: str) -> tuple[str, str]:
    """The label however its accents were typed, and that in plain lower case, with single spaces
    and without a final stop."""
    exact = unicodedata.normalize("NFC", label.strip())
    words = unicodedata.normalize("NFKC", exact).casefold().split()  # full-width letters too
    return exact, "".join(filter(str.isprintable, " ".join(words))).strip().removesuffix(".")


def likely_spellings(label: str) -> list[str]:
    """The ways in which a label may have been typed elsewhere."""
    stem = label.removesuffix(".")
    cases = (stem, stem.lower(), stem.upper(), stem.title(), stem.capitalize())
    typed = [text + stop for text in cases for stop in ("", ".")]
    return [label, *(unicodedata.normalize(f, text) for text in typed for f in ("NFC", "NFD"))]


@dataclass
class _Column:
    levels: dict[str, str] = field(default_factory=dict)  # of each label that has been seen
    exact: dict[str, str] = field(default_factory=dict)
    similar: dict[str, str] = field(default_factory=dict)

    def add(self, label: str, level: str) -> None:
        exact, similar = _keys(label)
        self.levels[label] = level
        self.exact.setdefault(exact, level)
        self.similar.setdefault(similar, level)


class Spellings:
    """Gives each label the spelling in which it was first seen in its column.

    An accent typed in two ways is always one level. `similar` says whether labels that differ only
    in case, spacing, width or a final stop are the "same" or "different". None refuses them."""

    def __init__(self, similar: str | None) -> None:
        self._similar = similar and one_of(similar, (SAME, DIFFERENT), "similar_labels")
        self._columns: dict[str, _Column] = {}

    def declare(self, name: str, levels: Iterable[str]) -> None:
        """Records the levels of a fit, which stay apart however alike they are."""
        column = self._columns.setdefault(name, _Column())
        for level in levels:
            column.add(level, level)

    def level(self, name: str, label: str) -> str:
        """The level that a label in the column `name` belongs to."""
        column = self._columns.get(name) or self._columns.setdefault(name, _Column())
        if label not in column.levels:
            exact, similar = _keys(label)
            found = column.exact.get(exact)
            if found is None and self._similar != DIFFERENT:
                found = column.similar.get(similar)
                if found is not None and self._similar != SAME:
                    raise InputError(
                        f"the labels {found!r} and {label!r} of column {name!r} differ only in "
                        "case, spacing, width or a final stop: say which they are with "
                        "--similar-labels same or different (similar_labels= in Python)"
                    )
            column.add(label, label if found is None else found)
        return column.levels[label]

    def recoded(self, name: str, codes: Array, labels: Iterable[str]) -> Array:
        """The codes of a column that has these labels, with one code for each level."""
        pairs = ((label, self.level(name, label)) for label in labels)
        changes = {label_code(old): label_code(new) for old, new in pairs if old != new}
        if not changes:
            return codes
        distinct, places = np.unique(codes, return_inverse=True)
        return np.array([changes.get(code, code) for code in distinct.tolist()])[places]
