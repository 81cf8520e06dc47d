"""The arrays in an HDF5 file, MATLAB 7.3 and netCDF 4 included."""

import math
import os
import re
from contextlib import suppress
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.astropy_meta import stated_units
from srinv_mpi.files.binary.columns import as_text
from srinv_mpi.files.binary.matlab import MatlabObject
from srinv_mpi.files.binary.variables import Variable, text_attribute
from srinv_mpi.files.failures import listing, quoted
from srinv_mpi.files.locate import Location

_ASTROPY_META = ".__table_column_meta__"
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


class Hdf5Array(Variable):
    """A dataset as its author saw it: MATLAB's turned back, netCDF's unpacked and masked."""

    def __init__(self, stored: h5py.Dataset, path: str) -> None:
        self.stored, self._path = stored, path
        attributes = stored.attrs
        self._transposed = "MATLAB_class" in attributes
        is_netcdf = "_NCProperties" in stored.file.attrs
        is_netcdf = is_netcdf or any(mark in attributes for mark in _NETCDF_MARKS)
        shape = stored.shape[::-1] if self._transposed else stored.shape
        super().__init__(shape or (), stored.dtype, attributes, is_netcdf)
        self.column_names, self.chunk_rows = attributes.get("columns"), (stored.chunks or [1])[0]
        if self.dtype.names and (meta := stored.file.get(f"{stored.name}{_ASTROPY_META}")):
            self.units = stated_units("\n".join(as_text(meta[:])), path)
        if stored.size:
            self._check_written()

    @cached_property
    def dimensions(self) -> tuple[str, ...]:  # type: ignore[override]
        stored = self.stored
        if stored.is_scale and len(self.shape) == 1:
            return (stored.name,)
        scales = [each[0].name for each in stored.dims if len(each)]
        return tuple(scales[: len(self.shape)]) if len(scales) == stored.ndim else ()

    def __getitem__(self, index: Any) -> Array:
        if self._transposed:
            return super().__getitem__((..., index)).T
        values = super().__getitem__(index)
        if self.shape[:1] <= self.stored.shape[:1]:
            return values
        rows: slice = index[0] if isinstance(index, tuple) else index
        unwritten = len(range(self.shape[0])[rows]) - len(values)
        return np.concatenate([values, np.full((unwritten, *values.shape[1:]), np.nan)])

    def square_block(self, rows: slice, columns: slice) -> Array:
        return self.decode(self.as_stored((rows, columns)))

    def as_stored(self, index: Any) -> Array:
        try:
            return self.stored[index]
        except OSError:
            if not (lacking := self._lacking_filter()):
                raise
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (importing it registers its filters)

            if not (lacking := self._lacking_filter()):
                return self.stored[index]
        raise InputError(
            f"{self._path}: {self.stored.name} is compressed with the HDF5 filter {lacking}, which "
            "is not installed: pip install hdf5plugin has the usual ones"
        )

    def _lacking_filter(self) -> str | None:
        settings = self.stored.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                title = name.decode(errors="replace").partition(";")[0]
                return f"{code} ({listing([title])})" if title else str(code)
        return None

    def _check_written(self) -> None:
        """HDF5 gives its fill value, and no error, for data that are not there."""
        stored, found = self.stored, self.conventions
        written, fill = (
            float(bool(stored.external or stored.id.get_storage_size())),
            stored.fillvalue,
        )
        if stored.is_virtual:
            folder, sources = os.path.dirname(stored.file.filename), stored.virtual_sources()
            for name in {source.file_name for source in sources} - {"."}:
                if not (os.path.exists(os.path.join(folder, name)) or os.path.exists(name)):
                    found.refusal = f"{stored.name} is a virtual dataset, and {name} is missing"
            written = 1.0
            with suppress(RuntimeError, ValueError):  # a source without an end cannot be counted
                written = sum(each.vspace.get_select_npoints() for each in sources) / stored.size
        elif stored.chunks:
            counts = (
                -(-size // side) for size, side in zip(stored.shape, stored.chunks, strict=True)
            )
            written = stored.id.get_num_chunks() / math.prod(counts)
        if self.dtype.kind in "iuf" and np.isnan(self.decode(np.array([fill]))).all():
            return
        if written < 1:
            found.refusal = found.refusal or (
                f"{'part of ' * bool(written)}the dataset {stored.name} was never written: write "
                "it, cut it off, or name its fill value in the attribute _FillValue"
            )
        elif self.dtype.kind in "iuf" and fill:  # part of a chunk may be unwritten too
            found.sentinels = tuple(self.decode(np.array([fill])).tolist())


class SparseGroup:
    """A compressed sparse matrix, as MATLAB and AnnData store it."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self.dtype = group["data"].dtype if "data" in group else np.dtype(float)
        self.shape: tuple[int, ...]
        if "jc" in group:
            self.shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
        else:
            self.shape = tuple(map(int, group.attrs["shape"]))

    def load(self) -> Any:
        from scipy.sparse import csc_array, csr_array

        group = self._group
        names = ("data", "ir", "jc") if "jc" in group else ("data", "indices", "indptr")
        data, indices, starts = (np.asarray(group.get(name, ())) for name in names)
        by_rows = "csr" in str(group.attrs.get("encoding-type", group.attrs.get("format", "")))
        parts = (data, indices.astype(np.int64), starts.astype(np.int64))
        return (csr_array if by_rows else csc_array)(parts, shape=self.shape)


def arrays_in(file: h5py.File, location: Location) -> dict[str, Any]:
    """The chosen dataset, or all those below the chosen group, by their paths from it."""
    if "srinv_header" in file:
        raise InputError(f"{location.spec} is a saved factor, model or checkpoint, not data")
    if location.part and location.part not in file:
        known = listing([f"/{name}" for name in _below(file, location.spec)])
        raise InputError(f"{location.file} has no dataset {quoted(location.part)}: it has {known}")
    node = file[location.part or "/"]
    if kind := _object_class(node):
        return {location.part: MatlabObject(kind)}
    if isinstance(node, h5py.Dataset):
        return {node.name.rsplit("/")[-1]: Hdf5Array(node, location.spec)}
    if _is_sparse(node):
        return {node.name.rsplit("/")[-1]: SparseGroup(node)}
    return _with_all_records(_below(node, location.spec))


def _with_all_records(arrays: dict[str, Any]) -> dict[str, Any]:
    """Along an unlimited dimension, netCDF stores a variable only as far as it was written."""
    datasets = [each for each in arrays.values() if isinstance(each, Hdf5Array)]
    growing = [each for each in datasets if each.stored.maxshape[0] is None and each.dimensions]
    lengths: dict[str, int] = {}
    for each in growing:
        lengths[each.dimensions[0]] = max(lengths.get(each.dimensions[0], 0), each.shape[0])
    for each in growing:
        if each.dtype.kind in "iuf":
            each.shape = (lengths[each.dimensions[0]], *each.shape[1:])
    return arrays


def _below(group: h5py.Group, path: str, depth: int = 0) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in group:
        node = group.get(name)
        if name.startswith("#") and name.endswith("#"):  # MATLAB's own bookkeeping
            continue
        if node is not None and (kind := _object_class(node)):
            found[name] = MatlabObject(kind)
        elif isinstance(node, h5py.Dataset):
            if node.shape and not _is_scaffolding(node):
                found[name] = Hdf5Array(node, path)
        elif isinstance(node, h5py.Group) and _is_sparse(node):
            found[name] = SparseGroup(node)
        elif isinstance(node, h5py.Group) and depth < 6:  # links may form a loop
            inner = _below(node, path, depth + 1)
            found |= {f"{name}/{other}": array for other, array in inner.items()}
        elif node is None and isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"cannot read {path}: its entry {quoted(name)} is corrupt")
    return found


def _object_class(node: Any) -> str | None:
    """MATLAB stores a handle for a table, a string or a datetime, which looks like numbers."""
    kind = text_attribute(node.attrs, "MATLAB_class")
    is_plain = re.fullmatch(
        r"double|single|u?int\d+|logical|char|cell|struct|canonical empty", kind or ""
    )
    return None if is_plain else kind


def _is_sparse(group: h5py.Group) -> bool:
    return "MATLAB_sparse" in group.attrs or ("indptr" in group and "shape" in group.attrs)


def _is_scaffolding(dataset: h5py.Dataset) -> bool:
    attributes = dataset.attrs
    return (
        "MATLAB_empty" in attributes
        or dataset.name.endswith(_ASTROPY_META)
        or attributes.get("MATLAB_class") in (b"char", b"cell", "char", "cell")
        or "not a netCDF variable" in str(attributes.get("NAME"))
    )
