"""What every stored matrix offers, and the kind that is held in memory."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.files.failures import reading
from srinv_mpi.files.limits import check_matrix_shape

_DIAGONAL_TILE = 128


class StoredMatrix(ABC):
    """A square matrix in a file. One stored by columns may be read as its transpose."""

    is_single_triangle = False  # of float32, so that rows beyond the diagonal are slow to read
    contents: Any = None  # a float64 array or a csr_array; None if the file is streamed

    def __init__(self, path: str, n: int, roundoff: float, ids: list[str] | None = None) -> None:
        self.path = path
        self.n = n
        self.roundoff = roundoff  # the relative rounding error of the stored entries
        self.ids = ids

    def block(self, rows: slice, columns: slice) -> Array:
        """These entries, as a new float64 array in C order."""
        with reading(self.path):
            return self._block(self._within(rows), self._within(columns))

    def rows_in_single(self, rows: slice) -> Array:
        """Whole rows, as float32."""
        with reading(self.path):
            return self._single(self._within(rows), slice(0, self.n))

    def _single(self, rows: slice, columns: slice) -> Array:
        raise NotImplementedError  # only one that `is_single_triangle` is asked

    def diagonal(self, rows: slice) -> Array:
        with reading(self.path):
            return self._diagonal(self._within(rows))

    def close(self) -> None:  # noqa: B027 (only a streamed matrix holds a file open)
        pass

    @abstractmethod
    def _block(self, rows: slice, columns: slice) -> Array: ...

    def _diagonal(self, rows: slice) -> Array:
        tiles = spans(rows.start, rows.stop, _DIAGONAL_TILE)
        return np.concatenate([[], *(self._block(tile, tile).diagonal().copy() for tile in tiles)])

    def _within(self, span: slice) -> slice:
        start, stop, step = span.indices(self.n)
        if step != 1:
            raise InputError(f"{self.path} is read in contiguous blocks, with no step")
        return slice(start, max(start, stop))


class ParsedMatrix(StoredMatrix):
    def __init__(
        self, path: str, contents: Any, roundoff: float, ids: list[str] | None = None
    ) -> None:
        n = check_matrix_shape(path, contents.shape)
        super().__init__(path, n, roundoff, ids)
        if isinstance(contents, np.ndarray):
            self.contents = np.ascontiguousarray(contents, dtype=np.float64)
        else:
            from scipy.sparse import csr_array

            check_indices(contents)
            self.contents = csr_array(contents, dtype=np.float64)
            self.contents.sum_duplicates()

    def _block(self, rows: slice, columns: slice) -> Array:
        block = self.contents[rows, columns]
        return block.copy() if isinstance(block, np.ndarray) else block.toarray()

    def _diagonal(self, rows: slice) -> Array:
        return self.contents.diagonal()[rows].copy()


def check_indices(sparse: Any) -> None:
    """Damaged indices would crash SciPy's compiled loops."""
    if hasattr(sparse, "indptr"):
        if (np.diff(sparse.indptr) < 0).any():  # SciPy omits this check if the last is zero
            raise ValueError("its sparse index decreases")
        sparse.check_format(full_check=True)


def dtype_roundoff(path: str, dtype: np.dtype) -> float:
    """Refuses a type that does not hold real numbers."""
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise InputError(f"{path} holds complex numbers, and only real matrices are supported")
    if dtype.kind not in "biuf":
        raise InputError(f"{path} does not hold a matrix of numbers: its type is {dtype}")
    return {2: 2.0**-11, 4: 2.0**-24}.get(dtype.itemsize, 0.0) if dtype.kind == "f" else 0.0


def length(span: slice) -> int:
    return span.stop - span.start
