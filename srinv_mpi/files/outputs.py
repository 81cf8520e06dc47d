"""Results, appended block by block in the format that the extension names."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.atomic import atomic_path
from srinv_mpi.files.writers import in_place, netcdf
from srinv_mpi.files.writers.form import Append, Form
from srinv_mpi.parallel import Layout, ProcessGroup

LEAST_SHARED_BYTES = 2**21
# The module under `writers` for each extension. Only the one that is needed is imported.
_WRITERS = dict.fromkeys((".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz"), "text")
_WRITERS |= {".npy": "npy", ".h5": "hdf5", ".hdf5": "hdf5", ".parquet": "parquet", ".nc": "netcdf"}


class Writer:
    def __init__(self, form: Form, append: Append) -> None:
        self._form, self._append = form, append

    def write(self, values: Array, text: Mapping[str, Sequence[str]] | None = None) -> None:
        """Appends rows; `text` has their cells for each text column."""
        if len(values):
            rows = np.ascontiguousarray(values, "<f8").reshape(len(values), len(self._form.names))
            self._append(rows, [(text or {})[name] for name in self._form.text_names])


def is_netcdf(path: str) -> bool:
    return _extension(path) == ".nc"


def check_format(path: str, *, has_text: bool = False, allows_netcdf: bool = False) -> None:
    if is_netcdf(path):
        if not allows_netcdf:
            raise InputError(f"only predictions are written as netCDF: name {path} .h5 or .csv")
        netcdf.library(path)
    if _extension(path) == ".npy" and has_text:
        raise InputError(f"{path} cannot hold ids or other text: use .csv, .h5 or .parquet")


@contextmanager
def open_output(path: str, names: Sequence[str], **forms: Any) -> Iterator[Writer]:
    """The file appears when the block ends well. `forms` are the optional fields of `Form`."""
    form = Form(path, _extension(path), list(names), **forms)
    check_format(path, has_text=bool(form.text_names), allows_netcdf="attributes" in forms)
    module = import_module(f"srinv_mpi.files.writers.{_WRITERS[form.extension]}")
    with atomic_path(path) as temporary, module.appending(temporary, form) as append:
        yield Writer(form, append)


def write_together(
    group: ProcessGroup,
    path: str,
    names: Sequence[str],
    values: Array,
    layout: Layout,
    **forms: Any,
) -> bool:
    """Collective: each process writes its own rows, if the output is large and its format allows.
    Gives whether they did. `forms` are those of `open_output`."""
    form = Form(path, _extension(path), list(names), **forms)
    is_large = 8 * layout.n * len(names) >= LEAST_SHARED_BYTES
    if (
        group.size == 1
        or not is_large
        or (writer := _WRITERS[form.extension]) not in ("npy", "hdf5")
    ):
        return False
    allocate = import_module(f"srinv_mpi.files.writers.{writer}").allocate
    return in_place.write_in_place(group, form, allocate, values, layout)


def _extension(path: str) -> str:
    for extension in _WRITERS:
        if os.fspath(path).lower().endswith(extension):
            return extension
    raise InputError(
        f"cannot tell the format of {path} from its extension: use .csv, .tsv or .txt "
        "(each also with .gz), .npy, .h5, .parquet or, for predictions, .nc"
    )
