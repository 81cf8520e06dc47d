"""Writing HDF5: results as the dataset `values`, beside one dataset for each text column."""

import errno
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from srinv_mpi.base import Array
from srinv_mpi.files.overwriting import MARK, contents_mark
from srinv_mpi.files.writers.form import Append, Form, closed_after, distinct

_CHUNK_VALUES = 1 << 15


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new file, whose every failure to write is an OSError."""
    # The 1.10 layout checksums its metadata. The name is private, so no lock is needed.
    # With no chunk cache, a full disk shows in the write and not while objects are freed.
    file = h5py.File(
        path, "w", libver=("v110", "v110"), locking=False, track_order=True, rdcc_nbytes=0
    )
    try:
        with closed_after(file):
            yield file
    except Exception as error:
        if isinstance(error, OSError) or not raised_by_h5py(error):
            raise
        if number := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(number[1]), str(error)) from error
        if isinstance(error, RuntimeError):
            raise OSError(errno.EIO, str(error)) from error
        raise


def raised_by_h5py(error: Exception) -> bool:
    """h5py has no exception class of its own."""
    trace = error.__traceback__
    while trace:
        if trace.tb_frame.f_globals.get("__name__", "").startswith("h5py"):
            return True
        trace = trace.tb_next
    return False


def _add_values(file: h5py.File, form: Form, rows: int, **storage: Any) -> h5py.Dataset:
    """The last dataset of a result."""
    numbers = file.create_dataset("values", form.shape(rows), "<f8", **storage)
    numbers.attrs.update({} if form.plain else {"columns": form.names})
    file.attrs[MARK] = contents_mark(file)
    return numbers


def allocate(path: Path, form: Form, rows: int) -> int:
    """A file whose values lie together, and are still to be written. Gives their place in it."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with create_hdf5(path) as file:
        return int(_add_values(file, form, rows, dcpl=settings, fill_time="never").id.get_offset())


@contextmanager
def appending(path: Path, form: Form) -> Iterator[Append]:
    labels = [name.replace("/", "_").strip(".") or "_" for name in form.text_names]
    chunks = form.shape(max(min(_CHUNK_VALUES // len(form.names), 4096), 1))
    with create_hdf5(path) as file:
        texts = [
            file.create_dataset(label, (0,), h5py.string_dtype(), maxshape=(None,), chunks=(4096,))
            for label in distinct(labels, ["values"])
        ]
        numbers = _add_values(file, form, 0, maxshape=(None, *chunks[1:]), chunks=chunks)

        def append(values: Array, text: list[Sequence[str]]) -> None:
            start = len(numbers)
            for dataset in (*texts, numbers):
                dataset.resize(start + len(values), axis=0)
            numbers[start:] = values.reshape(form.shape(len(values)))
            for dataset, cells in zip(texts, text, strict=True):
                dataset[start:] = [cell.replace("\0", "") for cell in cells]

        yield append
