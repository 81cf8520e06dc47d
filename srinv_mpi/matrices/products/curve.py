"""All points along a chart's curve, of which each process holds a stretch.

Every process knows the *patches*: the largest boxes that have at most a small share of the points.
It knows what is inside only its own, and those that it asks for."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.matrices.charts import Chart
from srinv_mpi.matrices.products.boxes import Boxes, concatenated_ranges
from srinv_mpi.parallel import Layout, ProcessGroup
from srinv_mpi.parallel.halo import RowExchange
from srinv_mpi.parallel.post import Post

_PATCHES_FOR_EACH, _LEAST_PATCHES = 16, 1024  # for a process, and in all


def _patches(group: ProcessGroup, keys: Array, chart: Chart, most: float) -> tuple[Array, Array]:
    """The first key that each could hold, ascending, and its size. `keys` are ours, sorted."""
    width, found = 2 ** (chart.dim * chart.depth), []
    firsts = np.arange(chart.faces, dtype=np.uint64) * np.uint64(width)
    while len(firsts):
        start, stop = np.searchsorted(keys, [firsts, firsts + np.uint64(width)])
        sizes = group.sum(stop - start)
        is_split, width = (sizes > most) & (width > 1), width >> chart.dim
        found.append((firsts[~is_split & (sizes > 0)], sizes[~is_split & (sizes > 0)]))
        children = np.arange(2**chart.dim, dtype=np.uint64) * np.uint64(width)
        firsts = (firsts[is_split, None] + children).ravel()
    firsts, sizes = map(np.concatenate, zip(*found, strict=True))
    return np.sort(firsts), sizes[np.argsort(firsts)]


class Curve:
    """Collective to make, from our rows of the points. A *position* counts along it.

    A box with more than `capacity` points is split."""

    def __init__(
        self, group: ProcessGroup, layout: Layout, chart: Chart, points: Array, capacity: float
    ) -> None:
        self._group, self._chart, self._capacity = group, chart, capacity
        with group.together():
            keys = chart.keys(points)
            order = np.argsort(keys)
            keys, rows = keys[order], layout.mine.start + order
        most = max(capacity, layout.n / max(_PATCHES_FOR_EACH * group.size, _LEAST_PATCHES))
        self._firsts, self.sizes = _patches(group, keys, chart, most)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.layout = self.cut(self.sizes)
        if group.size > 1:
            patches = np.searchsorted(self._firsts, keys, "right") - 1
            post = Post(group, self.layout.owners(self.starts[patches]))
            both = post.send(np.column_stack([keys.view(np.int64), rows]))
            keys, rows = both[np.argsort(both[:, 0], kind="stable")].T.copy()
        self._keys, self._rows = keys.view(np.uint64), rows

    def cut(self, work: Array) -> Layout:
        """Not collective: stretches of whole patches, with equal shares of their `work`."""
        middles, size = np.cumsum(work) - work / 2, self._group.size
        firsts = np.searchsorted(middles, work.sum() * np.arange(size) / size)
        ends = np.append(self.starts, self.sizes.sum())
        return Layout((*ends[firsts].tolist(), int(ends[-1])), self._group.index)

    def patch_at(self, positions: Array) -> Array:
        return np.asarray(np.searchsorted(self.starts, positions, "right") - 1)

    def _fetch(self, ours: Array, starts: Array, sizes: Array) -> Array:
        positions = concatenated_ranges(starts, sizes)
        if self._group.size == 1:
            return np.asarray(ours[positions])
        return RowExchange(self._group, self.layout, positions).fetch(ours)

    def rows(self, starts: Array, sizes: Array) -> Array:
        """Collective: the global rows of the points in these ranges of positions."""
        return self._fetch(self._rows, starts, sizes)

    def outline(self) -> Boxes:
        """Not collective: the tree down to the patches."""
        return Boxes.over(self._firsts, self.sizes, self._chart, self._capacity)

    def boxes(self, is_opened: Array) -> Boxes:
        """Collective: the tree with all that is inside these patches."""
        counts = np.where(is_opened, self.sizes, 1)
        keys, is_point = np.repeat(self._firsts, counts), np.repeat(is_opened, counts)
        keys[is_point] = self._fetch(self._keys, self.starts[is_opened], self.sizes[is_opened])
        weights = np.repeat(np.where(is_opened, 1, self.sizes), counts)
        return Boxes.over(keys, weights, self._chart, self._capacity)
