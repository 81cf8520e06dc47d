"""Versioned, checksummed HDF5 files, for factors, models and checkpoints."""

import errno
import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srinv_mpi.base import InputError, SrinvError
from srinv_mpi.base.version import VERSION
from srinv_mpi.files.atomic import atomic_path
from srinv_mpi.files.failures import is_lock_error, read_failure, reading
from srinv_mpi.files.locate import locate

if TYPE_CHECKING:
    import h5py

# A dataset, because HDF5 does not checksum the text of attributes.
_HEADER = "srinv_header"
_PASSING = (errno.EACCES, errno.EMFILE, errno.ENFILE, errno.EIO, errno.ESTALE)
_CHUNK_BYTES = 1 << 20


@contextmanager
def create_stored(
    path: str | Path, kind: str, version: int, header: dict[str, Any]
) -> Iterator["h5py.File"]:
    """A new file, which appears when the block ends well. `header` is stored as JSON."""
    from srinv_mpi.files.writers.hdf5 import create_hdf5

    record = {"kind": kind, "format_version": version, "written_by": VERSION, "header": header}
    encoded = json.dumps(record, default=lambda value: value.tolist()).encode()
    with atomic_path(path) as temporary, create_hdf5(temporary) as file:
        add_array(file, _HEADER, np.frombuffer(encoded, np.uint8))
        yield file


@contextmanager
def open_stored(
    path: str | Path, kind: str, newest: int, cure: str = ""
) -> Iterator[tuple["h5py.File", dict[str, Any]]]:
    """The file and its header, which gains the key `format_version`. `cure` is for damage."""
    import h5py

    from srinv_mpi.files.writers.hdf5 import raised_by_h5py

    with ExitStack() as stack:
        with _advising(cure), reading(path := str(path)):
            location = locate(path)
            is_hdf5 = location.format == "hdf5" and not location.part
            file: Any = stack.enter_context(h5py.File(location.file, "r")) if is_hdf5 else {}
            if _HEADER not in file:
                raise InputError(f"{path} is not a {kind} file written by srinv")
            record = json.loads(file[_HEADER][()].tobytes())
            if record["kind"] != kind:
                raise InputError(f"{path} is a {record['kind']} file, not a {kind} file")
            version = int(record["format_version"])
        if version > newest:
            raise InputError(
                f"{path} has format version {version}, newer than the {newest} that this "
                f"srinv reads: upgrade to {record['written_by']} or later"
            )
        try:
            yield file, record["header"] | {"format_version": version}
        except Exception as error:
            if isinstance(error, SrinvError) or not raised_by_h5py(error):
                raise
            with _advising(cure):
                raise read_failure(path, error) from error


@contextmanager
def _advising(cure: str) -> Iterator[None]:
    """A file that is locked, or that the system will not read just now, may well be sound."""
    try:
        yield
    except InputError as error:
        reason = error.__cause__
        is_sound = isinstance(reason, MemoryError) or getattr(reason, "errno", None) in _PASSING
        if not cure or is_sound or is_lock_error(reason or error):
            raise
        raise InputError(f"{error}. {cure}") from reason


def add_array(
    file: "h5py.Group",
    name: str,
    data: Any = None,
    *,
    shape: tuple[int, ...] | None = None,
    chunks: tuple[int, ...] | None = None,
) -> "h5py.Dataset":
    """A checksummed dataset that holds `data`, or a float64 one of `shape` to fill in."""
    import h5py

    if data is not None:
        data = np.asarray(data)
        if data.dtype.kind == "U":  # text of varying length would lie outside the checksum
            data = np.char.encode(data, "utf-8")
        shape = data.shape
    assert shape is not None
    dtype = np.dtype(np.float64) if data is None else data.dtype
    if 0 in shape:
        return file.create_dataset(name, shape, dtype)
    if not shape:  # a scalar has no chunks, so it is kept in the checksummed metadata
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_layout(h5py.h5d.COMPACT)
        space = h5py.h5s.create(h5py.h5s.SCALAR)
        scalar = h5py.h5d.create(file.id, name.encode(), h5py.h5t.py_create(dtype), space, settings)
        file[name][()] = 0 if data is None else data
        return h5py.Dataset(scalar)
    if chunks is None:
        chunks = (_CHUNK_BYTES // (math.prod(shape[1:]) * dtype.itemsize), *shape[1:])
    chunks = tuple(min(max(chunk, 1), size) for chunk, size in zip(chunks, shape, strict=True))
    return file.create_dataset(name, shape, dtype, data, chunks=chunks, fletcher32=True)
