"""Writing netCDF 4 by the CF conventions: on the dimensions of a grid, or along rows."""

import errno
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.version import VERSION
from srinv_mpi.files.failures import import_extra
from srinv_mpi.files.overwriting import MARK, contents_mark
from srinv_mpi.files.writers.form import Append, Form, closed_after, distinct

_MOST_NAME_BYTES = 240


def library(path: str) -> Any:
    return import_extra("netCDF4", "netcdf", path, "writing")


def _legal(name: str) -> str:
    """netCDF forbids slashes, control characters, a last space, and most marks at the start."""
    short = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", short)
    return ("" if re.match(r"\w", name) else "_") + name.rstrip()


def _slabs(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[Any, slice]]:
    """A range of an array's entries in C order, as blocks: the index and the entries of each."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < stop:
        place = [int(at) for at in np.unravel_index(start, shape)]
        axis = [start % size == 0 and start + size <= stop for size in strides].index(True)
        count = min((stop - start) // strides[axis], shape[axis] - place[axis])
        entries = slice(start, start := start + count * strides[axis])
        yield (*place[:axis], slice(place[axis], place[axis] + count)), entries


class _File:
    def __init__(self, dataset: Any, form: Form) -> None:
        self._dataset, self._form, self._rows = dataset, form, 0
        axes = form.axes or {}
        # The results keep their names, whatever the user's columns are called.
        beside = dict.fromkeys([*axes, *form.coordinates, *form.text_names])
        own = sorted(dict.fromkeys([*form.names, *form.text_names]), key=beside.__contains__)
        every = dict.fromkeys([*own, *axes])
        *legal, row = distinct([*map(_legal, every), "row"], [])
        self._names = dict(zip(every, legal, strict=True))
        dataset.setncatts({"Conventions": "CF-1.11", "source": f"srinv_mpi {VERSION}"})
        # An axis of one value is a scalar coordinate. The first axis is the last dimension.
        long = [name for name in reversed(axes) if len(axes[name]) > 1] or [*axes][:1]
        self._shape = tuple(len(axes[name]) for name in long)
        dimensions = tuple(self._names[name] for name in long) or (row,)
        for name, size in zip(dimensions, self._shape or (None,), strict=True):
            dataset.createDimension(name, size)
        for name, values in axes.items():
            on = (self._names[name],) * (name in long)
            variable = self._variable(name, values.dtype.kind == "f", on, has_gaps=False)
            variable[...] = values.astype(object) if on else values[0].item()
        self._columns = {
            name: self._variable(name, name in form.names, dimensions, has_gaps=True)
            for name in own
            if name not in axes
        }
        # CF lists them with spaces between, so a name with a space cannot be among them.
        listed = [self._names[name] for name in beside if name not in long]
        coordinates = " ".join(name for name in listed if " " not in name)
        for name in self._columns.keys() - beside if coordinates else ():
            self._columns[name].setncattr("coordinates", coordinates)
        dataset.setncattr(MARK, contents_mark([*dataset.variables, *dimensions]))

    def _variable(self, name: str, is_number: bool, on: tuple[str, ...], has_gaps: bool) -> Any:
        fill = np.nan if is_number and has_gaps else None
        chunks = None if self._shape else (4096,)
        variable = self._dataset.createVariable(
            self._names[name], "f8" if is_number else str, on, fill_value=fill, chunksizes=chunks
        )
        variable.setncatts({"long_name": name} | self._form.attributes.get(name, {}))
        return variable

    def append(self, values: Array, text: list[Sequence[str]]) -> None:
        form, first = self._form, self._rows
        cells = (np.array([cell.replace("\0", "") for cell in each], object) for each in text)
        columns = dict(zip(form.text_names, cells, strict=True))
        columns |= dict(zip(form.names, values.T, strict=True))
        self._rows += len(values)
        for index, entries in _slabs(first, self._rows, self._shape or (self._rows,)):
            for name, variable in self._columns.items():
                part = columns[name][entries.start - first : entries.stop - first]
                variable[index] = part.reshape(-1, *self._shape[len(index) :])


@contextmanager
def appending(path: Path, form: Form) -> Iterator[Append]:
    try:
        with closed_after(library(form.path).Dataset(path, "w", format="NETCDF4")) as dataset:
            yield _File(dataset, form).append
    except RuntimeError as error:  # all that the library says of a full disk is "HDF error"
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(errno.EIO, f"{error}: is the disk full?") from error
