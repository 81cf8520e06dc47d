"""Which process owns which rows, and moving rows between layouts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.parallel.channel import Channel


@dataclass(frozen=True)
class RowBlocks:
    """Marks an array that is already distributed. Making one is not collective.

    rows: this process's rows. Blocks are contiguous, in process order, and of any length.
    """

    rows: Any


@dataclass(frozen=True)
class Layout:
    """Process p owns rows offsets[p] to offsets[p + 1]; `index` is this process."""

    offsets: tuple[int, ...]
    index: int

    @classmethod
    def even(cls, n: int, channel: Channel) -> "Layout":
        return cls(tuple(n * p // channel.size for p in range(channel.size + 1)), channel.index)

    @classmethod
    def on_root(cls, n: int, channel: Channel, root: int = 0) -> "Layout":
        return cls((0,) * (root + 1) + (n,) * (channel.size - root), channel.index)

    @classmethod
    def of_blocks(cls, my_count: int, channel: Channel) -> "Layout":
        """Collective: the layout in which each process has the rows that it counts."""
        return cls((0, *accumulate(channel.allgather(my_count))), channel.index)

    @property
    def n(self) -> int:
        return self.offsets[-1]

    @property
    def mine(self) -> slice:
        return self.rows_of(self.index)

    @property
    def count(self) -> int:
        return self.count_of(self.index)

    @property
    def my_rows(self) -> Array:
        return np.arange(self.mine.start, self.mine.stop)

    @property
    def longest(self) -> int:
        return int(np.diff(self.offsets).max())

    def rows_of(self, process: int) -> slice:
        process %= len(self.offsets) - 1
        return slice(self.offsets[process], self.offsets[process + 1])

    def count_of(self, process: int) -> int:
        rows = self.rows_of(process)
        return rows.stop - rows.start

    def owners(self, indices: Array) -> Array:
        """The process that has each of these global rows."""
        return np.asarray(np.searchsorted(self.offsets, indices, "right") - 1)

    def owned(self, indices: Array) -> tuple[Array, Array]:
        """Which of these global rows are this process's, and their local numbers."""
        is_mine = (indices >= self.mine.start) & (indices < self.mine.stop)
        return is_mine, indices[is_mine] - self.mine.start


def overlap(own: slice, other: slice) -> slice:
    """The part of `other` inside `own`, counted from the start of `own`."""
    start = max(own.start, other.start)
    return slice(start - own.start, max(start, min(own.stop, other.stop)) - own.start)


def redistribute(channel: Channel, rows: Array, source: Layout, target: Layout) -> Array:
    """Collective: this process's rows under `target`, given its rows under `source`."""
    if source == target:
        return rows
    moved = np.empty((target.count, *rows.shape[1:]), rows.dtype)
    moved[overlap(target.mine, source.mine)] = rows[overlap(source.mine, target.mine)]
    for step in range(1, channel.size):
        ahead, behind = (channel.index + step) % channel.size, (channel.index - step) % channel.size
        outgoing = rows[overlap(source.mine, target.rows_of(ahead))]
        incoming = moved[overlap(target.mine, source.rows_of(behind))]
        if outgoing.size or incoming.size:
            channel.exchange(outgoing, ahead, incoming, behind)
    return moved


def gather_to_root(channel: Channel, rows: Array, layout: Layout) -> Array:
    """Collective: the whole array on the root, and no rows elsewhere."""
    return redistribute(channel, rows, layout, Layout.on_root(layout.n, channel))


def part_to_root(channel: Channel, rows: Array, layout: Layout, span: slice) -> Array:
    """Collective: the rows `span` on the root, from those of them that are ours."""
    ends = np.clip(layout.offsets, span.start, span.stop) - span.start
    return gather_to_root(channel, rows, Layout(tuple(ends.tolist()), layout.index))


def stream_to_root(
    channel: Channel, rows: Array, layout: Layout, entries: int = 2**20
) -> Iterator[tuple[slice, Array]]:
    """Collective: the whole array, in order, in blocks that reach only the root."""
    for span in spans(0, layout.n, entries // max(1, math.prod(rows.shape[1:]))):
        yield span, part_to_root(channel, rows[overlap(layout.mine, span)], layout, span)


def scatter_from_root(
    channel: Channel, whole: Array | None, layout: Layout, root: int = 0
) -> Array:
    """Collective: this process's rows of the root's array."""
    is_root = channel.index == root
    outline = channel.broadcast(whole[:0].copy() if is_root and whole is not None else None, root)
    rows = whole if is_root and whole is not None else outline
    return redistribute(channel, rows, Layout.on_root(layout.n, channel, root), layout)


def gather_everywhere(channel: Channel, rows: Array, layout: Layout) -> Array:
    """Collective: the whole array on every process."""
    whole = np.ascontiguousarray(gather_to_root(channel, rows, layout))
    if not channel.is_root:
        whole = np.empty((layout.n, *rows.shape[1:]), rows.dtype)
    channel.broadcast_into(whole)
    return whole


def pick_rows(channel: Channel, rows: Array, layout: Layout, indices: Array) -> Array:
    """Collective: a few global rows of a distributed array, on every process."""
    picked = np.zeros((len(indices), *rows.shape[1:]))
    is_mine, local = layout.owned(indices)
    picked[is_mine] = rows[local]
    return channel.sum(picked)


def sum_rows(channel: Channel, whole: Array, layout: Layout) -> Array:
    """Collective: our rows of the sum of every process's whole array. They go round a ring."""
    total = whole[layout.rows_of(channel.index - 1)]
    for step in range(2, channel.size + 1):
        own = whole[layout.rows_of(channel.index - step)]
        total = channel.shift(total, 1, len(own))
        total += own
    return total
