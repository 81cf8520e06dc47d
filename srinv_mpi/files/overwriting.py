"""Telling our own results from HDF5 and netCDF files that hold a user's data."""

import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from srinv_mpi.base import InputError

MARK = "srinv_contents"  # an attribute of every result, which holds `contents_mark`
_OTHER_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x0e\x03\x13\x01")  # netCDF 3, HDF4
_IN_STORED_FILES = re.compile(r"srinv_header|array\d+|rows|triangle|eigenvalues")
_PREDICTED = re.compile(r"mean|sd|sd_latent|draw\d+")


def contents_mark(names: Iterable[str]) -> int:
    """A checksum of the datasets' names, which no longer fits once a user has added one."""
    return zlib.crc32("/".join(sorted(set(names))).encode())


def check_replaceable(target: Path) -> None:
    """Refuses an HDF5 or netCDF file that holds anything but one result of ours."""
    if target.suffix.lower() not in (".h5", ".hdf5", ".nc") or not target.is_file():
        return
    import h5py

    # What cannot be read is not known to be ours. Through a stream, HDF5 needs no lock.
    with suppress(Exception), target.open("rb") as stream:
        if not h5py.is_hdf5(target) and stream.read(4) not in _OTHER_SIGNATURES:
            return
        with h5py.File(stream) as file:
            if _is_result(file):
                return
    raise InputError(
        f"{target} holds data that is not a result of srinv, and all of it would be lost: name "
        "another file, or give --overwrite (in Python, overwrite=True)"
    )


def _is_result(file: Any) -> bool:
    if MARK in file.attrs:
        return bool(file.attrs[MARK] == contents_mark(file))
    if "srinv_header" in file:
        return all(map(_IN_STORED_FILES.fullmatch, file))
    # Version 0.1 left no mark. Its netCDF lists what stands beside the predictions.
    if file.attrs.get("source") == b"srinv_mpi 0.1.0":
        listed = file["mean"].attrs.get("coordinates", b"").decode().split()
        return all(_PREDICTED.fullmatch(n) or n in listed or file[n].is_scale for n in file)
    # Its HDF5 kept the order of creation, in which `values` followed the columns of text.
    *texts, values = file.values()
    settings = values.id.get_create_plist()
    return (
        file["/"].id.get_create_plist().get_link_creation_order() > 0
        and (values.name, values.dtype, len(file.attrs)) == ("/values", "<f8", 0)
        and {*values.attrs} <= {"columns"}
        and (values.maxshape[0] is None or settings.get_fill_time() == 1)  # growing, or unfilled
        and all((text.dtype, text.chunks) == (object, (4096,)) for text in texts)
    )
