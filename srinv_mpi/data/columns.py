"""Reading the columns that a selection names. Nothing here is collective."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from srinv_mpi.base import Array, InputError, SrinvWarning
from srinv_mpi.data.labels import text_columns, with_labels
from srinv_mpi.data.pairing import joined, refuse_other_order, rows_by_id
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.locate import id_file, split_spec
from srinv_mpi.files.source import PLINK_SENTINEL
from srinv_mpi.files.tables import Chunk, TableFile, open_table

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
    y_is_named: bool = True
    rows: slice = field(default_factory=lambda: _EVERY_ROW)  # which were selected
    tables: list[TableFile] = field(default_factory=list)  # those read so far
    count_input_rows: Callable[[], int] = int  # selected or not, which may take a pass

    @property
    def complete(self) -> Array:
        mask = np.ones(self.count, bool)
        for values in self.values.values():
            mask &= ~np.isnan(values).any(axis=1)
        return mask

    @property
    def ids(self) -> list[str] | None:
        return joined(list(self.text.values())) if self.text else None

    def add_noise(self, values: Array, source: str, is_sd: bool = False) -> None:
        if len(bad := np.flatnonzero(values < 0)):
            raise InputError(
                f"{source} has {len(bad)} negative value(s), the first ({values[bad[0], 0]:g}) in "
                f"selected row {bad[0]}"
            )
        self.values["noise"] = self.values.get("noise", 0.0) + (values**2 if is_sd else values)


def announce(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, SrinvWarning, stacklevel=1)


def _read(
    table: TableFile,
    names: list[str],
    text: list[str],
    rows: slice,
    selection: Selection,
    columns: Columns,
    labels: Sequence[str] = (),
) -> Chunk:
    """`names` become values, those among `labels` as codes. `columns` gains levels and units."""
    labels = [name for name in names if name in labels]
    numeric, rule = [name for name in names if name not in labels], selection.missing_rule
    chunk = table.read(numeric, list(dict.fromkeys(text + labels)), rows=rows, missing=rule)
    chunk, levels = with_labels(chunk, table.path, labels, rule)
    announce(chunk.warnings)
    earlier = set(columns.names.get("x", ()))  # an unnamed table has the same names as any other
    columns.units |= {n: table.units[n] for n in numeric if n in table.units and n not in earlier}
    if not labels:
        return chunk
    columns.levels |= levels
    values = _picked(chunk.values, numeric + labels, names)
    return replace(chunk, values=values, text={name: chunk.text[name] for name in text})


def _picked(values: Array, names: list[str], wanted: list[str]) -> Array:
    places = {name: at for at, name in enumerate(names)}
    return values[:, [places[name] for name in wanted]]


def resolved(table: TableFile, names: Sequence[str] | str | None, flag: str) -> list[str]:
    found = [table.resolve(name) for name in ([names] if isinstance(names, str) else names or ())]
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"{flag} names the column {repeated[0]!r} twice")
    return found


def _counts_rows(column: Array) -> bool:
    return len(column) > 4 and float(column[0]).is_integer() and bool((np.diff(column) == 1).all())


def _coordinate_names(table: TableFile, selection: Selection, taken: list[str]) -> list[str]:
    if selection.x is not None and (selection.x != ["rest"] or "rest" in table.names):
        return resolved(table, selection.x, "--x")
    spared = set(taken)
    rest = [name for name in table.numeric_names() if name not in spared]
    if selection.x is None and table.named:
        raise InputError(
            f"{table.path} has named columns: choose the coordinates with --x, from "
            f"{', '.join(rest[:30]) or 'none that is numeric'}, or take them all with --x rest"
        )
    if not rest:
        raise InputError(f"{table.path} has no numeric column left for the coordinates")
    return rest


def _side_file(
    path: str,
    wanted: list[str] | None,
    columns: Columns,
    selection: Selection,
    may_be_text: bool = False,
) -> tuple[Array, list[str], TableFile]:
    """Columns of another file, in the order of the input's rows."""
    # The cells of two grids need not come in the same order.
    table = open_table(path, wanted or (), may_be_grid=False)
    ids, is_rhs = columns.ids, path == selection.rhs
    is_beside_matrix = is_rhs and "x" not in columns.names
    noise_names = (selection.noise_column, selection.noise_sd_column) if is_beside_matrix else ()
    taken = [table.resolve(name) for name in noise_names if name]
    taken += resolved(table, selection.covariates, "--covariates") if is_beside_matrix else []
    names = resolved(table, wanted, "--y")
    labels = text_columns(table, names, selection.missing_rule) if may_be_text else []
    order = None
    if is_beside_matrix:
        resolved(table, selection.ids, "--id")  # a matrix has no column that it could name
    if ids:
        order, id_names = rows_by_id(
            table, ids, selection.ids, names + taken, bool(selection.drop_missing)
        )
        taken += id_names
    elif selection.ids:
        raise InputError(
            f"{selection.input_path} has no ids for --id to match: without --id, the rows of "
            f"{path} are paired with it by position"
        )
    else:
        for earlier in columns.tables:
            refuse_other_order(earlier, table, columns.rows, names + taken)
    columns.tables.append(table)
    names = names or [name for name in table.numeric_names() if name not in taken]
    if not names:
        raise InputError(f"{path} has no numeric column")
    if order is not None:
        # Only the rows that are matched may be refused for a missing value.
        chunk = _read(
            table, names, [], _EVERY_ROW, replace(selection, drop_missing=True), columns, labels
        )
        values = np.where(order[:, None] < 0, np.nan, chunk.values[order])
        if not selection.drop_missing and len(bad := np.argwhere(np.isnan(values))):
            raise InputError(
                f"{path} has {len(bad)} missing value(s), the first in column {names[bad[0, 1]]!r} "
                f"for id {(ids or [])[bad[0, 0]]}: use --drop-missing to leave those rows out"
            )
        return values, names, table
    chunk = _read(table, names, [], columns.rows, selection, columns, labels)
    values = chunk.values
    if values.shape == (1, columns.count) and not table.named and columns.count > 1:
        values, names = values.T, names[:1]  # a vector written on one line
    if len(values) != columns.count:
        raise InputError(f"{path} has {len(values)} rows, but the input has {columns.count}")
    if not wanted and len(names) > 1 and _counts_rows(values[:, 0]):
        raise InputError(
            f"column {names[0]!r} of {path} counts its rows, so it may be an index: "
            + ("choose the right-hand sides with --y" if is_rhs else "remove it")
        )
    return values, names, table


