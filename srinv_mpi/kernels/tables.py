"""Arrays, DataFrames and `Table`s as float64 columns, with their names, units and labels."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.base.labels import label_codes, sorted_levels
from srinv_mpi.base.quantities import as_numbers, column_units, has_times
from srinv_mpi.base.table import Table
from srinv_mpi.kernels.levels import Spellings
from srinv_mpi.parallel import ProcessGroup

Levels = list[list[str] | None]  # for each column; None for one of numbers
_DATE_NAME = re.compile(r"date|time|day|month|ymd|yyyy|datum")
_DATE_DIGITS = re.compile(r"(1[7-9]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(\d\d){0,3})?")


@dataclass(frozen=True)
class CodedTable:
    """A table in which labels are `label_code`s and dates are days.

    `values` is the user's own table where it needed no change. `levels` and `units` have an entry
    for each column, or none at all."""

    values: Any
    names: list[str] | None
    levels: Levels
    units: Sequence[str | None] = ()

    def name(self, at: int) -> str:
        return self.names[at] if self.names else str(at)

    def unit(self, at: int) -> str | None:
        return self.units[at] if at < len(self.units) else None

    def with_levels_in_use(self) -> "CodedTable":
        """Without the categories that no row has."""
        levels = list(self.levels)
        for at, listed in enumerate(levels):
            if listed:
                column = np.asarray(self.values).reshape(-1, len(levels))[:, at]
                levels[at] = [*compress(listed, np.isin(label_codes(listed), column))]
        return replace(self, levels=levels)

    def with_all_levels(self, group: ProcessGroup) -> "CodedTable":
        """Collective: with the labels that are in use on any process."""
        ours = self.with_levels_in_use().levels
        everyone = [each for each in group.allgather((self.levels, ours)) if each[0]]
        declared, used = (zip(*(each[at] for each in everyone), strict=False) for at in (0, 1))
        return replace(self, levels=list(map(_merged, declared, used)))

    def respelt(self, spellings: Spellings) -> "CodedTable":
        """With one spelling, and one code, for each level."""
        if not any(self.levels):
            return self
        values, levels = np.array(self.values, float).reshape(-1, len(self.levels)), [*self.levels]
        for at, listed in enumerate(self.levels):
            if listed:
                name = self.name(at)
                values[:, at] = spellings.recoded(name, values[:, at], listed)
                levels[at] = [*dict.fromkeys(spellings.level(name, label) for label in listed)]
        return replace(self, values=values, levels=levels)


def _merged(
    declared: Sequence[list[str] | None], used: Sequence[list[str] | None]
) -> list[str] | None:
    """The levels in use. They keep their order where all processes agree on it."""
    if not (offers := [listed for listed in declared if listed is not None]):
        return None
    seen = {level for listed in used for level in listed or ()}
    if all(listed == offers[0] for listed in offers):
        return [level for level in offers[0] if level in seen]
    return sorted_levels(seen)


def column_names(table: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) for name in names) else None


def as_cells(table: Any) -> Any:
    """A DataFrame or an array, in which a vector has become a column."""
    is_list = isinstance(table, list)
    cells: Any = (
        table if hasattr(table, "iloc") else np.asanyarray(table, object if is_list else None)
    )
    if np.ndim(cells) != 1:
        return cells
    return cells.to_frame() if hasattr(cells, "iloc") else cells[:, None]


def column_at(cells: Any, at: int | list[int]) -> Any:
    return getattr(cells, "iloc", cells)[:, at]


def columns_at(table: Any, places: list[int]) -> Any:
    """These columns, as a table of the same kind."""
    if isinstance(table, Table):
        values = table.values.reshape(len(table), len(table.columns))[:, places]
        return replace(table, values=values, columns=[table.columns[at] for at in places])
    return column_at(as_cells(table), places)


def text_levels(column: Any) -> list[str] | None:
    """The categories of a column in their order, or its labels if any of them is text."""
    if str(column.dtype) == "category":
        return [str(level) for level in column.dtype.categories]
    if getattr(column.dtype, "kind", "O") not in "OUS":
        return None
    cells = column.tolist()
    return sorted_levels(cells) if any(isinstance(cell, str | bytes) for cell in cells) else None


def refuse_dates_in_digits(table: Any, places: Iterable[int]) -> None:
    """Refuses a DataFrame's integers such as 20220131 under the name of a date, among the columns
    that will be taken as numbers. From one month to the next, they step by 70."""
    names = column_names(table) if hasattr(table, "iloc") else None
    for at in places if names else ():
        if names and _DATE_NAME.search(names[at].casefold()):
            column = column_at(as_cells(table), at)
            cells = map(str, column[:200]) if column.dtype.kind in "iuOU" and len(column) else [""]
            if all(map(_DATE_DIGITS.fullmatch, cells)):
                raise InputError(
                    f"column {names[at]!r} seems to hold dates as YYYYMMDD: convert it with "
                    'pd.to_datetime(..., format="%Y%m%d"), or, if they are numbers, astype(float)'
                )


def coded_table(
    table: Any, what: str, labels: Collection[int] = (), used: Collection[int] | None = None
) -> CodedTable:
    """The table, with the columns at `labels` as codes. `what` names it in a refusal.

    Columns that are not `used` become zeros, so that they may hold anything."""
    names = list(column_names(table) or ()) or None
    stated = [*map(table.levels.get, table.columns)] if isinstance(table, Table) else []
    if not labels and used is None and not has_times(table):
        return CodedTable(table, names, stated, column_units(table))
    cells = as_cells(table)
    values = np.zeros(cells.shape)
    levels: Levels = [None] * cells.shape[1]
    units = column_units(table) or column_units(cells)
    for at in range(cells.shape[1]):
        column = column_at(cells, at)
        try:
            if used is not None and at not in used:
                units[at] = None
            elif at in labels and column.dtype.kind != "f":
                values[:, at], levels[at] = label_codes(column.tolist()), text_levels(column)
                units[at] = None
            else:
                values[:, at], levels[at] = as_numbers(column), stated[at] if stated else None
        except (TypeError, ValueError) as error:
            raise InputError(f"column {at} of {what} must hold real numbers: {error}") from None
    return CodedTable(values, names, levels, units)


def match_columns(
    given: Sequence[str], wanted: Sequence[str], what: str, may_rename: bool = False
) -> list[int]:
    """The place of each wanted column among those given, by name. `what` says what they are.

    With `may_rename`, case is ignored where that is unambiguous, and other names may stand for the
    wanted ones in their order, as long as no wanted name is in the place of another."""
    if list(given) == list(wanted):
        return list(range(len(wanted)))
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for at, name in enumerate(given):
        exact.setdefault(name, []).append(at)
        if may_rename and name not in wanted:
            folded.setdefault(name.casefold(), []).append(at)
    found = [exact.get(name) or folded.get(name.casefold(), []) for name in wanted]
    if all(len(each) == 1 for each in found) and len({each[0] for each in found}) == len(found):
        return [each[0] for each in found]
    is_in_place = all(each in ([], [at]) for at, each in enumerate(found))
    if may_rename and len(given) == len(wanted) and is_in_place:
        return list(range(len(wanted)))
    raise InputError(
        f"{what} are {', '.join(wanted[:30])}, not {', '.join(given[:30])}: give each of those "
        "names once" + ", or other names in the same order" * may_rename
    )
