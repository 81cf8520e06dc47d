"""A .npy or HDF5 file that all processes write at once, each its own rows in their place."""

import fcntl
import os
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.atomic import atomic_path
from srinv_mpi.files.writers.form import Form
from srinv_mpi.parallel import Layout, ProcessGroup


class _NotShared(Exception):
    """Some process cannot see the file."""


def _write_at(path: str, start: int, values: Array) -> None:
    with open(path, "r+b") as stream:
        # NFS may write back a whole page that two nodes share, unless their ranges are locked.
        with suppress(OSError):
            fcntl.lockf(stream, fcntl.LOCK_EX, values.nbytes, start)
        stream.seek(start)
        stream.write(np.ascontiguousarray(values, "<f8").data)
        stream.flush()
        os.fsync(stream)


def write_in_place(
    group: ProcessGroup, form: Form, allocate: Callable[..., int], values: Array, layout: Layout
) -> bool:
    """Collective. The file appears whole, or not at all. False if the nodes do not share it."""
    with suppress(_NotShared), group.open_on_root(lambda: atomic_path(form.path)) as temporary:
        path, start = group.decide(lambda: (str(temporary), allocate(temporary, form, layout.n)))
        if group.tally(not os.path.exists(path)):
            raise _NotShared
        with group.together():
            if values.size:
                _write_at(path, start + 8 * len(form.names) * layout.mine.start, values)
        return True
    return False
