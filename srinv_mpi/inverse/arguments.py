"""Arguments that hold something for each point."""

from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, real_array, row_labels
from srinv_mpi.base.errors import InputError
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout, RowBlocks
from srinv_mpi.parallel.rows import Given


def per_point(group: Group, layout: Layout, values: Any, name: str) -> Array:
    """Collective: our rows of one number, or of one for each point, as a column."""
    if not isinstance(values, RowBlocks) and np.ndim(values) == 0:
        with group.together():
            value = float(real_array(values, name))
        group.require_same(value, name)
        return np.broadcast_to(value, (layout.count, 1))
    return Given(group, values, name, layout).rows


def refuse_other_order(matrix: RowMatrix, values: Any, name: str) -> None:
    """Collective: rows are paired by position, so labels must not say otherwise."""

    def check() -> None:
        ours, theirs = matrix.labels, row_labels(values) if matrix.labels else None
        if ours and theirs and ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(
                f"{name} has the matrix's row labels in another order: reindex it, or pass "
                f"{name}.to_numpy() to pair the rows by position"
            )

    matrix.group.on_root(check)


def checked_noise(group: Group, layout: Layout, noise: Any) -> Array:
    rows = per_point(group, layout, noise, "noise")
    with group.together():
        if rows.shape[1] != 1:
            raise InputError("noise must be one variance, or one for each point")
        if len(bad := np.flatnonzero(rows < 0)):
            where = "" if np.isscalar(noise) else f" in row {layout.mine.start + bad[0]}"
            raise InputError(
                f"noise is a variance, and cannot be negative ({rows[bad[0], 0]:g}{where})"
            )
    return rows[:, 0]
