"""Where the entries of a stored matrix come from: a file, a function or an array."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.files.matrices import StoredMatrix
from srinv_mpi.files.version import FileVersion
from srinv_mpi.matrices.contract import BLOCK_ENTRIES, READ_FLOPS

_MOST_SKIPPED = 4  # rows
_HELD_ENTRIES = 2**22  # read at a time


class EntrySource(ABC):
    """This process's rows of a matrix, addressed by global indices."""

    roundoff = 0.0  # relative, of each entry
    held_bytes = borrowed_bytes = 0  # as in `MatrixCosts`
    read_flops = READ_FLOPS
    thread_safe = True
    sparse_rows: Any = None  # all of ours as a CSR array, if that is how they are held
    whole: Array | None = None  # all processes' rows, if this one has them in memory

    @abstractmethod
    def block(self, rows: slice, columns: slice) -> Array:
        """As float64. Never write to it."""

    def columns(self, indices: Array, rows: slice) -> Array:
        """K[indices, rows]. By symmetry, so that each read is contiguous."""
        return np.vstack([self.block(slice(i, i + 1), rows) for i in indices.tolist()])

    def diagonal(self, rows: slice) -> Array:
        parts = [np.diagonal(self.block(some, some)) for some in spans(rows.start, rows.stop, 64)]
        return np.concatenate([np.empty(0), *parts])


class FunctionSource(EntrySource):
    thread_safe = False

    def __init__(self, entries: Callable[[slice, slice], Any]) -> None:
        self._entries = entries

    def block(self, rows: slice, columns: slice) -> Array:
        rows, columns = (slice(int(span.start), int(span.stop)) for span in (rows, columns))
        shape = rows.stop - rows.start, columns.stop - columns.start
        block = np.asarray(self._entries(rows, columns)) if min(shape) else np.empty(shape)
        if block.shape != shape or (block.dtype != np.float64 and block.dtype.kind not in "biu"):
            raise InputError(
                f"entries must return float64 of shape {shape}, not {block.dtype} of {block.shape}"
            )
        return np.require(block, np.float64, ["C", "A"])


class FileSource(EntrySource):
    """A file that is read again in every pass, and so must stay as it was at `version`."""

    read_flops = 2 * READ_FLOPS

    def __init__(self, stored: StoredMatrix, version: FileVersion) -> None:
        self._stored, self._version, self.roundoff = stored, version, stored.roundoff

    def __del__(self) -> None:
        self._stored.close()

    def block(self, rows: slice, columns: slice) -> Array:
        return self._version.checked(self._stored.block, rows, columns)

    def diagonal(self, rows: slice) -> Array:
        return np.asarray(self._version.checked(self._stored.diagonal, rows), dtype=np.float64)


class SubsetSource(EntrySource):
    """The rows and columns `kept`, of a source that can read any row."""

    def __init__(self, whole: EntrySource, kept: Array) -> None:
        self._whole, self._kept = whole, kept
        self.roundoff, self.thread_safe = whole.roundoff, whole.thread_safe
        self.read_flops = whole.read_flops + READ_FLOPS

    def _take(self, rows: Array, columns: Array) -> Array:
        out = np.empty((len(rows), len(columns)))
        if not out.size:
            return out
        span, order = slice(columns.min(), columns.max() + 1), np.argsort(rows)
        # Rows that lie close together are read together, which some files need to be quick.
        tall = max(1, BLOCK_ENTRIES // (span.stop - span.start))
        ends = (np.diff(rows[order]) > _MOST_SKIPPED) | (
            np.diff((rows[order] - rows.min()) // tall) > 0
        )
        for places in np.split(order, np.flatnonzero(ends) + 1):
            first, last = rows[places[[0, -1]]].tolist()
            block = self._whole.block(slice(first, last + 1), span)
            out[places] = block[rows[places] - first].take(columns - span.start, axis=1)
        return out

    def block(self, rows: slice, columns: slice) -> Array:
        return self._take(self._kept[rows], self._kept[columns])

    def columns(self, indices: Array, rows: slice) -> Array:
        return self._take(self._kept[indices], self._kept[rows])

    def diagonal(self, rows: slice) -> Array:
        kept = self._kept[rows]
        if not len(kept):
            return np.empty(0)
        return self._whole.diagonal(slice(kept.min(), kept.max() + 1))[kept - kept.min()]


class MemorySource(EntrySource):
    """Rows `first` onwards, as an array of any real type or as a CSR array."""

    def __init__(
        self, rows: Any, first: int, roundoff: float | None = None, held_bytes: int = 0
    ) -> None:
        self.rows, self._first, self.held_bytes = rows, first, held_bytes
        self.is_sparse = not isinstance(rows, np.ndarray)
        self.sparse_rows = rows if self.is_sparse else None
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


def held_in_single(stored: StoredMatrix, kept: Array | None, mine: slice) -> MemorySource:
    """Our rows of a float32 matrix, or of its subset, read in a few tall blocks."""
    if kept is None:
        rows = stored.rows_in_single(mine)
    else:
        wanted = kept[mine]
        rows, height = (
            np.empty((len(wanted), len(kept)), np.float32),
            max(_HELD_ENTRIES, len(wanted) * len(kept) // 4) // stored.n,
        )
        for some in spans(wanted.min(initial=stored.n), wanted.max(initial=0) + 1, height):
            if len(places := np.flatnonzero((wanted >= some.start) & (wanted < some.stop))):
                block = stored.rows_in_single(some)
                for place, row in zip(
                    places.tolist(), (wanted[places] - some.start).tolist(), strict=True
                ):
                    block[row].take(kept, out=rows[place], mode="clip")
    return MemorySource(rows, mine.start, stored.roundoff, rows.nbytes)
