"""Appending to a .npy file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from numpy.lib.format import write_array_header_1_0

from srinv_mpi.base import Array
from srinv_mpi.files.writers.form import Append, Form


@contextmanager
def append_npy(file: Path, form: Form) -> Iterator[Append]:
    rows = 0

    def write_header() -> None:
        # NumPy pads the header so that the first dimension can grow in place.
        header = {"descr": "<f8", "fortran_order": False, "shape": form.shape(rows)}
        stream.seek(0)
        write_array_header_1_0(stream, header)

    def append(values: Array, _: list[Sequence[str]]) -> None:
        nonlocal rows
        stream.write(values.astype("<f8", copy=False).data)
        rows += len(values)

    with file.open("wb") as stream:
        write_header()
        yield append
        write_header()
