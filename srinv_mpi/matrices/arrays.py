"""A matrix that the user holds in memory, as a dense or a sparse array."""

from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.base.arrays import is_sparse
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.sources import EntrySource, MemorySource
from srinv_mpi.matrices.stored import stored_rows
from srinv_mpi.parallel import Layout, ProcessGroup, RowBlocks


def as_array(values: Any) -> Any:
    """A dense array, which is not copied, or a CSR one. Anything else is refused."""
    if is_sparse(values):
        from scipy.sparse import csr_array

        array = csr_array(values, copy=True)
        array.sum_duplicates()
    elif np.ma.is_masked(values):
        raise InputError("K has masked values")
    else:
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise InputError(f"K is not a matrix: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim != 2:
        raise InputError(
            "K must be a KernelMatrix, the result of open_matrix, or a matrix of real numbers, "
            f"not {type(values).__name__} of {array.dtype} with shape {array.shape}"
        )
    return array


def _source(group: ProcessGroup, values: Any) -> tuple[EntrySource, Layout]:
    in_blocks = isinstance(values, RowBlocks)
    with group.together():
        array = as_array(values.rows if in_blocks else values)
    group.require_same((in_blocks, array.shape[in_blocks:]), "the shape of K")
    if in_blocks:
        layout = Layout.of_blocks(array.shape[0], group)
    else:
        layout = Layout.even(array.shape[0], group)
    if array.shape[1] != layout.n or not layout.n:
        raise InputError(
            f"K must be square and not empty, but it is {layout.n} x {array.shape[1]}; for "
            "points, pass KernelMatrix(X, kernel)"
        )
    source = MemorySource(array if in_blocks else array[layout.mine], layout.mine.start)
    source.borrowed_bytes = 0 if source.is_sparse else array.nbytes
    source.whole = None if in_blocks or source.is_sparse else array
    return source, layout


def array_rows(group: ProcessGroup, values: Any, checked: bool) -> RowMatrix:
    """Collective: the array, whole or in `RowBlocks`, with its rows shared out."""
    with group.costs.phase("read"):
        source, layout = _source(group, values)
        return stored_rows(group, layout, source, checked)
