"""Files that hold named arrays. Each array has a shape and a dtype, and is sliced by rows."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.binary.npy import NpyArray, read_header, refuse_objects
from srinv_mpi.files.failures import import_extra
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
        with _open_fits(location) as arrays:
            yield arrays
    elif location.format == "mat":
        yield _chosen(_read_matlab(location), location)
    else:
        from srinv_mpi.files.text.market import read_market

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


def _read_matlab(location: Location) -> Arrays:
    from scipy.io import loadmat

    with warnings.catch_warnings(), location.file.open("rb") as stream:
        warnings.simplefilter("ignore")
        variables = loadmat(stream, spmatrix=False)
    return dict(_numeric_variables({k: v for k, v in variables.items() if not k.startswith("__")}))


def _numeric_variables(variables: Arrays, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Fields of structures too, such as the SuiteSparse collection's Problem.A."""
    for name, value in variables.items():
        if not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            fields = {field: value.flat[0][field] for field in value.dtype.names}
            yield from _numeric_variables(fields, f"{prefix}{name}.")
        elif value.dtype.kind in "biufc":
            yield prefix + name, value


@contextmanager
def _open_fits(location: Location) -> Iterator[Arrays]:
    fits = import_extra("astropy.io.fits", "fits", location.spec)
    with _strict_about_truncation(), location.file.open("rb") as stream:
        units = fits.open(stream, lazy_load_hdus=False)
        names = [unit.name or str(at) for at, unit in enumerate(units)]
        filled = [at for at, unit in enumerate(units) if unit.size]
        if location.part.isdecimal() and int(location.part) < len(units):
            filled = [int(location.part)]
        elif location.part:
            filled = [find_name(location.part, names, str(location.file), "HDU")]
        arrays = {
            names[at] if names.count(names[at]) == 1 else str(at): _fits_array(units[at])
            for at in filled
            if units[at].size
        }
    with units:
        if not arrays:
            raise InputError(f"{location.spec} holds no data")
        yield arrays


@contextmanager
def _strict_about_truncation() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message=".*truncated")
        yield


def _fits_array(unit: Any) -> Any:
    return unit.data if unit.is_image else _FitsTable(unit)


class _FitsTable:
    def __init__(self, unit: Any) -> None:
        self._rows, self._columns = unit.data, unit.columns
        self.shape = self._rows.shape
        fields = [(name, self._rows[:1][name]) for name in self._columns.names]
        self.dtype = np.dtype([(name, field.dtype, field.shape[1:]) for name, field in fields])

    def __getitem__(self, rows: slice) -> dict[str, Array]:
        """Fields by name: scaled, and masked where an integer column holds its null value."""
        piece, fields = self._rows[rows], {}
        for column in self._columns:
            values = np.asarray(piece[column.name])
            if isinstance(column.null, int) and values.dtype.kind in "iuf":
                values = np.ma.masked_array(values, np.asarray(piece)[column.name] == column.null)
            fields[column.name] = values
        return fields
