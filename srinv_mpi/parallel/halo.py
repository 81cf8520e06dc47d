"""Borrowing scattered rows of a distributed array, from one process at a time."""

from collections.abc import Iterator

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.parallel.channel import Channel
from srinv_mpi.parallel.layout import Layout


class Halo:
    """Collective to make. `wanted` are ascending global rows; `parts[step]` is the slice of them
    that the process `step` behind us owns."""

    def __init__(self, channel: Channel, layout: Layout, wanted: Array) -> None:
        self._channel, self._count = channel, layout.count
        self.parts: list[slice] = []
        self._lent: list[Array] = []
        for step in range(channel.size):
            theirs = layout.rows_of(channel.index - step)
            part = slice(*np.searchsorted(wanted, [theirs.start, theirs.stop]).tolist())
            request = wanted[part] - theirs.start
            (count,) = channel.shift(np.array([len(request)]), -step, 1)
            self.parts.append(part)
            self._lent.append(channel.shift(request, -step, count))

    def borrow(self, rows: Array) -> Iterator[Array]:
        """Collective: the wanted rows, part by part."""
        for step, (part, lent) in enumerate(zip(self.parts, self._lent, strict=True)):
            is_by_column = rows.strides[0] < rows.strides[-1]
            taken = _take_columns(rows.T, lent).T if is_by_column else rows[lent]
            yield self._channel.shift(taken, step, part.stop - part.start)

    def add_back(self, blocks: Iterator[Array], out: Array) -> None:
        """Collective: the transpose of `borrow`. Each block is added to its owner's rows."""
        for step, (block, lent) in enumerate(zip(blocks, self._lent, strict=True)):
            out[lent] += self._channel.shift(block, -step, len(lent))


def _take_columns(matrix: Array, columns: Array) -> Array:
    return matrix.take(columns, axis=1) if matrix.flags.c_contiguous else matrix[:, columns]
