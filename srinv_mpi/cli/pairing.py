"""Pairing the rows of a second table with the input's. Pairing by position where the user meant
ids would be a wrong answer, so every sign of ids is followed up."""

import warnings
from decimal import Decimal, InvalidOperation

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError, SrinvWarning
from srinv_mpi.files.ids import match_ids
from srinv_mpi.files.tables import Table

_COLUMNS_SEARCHED = 64


def joined(columns: list[list[str]]) -> list[str]:
    return [" ".join(cells) for cells in zip(*columns, strict=True)]


def _as_integer(cell: str) -> str:
    """1000.0 and 1e3 are how programs write the id 1000. Leading zeros are part of an id."""
    try:
        value = Decimal(cell)
        is_whole = not cell.isdigit() and abs(value) < 2**53 and value == int(value)
    except (InvalidOperation, ValueError, OverflowError):
        return cell
    return str(int(value)) if is_whole and "_" not in cell else cell


def _match(given: list[str], ids: list[str], path: str, may_lack: bool) -> Array:
    """For each id, its row among those given; -1 where it may be, and is, absent."""
    present = np.isin(ids, given) if may_lack else np.zeros(len(ids), bool)
    present = present if present.any() else ~present
    order = np.full(len(ids), -1)
    order[present] = match_ids([ids[row] for row in np.flatnonzero(present)], given, path)
    return order


def _candidates(
    table: Table, named: list[str] | None, data: list[str]
) -> tuple[list[list[str]], bool]:
    """The columns that may hold ids, the likeliest first, and whether the user named them."""
    if named and len(table.names) > 1 and (table.named or set(named) <= set(table.names)):
        return [[table.resolve(name) for name in named]], True
    if len(table.names) == 1:
        return [], False
    numeric = table.numeric_names()
    free = [n for n in table.names[:_COLUMNS_SEARCHED] if n not in data]
    # GCTA's files begin with the family, then the individual.
    singles = sorted(free[1::-1] + free[2:], key=lambda name: name in numeric)
    return [[name] for name in singles] + [free[:2]] * (len(free) > 1), False


def rows_by_id(
    table: Table, ids: list[str], named: list[str] | None, data: list[str], may_lack: bool
) -> tuple[Array | None, list[str]]:
    """The table's row for each id (None to pair by position), and the columns that are not data."""
    candidates, is_named = _candidates(table, named, data)
    if not candidates:
        return None, []
    cells = table.read([], list({name for names in candidates for name in names})).text
    numeric, known, failures = table.numeric_names(), set(ids), []
    for names in candidates:
        given = joined([cells[name] for name in names])
        if all(name.isdigit() for name in ids):
            given = list(map(_as_integer, given))
        # A numeric column counts as ids if most of its rows, or most ids, are different ones found.
        is_ids = 2 * len(known & set(given)) > min(len(ids), len(given))
        is_ids = is_ids or is_named or not set(names) & set(numeric)
        try:
            order = _match(given, ids, table.path, may_lack and is_ids)
        except InputError as error:
            failures += [error] * is_ids
            continue
        before = table.names[:1] if not table.named and names[-1] == table.names[1] else []
        return order, [*names, *before]
    if failures:
        raise failures[0]
    if table.named or data:
        message = f"no column of {table.path} holds the input's ids, so rows are paired by position"
        warnings.warn(message, SrinvWarning, stacklevel=1)
    return None, []


def refuse_other_order(first: Table, second: Table, rows: slice) -> None:
    """Tables that are about to be paired by position must agree in the id columns they share."""
    if not (first.named and second.named):
        return
    labels = [set(table.names) - set(table.numeric_names()) for table in (first, second)]
    for name in sorted(labels[0] & labels[1] - {""}):
        ours, theirs = (table.read([], [name], rows=rows).text[name] for table in (first, second))
        if ours != theirs and len(set(ours)) == len(ours):
            raise InputError(
                f"{first.path} and {second.path} differ in their column {name!r}: match their rows "
                f"with --id {name}, or rename it"
            )
