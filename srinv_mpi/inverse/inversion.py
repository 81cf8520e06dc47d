"""The whole inverse, a block at a time."""

from collections.abc import Iterator

import numpy as np

from srinv_mpi.base.arrays import Array, spans
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.parallel.layout import gather_to_root

_BLOCK_ENTRIES, _BLOCK_COLUMNS = 2**23, 256


def inverse_blocks(engine: Engine, tol: float) -> Iterator[tuple[slice, Array]]:
    """Collective: rows of A⁻¹ in order, on the root. Each is a solve with a column of I."""
    group, layout = engine.problem.group, engine.problem.layout
    with group.progress("inverse") as progress:
        for some in spans(0, layout.n, min(_BLOCK_COLUMNS, _BLOCK_ENTRIES // layout.n)):
            units = np.eye(layout.count, some.stop - some.start, layout.mine.start - some.start)
            yield some, gather_to_root(group, engine.solve(units, tol).x, layout).T
            progress.update(some.stop / layout.n)
