"""Files that hold named arrays. Each array has a shape and a dtype, and is sliced by rows."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.binary.matlab import read_matlab
from srinv_mpi.files.binary.npy import NpyArray, read_header, refuse_objects
from srinv_mpi.files.locate import Location
from srinv_mpi.files.names import find_name

Arrays = dict[str, Any]


@contextmanager
def open_arrays(location: Location) -> Iterator[Arrays]:
    """The array that the location chooses, or else all of them."""
    if location.format == "npy":
        with closing(NpyArray(location)) as array:
            yield {"": array}
    elif location.format == "hdf5":
        import h5py

        from srinv_mpi.files.binary.hdf5 import arrays_in

        with h5py.File(location.file, "r") as file:
            yield arrays_in(file, location)
    elif location.format == "npz":
        with _open_npz(location) as arrays:
            yield _chosen(arrays, location)
    elif location.format == "fits":
        from srinv_mpi.files.binary.fits import open_fits

        with open_fits(location) as arrays:
            yield arrays
    elif location.format == "netcdf3":
        from srinv_mpi.files.binary.netcdf3 import read_netcdf3

        yield _chosen(read_netcdf3(location), location)
    elif location.format == "mat":
        yield _chosen(read_matlab(location), location)
    else:
        from srinv_mpi.files.text.entries import read_market

        yield {"": read_market(location)[0]}


def _chosen(arrays: Arrays, location: Location) -> Arrays:
    if not location.part:
        return arrays
    names = list(arrays)
    name = names[find_name(location.part.lstrip("/"), names, str(location.file), "array")]
    return {name: arrays[name]}


class _Member:
    """An array in an .npz file, loaded when it is first used."""

    def __init__(self, archive: Any, entry: Any, path: str) -> None:
        self._archive, self._entry, self._path = archive, entry, path
        with archive.open(entry) as stream:
            self.shape, _, self.dtype = read_header(stream, entry.file_size, path)

    @cached_property
    def _array(self) -> Array:
        refuse_objects(self.dtype, self._path)
        with self._archive.open(self._entry) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def __getitem__(self, rows: Any) -> Array:
        return self._array[rows]


@contextmanager
def _open_npz(location: Location) -> Iterator[Arrays]:
    import zipfile

    with zipfile.ZipFile(location.file) as archive:
        arrays: Arrays = {
            entry.filename.removesuffix(".npy"): _Member(archive, entry, location.spec)
            for entry in archive.infolist()
            if entry.filename.endswith(".npy")
        }
        if {"format", "shape", "data"} <= arrays.keys():
            from scipy.sparse import load_npz

            arrays = {"matrix": load_npz(location.file)}
        yield arrays
