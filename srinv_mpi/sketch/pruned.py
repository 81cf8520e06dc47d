"""Structured sketches that the C core applies, segment by segment.

Only `rank` of a transform's outputs are wanted. So a row is cut into segments of about that
length, each gets its own short transform, and every wanted output is a weighted sum of their
bins. That costs O(log rank) for each entry of K, and a segment never leaves the cache.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srinv_mpi.base import Array, map_threads, randomness, shares, spans
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.native import core, structures
from srinv_mpi.sketch.projection import Projection

# Plans are made for this many columns at a time, so that their memory does not grow with n.
PANEL_PLACES = 2**19


def segment_length(rank: int, n: int) -> int:
    """Twice a power of 4, from rank to 4 rank, but short enough that little of a row is padding."""
    length = 8
    while length < min(rank, 8192) and 4 * length <= n // 8:
        length *= 4
    return length


@dataclass
class Panel:
    plan: structures.SketchPlan
    sources: Array  # the column of K at each place; n and above are padding
    signs: Array  # at each place; 0 for padding
    points: tuple[Array, Array] | None = None  # the last points used, and those at each place

    @cached_property
    def by_column(self) -> tuple[Array, Array, Array]:
        """Places, columns and signs, in the order of the columns."""
        places = np.argsort(self.sources)
        return places, self.sources[places], self.signs[places]


class PrunedProjection(Projection):
    """`segments` pieces of `length` places cover the n columns and the zeros that pad them."""

    length: int
    segments: int

    def __init__(self, n: int, rank: int, seed: int) -> None:
        super().__init__(n, rank, seed)
        self.loops = core.loops()
        self.length = segment_length(rank, n)
        self.segments = -(-n // self.length)
        self._cached: tuple[slice, Panel] | None = None
        if n > PANEL_PLACES:
            self.least_rows = 2048

    def signs(self, columns: Array) -> Array:
        return randomness.signs(self.seed, "signs", columns) * (columns < self.n)

    @abstractmethod
    def plan(self, segments: Array) -> structures.SketchPlan: ...

    def sources(self, segments: Array) -> Array:
        """The column of K at each place of these segments."""
        return (segments[:, None] * self.length + np.arange(self.length)).ravel()

    @abstractmethod
    def add_rows_in_numpy(self, rows: Array, first: int, out: Array) -> None: ...

    def _panel(self, part: slice) -> Panel:
        cached = self._cached
        if cached is None or cached[0] != part:
            segments = np.arange(part.start, part.stop)
            sources = self.sources(segments)
            cached = self._cached = part, Panel(self.plan(segments), sources, self.signs(sources))
        return cached[1]

    def _parts(self) -> list[slice]:
        return list(spans(0, self.segments, PANEL_PLACES // self.length))

    def add_rows(self, rows: Array, first: int, out: Array) -> None:
        if self.loops is None:
            for some in spans(0, len(rows), 2**20 // self.n):
                self.add_rows_in_numpy(rows[some], first, out[:, some])
            return
        for panel in map(self._panel, self._parts()):
            places, columns, signs = panel.by_column
            low, high = np.searchsorted(columns, [first, first + rows.shape[1]])
            ours = rows if high - low == rows.shape[1] else rows.take(columns[low:high] - first, 1)
            slots = np.roll(places, -low) if low else places
            self.loops.sketch_rows(panel.plan, ours, slots, signs[low:high], out)

    def add_kernel(self, kernel: Evaluator, a: Array, b: Array, out: Array, threads: int) -> None:
        loops, profile = self.loops, kernel.profile
        if loops is None or profile is None:
            super().add_kernel(kernel, a, b, out, threads)
            return

        def add(task: tuple[Panel, Array, slice]) -> None:
            panel, points, rows = task
            loops.sketch_kernel(profile, panel.plan, a[rows], points, panel.signs, out[:, rows])

        for panel in map(self._panel, self._parts()):
            if panel.points is None or panel.points[0] is not b:
                panel.points = b, b[np.minimum(panel.sources, self.n - 1)]
            tasks = [(panel, panel.points[1], rows) for rows in shares(len(a), threads)]
            map_threads(add, tasks, threads)

    def padded(self, rows: Array, first: int, size: int) -> Array:
        """Rows times their signs, at their place in rows of `size` zeros."""
        whole = np.zeros((len(rows), size))
        columns = slice(first, first + rows.shape[1])
        np.multiply(rows, self._all_signs[columns], out=whole[:, columns])
        return whole

    @cached_property
    def _all_signs(self) -> Array:
        return self.signs(np.arange(self.n))
