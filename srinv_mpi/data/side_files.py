"""Further tables, whose rows are paired with the input's. Nothing here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.data.columns import (
    EVERY_ROW,
    Columns,
    read_input,
    refuse_counter,
    resolved,
    resolved_covariates,
    selected_rows,
)
from srinv_mpi.data.labels import text_columns
from srinv_mpi.data.pairing import refuse_other_families, refuse_other_order, rows_by_id
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.failures import warn
from srinv_mpi.files.ids import padded_records
from srinv_mpi.files.kinship import families_beside
from srinv_mpi.files.locate import id_file, locate, split_spec
from srinv_mpi.files.names import fold
from srinv_mpi.files.sentinels import doubtful_status, may_be_status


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
            if table.id_column in self._taken:
                raise InputError(
                    f"column {table.id_column} of {path} holds ids: its data begin at 2"
                )
            named = selection.ids if path == selection.rhs or columns.owners is None else None
            how = named, self._taken, bool(selection.drop_missing), has_records
            self._order, id_names = rows_by_id(table, ids, *how)
            if selection.is_beside_plink and id_names and not selection.ids:
                refuse_other_families(
                    table,
                    id_names,
                    families_beside(locate(selection.input_path, selection.encoding)),
                )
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
        refuse_counter(self.table, names, cure)
        return names

    def responses(self, names: list[str], has_gaps: bool = False) -> tuple[Array, list[str]]:
        """As `read`, for y."""
        selection, rule = self._selection, self._selection.missing_rule
        labels = text_columns(self.table, names * selection.y_may_be_labels, rule)
        values, names = self.read(names, labels, has_gaps)
        for name, column in zip(names, values.T, strict=True):
            if selection.is_beside_plink and "0" not in rule.real and may_be_status(column):
                raise doubtful_status(self.table.path, name)
        return values, names

    def read(
        self, names: list[str], labels: Sequence[str] = (), has_gaps: bool = False
    ) -> tuple[Array, list[str]]:
        """These columns in the order of the input's rows, and their names."""
        table, columns, rule = self.table, self._columns, self._selection.missing_rule
        rule = replace(rule, drop=rule.drop or has_gaps)
        # By id, only the rows that are matched may be refused for a missing value.
        how = (columns.rows, rule) if self._order is None else (EVERY_ROW, replace(rule, drop=True))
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
        columns.values["y"], columns.names["y"] = side.responses(names, selection.joint)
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
        return rows or EVERY_ROW
    return slice(*rows.indices(total())[:2])


def read_points(selection: Selection) -> Columns:
    table = selection.open(selection.input_path, selection.named_columns)
    columns = read_input(selection, table, table, selection.rows or EVERY_ROW)
    columns.rows = _from_the_start(selection.rows, table.count)
    add_side_files(columns, selection)
    return columns


def for_matrix(selection: Selection) -> Selection:
    """Beside one of GCTA's or PLINK's, a table may follow their conventions."""
    return replace(selection, is_beside_plink=bool(id_file(split_spec(selection.input_path)[0])))


def read_beside_matrix(selection: Selection, n: int, ids: list[str] | None) -> Columns:
    """What other files hold for the selected rows of a stored matrix."""
    rows = _from_the_start(selection.rows, lambda: n)
    columns = Columns(len(selected_rows(selection, n)), rows=rows, count_input_rows=lambda: n)
    columns.text = {"id": ids[rows]} if ids else {}
    add_side_files(columns, for_matrix(selection))
    return columns
