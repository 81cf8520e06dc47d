"""From whatever the user passes as K to the rows of each process."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, row_labels
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.matrices import is_streamed, open_stored_matrix
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.kernel_matrix import KernelMatrix
from srinv_mpi.matrices.sources import FileSource, MemorySource, Source, SubsetSource
from srinv_mpi.matrices.stored import StoredRows
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout, RowBlocks, scatter_from_root

# Runs on the root: from a file's size and ids to the ascending rows to keep, or None for all.
Choice = Callable[[int, list[str] | None], Array | None]


@dataclass(frozen=True)
class MatrixFile:
    """A matrix on disk. Nothing is read until a `Covariance` is made of it."""

    path: str


def open_matrix(path: "str | os.PathLike[str]") -> MatrixFile:
    """The matrix in a file such as K.npy, K.h5:/path, K.mtx, K.mat, K.grm.bin or K.txt.

    Large binary files are streamed, each process reading its own rows."""
    return MatrixFile(os.fspath(path))


def _is_sparse(values: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(values))


def _scatter_sparse(group: Group, whole: Any, layout: Layout) -> Any:
    from scipy.sparse import csr_array

    starts = group.decide(lambda: tuple(whole.indptr[list(layout.offsets)].tolist()))
    entries = Layout(starts, group.index)
    parts = (whole.data, whole.indices, np.diff(whole.indptr)) if group.is_root else (None,) * 3
    data, indices, lengths = (
        scatter_from_root(group, part, where)
        for part, where in zip(parts, (entries, entries, layout), strict=True)
    )
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    return csr_array((data, indices, pointers), shape=(layout.count, layout.n))


def from_file(
    group: Group, path: str, variance: float, choose: Choice | None = None, checked: bool = True
) -> StoredRows:
    """Collective. A file that cannot be streamed is parsed once, by the root."""
    is_parsed = not group.decide(lambda: is_streamed(path))
    with group.together():
        opened: Any = None if is_parsed and not group.is_root else open_stored_matrix(path)
    kept = group.decide(lambda: choose(opened.n, opened.ids) if choose else None)
    layout = Layout.even(group.decide(lambda: opened.n) if kept is None else len(kept), group)
    if not is_parsed:
        streamed = FileSource(opened)
        source = streamed if kept is None else SubsetSource(streamed, kept)
        matrix = StoredRows(group, layout, source, variance, checked)
    else:
        matrix = StoredRows(group, layout, _scattered(group, opened, kept, layout), variance)
    matrix.labels = opened.ids if group.is_root and kept is None else None
    return matrix


def _scattered(group: Group, opened: Any, kept: Array | None, layout: Layout) -> MemorySource:
    roundoff, is_sparse = group.decide(lambda: (opened.roundoff, _is_sparse(opened.contents)))
    whole = opened.contents if opened else None
    if whole is not None and kept is not None:
        whole = whole[kept][:, kept]
    rows = (_scatter_sparse if is_sparse else scatter_from_root)(group, whole, layout)
    held = MemorySource(rows, layout.mine.start, roundoff)
    held.held_bytes = 2 * rows.data.nbytes if is_sparse else rows.nbytes
    return held


def _as_matrix(values: Any) -> Any:
    if _is_sparse(values):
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


def _from_memory(group: Group, values: Any) -> tuple[Source, Layout]:
    in_blocks = isinstance(values, RowBlocks)
    with group.together():
        array = _as_matrix(values.rows if in_blocks else values)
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
    return MemorySource(array if in_blocks else array[layout.mine], layout.mine.start), layout


def distribute(group: Group, K: Any, variance: float = 1.0) -> RowMatrix:
    """Collective: `variance` times K, with its rows shared out."""
    matrix: RowMatrix
    if isinstance(K, KernelMatrix):
        matrix = K.distribute(group)
        matrix.scale *= variance
        matrix.labels = row_labels(K.X) if group.is_root else None
    elif isinstance(K, MatrixFile):
        matrix = from_file(group, K.path, variance)
    else:
        source, layout = _from_memory(group, K)
        matrix = StoredRows(group, layout, source, variance)
        matrix.given_in_blocks = isinstance(K, RowBlocks)
        matrix.labels = row_labels(K) if group.is_root else None
    return matrix
