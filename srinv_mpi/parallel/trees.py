"""Reductions over a butterfly, a binary tree or a flat one."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.parallel.channel import Channel

# merge(top, bottom, child): `child` is None for the butterfly's repeats of another's merge.
Merge = Callable[[Array, Array, int | None], Array]


@dataclass
class Route:
    """One process's place in a tree whose root is process 0."""

    children: list[int] = field(default_factory=list)
    parent: int | None = None


def _send_matrix(channel: Channel, matrix: Array | None, to: int, source: int | None) -> Array:
    """Send and receive matrices whose shape the receiver does not know."""
    shape = np.zeros(2, np.int64)
    outline = None if matrix is None else np.array(matrix.shape, np.int64)
    channel.exchange(outline, to, None if source is None else shape, source)
    incoming = np.empty(tuple(shape))
    channel.exchange(None if matrix is None else matrix.T, to, incoming, source)
    return incoming.reshape(shape[::-1]).T  # LAPACK's column order


def _up_tree(channel: Channel, value: Array, merge: Merge, route: Route) -> Array:
    for child in route.children:
        value = merge(value, _send_matrix(channel, None, child, child), child)
    if route.parent is not None:
        _send_matrix(channel, value, route.parent, None)
    return value


def _binary_route(index: int, size: int) -> Route:
    lowest_bit = index & -index
    distances = (2**k for k in range(size.bit_length()))
    children = [index + d for d in distances if (index == 0 or d < lowest_bit) and index + d < size]
    return Route(children, index - lowest_bit if index else None)


def _butterfly(channel: Channel, value: Array, merge: Merge) -> tuple[Array, Route]:
    index, wings = channel.index, 2 ** (channel.size.bit_length() - 1)
    if index >= wings:  # beyond a power of two: fold in first, and be told the result
        route = Route([], index - wings)
        _up_tree(channel, value, merge, route)
        return _send_matrix(channel, None, index - wings, index - wings), route
    extras = [index + wings] if index + wings < channel.size else []
    value = _up_tree(channel, value, merge, Route(extras))
    route = _binary_route(index, wings)
    for level in range(wings.bit_length() - 1):
        partner = index ^ 2**level
        theirs = _send_matrix(channel, value, partner, partner)
        pair = (value, theirs) if index < partner else (theirs, value)
        value = merge(*pair, partner if partner in route.children else None)
    for extra in extras:
        _send_matrix(channel, value, extra, None)
    return value, Route(extras + route.children, route.parent)


def reduce_matrices(channel: Channel, value: Array, merge: Merge, tree: str) -> tuple[Array, Route]:
    """Collective: all processes' matrices merged, with the same bits everywhere, and the route of
    the merges that produced those bits."""
    if channel.size == 1:
        return value, Route()
    if tree == "butterfly":
        value, route = _butterfly(channel, value, merge)
        # Partners with different BLAS kernels round differently; then the root's result counts.
        digest = hashlib.sha1(np.ravel(value, "F").data, usedforsecurity=False).digest()
        if not channel.max(int(digest != channel.broadcast(digest))):
            return value, route
    else:
        flat = Route(list(range(1, channel.size))) if channel.is_root else Route([], 0)
        route = flat if tree == "flat" else _binary_route(channel.index, channel.size)
        value = _up_tree(channel, value, merge, route)
    return channel.broadcast(value if channel.is_root else None), route
