"""Which loops the processes run."""

import os

from srinv_mpi.native import core
from srinv_mpi.parallel.process_group import ProcessGroup


def backend_name(group: ProcessGroup) -> str:
    """Collective: the narrowest backend among the processes. A fallback to NumPy is announced."""
    with group.together():
        loops = core.loops()
    lanes = -int(group.max(-loops.lanes if loops else 0))
    if not lanes and os.environ.get("SRINV_BACKEND") != "numpy":
        group.warn(
            "the C core did not load, so the slower NumPy path is used: reinstall with a C compiler"
        )
    return {0: "numpy", 2: "baseline", 4: "avx2", 8: "avx512"}[lanes]
