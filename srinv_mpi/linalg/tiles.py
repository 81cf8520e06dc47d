"""A lower triangle in square tiles, dealt out over a grid of processes (block-cyclic layout).

Tile (i, j) is on the process in row i and column j of the grid, both counted round and round. A
process stacks its tiles of each column into one C-ordered panel, so that every BLAS call works in
place on contiguous rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from srinv_mpi.base import Array, map_threads, spans
from srinv_mpi.parallel import Layout, ProcessGroup, overlap
from srinv_mpi.parallel.grid import grid_shape

TILE_SIZES = (128, 256, 384, 768)
_TILES_IN_A_ROUND = 11  # for each column of the grid: with fewer, processes wait for each other
_TILES_ALONE = 7  # with fewer, the solves within tiles, which are slow, are much of the work
_ONE_TILE_UP_TO = 640  # rows: one LAPACK call then takes less time than the messages between tiles
_STRIP_ENTRIES = 2**20
_CACHED_ENTRIES = 2**16


def tile_size(n: int, processes: int) -> int:
    """Larger tiles multiply faster, and smaller ones share the work more evenly."""
    if n <= _ONE_TILE_UP_TO:
        return n
    most = n / (_TILES_IN_A_ROUND * grid_shape(processes)[1] if processes > 1 else _TILES_ALONE)
    return max((size for size in TILE_SIZES if size <= most), default=TILE_SIZES[0])


def triangle_bytes(n: int, processes: int, entry_bytes: int = 8) -> int:
    """For the fullest process, with the panels that it borrows while it is factored."""
    (rows, columns), size = grid_shape(processes), min(n, tile_size(n, processes))
    height, width = n / rows + size * (rows > 1), n / columns + size * (columns > 1)
    borrowed = size * (2 * height * (columns > 1) + width * (rows > 1))
    return int(
        entry_bytes * (width * (height + size) / 2 + borrowed) + 24 * min(_STRIP_ENTRIES, n * n)
    )


class TiledTriangle:
    """Making one is collective, as are `load`, `fill`, `spread` and `collect`.

    A *tiled vector* has `height` rows, those of our row of the grid. Its tile k counts only at its
    *home*, the process that has the diagonal tile (k, k)."""

    def __init__(self, group: ProcessGroup, n: int, size: int, dtype: type = np.float64) -> None:
        self.dtype = dtype
        self.group, self.grid, self.n, self.size = group, group.grid(), n, size
        self.count = -(-n // size)
        self.rows = range(self.grid.down.index, self.count, self.grid.down.size)
        self.columns = range(self.grid.across.index, self.count, self.grid.across.size)
        self.height = sum(map(self.width, self.rows))
        above = (len(range(self.rows.start, k, self.rows.step)) for k in range(self.count + 1))
        self._offsets = [min(size * tiles, self.height) for tiles in above]
        self.panels: dict[int, Array] = {}
        sizes = [(self.height - self.offset(j)) * self.width(j) for j in self.columns]
        with group.together():
            store: Array = np.empty(sum(sizes), dtype)  # one large array gets huge pages
        for j, part in zip(
            self.columns, np.split(store, np.cumsum(sizes, dtype=int)), strict=False
        ):
            self.panels[j] = part.reshape(-1, self.width(j))

    def span(self, k: int) -> slice:
        return slice(k * self.size, min((k + 1) * self.size, self.n))

    def width(self, k: int) -> int:
        return min(self.size, self.n - k * self.size)

    def offset(self, k: int) -> int:
        """How many of our rows lie above tile k."""
        return self._offsets[min(k, self.count)]

    def local(self, first: int, stop: int, top: int = 0) -> slice:
        """Our rows of these tiles, in an array that begins at tile `top`."""
        above = self.offset(top)
        return slice(self.offset(first) - above, self.offset(stop) - above)

    def tile(self, i: int, j: int) -> Array:
        return self.panels[j][self.local(i, i + 1, j)]

    def is_home(self, k: int) -> bool:
        return self.grid.is_in_row(k) and self.grid.is_in_column(k)

    def _cut(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """The tiles that these rows reach into, each with its part of them."""
        for k in range(rows.start // self.size, -(-rows.stop // self.size)):
            part = slice(max(rows.start, k * self.size), min(rows.stop, (k + 1) * self.size))
            if part.start < part.stop:
                yield k, part

    def load(self, layout: Layout, entries: Callable[[slice, slice], Array]) -> Iterator[float]:
        """Fills the tiles, and yields the share that is done. Each process reads strips of its own
        rows, as far as the diagonal, and hands out their parts."""
        group, grid, step = self.group, self.grid, max(8, _STRIP_ENTRIES // self.n)

        def strips_of(process: int) -> list[tuple[int, slice]]:
            parts = self._cut(layout.rows_of(process))
            return [(i, strip) for i, part in parts for strip in spans(part.start, part.stop, step)]

        strips = [strips_of(process) for process in range(group.size)]
        rounds = max(map(len, strips))
        for turn in range(rounds):
            current = {
                process: each[turn] for process, each in enumerate(strips) if turn < len(each)
            }
            outgoing = []
            with group.together():
                if group.index in current:
                    i, rows = current[group.index]
                    strip = entries(rows, slice(0, self.span(i).stop))
                    for j in range(i + 1):
                        part, process = strip[:, self.span(j)], grid.process_at(i, j)
                        is_sent = process != group.index
                        outgoing.append((part.astype(self.dtype) if is_sent else part, process))
            incoming = [
                (self.tile(i, j)[overlap(self.span(i), rows)], process)
                for process, (i, rows) in current.items()
                if grid.is_in_row(i)
                for j in self.columns
                if j <= i
            ]
            group.exchange_many(outgoing, incoming)
            yield (turn + 1) / rounds

    def fill(self, copy: Callable[[slice, slice, Array], None], threads: int) -> Iterator[float]:
        """The same with no messages, where each process can `copy` any rows and columns."""

        def fill_tile(i: int, j: int) -> None:
            span, tile = self.span(i), self.tile(i, j)
            for rows in spans(span.start, span.stop, _CACHED_ENTRIES // self.size):
                columns = self.span(j) if i > j else slice(span.start, rows.stop)
                part = tile[overlap(span, rows)]
                copy(rows, columns, part[:, : columns.stop - columns.start])
                part[:, columns.stop - columns.start :] = 0

        for some in spans(0, self.count, self.grid.across.size * threads):
            ours = [(i, j) for j in self.columns if some.start <= j < some.stop for i in self.rows]
            with self.group.together():
                map_threads(
                    lambda at: fill_tile(*at), (at for at in ours if at[0] >= at[1]), threads
                )
            yield 1 - (1 - some.stop / self.count) ** 2

    def add_to_diagonal(self, layout: Layout, values: Array) -> None:
        tiled = self.spread(layout, values[:, None])
        for k in filter(self.is_home, self.columns):
            self.tile(k, k)[np.diag_indices(self.width(k))] += tiled[self.local(k, k + 1), 0]

    def _routes(
        self, layout: Layout, rows: Array, tiled: Array
    ) -> tuple[list[tuple[Array, int]], list[tuple[Array, int]]]:
        """The parts of our rows, each with its home; and those of our tiles, with their owners."""
        by_rows = [
            (rows[overlap(layout.mine, part)], self.grid.process_at(k, k))
            for k, part in self._cut(layout.mine)
        ]
        by_tiles = [
            (tiled[self.local(k, k + 1)][overlap(self.span(k), part)], process)
            for process in range(self.group.size)
            for k, part in self._cut(layout.rows_of(process))
            if self.is_home(k)
        ]
        return by_rows, by_tiles

    def spread(self, layout: Layout, rows: Array) -> Array:
        """From our rows under `layout` to a tiled vector, which is zero away from home."""
        if self.group.size == 1:
            return np.array(rows, order="C")
        tiled = np.zeros((self.height, rows.shape[1]), rows.dtype)
        self.group.exchange_many(*self._routes(layout, rows, tiled))
        return tiled

    def collect(self, layout: Layout, tiled: Array) -> Array:
        """The reverse of `spread`."""
        if self.group.size == 1:
            return tiled
        rows = np.empty((layout.count, tiled.shape[1]), tiled.dtype)
        self.group.exchange_many(*reversed(self._routes(layout, rows, tiled)))
        return rows
