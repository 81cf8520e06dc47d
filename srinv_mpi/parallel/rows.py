"""Users' arrays, whole or in `RowBlocks`, to and from the rows of each process."""

import hashlib
import zlib
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, as_columns, randomness, real_array
from srinv_mpi.parallel.layout import (
    Layout,
    RowBlocks,
    gather_everywhere,
    redistribute,
    scatter_from_root,
)
from srinv_mpi.parallel.process_group import ProcessGroup


def own_rows(table: Any) -> Any:
    return table.rows if isinstance(table, RowBlocks) else table


def in_form_of(table: Any, rows: Any) -> Any:
    """The rows, in `RowBlocks` if the table is."""
    return RowBlocks(rows) if isinstance(table, RowBlocks) else rows


def block_layout(group: ProcessGroup, rows: Array, name: str) -> tuple[Array, Layout]:
    """Collective: the layout of these blocks. An empty block takes the others' shape and type."""
    outlines = group.allgather((rows.shape, rows.dtype))
    if any(not shape for shape, _ in outlines):
        raise InputError(f"{name} must be an array of rows on every process")
    filled = [outline for outline in outlines if outline[0][0]]
    filled = filled or [max(outlines, key=lambda outline: outline[0][1:])]
    for shape, _ in filled:
        if shape[1:] != filled[0][0][1:]:
            raise InputError(f"the blocks of {name} do not stack: {filled[0][0]} and {shape}")
    rows = rows.reshape(len(rows), *filled[0][0][1:])
    rows = rows.astype(np.result_type(*(dtype for _, dtype in filled)), copy=False)
    return rows, Layout((0, *np.cumsum([s[0] for s, _ in outlines]).tolist()), group.index)


class GivenRows:
    """Collective: a vector or matrix from the user, whole or as `RowBlocks`.

    `rows` are this process's, as float64 columns, under `layout` (by default the given one)."""

    def __init__(
        self, group: ProcessGroup, values: Any, name: str, layout: Layout | None = None
    ) -> None:
        self._group = group
        self.is_distributed = isinstance(values, RowBlocks)
        group.require_same(self.is_distributed, f"the use of RowBlocks for {name}")
        with group.together():
            array = real_array(values.rows if self.is_distributed else values, name)
            as_columns(array, name)
        if self.is_distributed:
            array, self._own = block_layout(group, array, name)
        else:
            self._own = Layout.even(len(array), group)
            if group.size > 1:
                group.require_same((array.shape, zlib.crc32(array.ravel().data)), name)
            array = array[self._own.mine]
        self.layout = layout or self._own
        if self._own.n != self.layout.n:
            raise InputError(f"{name} has {self._own.n} rows, but the matrix has {self.layout.n}")
        self.is_vector = array.ndim == 1
        columns = np.ascontiguousarray(array[:, None] if self.is_vector else array)
        self.rows = redistribute(group, columns, self._own, self.layout)

    def alike(self, rows: Array) -> Array:
        """Collective: a result, in the form in which the argument came."""
        if self.is_distributed:
            result = redistribute(self._group, rows, self.layout, self._own)
        else:
            result = gather_everywhere(self._group, rows, self.layout)
        return result[:, 0] if self.is_vector else result


def digest_rows(group: ProcessGroup, layout: Layout, rows: Array) -> str:
    """Collective: a fingerprint of a distributed float64 matrix, whatever its layout."""
    places = randomness.words(0, "row", layout.my_rows)[:, None]
    words = randomness.mix(np.ascontiguousarray(rows).view(np.uint64) + places)
    return hashlib.sha256(group.sum(words.sum(axis=0, dtype=np.uint64)).data).hexdigest()


def _numeric(values: Any, name: str) -> Array:
    array = np.asarray(own_rows(values))
    if array.ndim == 0 or array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not {array.dtype}{array.shape}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def scatter_rows(x: Any, comm: Any = None, root: int = 0) -> Array:
    """Collective: this process's even share of the rows of the root's `x`.

    x: an array of numbers. The other processes may pass None.
    comm: an mpi4py communicator; by default the world under a launcher.
    root: the process that holds `x`.
    """
    group = ProcessGroup(comm)
    with group.together():
        if root not in range(group.size):
            raise InputError(f"root must be below the process count {group.size}, not {root}")
        whole = _numeric(x, "x") if group.index == root else None
    n = group.broadcast(0 if whole is None else len(whole), root)
    return scatter_from_root(group, whole, Layout.even(n, group), root).copy()


def gather_rows(x_rows: Any, comm: Any = None) -> Array:
    """Collective: every process's rows, stacked in process order, on every process.

    x_rows: this process's rows, any number.
    comm: an mpi4py communicator; by default the world under a launcher.
    """
    group = ProcessGroup(comm)
    with group.together():
        rows = _numeric(x_rows, "x_rows")
    return gather_everywhere(group, *block_layout(group, rows, "x_rows"))