def add_side_files(columns: Columns, selection: Selection) -> None:
    if selection.rhs:
        columns.values["y"], columns.names["y"], table = _side_file(
            selection.rhs, selection.y, columns, selection
        )
        columns.y_is_named = table.named
    if selection.noise_file:
        values, names, _ = _side_file(selection.noise_file, None, columns, selection)
        if len(names) != 1:
            raise InputError(
                f"{selection.noise_file} must have one column of variances, not {len(names)}"
            )
        columns.add_noise(values, selection.noise_file)


def _from_the_start(rows: slice | None, total: Callable[[], int]) -> slice:
    """Ends that count from the back are the input's, whatever the length of another file."""
    if rows is None or min(rows.start or 0, rows.stop or 0) >= 0:
        return rows or _EVERY_ROW
    return slice(*rows.indices(total())[:2])


def read_points(selection: Selection) -> Columns:
    table = open_table(selection.input_path, selection.named_columns)
    columns = read_input(selection, table, table, selection.rows or _EVERY_ROW)
    columns.rows = _from_the_start(selection.rows, table.count)
    add_side_files(columns, selection)
    return columns


def read_input(selection: Selection, table: TableFile, part: TableFile, rows: slice) -> Columns:
    """These rows of a part of the table. The whole tells what its columns are."""
    names = {
        "y": [] if selection.rhs else resolved(table, selection.y, "--y"),
        "covariates": resolved(table, selection.covariates, "--covariates"),
        "weight": resolved(table, selection.weight, "--weight"),
        "noise": resolved(table, selection.noise_column, "--noise-column"),
        "noise_sd": resolved(table, selection.noise_sd_column, "--noise-sd-column"),
    }
    id_names = resolved(table, selection.ids, "--id")
    taken = [name for group in names.values() for name in group]
    like_y = [name for name in table.names if name.lower() in map(str.lower, selection.y or ())]
    labels = [table.resolve(name) for name in selection.labels or ()]
    named = [table.resolve(name) for name in selection.kernel_columns or ()]
    spared = taken + id_names + like_y * table.named + labels
    default = _coordinate_names(table, selection, spared) if selection.needs_x else []
    names["x"] = list(dict.fromkeys(default + named))
    numeric, columns = list(dict.fromkeys(names["x"] + taken)), Columns(0, y_is_named=table.named)
    numbers = [table.resolve(name) for name in selection.numbers or ()]
    numbers += [name for name in names["x"] if name not in labels]
    categories = [name for name in names["covariates"] if name not in numbers]
    text = [name for name in labels if name not in numbers + categories]
    text += text_columns(table, categories, selection.missing_rule)
    chunk = _read(part, numeric, id_names, rows, selection, columns, text)
    columns.count, columns.text = len(chunk.values), chunk.text
    columns.names = names | {
        "kernel": named,
        "default": [name for name in default if name not in labels],
    }
    columns.tables, columns.count_input_rows = [table], table.count
    for role, group in names.items():
        values = _picked(chunk.values, numeric, group)
        if group and role.startswith("noise"):
            columns.add_noise(values, f"column {group[0]}", is_sd=role == "noise_sd")
        elif group:
            columns.values[role] = values
    is_unasked = selection.x in (None, ["rest"]) and len(names["x"]) > 1
    if is_unasked and _counts_rows(columns.values["x"][:, 0]):
        first = names["x"][0]
        announce([f"column {first!r} counts the rows, and is used as a coordinate: see --x"])
    return columns


def selected_rows(selection: Selection, n: int) -> range:
    rows = selection.rows or _EVERY_ROW
    if max(abs(rows.start or 0), abs(rows.stop or 0)) > n or not range(n)[rows]:
        raise InputError(f"--rows is empty or goes past the end of the matrix, which has {n} rows")
    return range(n)[rows]


def read_beside_matrix(selection: Selection, n: int, ids: list[str] | None) -> Columns:
    """What other files hold for the selected rows of a stored matrix."""
    rows = _from_the_start(selection.rows, lambda: n)
    if id_file(split_spec(selection.input_path)[0]):
        selection = replace(selection, sentinels=(PLINK_SENTINEL,))
    columns = Columns(
        len(selected_rows(selection, n)), text={"id": ids[rows]} if ids else {}, rows=rows
    )
    columns.count_input_rows = lambda: n
    add_side_files(columns, selection)
    if selection.covariates and selection.rhs:
        found = _side_file(
            selection.rhs, selection.covariates, columns, selection, may_be_text=True
        )
        columns.values["covariates"], columns.names["covariates"], _ = found
    for name, is_sd in ((selection.noise_column, False), (selection.noise_sd_column, True)):
        if name and selection.rhs:
            values, _, _ = _side_file(selection.rhs, [name], columns, selection)
            columns.add_noise(values, f"column {name}", is_sd)
    return columns
