"""Everything that a fast product has to do, the same on every process, and its cost."""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.matrices.charts import Chart, chart_of, sphere_radius
from srinv_mpi.matrices.products.boxes import Boxes, pair_boxes
from srinv_mpi.matrices.products.costs import GEMM_COST, expected_nodes, expected_work
from srinv_mpi.matrices.products.skeleton import Skeleton, order_needed
from srinv_mpi.parallel import Group

_NEGLIGIBLE = 0.01  # of the tolerance: smaller entries are dropped


@dataclass(frozen=True)
class Schedule:
    """A *segment* is some rows of the longer vector that holds the points' values and the nodes'
    weights. Number s is the points of leaf s, and s plus the count of boxes its skeleton."""

    chart: Chart
    rows: Array  # of the points, in the order of the curve
    boxes: Boxes
    order: int  # of the expansions
    skeletons: dict[int, Skeleton]  # by level
    sizes: Array  # of each segment
    pairs: Array  # of segments, as two rows. If one is a skeleton, the second is
    by_gemm: Array  # whether each pair is of two skeletons on one flat level

    @property
    def work(self) -> Array:
        """Of each pair, in evaluated entries."""
        return np.asarray(
            self.sizes[self.pairs].prod(axis=0) * np.where(self.by_gemm, GEMM_COST, 1)
        )

    @property
    def error(self) -> float:
        return max((skeleton.error for skeleton in self.skeletons.values()), default=0.0)


def _lay_out(kernel: Evaluator, points: Array, tolerance: float) -> tuple:
    units = np.broadcast_to(kernel.distance_units, points.shape[1])
    is_flat = sphere_radius(points, units) is None
    leaf, _ = expected_work(points.shape[1] if is_flat else 2, is_flat, tolerance)
    chart = chart_of(points, units, leaf)
    keys = chart.keys(points)
    rows = np.argsort(keys)
    boxes = Boxes.over(keys[rows], chart, leaf * 2 ** (chart.dim / 2))
    orders = [
        order_needed(kernel, chart, level, tolerance) or 0 for level in range(boxes.level[-1] + 1)
    ]

    def is_negligible(gaps: Array) -> Array:
        entries = kernel.block(np.zeros((1, points.shape[1])), chart.least_separation(gaps))
        return np.asarray(entries[0] < _NEGLIGIBLE * tolerance)

    near, far = pair_boxes(boxes, chart, np.array(orders) > 0, is_negligible)
    # Moving points pays if it leaves fewer rows, or lets their entries be shared.
    least = expected_nodes(chart.dim, tolerance) * (GEMM_COST**0.5 if is_flat else 1) / 2
    seconds = np.where(boxes.level[far[0]] == boxes.level[far[1]], far, far[1]).ravel()
    is_crowded = (boxes.size > min(least, leaf))[seconds]
    levels = np.unique(boxes.level[seconds[is_crowded]]).tolist()
    return chart, rows, boxes, near, far, levels, max((orders[at] for at in levels), default=2)


def make_schedule(group: Group, kernel: Evaluator, points: Array, tolerance: float) -> Schedule:
    """Collective. `points` are whole, and prepared for `kernel`."""
    chart, rows, boxes, near, far, levels, order = group.decide(
        lambda: _lay_out(kernel, points, tolerance)
    )
    with group.together():
        ours = levels[group.index :: group.size]
        built = {level: Skeleton.of(kernel, chart, level, order, tolerance) for level in ours}
    skeletons: dict[int, Skeleton] = {}
    for process in range(min(group.size, len(levels))):
        skeletons |= group.broadcast(built, process)
    nodes = np.zeros(boxes.level[-1] + 1, np.int64)
    nodes[list(skeletons)] = [len(skeleton.places) for skeleton in skeletons.values()]
    nodes, count = nodes[boxes.level], len(boxes.level)
    is_inner, is_level = boxes.children()[1] > 0, boxes.level[far[0]] == boxes.level[far[1]]
    # A leaf stands for itself where that is cheaper, and always beside a smaller box.
    is_worth_it = (nodes > 0) & (is_inner | (boxes.size > nodes))
    by_gemm = is_level & (nodes[far[1]] > 0) & chart.is_flat
    by_gemm &= (
        np.where(is_worth_it, nodes, boxes.size)[far].prod(axis=0) > GEMM_COST * nodes[far[1]] ** 2
    )
    expands = by_gemm | (is_worth_it[far] & [is_level, np.ones_like(is_level)])
    pairs = np.hstack([near, np.sort(far + count * expands, axis=0)])
    by_gemm = np.append(np.zeros(near.shape[1], bool), by_gemm)
    return Schedule(
        chart, rows, boxes, order, skeletons, np.append(boxes.size, nodes), pairs, by_gemm
    )
