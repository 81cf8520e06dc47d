"""Arrays that every process needs whole, held once per node."""

import math
import mmap
import os
from contextlib import suppress

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.parallel.layout import Layout, gather_everywhere
from srinv_mpi.parallel.process_group import ProcessGroup

SHARE_ABOVE_BYTES = 2**20


def _map_on_node(group: ProcessGroup, size: int) -> mmap.mmap | None:
    """Memory common to a node's processes, or None if any node cannot provide it.

    Unlike an MPI window it needs no collective call to free, and unlike a file in /dev/shm it
    cannot outlive a killed job."""
    descriptor, memory = -1, None
    if group.node.is_root and hasattr(os, "memfd_create"):
        with suppress(OSError):
            created = os.memfd_create("srinv")
            os.ftruncate(created, size)
            descriptor = created
    inode = os.fstat(descriptor).st_ino if descriptor >= 0 else None
    path, inode = group.node.broadcast((f"/proc/{os.getpid()}/fd/{descriptor}", inode))
    with suppress(OSError):
        # In containers with their own process numbers, the path may be another file.
        if os.stat(path).st_ino == inode:
            with open(path, "r+b") as file:
                memory = mmap.mmap(file.fileno(), size)
    any_failed = group.max(int(memory is None))
    if descriptor >= 0:
        os.close(descriptor)
    return None if any_failed else memory


def share_whole(group: ProcessGroup, rows: Array, layout: Layout) -> Array:
    """Collective: the whole of a distributed float64 array. Never write to it."""
    shape = (layout.n, *rows.shape[1:])
    size = 8 * math.prod(shape)
    worth_sharing = group.size > group.nodes and size > SHARE_ABOVE_BYTES
    memory = _map_on_node(group, size) if worth_sharing else None
    if memory is None:
        return gather_everywhere(group, rows, layout)
    whole = np.frombuffer(memory, np.float64).reshape(shape)
    whole[layout.mine] = rows
    node_blocks = group.node.allgather(layout.mine)
    if group.node.is_root and group.nodes > 1:
        for leader, blocks in enumerate(group.leaders.allgather(node_blocks)):
            for block in blocks:
                group.leaders.broadcast_into(whole[block], leader)
    group.node.allgather(None)  # nobody reads before the leader has written
    whole.flags.writeable = False
    return whole
