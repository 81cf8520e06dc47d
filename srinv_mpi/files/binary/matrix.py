"""The square matrix among a file's arrays: streamed from .npy and HDF5, else loaded whole."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.files.binary.columns import as_text
from srinv_mpi.files.binary.containers import Arrays, open_arrays
from srinv_mpi.files.binary.matlab import refuse_objects_in
from srinv_mpi.files.binary.variables import conventions_of
from srinv_mpi.files.failures import listing
from srinv_mpi.files.limits import check_matrix_shape
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import ParsedMatrix, StoredMatrix, dtype_roundoff, length
from srinv_mpi.files.names import is_id_name

_PIECE_VALUES = 1 << 18


def open_array_matrix(location: Location) -> StoredMatrix:
    path = location.spec
    if location.format == "mtx":
        from srinv_mpi.files.text.entries import read_market

        return ParsedMatrix(path, *read_market(location, square=True))
    with ExitStack() as stack:
        arrays = stack.enter_context(open_arrays(location))
        array = arrays[_matrix_name(arrays, location)]
        n = check_matrix_shape(path, array.shape)
        roundoff = dtype_roundoff(path, array.dtype)
        ids = _ids_beside(array, arrays, location)
        if refusal := conventions_of(array).refusal:
            raise InputError(f"{path}: {refusal}")
        if hasattr(array, "square_block"):
            return _StreamedMatrix(path, n, roundoff, ids, array, stack.pop_all())
        if hasattr(array, "load"):
            array = array.load()
        elif not hasattr(array, "toarray"):
            array = np.require(array[:], np.float64, ("C", "W"))
        return ParsedMatrix(path, array, roundoff, ids)


def holds_dense_matrix(location: Location) -> bool:
    with open_arrays(location) as arrays:
        return hasattr(arrays[_matrix_name(arrays, location)], "stored")


def _matrix_name(arrays: Arrays, location: Location) -> str:
    square = [
        name for name, a in arrays.items() if len(a.shape or ()) == 2 and len({*a.shape}) == 1
    ]
    if not square:
        refuse_objects_in(arrays, location)
    if len(arrays) == 1:
        return next(iter(arrays))
    square = [name for name in square if arrays[name].shape[0] > 1] or square
    if len(square) > 1:
        raise InputError(
            f"{location.spec} holds several matrices: choose one with {location.file}:NAME, "
            f"from {listing(square)}"
        )
    if not square:
        held = listing([f"{name} {array.shape}" for name, array in arrays.items()]) or "nothing"
        raise InputError(
            f"{location.spec} holds no square matrix, only {held} "
            "(for a table of points, give --kernel)"
        )
    return square[0]


def _ids_beside(matrix: Any, arrays: Arrays, location: Location) -> list[str] | None:
    """A vector of the matrix's length that is named like ids, or is the only one of text."""
    if location.part and hasattr(matrix, "stored"):
        group = matrix.stored.parent
        arrays = {name: group.get(name) for name in group}
    vectors = {
        name: array
        for name, array in arrays.items()
        if getattr(array, "shape", None) == matrix.shape[:1]
    }
    found = [array for name, array in vectors.items() if is_id_name(name.rsplit("/")[-1])]
    if not found and location.format in ("hdf5", "netcdf3"):
        found = [array for array in vectors.values() if array.dtype.kind in "OS"]
    elif not found:
        found = [array for array in vectors.values() if array.dtype.kind in "US"]
    return as_text(found[0][:]) if len(found) == 1 else None


class _StreamedMatrix(StoredMatrix):
    def __init__(
        self, path: str, n: int, roundoff: float, ids: list[str] | None, array: Any, file: ExitStack
    ) -> None:
        super().__init__(path, n, roundoff, ids)
        self._array, self._file = array, file

    def close(self) -> None:
        self._file.close()

    def _block(self, rows: slice, columns: slice) -> Array:
        if self._array.dtype == np.float64:
            return self._array.square_block(rows, columns)
        # NumPy converts types faster than HDF5. Pieces follow the chunks, to unpack each once.
        chunk = self._array.chunk_rows
        step = chunk * max(_PIECE_VALUES // max(chunk * length(columns), 1), 1)
        block = np.empty((length(rows), length(columns)))
        for piece in spans(rows.start - rows.start % step, rows.stop, step):
            start = max(piece.start, rows.start)
            values = self._array.square_block(slice(start, piece.stop), columns)
            block[start - rows.start : piece.stop - rows.start] = values
        return block
