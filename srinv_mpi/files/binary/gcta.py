"""GCTA's relationship matrices: a float32 lower triangle by rows, beside a file of ids."""

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.files.binary.raw import RawFile
from srinv_mpi.files.kinship import ids_beside
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import StoredMatrix, length

_ENTRY = np.dtype("<f4")
_TURNED_ROWS = 64  # transposed at a time, so that they stay in the cache


class GctaMatrix(StoredMatrix):
    is_single_triangle = True

    def __init__(self, location: Location) -> None:
        ids = ids_beside(location) or []
        n, size = len(ids), location.file.stat().st_size
        expected = _offset(n, 0)
        if size != expected:
            raise InputError(
                f"{location.spec} has {size:,} bytes, but its {n} ids call for {expected:,}: "
                "it is truncated, or the .grm.id file belongs to another matrix"
            )
        super().__init__(location.spec, n, 2.0**-24, ids)
        self._file = RawFile(location.file)

    def close(self) -> None:
        self._file.close()

    def _block(self, rows: slice, columns: slice) -> Array:
        return self._single(rows, columns).astype(np.float64)

    def _single(self, rows: slice, columns: slice) -> Array:
        block = self._lower(rows, columns)
        for some in spans(max(rows.start, columns.start), columns.stop, _TURNED_ROWS):
            block[:, some.start - columns.start : some.stop - columns.start] += self._lower(
                some, rows, 0
            ).T
        return block

    def _lower(self, rows: slice, columns: slice, diagonal: int = 1) -> Array:
        """The entries below the diagonal, or also on it, and zeros in place of the others."""
        block = np.zeros((max(length(rows), 0), length(columns)), _ENTRY)
        raw, size = block.view(np.uint8), _ENTRY.itemsize
        for row in range(max(rows.start, columns.start), rows.stop):
            stored = raw[row - rows.start, : size * (row + diagonal - columns.start)]
            self._file.read_into(stored, _offset(row, columns.start))
        return block


def _offset(row: int, column: int) -> int:
    return (row * (row + 1) // 2 + column) * _ENTRY.itemsize
