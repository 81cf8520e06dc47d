"""Rows in the order of their times, and recursions that run through them over all processes.

A recursion needs the state that the process before it ends with. But a state forgets: where a
block's last rows alone settle it to rounding, it is handed on at once, and all processes then work
together. Elsewhere they work in turn. Either way, the answer is that of one process.
"""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.native.recursions import CHUNK
from srinv_mpi.parallel import Layout
from srinv_mpi.parallel.channel import Channel
from srinv_mpi.parallel.halo import Arrangement
from srinv_mpi.parallel.post import Post

FORGOTTEN = 1e-24  # of a state: so far below rounding that no conditioning brings it back
_FIRST_REACH, _GROWTH = 4 * CHUNK, 4
_SAMPLES = 256  # for each process, from which the ends of the blocks are chosen

# It takes some of our rows and the state before them, which it advances in place.
Recursion = Callable[[slice, Array], None]


def _ascending(times: Array, rows: Array) -> Array:
    """Equal times go by their rows, so that the order is the same on any number of processes."""
    order = np.argsort(times)
    return order if np.diff(times[order]).all() else np.lexsort((rows, times))


def _sorted_rows(channel: Channel, layout: Layout, times: Array) -> Array:
    """Collective: the rows that are ours once all are sorted, by a sample sort."""
    rows = layout.my_rows
    if channel.size > 1:
        keys = times + 1j * rows  # complex numbers are ordered by one part and then the other
        stride = max(1, layout.n // (_SAMPLES * channel.size))
        sample = np.sort(np.concatenate(channel.allgather(keys[rows % stride == 0])))
        ends = sample[np.arange(1, channel.size) * len(sample) // channel.size]
        post = Post(channel, np.searchsorted(ends, keys, "right"))
        times, rows = post.send(times), post.send(rows)
    return rows[_ascending(times, rows)]


class Timeline:
    """`order` sorts the rows. `gaps` has the time since the row before, for our sorted rows."""

    def __init__(self, channel: Channel, order: Arrangement, gaps: Array) -> None:
        self.channel, self.order, self.gaps = channel, order, gaps

    @classmethod
    def of(cls, channel: Channel, layout: Layout, times: Array) -> "Timeline":
        """Collective. Rows that are already sorted stay where they are."""

        def gaps_of(ours: Array) -> Array:
            earlier = np.concatenate([[-np.inf], *channel.allgather(ours[-1:])[: channel.index]])
            gaps = np.empty(len(ours))
            with np.errstate(over="ignore"):
                gaps[:1] = ours[:1] - earlier[-1]
                np.subtract(ours[1:], ours[:-1], out=gaps[1:])
            return gaps

        order, gaps = Arrangement(channel, layout), gaps_of(times)
        if channel.tally(gaps.min(initial=0) < 0):
            order = Arrangement(channel, layout, _sorted_rows(channel, layout, times))
            gaps = gaps_of(order.inward(times))
        return cls(channel, order, gaps)

    def settling_rows(
        self, remembered: Callable[[slice], Array], is_backward: bool = False
    ) -> slice | None:
        """Local: some of our rows, at the end where a recursion leaves them, that alone settle its
        state; or None. `remembered` gives the map from the state before rows to that after."""
        count, reach = len(self.gaps), _FIRST_REACH
        is_last = self.channel.index == (0 if is_backward else self.channel.size - 1)
        while not is_last and 2 * reach <= count:
            rows = (
                slice(0, reach) if is_backward else slice((count - reach) // CHUNK * CHUNK, count)
            )
            if np.abs(remembered(rows)).max() <= FORGOTTEN:
                return rows
            reach *= _GROWTH
        return None

    def relay(
        self, run: Recursion, start: Array, settling: slice | None, is_backward: bool = False
    ) -> None:
        """Collective: runs a recursion from `start` through all rows. It may first be run on the
        `settling` rows, so it must overwrite its results, and leave its inputs as they are."""
        channel, step, state = self.channel, -1 if is_backward else 1, start.copy()
        source, target = (
            process if 0 <= process < channel.size else None
            for process in (channel.index - step, channel.index + step)
        )
        early = None
        if settling is not None:
            run(settling, early := start.copy())
        if source is not None or early is not None:
            channel.exchange(early, target, None if source is None else state, source)
        run(slice(0, len(self.gaps)), state)
        if target is not None and early is None:
            channel.send(state, target)
