"""Arrays as a table: one matrix, one record array, or several arrays of the same length."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.base.conversion import TIME_UNITS
from srinv_mpi.files.binary.columns import BATCH_CELLS, as_text, make_batch
from srinv_mpi.files.binary.containers import Arrays, open_arrays
from srinv_mpi.files.binary.gridded import on_grid
from srinv_mpi.files.binary.matlab import refuse_objects_in
from srinv_mpi.files.binary.variables import Conventions, conventions_of
from srinv_mpi.files.failures import listing
from srinv_mpi.files.limits import check_table_size
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import check_indices
from srinv_mpi.files.names import fold, is_id_name, positions
from srinv_mpi.files.source import Batch, Request, Source


class ArraySource(Source):
    def __init__(self, location: Location, wanted: Sequence[str], may_be_grid: bool) -> None:
        self._location, self._wanted, self._may_be_grid = location, wanted, may_be_grid
        with self._open() as arrays:
            first = next(iter(arrays.values()))
            self.rows = self._count = int(first.shape[0])
            self.named = len(arrays) > 1 or bool(first.dtype.names or _given_names(first))
            described = [each for item in arrays.items() for each in _described(*item)]
            kinds = [column.dtype.kind for column in _columns(arrays, slice(0, 1))]
        self.names = [name for name, _, _ in described] if self.named else positions(len(kinds))
        units = (
            unit or TIME_UNITS.get(kind)
            for (_, unit, _), kind in zip(described, kinds, strict=True)
        )
        self.units = {name: unit for name, unit in zip(self.names, units, strict=True) if unit}
        self.number_columns = [at for at, kind in enumerate(kinds) if kind in "iuf"]
        self._refusals = {at: each.refusal for at, (*_, each) in enumerate(described)}
        self.categories = [at for at, (*_, each) in enumerate(described) if each.is_category]
        self.sentinels = tuple({value for *_, each in described for value in each.sentinels})
        if not self.names:
            raise InputError(f"{location.spec} has no columns")
        # A lone array has no room for ids, so they are kept beside it.
        self._ids = None if self.named else _ids_beside(location, self._count)
        self.names += [] if self._ids is None else ["id"]

    def batches(self, request: Request) -> Iterator[Batch]:
        for refusal in filter(None, map(self._refusals.get, request.numeric)):
            raise InputError(f"{self._location.spec}: {refusal}")
        stop = self._count if request.stop is None else min(request.stop, self._count)
        with self._open() as arrays:
            for rows in spans(request.start, stop, max(BATCH_CELLS // len(self.names), 64)):
                columns = _columns(arrays, rows) + ([] if self._ids is None else [self._ids[rows]])
                yield make_batch(dict(enumerate(columns)), rows, request)

    @contextmanager
    def _open(self) -> Iterator[Arrays]:
        location = self._location
        with open_arrays(location) as found:
            arrays = {name: array for name, array in found.items() if array.shape}
            if len(arrays) > 1:  # scalars are settings, saved beside the data
                arrays = {name: a for name, a in arrays.items() if a.shape != (1, 1)} or arrays
            wanted = set(map(fold, self._wanted))
            if not wanted or len(arrays) < 2 or wanted & set(map(fold, found.keys() - arrays)):
                refuse_objects_in(
                    {k: v for k, v in found.items() if fold(k) in wanted} | found, location
                )
            if not arrays:
                raise InputError(f"{location.spec} holds no array")
            if self._may_be_grid and len(arrays) > 1:
                arrays = on_grid(arrays, self._wanted, location.spec) or arrays
            arrays = {name: _as_table(array, location) for name, array in arrays.items()}
            are_units = location.format == "fits" and len(arrays) > 1
            if are_units or len({array.shape[0] for array in arrays.values()}) > 1:
                raise InputError(
                    f"{location.spec} holds arrays that do not form one table: choose one with "
                    f"{location.file}:NAME, from {listing(list(arrays))}"
                )
            yield arrays


def _ids_beside(location: Location, count: int) -> Array | None:
    """The one vector that is named like ids, in the same group as the chosen array."""
    if not location.part or location.format not in ("hdf5", "npz", "netcdf3"):
        return None
    group, _, own = location.part.strip("/").rpartition("/")
    with suppress(InputError), open_arrays(replace(location, part=group)) as arrays:
        found = [
            array
            for name, array in arrays.items()
            if is_id_name(name) and name != own and array.shape == (count,)
        ]
        return np.asarray(found[0][:]) if len(found) == 1 else None
    return None


def _as_table(array: Any, location: Location) -> Any:
    if len(array.shape) > 2:
        raise InputError(f"{location.spec} has an array of shape {array.shape}, not a table")
    if array.dtype.kind == "c":
        raise InputError(f"{location.spec} holds complex numbers, and only real ones are supported")
    is_matlab = location.format == "mat" or location.file.suffix.lower() == ".mat"
    is_row_vector = is_matlab and len(array.shape) == 2 and array.shape[0] == 1
    check_table_size(location.spec, *(*array.shape, 1)[:2][:: -1 if is_row_vector else 1])
    if (refusal := conventions_of(array).refusal) and is_row_vector:
        raise InputError(f"{location.spec}: {refusal}")
    if hasattr(array, "load"):
        array = array.load()
    if hasattr(array, "toarray"):
        check_indices(array)
        array = array.toarray()
    return array[:].T if is_row_vector else array


def _given_names(array: Any) -> list[str]:
    """The names in an HDF5 dataset's `columns` attribute."""
    names = getattr(array, "column_names", None)
    if names is None or np.size(names) != (*array.shape, 1)[1]:
        return []
    return as_text(np.ravel(names))


def _described(name: str, array: Any) -> Iterator[tuple[str, str | None, Conventions]]:
    """The name, unit and conventions of each column. A record array has a unit for each field."""
    units, repeats = getattr(array, "units", None) or {}, (*array.shape, 1)[1]
    fields = {each: math.prod(array.dtype[each].shape) for each in array.dtype.names or ()}
    for field, size in (fields or {name: 1}).items():
        count = size * repeats
        names = [field] if count == 1 else [f"{field}_{at}" for at in range(count)]
        for each in names if fields else _given_names(array) or names:
            yield each, units if isinstance(units, str) else units.get(field), conventions_of(array)


def _columns(arrays: Arrays, rows: slice) -> list[Array]:
    columns: list[Array] = []
    for array in arrays.values():
        piece = array[rows]
        for part in [piece[field] for field in array.dtype.names or ()] or [piece]:
            columns.extend(part.reshape(len(part), int(np.prod(part.shape[1:]))).T)
    return columns
