"""Reading a large table with all processes, each its own rows. Everything here is collective.

Whatever draws a message, on any process, is left to the root, which then reads the file alone. So
every refusal and warning, with its counts and line numbers, is the same on any number of them."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from srinv_mpi.base import InputError, SrinvWarning
from srinv_mpi.base.labels import sorted_levels
from srinv_mpi.data.columns import Columns, read_input, selected_rows
from srinv_mpi.data.pairing import id_like
from srinv_mpi.data.selection import Selection
from srinv_mpi.data.side_files import add_side_files
from srinv_mpi.files.locate import locate
from srinv_mpi.parallel import Layout, ProcessGroup

Result = TypeVar("Result")
LEAST_SHARE_BYTES = 2**21
_BY_ROWS = ("npy", "hdf5", "parquet")  # formats in which any range of rows can be read
_FEW_ROWS = 200_000  # from the top of a text file, which the root reaches sooner


def _quietly(group: ProcessGroup, work: Callable[[], Result]) -> Result:
    with group.together(), warnings.catch_warnings():
        warnings.simplefilter("error", SrinvWarning)
        return work()


def _side_files(selection: Selection) -> list[str]:
    return [path for path in (selection.rhs, selection.noise_file) if path]


def _marks(selection: Selection) -> list[tuple[int, int]]:
    """Another node may have another file at the same path."""
    found = (os.stat(locate(path).file) for path in [selection.input_path, *_side_files(selection)])
    return [(each.st_size, int(each.st_mtime)) for each in found]


def _readers(selection: Selection, processes: int) -> tuple[int, int | None]:
    """How many processes are to read, and the file's rows if they are known."""
    location, sides, rows = locate(selection.input_path), _side_files(selection), selection.rows
    readers = min(processes, location.file.stat().st_size // LEAST_SHARE_BYTES)
    if readers < 2 or (sides and selection.ids) or location.format not in (*_BY_ROWS, "text"):
        return 1, None
    if any(locate(p).format not in _BY_ROWS or id_like(selection.open(p), []) for p in sides):
        return 1, None
    if location.format == "text":
        return (1 if rows and 0 <= (rows.stop or -1) <= _FEW_ROWS else readers), None
    return readers, selection.open(selection.input_path, selection.named_columns).count()


def _read_shares(group: ProcessGroup, selection: Selection) -> Columns | None:
    readers, total = group.broadcast(
        _quietly(group, lambda: _readers(selection, group.size) if group.is_root else None)
    )
    if readers < 2:
        return None
    group.require_same(_quietly(group, lambda: _marks(selection)), "the files")
    whole = _quietly(group, lambda: selection.open(selection.input_path, selection.named_columns))
    table, is_reader, first = whole, group.index < readers, 0
    rows: range | None = None  # ours, counted from the start of `table`
    if total is not None:
        wanted = selected_rows(selection, total)
        start, stop = (len(wanted) * (group.index + at) // readers for at in (0, 1))
        rows = wanted[start:stop]
    else:
        table = whole.stretch(group.index, readers) if is_reader else whole
        if selection.rows:
            count = _quietly(group, lambda: table.count() if is_reader else 0)
            held = Layout.of_blocks(count, group)
            wanted, total, first = selected_rows(selection, held.n), held.n, held.mine.start
            rows = range(max(wanted.start - first, 0), min(wanted.stop - first, held.count))
    is_idle = not is_reader or (rows is not None and not rows)
    own = slice(None) if rows is None else slice(rows.start, rows.stop)
    if is_idle:  # one row shows what the columns are
        start = 0 if total is None else selected_rows(selection, total).start
        table, own, first = whole, slice(start, start + 1), 0
    columns = _quietly(group, lambda: read_input(selection, whole, table, own))
    if total is None:
        held = Layout.of_blocks(0 if is_idle else columns.count, group)
        total, first = held.n, 0 if is_idle else held.mine.start
    first += own.start or 0
    columns.rows, columns.count_input_rows = slice(first, first + columns.count), lambda: total

    def finish() -> Columns:
        if any(selection.open(path).count() != total for path in _side_files(selection)):
            raise InputError("the files differ in length")
        add_side_files(columns, selection)
        if not is_idle:
            return columns
        values = {role: each[:0] for role, each in columns.values.items()}
        return replace(columns, count=0, values=values, text={name: [] for name in columns.text})

    ours = _quietly(group, finish)
    everyone = group.allgather(ours.levels)
    ours.levels = {
        name: sorted_levels(level for each in everyone for level in each[name])
        for name in ours.levels
    }
    ours.rows = slice((wanted := selected_rows(selection, total)).start, wanted.stop)
    return ours


def read_shares(group: ProcessGroup, selection: Selection) -> Columns | None:
    """Our rows, in the order of the processes. None leaves the file to the root."""
    if group.size == 1:
        return None
    try:
        return _read_shares(group, selection)
    except (InputError, SrinvWarning, OSError):
        return None
