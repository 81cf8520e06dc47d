"""Writing a .npy file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from numpy.lib.format import write_array_header_1_0

from srinv_mpi.files.writers.form import Append, Form


def allocate(path: Path, form: Form, rows: int) -> int:
    """Writes the header for so many rows, and gives the place of the first value. NumPy pads the
    header, so that place does not depend on `rows`."""
    header = {"descr": "<f8", "fortran_order": False, "shape": form.shape(rows)}
    with path.open("r+b") as stream:
        write_array_header_1_0(stream, header)
        return stream.tell()


@contextmanager
def appending(path: Path, form: Form) -> Iterator[Append]:
    start = allocate(path, form, 0)
    with path.open("ab") as stream:
        yield lambda values, _: stream.write(values.data)
    allocate(path, form, (path.stat().st_size - start) // (8 * len(form.names)))
