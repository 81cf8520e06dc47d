"""Arguments that hold something for each point, and results in the same form."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, real_array, row_labels
from srinv_mpi.base.arrays import is_sparse
from srinv_mpi.base.conversion import noise_factor
from srinv_mpi.base.quantities import stated_unit
from srinv_mpi.kernels.columns import column_names
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.opening import is_in_blocks, labels_of
from srinv_mpi.parallel import (
    GivenRows,
    Layout,
    ProcessGroup,
    RowBlocks,
    gather_everywhere,
    own_rows,
)

RESULT_BYTES = 24  # for each entry of our rows, with its copies


def per_point(group: ProcessGroup, layout: Layout, values: Any, name: str) -> Array:
    """Collective: our rows of one number, or of one for each point, as a column."""
    if not (isinstance(values, RowBlocks) or is_sparse(values) or np.asanyarray(values).ndim):
        with group.together():
            value = float(real_array(values, name))
        group.require_same(value, name)
        return np.broadcast_to(value, (layout.count, 1))
    return GivenRows(group, values, name, layout).rows


def _unit_of(values: Any) -> str | None:
    return stated_unit(own_rows(values))


class Arguments:
    """Those that go with one matrix. Every method is collective."""

    def __init__(self, K: Any, matrix: RowMatrix) -> None:
        self._group, self._layout, self.is_in_blocks = matrix.group, matrix.layout, is_in_blocks(K)
        self._labels = self._group.on_root(lambda: labels_of(K))
        points = getattr(K, "X", None)
        self.column_names = column_names(own_rows(points))
        self._noise_unit: str | None = None

    def _refuse_other_order(self, values: Any, name: str) -> None:
        """Rows are paired by position, so labels must not say otherwise."""

        def check() -> None:
            ours, theirs = self._labels, row_labels(values) if self._labels else None
            if ours and theirs and list(ours) != theirs and sorted(ours) == sorted(theirs):
                raise InputError(
                    f"{name} has the matrix's row labels in another order: reindex it, or pass "
                    f"np.asarray({name}) to pair the rows by position"
                )

        self._group.on_root(check)

    def _refuse_other_units(self, values: Any, name: str, mean: Any) -> None:
        """K states no unit, so nothing can be converted to it. Only y must be in A's own."""
        unit, noise_unit = _unit_of(values), self._noise_unit if name == "y" else None
        with self._group.together():
            for other, theirs in (("mean", _unit_of(mean)), ("noise", noise_unit)):
                if not math.isclose(noise_factor(theirs, unit, other == "noise", other), 1):
                    raise InputError(
                        f"{other} is in {theirs}, but {name} is in {unit}: convert one of them"
                    )

    def noise(self, noise: Any) -> Array:
        self._noise_unit = _unit_of(noise)
        self._refuse_other_order(noise, "noise")
        rows = per_point(self._group, self._layout, noise, "noise")
        with self._group.together():
            if rows.shape[1] != 1:
                raise InputError("noise must be one variance, or one for each point")
            if len(bad := np.flatnonzero(rows < 0)):
                where = "" if np.isscalar(noise) else f" in row {self._layout.mine.start + bad[0]}"
                raise InputError(
                    f"noise is a variance, and cannot be negative ({rows[bad[0], 0]:g}{where})"
                )
        return rows[:, 0].copy()  # the user may go on to change their array

    def column(self, values: Any, name: str) -> Array:
        """Our rows of one number, or of one for each point."""
        self._refuse_other_order(values, name)
        if (rows := per_point(self._group, self._layout, values, name)).shape[1] != 1:
            raise InputError(f"{name} must be one number, or one for each point")
        return rows[:, 0].copy()  # the user may go on to change their array

    def means(self, mean: Any, columns: int) -> Array:
        self._refuse_other_order(mean, "mean")
        means = per_point(self._group, self._layout, mean, "mean")
        if means.shape[1] not in (1, columns):
            raise InputError(f"mean has {means.shape[1]} columns, but the data {columns}")
        return means

    def centred(self, values: Any, name: str, mean: Any) -> tuple[GivenRows, Array]:
        """The argument, and our rows of it less their mean."""
        with self._group.call():
            self._refuse_other_order(values, name)
            self._refuse_other_units(values, name, mean)
            rows = own_rows(values)
            if entries := int(self._group.max(math.prod(rows.shape) if is_sparse(rows) else 0)):
                what = f"the sparse {name}, which is made dense,"
                self._group.require_memory(RESULT_BYTES * entries, what, "pass fewer columns")
            given = GivenRows(self._group, values, name, self._layout)
            return given, given.rows - self.means(mean, given.rows.shape[1])

    def _stays_in_blocks(self, in_blocks: bool | None) -> bool:
        self._group.require_same(in_blocks, "in_blocks")
        return self.is_in_blocks if in_blocks is None else in_blocks

    def result_bytes(self, columns: int, in_blocks: bool | None) -> int:
        if self._stays_in_blocks(in_blocks):
            return RESULT_BYTES * self._layout.longest * columns
        return 16 * self._layout.n * columns

    def result(self, rows: Array, in_blocks: bool | None) -> Array:
        if self._stays_in_blocks(in_blocks):
            return rows
        return gather_everywhere(self._group, rows, self._layout)
