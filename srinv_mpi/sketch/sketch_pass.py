"""The pass that computes Y = K Ω. Processes meet only to report, to fail and to checkpoint."""

import time
from collections import deque

import numpy as np

from srinv_mpi.base import Array, map_threads, shares, spans
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.stage import Piece
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.sketch.projection import Projection

_SECONDS_BETWEEN_MEETINGS = 2.0
_STEP_ENTRIES, _PRODUCT_COLUMNS = 2**23, 32


def _runs(mask: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def _by_products(matrix: RowMatrix, omega: Projection, sketch: Array) -> None:
    """Collective, for a matrix that has no entries of its own to transform."""
    mine = matrix.layout.mine
    if omega.picked_columns is not None:
        sketch[:] = matrix.columns(omega.picked_columns)(mine)
        return
    with matrix.group.progress("sketch") as progress:
        for some in spans(0, omega.rank, _PRODUCT_COLUMNS):
            units = np.eye(some.stop - some.start, omega.rank, some.start)
            sketch[some] = matrix.product(np.stack([omega.times(u, mine) for u in units], 1)).T
            progress.update(some.stop / omega.rank)
    matrix.group.costs.passes += 1


def sketch_pass(matrix: RowMatrix, omega: Projection, checkpoint: Checkpoint) -> Array:
    """Collective: Yᵀ, as rank x our rows."""
    group, first = matrix.group, matrix.layout.mine.start
    sketch = np.zeros((omega.rank, matrix.layout.count))
    is_done = np.zeros(matrix.layout.count, bool)
    stage = checkpoint.stage(
        "sketch", omega.rank, matrix.mean_shift, about=matrix.fingerprint, size=omega.rank
    )
    for _, rows in stage.fill("sketch", (0, first), sketch):
        is_done[rows] = True
    is_saved, resumed = is_done.copy(), group.tally(int(is_done.sum()))
    if resumed:
        group.note(f"resuming the sketch with {resumed} of {matrix.n} rows done")
    if matrix.costs.is_operator:
        if resumed < matrix.n:
            _by_products(matrix, omega, sketch)
            stage.save({}, [Piece("sketch", (0, first), sketch)])
        return sketch
    matrix.hold_columns()
    step = max(omega.least_rows, _STEP_ENTRIES // matrix.n // 32 * 32 * group.threads)
    step = max(step, 32 * group.threads)
    pending = deque(rows for run in _runs(~is_done) for rows in spans(run.start, run.stop, step))
    pause, done = min(_SECONDS_BETWEEN_MEETINGS, checkpoint.every), resumed
    with group.progress("sketch") as progress:
        while done < matrix.n:
            meeting = time.monotonic() + pause
            with group.together():
                while pending:
                    rows = pending.popleft()
                    ours = slice(first + rows.start, first + rows.stop)
                    matrix.sketch_rows(omega, ours, sketch[:, rows])
                    is_done[rows] = True
                    if time.monotonic() > meeting:
                        break
            done = group.tally(int(is_done.sum()))
            progress.update((done - resumed) / (matrix.n - resumed))
            if stage.is_due() or done == matrix.n:
                fresh = _runs(is_done & ~is_saved)
                pieces = [Piece("sketch", (0, first + r.start), sketch[:, r]) for r in fresh]
                stage.save({}, pieces, keep=["sketch"])
                is_saved = is_done.copy()
    if omega.is_full_pass and resumed < matrix.n:
        group.costs.passes += 1
    return sketch


def core_share(matrix: RowMatrix, omega: Projection, sketch: Array) -> Array:
    """Local: our rows' term of the core ΩᵀY."""
    core, first = np.zeros((omega.rank, omega.rank)), matrix.layout.mine.start
    if matrix.layout.count:
        threads = matrix.group.threads if omega.least_rows == Projection.least_rows else 1
        parts = shares(omega.rank, threads)
        map_threads(lambda some: omega.add_rows(sketch[some], first, core[:, some]), parts, threads)
    return core
