"""Which points Vecchia's approximation conditions on which. It does not depend on the processes.

A *set* lists rows: some earlier neighbours, then its *members*, each of which is conditioned on all
that stand before it. -1 marks an empty place. Every point is a member of exactly one set.

Many points go from coarse to fine, in groups of close ones. Those share one
search and one Cholesky factorisation, and the order screens better than a random one.
"""

import math

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.nearest import NearestIndex, earlier_neighbours, spatial_order
from srinv_mpi.matrices.regions import Regions
from srinv_mpi.parallel import Layout, ProcessGroup
from srinv_mpi.parallel.halo import Arrangement, fetch_rows

# Groups pay from this many points on. Halving leaves each with 13 to 24 members.
_LEAST_GROUPED, _MOST_MEMBERS = 20_000, 24
_SHARED = 3  # neighbours of a group, for each that a single point would have
# From each of these coarser levels come a tenth of a group's neighbours. They carry the long range.
_LEVELS_UP = (2, 4, 6)
_SEARCHED_NEIGHBOURS = 2**17  # at once; the search holds some forty numbers for each


def is_grouped(n: int) -> bool:
    return n >= _LEAST_GROUPED


def set_shape(n: int, count: int) -> tuple[int, int]:
    """The size of a set and the number of its members, for `count` neighbours to a point."""
    if not is_grouped(n):
        return count + 1, 1
    members = math.ceil(n / 2 ** _levels(n))
    return _SHARED * count + members, members


def _levels(n: int) -> int:
    return math.ceil(math.log2(n / _MOST_MEMBERS))


def conditioning_sets(
    geometry: Geometry, order: Arrangement, count: int, seed: int, leaves: Regions | None = None
) -> Array:
    """Collective: this process's share of the sets, with close ones together. Rows are counted in
    `order`, which is the given one, or that of these `leaves`: by default `Geometry.by_region`."""
    group, layout = geometry.group, geometry.layout
    size, members = set_shape(layout.n, count)
    if members == 1:
        points = order.inward(geometry.scaled)
        own = spatial_order(points)
        rows = order.rows[own]
        near = earlier_neighbours(group, geometry.nearest, points[own], rows, count, seed)
        sets = np.hstack([near, rows[:, None]])
        if order.is_as_given:
            return sets
        return _renamed(group, layout, sets, order.outward(order.layout.my_rows))
    leaves = geometry.leaves() if order.is_as_given else leaves or geometry.by_region[1]
    along = Layout.of_blocks(len(leaves.rows), group)
    sets = _grouped_sets(group, along, leaves, geometry.dim, size - members, members)
    return _renamed(group, along, sets, leaves.rows) if order.is_as_given else sets


def _renamed(group: ProcessGroup, layout: Layout, sets: Array, names: Array) -> Array:
    (found,) = fetch_rows(group, layout, np.maximum(sets, 0), names.astype(sets.dtype))
    found[sets < 0] = -1
    return found


def _members(layout: Layout, members: int) -> list[Array]:
    """For each level from the coarsest: those of our groups, as places among its points.

    Along the leaves of a balanced k-d tree, each level takes the points halfway between those of
    the levels before. A group is a level's points in a node, and goes with the node's first."""
    mine, nodes, levels = layout.mine, np.array([[0, layout.n]]), []
    for level in reversed(range(_levels(layout.n))):
        nodes = nodes[(nodes[:, 0] < mine.stop) & (nodes[:, 1] > mine.start)]
        # Among every (2 ** level)th point, this level has the odd places.
        bounds = (nodes[nodes[:, 0] >= mine.start] + 2**level - 1) >> level | 1
        places = bounds[:, :1] + 2 * np.arange(members)
        levels.append(np.where(places < bounds[:, 1:], places, -1))
        middles = nodes[:, 0] + np.diff(nodes)[:, 0] // 2
        nodes = np.column_stack([nodes[:, 0], middles, middles, nodes[:, 1]]).reshape(-1, 2)
    return levels


def _grouped_sets(
    group: ProcessGroup, layout: Layout, leaves: Regions, dim: int, shared: int, members: int
) -> Array:
    """As positions along the leaves."""
    n, levels = layout.n, _members(layout, members)
    kind = np.int32 if n < 2**31 else np.int64
    indices = [NearestIndex(group, Regions(leaves.points, layout.my_rows, leaves.regions), n)]
    if dim > MOST_DIMENSIONS:
        indices = [NearestIndex.of(group, layout, leaves.points, dim)]
    for level in range(1, len(levels)):
        indices.insert(0, indices[0].where(indices[0].ours.rows % 2**level == 0))
    coarsest = np.full((int(group.is_root), shared + members), -1, kind)
    coarsest[:, shared:] = np.arange(0, n, 2 ** len(levels))
    parts, shifts = [coarsest], range(len(levels))[::-1]
    positions = [
        np.where(places < 0, places[:, :1], places) << shift
        for places, shift in zip(levels, shifts, strict=True)
    ]
    (points,) = fetch_rows(group, layout, np.vstack(positions), leaves.points)
    located = np.split(points, np.cumsum([len(places) for places in levels])[:-1])
    most = group.max([len(places) for places in levels])
    for at, (places, shift) in enumerate(zip(levels, shifts, strict=True)):
        for some in spans(0, most[at], _SEARCHED_NEIGHBOURS // shared):
            near = _candidates(indices[: at + 1], located[at][some], shared) >> shift
            with group.together():
                near = _first_earlier(near, places[some], indices[at].n, shared)
                both = np.hstack([near, places[some]])
                parts.append(np.where(both < 0, -1, both << shift).astype(kind))
    return np.vstack(parts)


def _candidates(indices: list[NearestIndex], members: Array, count: int) -> Array:
    """Points of the last index, for groups with these members: a few coarse ones, then each
    member's nearest, each one's second nearest and so on, then those nearest to the centre."""
    (groups, size, dim), centres = members.shape, members.mean(axis=1)

    def nearest(index: NearestIndex, queries: Array, asked: int) -> Array:
        return index.query(queries, min(asked, index.n), are_near_ours=True)[1]

    coarser = [indices[-1 - up] for up in _LEVELS_UP if up < len(indices)]
    parts = [nearest(index, centres, count // 10 + 1) for index in coarser]
    own = nearest(indices[-1], members.reshape(-1, dim), count // 6 + 2)
    own = (
        own.reshape(groups, size, own.shape[1]).swapaxes(1, 2).reshape(groups, size * own.shape[1])
    )
    return np.hstack([*parts, own, nearest(indices[-1], centres, count * 5 // 4)])


def _first_earlier(near: Array, places: Array, n: int, count: int) -> Array:
    """Of these places among a level's n points, the first `count` that differ and are before the
    group's own."""
    width = near.shape[1]
    is_earlier = (near % 2 == 0) | (near < places[:, :1])
    # Sorted by point and then by rank, the first of each point is the one to keep.
    keyed = np.sort(np.where(is_earlier, near, -1) * width + np.arange(width), axis=1)
    near, ranks = np.divmod(keyed, width)
    is_kept = np.diff(near, axis=1, prepend=-1) > 0
    keyed = np.sort(np.where(is_kept, ranks * n + near, width * n), axis=1)[:, :count]
    found = np.where(keyed < width * n, keyed % n, -1)
    return np.pad(found, ((0, 0), (0, count - found.shape[1])), constant_values=-1)
