"""A .npy file, read in pieces."""

import math
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.binary.raw import RawFile
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import length


def read_header(stream: IO[bytes], size: int, path: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type, of an array of `size` bytes."""
    major, _ = npy_format.read_magic(stream)
    read: Any = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, by_columns, dtype = read(stream, max_header_size=1 << 20)
    if major == 3 and dtype.names:  # as version 2, but in UTF-8
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    claimed = stream.tell() + math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and (claimed > size or min(shape, default=0) < 0):
        raise InputError(f"{path} is truncated: it has {size:,} bytes of the {claimed:,} it claims")
    return shape, by_columns, dtype


def refuse_objects(dtype: np.dtype, path: str) -> None:
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded: save plain arrays")


class NpyArray:
    """Sliced by rows, like an array."""

    chunk_rows = 1

    def __init__(self, location: Location) -> None:
        self._file = RawFile(location.file)
        try:
            header = read_header(self._file.stream, self._file.size, location.spec)
            self.shape, self._by_columns, self.dtype = header
            refuse_objects(self.dtype, location.spec)
        except BaseException:
            self._file.close()
            raise
        self._start = self._file.stream.tell()

    def __getitem__(self, rows: slice) -> Array:
        rows = slice(*rows.indices(self.shape[0])[:2])
        if self._by_columns and len(self.shape) == 2:
            return self._stored_block(slice(0, self.shape[1]), rows, self.shape[0]).T
        width = math.prod(self.shape[1:])
        return self._stored_block(rows, slice(0, width), width).reshape(-1, *self.shape[1:])

    def square_block(self, rows: slice, columns: slice) -> Array:
        """Of a square array as it lies in the file."""
        return self._stored_block(rows, columns, self.shape[0])

    def close(self) -> None:
        self._file.close()

    def _stored_block(self, rows: slice, columns: slice, width: int) -> Array:
        size = self.dtype.itemsize
        block = np.empty((length(rows), length(columns) * size), np.uint8)
        offset = self._start + (rows.start * width + columns.start) * size
        if length(columns) == width:
            self._file.read_into(block, offset)
        else:
            for at, target in enumerate(block):
                self._file.read_into(target, offset + at * width * size)
        return block.view(self.dtype)
