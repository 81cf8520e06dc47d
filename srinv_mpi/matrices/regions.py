"""A balanced k-d tree over distributed points, whose regions are dealt to the processes.

The upper levels are split at exact medians, found by counting, and the rest by each process. So
the order of the leaves is that of one tree over all the points, whatever the number of processes.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.parallel import Layout, ProcessGroup, pick_rows
from srinv_mpi.parallel.post import Post

_EXTRA_LEVELS = 3  # where P is no power of two, so that the shares differ by at most an eighth
_ALL_BINS, _LEAST_BINS = 4096, 16  # in a round of counting, and for each region
_SPREAD_SAMPLE, _MOST_LENGTHSCALES = 256, 1024.0


def _local_extent(sample: Array) -> float:
    """A length beside which near points' distances do not vanish, also in clusters far apart."""
    spread = np.ptp(np.quantile(sample, [0.25, 0.75], axis=0, method="lower"), axis=0).max()
    apart = np.abs(sample[:, None] - sample).max(axis=2)
    spacing = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
    return float(min(spread, len(sample) * spacing, _MOST_LENGTHSCALES))


def without_ties(group: ProcessGroup, layout: Layout, points: Array) -> Array:
    """Collective: our scaled points, moved at random by far less than they lie apart. On a grid,
    ties would otherwise leave medians and nearest neighbours to chance."""
    drawn = randomness.subset(0, "ties", layout.n, _SPREAD_SAMPLE)
    extent = _local_extent(pick_rows(group, points, layout, drawn)) or 1e-9
    rows, moved = layout.my_rows, np.empty(points.shape)
    for axis, along in enumerate(points.T):
        reach = 2.0**-26 * extent + 2.0**-46 * np.abs(along)
        moved[:, axis] = along + reach * randomness.uniforms(0, "ties", rows, axis + 1)
    return moved


def bounding_boxes(points: Array, labels: Array, count: int) -> Array:
    """For each label below `count`: the greatest coordinates, then the negated least."""
    boxes = np.full((2, points.shape[1], count), -np.inf)
    for axis, along in enumerate(points.T):
        np.maximum.at(boxes[0, axis], labels, along)
        np.maximum.at(boxes[1, axis], labels, -along)
    return boxes.swapaxes(1, 2)


def _halves(
    group: ProcessGroup, values: Array, regions: Array, sizes: Array, bounds: Array
) -> tuple[Array, Array]:
    """Which values are in the upper half of their region, and the size of each lower half.
    `bounds` are each region's greatest value and negated least.

    Each round counts the undecided values in bins, and keeps the bin that holds the median."""
    count, bins = len(sizes), max(_LEAST_BINS, _ALL_BINS // len(sizes))
    is_upper, wanted, each = np.ones(len(values), bool), sizes // 2, np.arange(count)
    places, lower_sizes = np.arange(len(values)), np.zeros(count, int)
    widths, lows = bounds.sum(axis=0), -bounds[1]
    for turn in itertools.count():
        wanted[~(widths > 0)] = 0  # values that are all equal cannot be told apart
        places = places[wanted[regions[places]] > 0]
        own = regions[places]
        digits = np.clip((values[places] - lows[own]) / widths[own] * bins, 0, bins - 1).astype(int)
        counts = group.sum(np.bincount(own * bins + digits, minlength=count * bins))
        below = np.pad(np.cumsum(counts.reshape(count, bins), axis=1), ((0, 0), (1, 0)))
        middle = np.sum(below[:, 1:] <= wanted[:, None], axis=1)
        is_upper[places[digits < middle[own]]] = False
        wanted -= below[each, middle]
        lower_sizes += below[each, middle]
        if not wanted.any():
            break
        places = places[digits == middle[own]]
        if turn:  # crowded values need their true range
            bounds = group.max(bounding_boxes(values[places, None], regions[places], count))[..., 0]
            widths, lows = bounds.sum(axis=0), -bounds[1]
        else:
            widths = np.where(wanted > 0, widths / bins, 0.0)
            lows = lows + middle * widths
    return is_upper, lower_sizes


@dataclass(frozen=True)
class Regions:
    """Our share of the points, with their global `rows`, sorted by their `regions`."""

    points: Array
    rows: Array
    regions: Array

    @classmethod
    def of(cls, group: ProcessGroup, layout: Layout, points: Array) -> "Regions":
        """Collective, from our rows of points that are `without_ties`."""
        rows, regions = layout.my_rows, np.zeros(len(points), int)
        if group.size == 1:
            return cls(points, rows, regions)
        levels = (group.size - 1).bit_length() + _EXTRA_LEVELS * (group.size.bit_count() > 1)
        sizes = np.array([layout.n])
        for _ in range(levels):
            boxes = group.max(bounding_boxes(points, regions, len(sizes)))
            axes = boxes.sum(axis=0).argmax(axis=1)
            bounds = boxes[:, np.arange(len(sizes)), axes]
            values = points[np.arange(len(points)), axes[regions]]
            is_upper, lower = _halves(group, values, regions, sizes, bounds)
            regions, sizes = 2 * regions + is_upper, np.column_stack([lower, sizes - lower]).ravel()
        post = Post(group, regions * group.size >> levels)
        arrived = post.send(np.column_stack([points, rows, regions]))
        arrived = arrived[np.argsort(arrived[:, -1], kind="stable")]
        return cls(np.ascontiguousarray(arrived[:, :-2]), *arrived[:, -2:].T.astype(np.int64))

    def by_leaves(self) -> "Regions":
        """Local: the same, in the order of the whole tree's leaves."""
        from scipy.spatial import cKDTree

        order = np.arange(len(self.rows))
        for some in np.split(order, np.flatnonzero(np.diff(self.regions)) + 1):
            if len(some):
                some[:] = some[0] + cKDTree(self.points[some[0] : some[-1] + 1], 1).indices
        return Regions(self.points.take(order, axis=0), self.rows[order], self.regions)

    def where(self, is_kept: Array | slice) -> "Regions":
        return Regions(self.points[is_kept], self.rows[is_kept], self.regions[is_kept])
