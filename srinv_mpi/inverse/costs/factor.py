"""What a low-rank factor costs, by each kind of sketch."""

import math

from srinv_mpi.base.choices import COLUMN_SKETCHES, DENSE_SKETCHES, PIVOTED, UNIFORM
from srinv_mpi.inverse.costs.decay import Decay
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel, levels
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.sketch.pivoted import PROPOSALS

LEAST_RANK = 64  # that the program chooses: less would save next to nothing
CORE_COPIES = 6  # rank x rank matrices alive at once
_TRANSFORM_FLOPS = 50.0  # for each entry, of a structured sketch
_QR_SLOWNESS = 1.5  # beside a matrix product, unless it has been timed
_PROJECTION_STEPS, _PIVOT_ROUND_STEPS = 18, 15  # small messages


def algebra_flops(sketch: str, qr_slowness: float = _QR_SLOWNESS) -> float:
    """For each row, over the squared rank. Pivots take their updates and a Gram matrix, and a
    projection takes a triangular solve and a QR."""
    return 2.4 if sketch == PIVOTED else 1 + 2 * qr_slowness


def factor_flops(load: Workload, sketch: str, rank: int) -> float:
    """All its work, on all processes."""
    n, reading = load.n, 2 * load.costs.read_flops
    if sketch in COLUMN_SKETCHES:
        reading *= rank / n
    elif load.costs.is_operator:
        reading = load.costs.pass_flops(rank)
    else:
        reading += n * n * (2.0 * rank if sketch in DENSE_SKETCHES else _TRANSFORM_FLOPS)
    return reading + (algebra_flops(sketch) * n + 3 * rank) * rank**2


def merges(processes: int, tree: str = "butterfly") -> int:
    """Of two triangles into one, on the longest path."""
    return processes - 1 if tree == "flat" else levels(processes)


def phase_operations(n: int, rank: int, processes: int, sketch: str, tree: str) -> list[float]:
    """How the busiest process's work grows in the sketch, the core and the QR. Each is up to a
    constant, which `scale` measures."""
    rows = math.ceil(n / processes)
    if sketch == PIVOTED:
        return [rows * rank**2, 1.0, rows * rank**2 + rank**3 / 3]
    entries = rows * (rank if sketch == UNIFORM else n)
    # Every process also transforms `rank` rows of length n for the core.
    transforms = 2 * _TRANSFORM_FLOPS * n * rank * (sketch not in (*DENSE_SKETCHES, UNIFORM))
    return [
        entries * (rank if sketch in DENSE_SKETCHES else 1),
        rows * rank**2 + transforms + 8 * rank**3,
        2 * rows * rank**2 + merges(processes, tree) * rank**3,
    ]


def factor_bytes(rows: int, rank: int) -> int:
    """For a process with this many rows."""
    return 8 * (rows * (rank + 8) + CORE_COPIES * rank * rank)


def _pivot_rounds(rank: int, decay: Decay | None) -> list[int]:
    """The rank before each. A proposal is kept with the chance that its variance is still left."""
    starts = [0.0]
    while starts[-1] < rank:
        reached = start = starts[-1]
        for _ in range(8):
            reached += (
                PROPOSALS
                / 8
                * (decay.gap(reached) / decay.gap(start) if decay and decay.gap(start) else 0.6)
            )
        starts.append(min(max(reached, start + 1), LEAST_RANK if decay and not start else math.inf))
    return [int(start) for start in starts[:-1]]


def factor_traffic(of: TrafficModel, sketch: str, rank: int, decay: Decay | None = None) -> Traffic:
    """At each level the butterfly sends a block, and the other trees broadcast their result."""
    if sketch != PIVOTED:  # the core, its triangle, and R
        return of.steps(_PROJECTION_STEPS, 3 * rank**2)
    starts = _pivot_rounds(rank, decay)
    words = sum(
        PROPOSALS * start + (stop - start) ** 2
        for start, stop in zip(starts, [*starts[1:], rank], strict=True)
    )
    return of.steps(_PIVOT_ROUND_STEPS * len(starts) + 8, words + 2 * rank**2)
