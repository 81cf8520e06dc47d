"""Reading the columns that a selection names. Nothing here is collective."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES, noise_factor
from srinv_mpi.data.labels import coded_labels, refuse_doubtful_labels, text_columns
from srinv_mpi.data.pairing import (
    counts_rows,
    joined,
)
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.failures import listing
from srinv_mpi.files.tables import Missing, TableFile
from srinv_mpi.gp import formulas

EVERY_ROW = slice(None)


@dataclass
class Columns:
    """Everything that there is for each selected row, NaN where it is missing."""

    count: int
    values: dict[str, Array] = field(default_factory=dict)  # by role, such as x, y or noise
    names: dict[str, list[str]] = field(default_factory=dict)
    text: dict[str, list[str]] = field(default_factory=dict)  # ids, for the output
    levels: dict[str, list[str]] = field(default_factory=dict)  # of the columns of labels
    units: dict[str, str] = field(default_factory=dict)  # of the columns of numbers
    y_units: dict[str, str] = field(default_factory=dict)  # of the table that y is from
    y_is_named: bool = True
    y_has_gaps: bool = False  # a row then needs only one of its y
    unused: int = 0  # rows of the right-hand side whose ids the input does not have
    rows: slice = field(default_factory=lambda: EVERY_ROW)  # which were selected
    tables: list[TableFile] = field(default_factory=list)  # those read so far
    owners: Array | None = None  # if values are of records: the input's row of each
    count_input_rows: Callable[[], int] = int  # selected or not, which may take a pass

    @property
    def complete(self) -> Array:
        mask = np.ones(self.count, bool)
        for role, values in self.values.items():
            mask &= ~(np.all if role == "y" and self.y_has_gaps else np.any)(np.isnan(values), 1)
        return mask

    @property
    def ids(self) -> list[str] | None:
        return joined(list(self.text.values())) if self.text else None

    def add_noise(self, values: Array, table: TableFile, name: str, is_sd: bool = False) -> None:
        """Adds a column of variances or of standard deviations, in the unit of y once y is read."""
        source = f"column {name!r} of {table.path}"
        if len(bad := np.flatnonzero(values < 0)):
            raise InputError(
                f"{source} has {len(bad)} negative value(s), the first ({values[bad[0], 0]:g}) in "
                f"selected row {bad[0]}"
            )
        y_units = [self.y_units.get(y) for y in self.names.get("y", ())] or [None]
        factors = {noise_factor(table.units.get(name), y, not is_sd, source) for y in y_units}
        if len(factors) > 1:
            raise InputError(f"{source} cannot serve right-hand sides in different units")
        values = values * factors.pop()
        self.values["noise"] = self.values.get("noise", 0.0) + (values**2 if is_sd else values)

    def read(
        self,
        table: TableFile,
        names: list[str],
        labels: Sequence[str],
        ids: list[str],
        rows: slice,
        missing: Missing,
    ) -> dict[str, Array]:
        """The columns `names` of a table, with codes for those that are `labels`. It records their
        levels and units, and the text of the columns of `ids`."""
        numeric = [name for name in names if name not in labels]
        values, text = table.read(numeric, [*{*ids, *labels}], rows=rows, missing=missing)
        found = dict(zip(numeric, values.T, strict=True))
        for name in labels:
            found[name], self.levels[name] = coded_labels(text[name], name, table.path, missing)
            refuse_doubtful_labels(found[name], self.levels[name], name, table, missing)
        earlier = set(self.names.get("x", ()))  # an unnamed table has the same names as any other
        self.units |= {n: table.units[n] for n in numeric if n in table.units and n not in earlier}
        self.text |= {name: text[name] for name in ids}
        return found


def resolved(table: TableFile, names: Sequence[str] | str | None, flag: str) -> list[str]:
    found = [table.resolve(name) for name in ([names] if isinstance(names, str) else names or ())]
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"{flag} names the column {repeated[0]!r} twice")
    return found


def resolved_covariates(table: TableFile, entries: Sequence[str] | None) -> dict[str, list[str]]:
    """The columns that they take. If any is derived, also all their formulas, as `terms`."""
    terms = formulas.parse_terms(entries or (), [*table.names, *table.aliases])
    if not any(map(formulas.is_derived, terms)):
        return {"covariates": resolved(table, [term[0].column for term in terms], "--covariates")}
    terms = formulas.with_columns(terms, table.resolve)
    return {"covariates": formulas.columns_of(terms), "terms": formulas.spelt_terms(terms)}


def refuse_counter(table: TableFile, names: list[str], cure: str) -> None:
    """A column that counts the rows is as often an index as data, so it must be asked for."""
    for name in names if names[1:] else ():
        if len(cells := table.first_cells(name)) > 4 and counts_rows(cells):
            raise InputError(
                f"column {name!r} of {table.path} counts the rows, so it may be an index: {cure}"
            )


def measurements(table: TableFile, taken: Sequence[str]) -> list[str]:
    """The columns of numbers and of dates, but for those that are `taken`."""
    found = {*table.numeric_names(), *(n for n, unit in table.units.items() if unit == DATES)}
    if not (found := found - set(taken)):
        raise InputError(f"{table.path} has no numeric column left for the coordinates")
    return [name for name in table.names if name in found]


def rest_of(table: TableFile, taken: Sequence[str]) -> list[str]:
    """The coordinates of `--x rest`. It refuses where they may not be those that are meant."""
    rest, numeric = measurements(table, taken), set(table.numeric_names())
    cure = f"name the coordinates with --x, from {listing(rest)}"
    if rest[1:] and (dates := [name for name in rest if name not in numeric]):
        raise InputError(
            f"column {dates[0]!r} of {table.path} holds dates, which may be meant or not: {cure}"
        )
    refuse_counter(table, rest, cure)
    return rest


def _coordinate_names(table: TableFile, selection: Selection, taken: list[str]) -> list[str]:
    if selection.x is not None and (selection.x != ["rest"] or "rest" in table.names):
        return resolved(table, selection.x, "--x")
    if selection.x is None and table.named:
        raise InputError(
            f"{table.path} has named columns: choose the coordinates with --x, from "
            f"{listing([name for name in table.names if name not in taken])}, or take all the "
            "numeric ones with --x rest"
        )
    return rest_of(table, taken)


def read_input(selection: Selection, table: TableFile, part: TableFile, rows: slice) -> Columns:
    """These rows of a part of the table. The whole tells what its columns are."""
    covariates = resolved_covariates(table, selection.covariates)
    names = {
        "y": [] if selection.rhs else resolved(table, selection.y, "--y"),
        "covariates": covariates["covariates"],
        "weight": resolved(table, selection.weight, "--weight"),
        "noise": resolved(table, selection.noise_column, "--noise-column"),
        "noise_sd": resolved(table, selection.noise_sd_column, "--noise-sd-column"),
        **{role: resolved(table, name, f"--{role}") for role, name in selection.sizes.items()},
    }
    id_names = resolved(table, selection.id_names, "--id")
    taken = [name for group in names.values() for name in group]
    like_y = [name for name in table.names if name.lower() in map(str.lower, selection.y or ())]
    labels = [table.resolve(name) for name in selection.labels or ()]
    named = [table.resolve(name) for name in selection.kernel_columns or ()]
    plain = formulas.parse_terms(covariates.get("terms", ()))
    only_derived = {*formulas.columns_of(plain)} - {
        t[0].column for t in plain if not formulas.is_derived(t)
    }
    spared = [name for name in taken if name not in only_derived]
    spared += id_names + like_y * table.named + labels
    default = _coordinate_names(table, selection, spared) if selection.needs_x else []
    names["x"] = list(dict.fromkeys(default + named))
    numbers = [table.resolve(name) for name in selection.numbers or ()]
    numbers += [name for name in names["x"] if name not in labels]
    categories = [name for name in names["covariates"] if name not in numbers]
    categories += names["y"] * selection.y_may_be_labels
    text = [name for name in labels if name not in numbers + categories]
    text += text_columns(table, categories, selection.missing_rule)
    used = list(dict.fromkeys(names["x"] + taken))
    columns = Columns(0, y_units=table.units, y_is_named=table.named, tables=[table])
    rule = replace(selection.missing_rule, optional=(*names["y"],) * selection.joint)
    found = columns.read(part, used, text, id_names, rows, rule)
    columns.y_has_gaps = selection.joint
    for role in filter(names.get, names):
        columns.values[role] = np.column_stack([found[name] for name in names[role]])
    columns.names = (
        names | covariates | {"kernel": named, "default": [n for n in default if n not in labels]}
    )
    columns.count, columns.count_input_rows = len(columns.values["x"]), table.count
    return columns


def selected_rows(selection: Selection, n: int) -> range:
    rows = selection.rows or EVERY_ROW
    if max(abs(rows.start or 0), abs(rows.stop or 0)) > n or not range(n)[rows]:
        raise InputError(f"--rows is empty or goes past the end of the matrix, which has {n} rows")
    return range(n)[rows]
