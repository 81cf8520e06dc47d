"""Covariates as coded columns, and their places among a user's columns."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.labels import label_codes, sorted_levels
from srinv_mpi.base.quantities import time_unit
from srinv_mpi.gp import formulas
from srinv_mpi.kernels.levels import Spellings
from srinv_mpi.kernels.tables import CodedTable as Coded
from srinv_mpi.kernels.tables import (
    Levels,
    as_cells,
    coded_table,
    column_at,
    column_names,
    columns_at,
    refuse_dates_in_digits,
    text_levels,
)
from srinv_mpi.parallel import ProcessGroup, RowBlocks

MOST_LEVELS = 1000


def _holds_labels(column: Any) -> bool:
    """Text does, but for dates. Seasons, of which only some are spelt like months, are labels."""
    if (levels := text_levels(column)) is None or str(column.dtype) == "category":
        return levels is not None
    is_dated = [time_unit(np.array([level])) for level in levels if len(level) == len("2010-11")]
    return not (time_unit(column) and all(is_dated))


def coded_rows(rows: Any, labels: Collection[int] = ()) -> Coded:
    """The covariates as numbers. Text, categories and the columns at `labels` become codes."""
    if np.ndim(cells := as_cells(rows)) != 2:
        raise InputError(f"covariates must have one or two dimensions, not shape {np.shape(cells)}")
    places = range(cells.shape[1])
    labels = [at for at in places if at in labels or _holds_labels(column_at(cells, at))]
    found = coded_table(rows, "covariates", labels)
    return replace(found, levels=found.levels or [None] * len(places))


def coded(group: ProcessGroup, covariates: Any, similar_labels: str | None = None) -> Coded:
    """Collective: the covariates of a fit as numbers, whole or in `RowBlocks` as they came."""
    is_in_blocks = isinstance(covariates, RowBlocks)
    with group.together():
        found = coded_rows(rows := covariates.rows if is_in_blocks else covariates)
        refuse_dates_in_digits(rows, range(len(found.levels)))
    # A process whose labels all look like numbers learns from the others that they are labels.
    everyones, levels = found.with_all_levels(group).levels, list(found.levels)
    with group.together():
        for at, (ours, theirs) in enumerate(zip(levels, everyones, strict=False)):
            if ours is None and theirs is not None and len(found.values):
                column = np.asarray(found.values, float).reshape(-1, len(levels))[:, at]
                levels[at] = sorted_levels(f"{x:.17g}" for x in set(column[~np.isnan(column)]))
    found = replace(found, levels=levels).with_all_levels(group)
    with group.together():
        found = found.respelt(Spellings(similar_labels))
    return replace(found, values=RowBlocks(found.values)) if is_in_blocks else found


def levels_in_use(group: ProcessGroup, rows: Array, levels: Levels) -> Levels:
    """Collective: those that some of the rows have."""
    used: Levels = []
    for column, listed in zip(rows.T, levels, strict=True):
        if listed is not None:
            is_seen = group.max(np.isin(label_codes(listed), column).astype(np.int64))
            listed = [level for level, seen in zip(listed, is_seen, strict=True) if seen]
            if len(listed) > MOST_LEVELS:
                raise InputError(
                    f"a covariate has {len(listed)} levels, over {MOST_LEVELS}: "
                    "a group() term serves that many"
                )
        used.append(listed)
    return used


def covariate_names(names: list[str] | None, count: int) -> list[str]:
    return names or [f"covariate{at}" for at in range(count)]


def chosen_terms(X: Any, chosen: Any) -> tuple[list[int], list[formulas.Term]]:
    """The places in X of the columns that the `chosen` covariates take, by name, position or
    formula; and those covariates as terms, which count among these places."""
    names = column_names(X) or ()
    if len(shape := np.shape(X if hasattr(X, "shape") else np.array(X, object))) != 2:
        raise InputError("X must have two dimensions, to take covariates from its columns")

    def place(column: Any) -> int:
        if column in names:
            return names.index(column)
        at = int(column) if isinstance(column, str) and column.isdecimal() and not names else column
        if isinstance(at, str) or at not in range(shape[1]):
            raise InputError(
                f"X has no column {column!r} for a covariate: "
                f"it has {', '.join(names) or f'{shape[1]}, unnamed'}"
            )
        return int(at)

    terms = formulas.with_columns(formulas.parse_terms(chosen, names), place)
    places = formulas.columns_of(terms)
    return places, formulas.with_columns(terms, places.index)


def kept_places(X: Any, places: list[int], in_use: Sequence[str | int]) -> list[int]:
    """Those of the covariates at `places` that stay in X, since the kernel names them too."""
    names = column_names(X) or ()
    folded = {each.casefold() for each in in_use if isinstance(each, str) and each not in names}
    named = {at for at, name in enumerate(names) if name in in_use or name.casefold() in folded}
    kept = [at for at in places if at in named or at in in_use]
    first = min({*places} - {*kept}, default=np.inf)
    if moved := [at for at in in_use if isinstance(at, int) and at > first]:
        raise InputError(
            f"the kernel's on={moved[0]} would count columns with the covariates taken out: "
            "put the covariates last in X, or name the columns"
        )
    return kept


def split_off(X: Any, places: list[int], kept: Collection[int]) -> tuple[Any, Any]:
    """X without the covariates at `places`, but for those `kept`; and then the covariates."""
    rest = [at for at in range(as_cells(X).shape[1]) if at in kept or at not in places]
    return columns_at(X, rest), columns_at(X, places)
