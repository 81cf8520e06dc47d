"""From columns of any NumPy type to a batch of table rows."""

from collections.abc import Mapping

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.quantities import as_numbers
from srinv_mpi.files.sentinels import is_fill_value
from srinv_mpi.files.source import Batch, Request

BATCH_CELLS = 1 << 20


def make_batch(columns: Mapping[int, Array], rows: slice, request: Request) -> Batch:
    """Columns beyond those requested are searched for sentinels."""
    batch = Batch(
        np.empty((rows.stop - rows.start, len(request.numeric))),
        [as_text(columns[column]) for column in request.text],
        np.arange(rows.start, rows.stop) + 1,
    )
    for at, column in enumerate(request.numeric):
        if columns[column].dtype.kind in "biuf":
            batch.values[:, at] = as_floats(columns[column])
        elif columns[column].dtype.kind in "Mm":
            batch.values[:, at] = as_numbers(columns[column])
        else:
            batch.fill(at, column, as_text(columns[column]), ".", request.marks)
    for column in sorted(columns.keys() - set(request.numeric), reverse=True):
        if columns[column].dtype.kind in "if":
            found = np.flatnonzero(is_fill_value(as_floats(columns[column])))
            batch.sentinels |= dict.fromkeys(found.tolist(), column)
    return batch


def as_floats(column: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        values = column.astype(np.float64, copy=False)
    return values if type(values) is np.ndarray else np.ma.filled(values, np.nan)


def as_text(column: Array) -> list[str]:
    """Integers keep every digit, and a whole float is written as one so that ids match."""
    if column.dtype.kind in "fMm":
        cells = np.where(np.ma.getmask(column), "nan", np.asarray(column).astype(str)).tolist()
        return ["" if cell in ("nan", "NaT") else cell.removesuffix(".0") for cell in cells]
    return [_cell_text(cell) for cell in column.tolist()]


def _cell_text(cell: object) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell).strip(" ")
