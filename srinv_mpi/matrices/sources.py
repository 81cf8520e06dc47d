"""Where the entries of a stored matrix come from: a file, an array or a sparse array."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.files.matrices import StoredMatrix


class Source(ABC):
    """This process's rows of a matrix, addressed by global indices."""

    roundoff = 0.0  # relative, of each entry
    held_bytes = 0
    thread_safe = True

    @abstractmethod
    def block(self, rows: slice, columns: slice) -> Array:
        """As float64. Never write to it."""

    @abstractmethod
    def columns(self, indices: Array, rows: slice) -> Array:
        """K[indices, rows]"""

    @abstractmethod
    def diagonal(self, rows: slice) -> Array: ...


class FileSource(Source):
    def __init__(self, stored: StoredMatrix) -> None:
        self._stored, self.roundoff = stored, stored.roundoff

    def __del__(self) -> None:
        self._stored.close()

    def block(self, rows: slice, columns: slice) -> Array:
        return self._stored.block(rows, columns)

    def columns(self, indices: Array, rows: slice) -> Array:
        # By symmetry, so that each read is contiguous.
        return np.vstack([self.block(slice(i, i + 1), rows) for i in indices.tolist()])

    def diagonal(self, rows: slice) -> Array:
        return np.asarray(self._stored.diagonal(rows), dtype=np.float64)


class SubsetSource(Source):
    """The rows and columns `kept` (ascending) of a file."""

    def __init__(self, whole: FileSource, kept: Array) -> None:
        self._whole, self._kept, self.roundoff = whole, kept, whole.roundoff

    def _take(self, rows: Array, columns: Array) -> Array:
        out = np.empty((len(rows), len(columns)))
        if out.size:
            span = slice(columns[0], columns[-1] + 1)
            for place, row in enumerate(rows.tolist()):
                out[place] = self._whole.block(slice(row, row + 1), span)[0, columns - columns[0]]
        return out

    def block(self, rows: slice, columns: slice) -> Array:
        return self._take(self._kept[rows], self._kept[columns])

    def columns(self, indices: Array, rows: slice) -> Array:
        return self._take(self._kept[indices], self._kept[rows])

    def diagonal(self, rows: slice) -> Array:
        kept = self._kept[rows]
        if not len(kept):
            return np.empty(0)
        return self._whole.diagonal(slice(kept[0], kept[-1] + 1))[kept - kept[0]]


class MemorySource(Source):
    """Rows `first` onwards, as an array of any real type or as a CSR array."""

    def __init__(self, rows: Any, first: int, roundoff: float | None = None) -> None:
        self.rows, self._first = rows, first
        self.is_sparse = not isinstance(rows, np.ndarray)
        is_short = rows.dtype.kind == "f" and rows.dtype.itemsize < 8
        of_type = float(np.finfo(rows.dtype).eps) / 2 if is_short else 0.0
        self.roundoff = of_type if roundoff is None else roundoff

    def _dense(self, rows: slice, columns: Any) -> Array:
        part = self.rows[rows.start - self._first : rows.stop - self._first][:, columns]
        return np.require(part.toarray() if self.is_sparse else part, np.float64, ["C", "A", "E"])

    def block(self, rows: slice, columns: slice) -> Array:
        return self._dense(rows, columns)

    def columns(self, indices: Array, rows: slice) -> Array:
        return self._dense(rows, indices).T

    def diagonal(self, rows: slice) -> Array:
        if rows.start == rows.stop:
            return np.empty(0)
        return np.array(self.rows.diagonal(self._first), dtype=np.float64)
