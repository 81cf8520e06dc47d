"""Nearest neighbours among distributed points. They do not depend on the number of processes.

Each process has a tree over its own regions. A query is answered where it lies, and then by each
process whose regions could hold a nearer point. Few points are held whole instead, and so are
points in many dimensions, where every region is near every other.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.regions import Regions, bounding_boxes, without_ties
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere
from srinv_mpi.parallel.post import Post

MOST_HELD_WHOLE = 2**15
_SLACK = 0.7  # in many dimensions, nearly nearest neighbours serve as well and are found far sooner
_NEIGHBOURS_AT_ONCE = 2**22  # on all processes, since all their queries may lie in one region
_LEAST_BATCH, _COMPARED_ENTRIES = 64, 2**18
_GROWTH = 1.5


def _merged(first: Array, second: Array) -> Array:
    """Each is queries x neighbours x (distance, row), and so is the result."""
    both = np.hstack([first, second])
    nearest = np.argsort(both[..., 0], axis=1, kind="stable")[:, : first.shape[1]]
    return np.take_along_axis(both, nearest[..., None], axis=1)


class NearestIndex:
    """Collective to make and to use. `ours` has all `n` points if it `is_whole`."""

    def __init__(
        self, group: ProcessGroup, ours: Regions, n: int, is_whole: bool = False, slack: float = 0.0
    ) -> None:
        if not is_whole and n <= MOST_HELD_WHOLE and group.size > 1:
            both = np.column_stack([ours.points, ours.rows])
            both = gather_everywhere(group, both, Layout.of_blocks(len(both), group))
            both = both[np.argsort(both[:, -1])]
            ours, is_whole = Regions(both[:, :-1], both[:, -1].astype(int), np.zeros(n, int)), True
        self._group, self.ours, self.n, self._slack = group, ours, n, slack
        self.is_whole = is_whole or group.size == 1

    @classmethod
    def of(cls, group: ProcessGroup, layout: Layout, points: Array, dim: int) -> "NearestIndex":
        """From our rows of points that lie in a space of `dim` dimensions."""
        if layout.n > MOST_HELD_WHOLE and dim <= MOST_DIMENSIONS:
            return cls(
                group, Regions.of(group, layout, without_ties(group, layout, points)), layout.n
            )
        rows = np.arange(layout.n)
        whole = Regions(gather_everywhere(group, points, layout), rows, 0 * rows)
        return cls(group, whole, layout.n, True, _SLACK * (dim > MOST_DIMENSIONS))

    def where(self, is_kept: Array) -> "NearestIndex":
        """Of some of the points. The mask goes with `ours`."""
        kept = self.ours.where(is_kept)
        n = len(kept.rows) if self.is_whole else self._group.tally(len(kept.rows))
        return NearestIndex(self._group, kept, n, self.is_whole, self._slack)

    def batches(self, queries: int, count: int) -> Iterator[slice]:
        """Of our queries, as many on every process."""
        size = max(_LEAST_BATCH, _NEIGHBOURS_AT_ONCE // (8 + count) // max(8, self._group.size))
        return spans(0, int(self._group.max(queries)), size)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.ours.points, balanced_tree=False)

    @cached_property
    def _boxes(self) -> tuple[Array, Array, Array, Any]:
        """Of every region: its least and greatest coordinates, its process, and a tree of them."""
        from scipy.spatial import cKDTree

        own, labels = np.unique(self.ours.regions, return_inverse=True)
        everyone = self._group.allgather(bounding_boxes(self.ours.points, labels, len(own)))
        high, negated_low = np.concatenate(everyone, axis=1)
        holders = np.repeat(np.arange(len(everyone)), [each.shape[1] for each in everyone])
        return -negated_low, high, holders, cKDTree((high - negated_low) / 2)

    def _among_ours(self, queries: Array, count: int) -> tuple[Array, Array]:
        if not len(queries) or not len(self.ours.rows):
            return np.full((len(queries), count), np.inf), np.full((len(queries), count), -1)
        wanted, threads = range(1, count + 1), self._group.threads
        distances, places = self._tree.query(queries, wanted, self._slack, workers=threads)
        return distances, np.where(
            places < self._tree.n, self.ours.rows.take(places, mode="clip"), -1
        )

    def _within_reach(self, queries: Array, radii: Array) -> tuple[Array, Array]:
        """Pairs of a query and another process that may have a point that near, by query."""
        low, high, holders, _ = self._boxes
        radii, size, pairs = radii[:, None] * (1 + 1e-12), self._group.size, [np.empty(0, int)]
        is_near = (high >= (queries - radii).min(axis=0, initial=np.inf)).all(axis=1)
        is_near &= (low <= (queries + radii).max(axis=0, initial=-np.inf)).all(axis=1)
        is_near &= holders != self._group.index
        low, high, holders = low[is_near], high[is_near], holders[is_near]
        for some in spans(0, len(queries), _COMPARED_ENTRIES // max(1, len(low))):
            gaps = queries[some, None] - np.clip(queries[some, None], low, high)
            with np.errstate(over="ignore"):
                asking, boxes = np.nonzero(np.linalg.norm(gaps, axis=2) <= radii[some])
            pairs.append(np.unique((some.start + asking) * size + holders[boxes]))
        return np.divmod(np.concatenate(pairs), size)

    def _among_all(self, queries: Array, count: int) -> Array:
        found = np.stack(self._among_ours(queries, count), axis=2)
        asking, others = self._within_reach(queries, found[:, -1, 0])
        post = Post(self._group, others)
        theirs = post.reply(np.stack(self._among_ours(post.send(queries[asking]), count), axis=2))
        turns = np.arange(len(asking)) - np.searchsorted(asking, asking)
        for turn in range(turns.max(initial=-1) + 1):
            some = asking[turns == turn]
            found[some] = _merged(found[some], theirs[turns == turn])
        return found

    def query(self, queries: Array, count: int, are_near_ours: bool = False) -> tuple[Array, Array]:
        """For one batch: the distances and global rows of the `count` nearest, nearest first.

        `count` must not exceed `n`."""
        if self.is_whole:
            distances, rows = self._among_ours(queries, count)
        elif are_near_ours:
            found = self._among_all(queries, count)
            distances, rows = found[..., 0], found[..., 1].astype(np.int64)
        else:
            return self.query_parts(queries, [(self, count)])[0]
        # Beyond 1e154 lengthscales a tree finds nothing, and any points will do.
        rows[rows[:, -1] < 0] = np.arange(count)
        return distances, rows

    def query_parts(
        self, queries: Array, parts: list[tuple["NearestIndex", int]]
    ) -> list[tuple[Array, Array]]:
        """The same in indices from `where`, each with its count. The queries travel only once."""
        if all(index.is_whole for index, _ in parts):
            return [index.query(queries, count) for index, count in parts]
        *_, holders, centres = self._boxes
        post = Post(self._group, holders.take(centres.query(queries)[1], mode="clip"))
        arrived, ends = post.send(queries), np.cumsum([count for _, count in parts])
        found = [np.stack(index.query(arrived, count, True), axis=2) for index, count in parts]
        replies = np.split(post.reply(np.hstack(found)), ends[:-1], axis=1)
        return [(each[..., 0], each[..., 1].astype(np.int64)) for each in replies]


def order_keys(seed: int, rows: Array) -> Array:
    """Of a random order: a point is before another if its key is smaller."""
    return randomness.uniforms(seed, "order", rows)


def earlier_neighbours(
    group: ProcessGroup, index: NearestIndex, queries: Array, rows: Array, count: int, seed: int
) -> Array:
    """Collective: for the points of these global rows, up to `count` that are before them, nearest
    first, padded with -1."""
    keys, found, ends = order_keys(seed, rows), np.full((len(rows), count), -1), [count / index.n]
    while ends[-1] < 1:
        ends.append(ends[-1] * _GROWTH)
    # One tree serves a band of the order, and most of its points are before any in the band.
    for low, high in reversed([*zip([0.0, *ends], ends, strict=False)]):
        index = index.where(order_keys(seed, index.ours.rows) <= high)
        band, asked = np.flatnonzero((keys > low) & (keys <= high)), int(_GROWTH * count) + 6
        for some in (band[part] for part in index.batches(len(band) * bool(index.n), asked)):
            near = index.query(queries[some], min(asked, index.n))[1]
            with group.together():
                near[order_keys(seed, near) >= keys[some, None]] = -1
                first = np.argsort(near < 0, axis=1, kind="stable")[:, :count]
                found[some, : first.shape[1]] = np.take_along_axis(near, first, axis=1)
    return found


def spatial_order(points: Array) -> Array:
    """Local: an order in which consecutive points are close, and so share many neighbours."""
    from scipy.spatial import cKDTree

    return np.asarray(cKDTree(points, balanced_tree=False).indices) if len(points) else np.arange(0)
