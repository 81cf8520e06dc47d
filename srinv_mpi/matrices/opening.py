"""From whatever the user passes as K to the rows of each process."""

import os
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, row_labels
from srinv_mpi.base.arrays import is_sparse
from srinv_mpi.files.matrices import StoredMatrix, holds_genotypes, is_streamed, open_stored_matrix
from srinv_mpi.files.version import FileVersion
from srinv_mpi.matrices.arrays import array_rows
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.matrix import ArrayMatrix, Matrix  # noqa: F401 (stored pickles look here)
from srinv_mpi.matrices.sources import (
    EntrySource,
    FileSource,
    MemorySource,
    SubsetSource,
    held_in_single,
)
from srinv_mpi.matrices.stored import stored_rows
from srinv_mpi.parallel import Layout, ProcessGroup, RowBlocks, scatter_from_root

_HELD_SHARE = 0.2  # of the memory, for a file that is slow to read again


@dataclass(frozen=True)
class MatrixFile(Matrix):
    """A matrix on disk. A file that had to be parsed for its `n` or `ids` is kept until a
    `Covariance` takes it, so that it is parsed once. Nothing is kept of a file that has changed."""

    path: str
    encoding: str | None = None

    def _memo(self) -> dict[str, Any]:
        memo = vars(self)
        if "_version" in memo and not memo["_version"].is_current():
            for name in ("_version", "_outline", "_parsed"):
                memo.pop(name, None)
        return memo

    def _open(self) -> StoredMatrix:
        memo = self._memo()
        if is_streamed(self.path):
            return open_stored_matrix(self.path)
        if "_parsed" not in memo:
            version = FileVersion(self.path)
            parsed = version.checked(open_stored_matrix, self.path, self.encoding)
            memo.update(_version=version, _outline=(parsed.n, parsed.ids), _parsed=parsed)
        return memo["_parsed"]

    def _read_outline(self) -> tuple[int, list[str] | None]:
        if outline := self._memo().get("_outline"):
            return outline
        with closing(self._open()) as opened:
            return opened.n, opened.ids

    @property
    def n(self) -> int:
        return self._read_outline()[0]

    @property
    def ids(self) -> list[str] | None:
        return self._read_outline()[1]

    def entries(self, rows: slice, columns: slice) -> Array:
        with closing(self._open()) as opened:
            return opened.block(rows, columns)

    def __getstate__(self) -> dict[str, str | None]:
        return {"path": self.path, "encoding": self.encoding}

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        version = FileVersion(self.path)
        is_parsed = not group.decide(lambda: is_streamed(self.path))
        with group.together():
            opened: Any = self._open() if group.is_root or not is_parsed else None
        vars(self).pop("_parsed", None)
        layout = Layout.even(group.decide(lambda: opened.n) if kept is None else len(kept), group)
        if is_parsed:
            return stored_rows(group, layout, _scattered(group, opened, kept, layout), True)
        source: EntrySource = FileSource(opened, version)
        if (
            opened.is_single_triangle
            and 4 * layout.longest * layout.n <= _HELD_SHARE * group.memory
        ):
            with group.together():
                source = version.checked(held_in_single, opened, kept, layout.mine)
        elif kept is not None:
            source = SubsetSource(source, kept)
        return stored_rows(group, layout, source, checked)


def open_matrix(
    path: "str | os.PathLike[str]",
    encoding: str | None = None,
    *,
    maf: float | None = None,
    variants: Any = None,
    autosomes: int | None = None,
) -> Matrix:
    """The `Matrix` in a file. Not collective: nothing is read until it is needed.

    Large binary files are streamed, each process reading its own rows.

    path: such as K.npy, K.h5:/name, K.mtx, K.mat, K.grm.bin or K.txt. A PLINK .bed stands for
        the kinship of its genotypes.
    encoding: of a text file that is not in UTF-8, UTF-16 or Windows-1252.
    maf: leave out the variants whose rarer allele has a lower frequency.
    variants: take only these: a list of their names, or a file of them.
    autosomes: their number in the species; by default 22.
    """
    if holds_genotypes(path := os.fspath(path)):
        from srinv_mpi.matrices.genotypes import GenotypeFile

        return GenotypeFile(path, encoding, maf, variants, autosomes)
    if any(each is not None for each in (maf, variants, autosomes)):
        raise InputError(f"maf, variants and autosomes apply to a .bed, which {path} is not")
    return MatrixFile(path, encoding)


def _scatter_sparse(group: ProcessGroup, whole: Any, layout: Layout) -> Any:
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


def _scattered(
    group: ProcessGroup, opened: Any, kept: Array | None, layout: Layout
) -> MemorySource:
    roundoff, is_csr = group.decide(lambda: (opened.roundoff, is_sparse(opened.contents)))
    whole = opened.contents if opened else None
    if whole is not None and kept is not None:
        whole = whole[kept][:, kept]
    rows = (_scatter_sparse if is_csr else scatter_from_root)(group, whole, layout)
    held_bytes = 2 * rows.data.nbytes if is_csr else rows.nbytes
    return MemorySource(rows, layout.mine.start, roundoff, held_bytes)


def distribute(group: ProcessGroup, K: Any, checked: bool = True) -> RowMatrix:
    """Collective: K, with its rows shared out. Only a plan may leave its entries unchecked."""
    if not isinstance(K, Matrix):
        return array_rows(group, K, checked)
    with group.costs.phase("read"):
        return K._distribute(group, checked)


def is_in_blocks(K: Any) -> bool:
    """Whether the user passed this process's rows, and so expects this process's rows back."""
    return K._is_in_blocks if isinstance(K, Matrix) else isinstance(K, RowBlocks)


def labels_of(K: Any) -> list[str] | None:
    ids = K.ids if isinstance(K, Matrix) else row_labels(K)
    return None if ids is None else list(map(str, ids))
