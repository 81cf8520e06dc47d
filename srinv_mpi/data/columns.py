"""Reading the columns that a selection names. Nothing here is collective."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES, noise_factor
from srinv_mpi.data.labels import coded_labels, text_columns
from srinv_mpi.data.pairing import counts_rows, joined, refuse_other_order, rows_by_id
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.failures import listing, warn
from srinv_mpi.files.ids import padded_records
from srinv_mpi.files.locate import id_file, split_spec
from srinv_mpi.files.names import fold
from srinv_mpi.files.sentinels import PLINK_SENTINEL
from srinv_mpi.files.tables import Missing, TableFile
from srinv_mpi.gp import formulas

_EVERY_ROW = slice(None)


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
    rows: slice = field(default_factory=lambda: _EVERY_ROW)  # which were selected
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
            if "none" in map(str.lower, self.levels[name]) and not missing.accept_sentinels:
                raise InputError(
                    f"None in column {name!r} of {table.path} may be a label or a gap: give "
                    "--missing=none if it is a label, and write NA for a gap"
                )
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


def _refuse_counter(table: TableFile, names: list[str], cure: str) -> None:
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
    _refuse_counter(table, rest, cure)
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


class SideFile:
    """Another table, whose rows are paired with the input's. `wanted` are its columns of data, and
    so are the `hints` that it has. If it `has_records`, an id may have several of its rows."""

    def __init__(
        self,
        path: str,
        wanted: list[str],
        columns: Columns,
        selection: Selection,
        hints: Sequence[str] = (),
        has_records: bool = False,
    ) -> None:
        # The cells of two grids need not come in the same order.
        self.table = table = selection.open(path, [*wanted, *hints], may_be_grid=False)
        self._columns, self._selection, self._order = columns, selection, None
        self._taken = [table.resolve(name) for name in (*wanted, *filter(table.has, hints))]
        if path == selection.rhs and "x" not in columns.names:
            resolved(table, selection.id_names, "--id")  # a matrix has no column that it could name
        if selection.pairs_by_position:
            pass
        elif ids := columns.ids:
            named = selection.ids if path == selection.rhs or columns.owners is None else None
            how = named, self._taken, bool(selection.drop_missing), has_records
            self._order, id_names = rows_by_id(table, ids, *how)
            if self._order is not None and has_records:
                columns.owners, self._order = padded_records(self._order, len(ids))
            elif self._order is not None and columns.owners is not None:
                self._order = self._order[columns.owners]
            elif columns.owners is not None and len(columns.owners) > len(ids):
                raise InputError(f"{path} has no ids, which repeated records need")
            self._taken += id_names
            if self._order is None and table.names[1:]:
                warn(f"{path} has no ids, so its rows are paired by position")
        elif selection.ids:
            raise InputError(
                f"{selection.input_path} has no ids for --id to match: without --id, the rows of "
                f"{path} are paired with it by position"
            )
        else:
            for earlier in columns.tables:
                refuse_other_order(earlier, table, columns.rows, self._taken)
        columns.tables.append(table)

    def data_columns(self) -> list[str]:
        return [name for name in self.table.names if name not in self._taken]

    def rest(self, cure: str) -> list[str]:
        """The columns to read where none is named."""
        if not (names := [n for n in self.table.numeric_names() if n not in set(self._taken)]):
            raise InputError(f"{self.table.path} has no numeric column")
        _refuse_counter(self.table, names, cure)
        return names

    def read(
        self, names: list[str], labels: Sequence[str] = (), has_gaps: bool = False
    ) -> tuple[Array, list[str]]:
        """These columns in the order of the input's rows, and their names."""
        table, columns, rule = self.table, self._columns, self._selection.missing_rule
        rule = replace(rule, drop=rule.drop or has_gaps)
        # By id, only the rows that are matched may be refused for a missing value.
        how = (
            (columns.rows, rule) if self._order is None else (_EVERY_ROW, replace(rule, drop=True))
        )
        found = columns.read(table, names, labels, [], *how)
        values = np.column_stack([found[name] for name in names])
        if self._order is None:
            if values.shape == (1, columns.count) and not table.named and columns.count > 1:
                values, names = values.T, names[:1]  # a vector written on one line
            if len(values) != columns.count:
                raise InputError(
                    f"{table.path} has {len(values)} rows, but the input has {columns.count}"
                )
            return values, names
        columns.unused = max(columns.unused, len(values) - int((self._order >= 0).sum()))
        values = np.where(self._order[:, None] < 0, np.nan, values[self._order])
        if not rule.drop and len(bad := np.argwhere(np.isnan(values))):
            raise InputError(
                f"{table.path} has {len(bad)} missing value(s), the first in column "
                f"{names[bad[0, 1]]!r} for id {(columns.ids or [])[bad[0, 0]]}: use --drop-missing "
                "to leave those rows out"
            )
        return values, names


def add_side_files(columns: Columns, selection: Selection) -> None:
    """Completes `columns` with what other files hold, and then with the noise. Beside a stored
    matrix, the covariates and every other column are in the file of right-hand sides."""
    is_beside_matrix = "x" not in columns.names
    noise = {"noise": selection.noise_column, "noise_sd": selection.noise_sd_column}
    if selection.rhs:
        numeric = noise | selection.sizes
        others = [*selection.covariate_columns, *filter(None, numeric.values())] * is_beside_matrix
        side = SideFile(selection.rhs, [*(selection.y or ()), *others], columns, selection)
        table, cure = side.table, "choose the right-hand sides with --y"
        names = resolved(table, selection.y, "--y") or side.rest(cure)
        columns.values["y"], columns.names["y"] = side.read(
            names,
            text_columns(table, names * selection.y_may_be_labels, selection.missing_rule),
            selection.joint,
        )
        columns.y_is_named, columns.y_units = table.named, table.units
        if is_beside_matrix:
            columns.names |= resolved_covariates(table, selection.covariates)
        for role, given in ({"covariates": columns.names["covariates"]} | numeric).items():
            if is_beside_matrix and (names := resolved(table, given, f"--{role}")):
                labels = (
                    [] if role in numeric else text_columns(table, names, selection.missing_rule)
                )
                columns.values[role], columns.names[role] = side.read(names, labels)
    parts = {role: columns.values.pop(role) for role in noise if role in columns.values}
    for role, values in parts.items():
        columns.add_noise(values, columns.tables[0], columns.names[role][0], role == "noise_sd")
    if path := selection.noise_file:
        side = SideFile(path, [], columns, selection)
        values, names = side.read(side.rest("remove it"))
        if len(names) != 1:
            raise InputError(f"{path} must have one column of variances, not {len(names)}")
        columns.add_noise(values, side.table, names[0])
    require_known_units(columns, selection)


def require_known_units(columns: Columns, selection: Selection) -> None:
    known = {fold(name) for table in columns.tables for name in (*table.names, *table.aliases)}
    for name in (name for name in selection.units or () if fold(name) not in known):
        raise InputError(f"--units names {name!r}, which is no column of the input")


def _from_the_start(rows: slice | None, total: Callable[[], int]) -> slice:
    """Ends that count from the back are the input's, whatever the length of another file."""
    if rows is None or min(rows.start or 0, rows.stop or 0) >= 0:
        return rows or _EVERY_ROW
    return slice(*rows.indices(total())[:2])


def read_points(selection: Selection) -> Columns:
    table = selection.open(selection.input_path, selection.named_columns)
    columns = read_input(selection, table, table, selection.rows or _EVERY_ROW)
    columns.rows = _from_the_start(selection.rows, table.count)
    add_side_files(columns, selection)
    return columns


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
    rows = selection.rows or _EVERY_ROW
    if max(abs(rows.start or 0), abs(rows.stop or 0)) > n or not range(n)[rows]:
        raise InputError(f"--rows is empty or goes past the end of the matrix, which has {n} rows")
    return range(n)[rows]


def for_matrix(selection: Selection) -> Selection:
    """Beside one of GCTA's or PLINK's, a table may have their mark for a gap."""
    is_theirs = id_file(split_spec(selection.input_path)[0])
    return replace(selection, sentinels=(PLINK_SENTINEL,)) if is_theirs else selection


def read_beside_matrix(selection: Selection, n: int, ids: list[str] | None) -> Columns:
    """What other files hold for the selected rows of a stored matrix."""
    rows = _from_the_start(selection.rows, lambda: n)
    columns = Columns(len(selected_rows(selection, n)), rows=rows, count_input_rows=lambda: n)
    columns.text = {"id": ids[rows]} if ids else {}
    add_side_files(columns, for_matrix(selection))
    return columns
