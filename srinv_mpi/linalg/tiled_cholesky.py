"""A = L Lᵀ, in the place of a `TiledTriangle`: right-looking, with a look-ahead of one column.

The next column is updated and factored first, and travels while the others are updated.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from srinv_mpi.base import Array, limit_blas, map_threads
from srinv_mpi.linalg import blas
from srinv_mpi.linalg.tiles import TiledTriangle
from srinv_mpi.linalg.triangle import Triangle

SUBSTITUTES_UP_TO = 2500  # rows: beyond them, a diagonal tile may be inverted
# Rows. A shorter factorisation would end before BLAS's idle threads stop spinning on the cores.
_OWN_THREADS_BEYOND = 2500
_NO_ROW = -1
# In float32, for a diagonal near 1. Adding and subtracting the first rounds to zero all entries
# whose products would be subnormal, and so very slow. A pivot below the second is mostly rounding.
_FLUSH, _LEAST_PIVOT = 2.0**-32, 1e-6


def _flush(block: Array) -> None:
    if block.dtype == np.float32:
        block += _FLUSH
        block -= _FLUSH


def _factor_tile(tile: Array) -> int:
    """Gives the row in it of a pivot that is not positive, or that rounding has swamped."""
    _flush(tile)
    least = _LEAST_PIVOT * np.diagonal(tile)
    row = int(get_lapack_funcs("potrf", [tile])(tile.T, overwrite_a=True)[1]) - 1
    if row == _NO_ROW and tile.dtype == np.float32:
        return int(next(iter(np.flatnonzero(~(np.diagonal(tile) ** 2 > least))), _NO_ROW))
    return row


def _factor_column(triangle: TiledTriangle, k: int) -> int:
    """By the processes of its grid column. Gives the row at which it failed."""
    grid, width, failed = triangle.grid, triangle.width(k), _NO_ROW
    diagonal = (
        triangle.tile(k, k) if grid.is_in_row(k) else np.empty((width, width), triangle.dtype)
    )
    if grid.is_in_row(k) and (row := _factor_tile(diagonal)) != _NO_ROW:
        failed = k * triangle.size + row
    grid.down.broadcast_into(diagonal, k % grid.down.size)
    below = triangle.panels[k][triangle.local(k + 1, triangle.count, k)]
    if triangle.n > SUBSTITUTES_UP_TO and len(below) > 2 * width:
        Triangle(diagonal).solve(below.T)
    else:
        blas.solve_triangle(diagonal, below.T, is_lower=True)
    _flush(below)
    return int(grid.down.broadcast(failed, k % grid.down.size))


def _transposed_tiles(triangle: TiledTriangle, panel: Array, k: int) -> dict[int, Array]:
    """Tile (j, k) for each of our columns j beyond k, from our rows of column k."""
    down, tiles = triangle.grid.down, dict[int, Array]()
    for source in range(down.size):
        wanted = [j for j in triangle.columns if j > k and j % down.size == source]
        if source == down.index:
            parts = [panel[triangle.local(j, j + 1, k)] for j in wanted]
            stack = np.vstack(parts) if parts and down.size > 1 else panel[:0]
        else:
            stack = np.empty((sum(map(triangle.width, wanted)), panel.shape[1]), panel.dtype)
            parts = np.split(stack, range(triangle.size, len(stack), triangle.size))
        down.broadcast_into(stack, source)
        tiles.update(zip(wanted, parts, strict=False))
    return tiles


def _update_column(triangle: TiledTriangle, j: int, panel: Array, k: int, tile: Array) -> None:
    if triangle.grid.is_in_row(j):
        blas.add_gram(triangle.tile(j, j), -1.0, tile)
    below = triangle.panels[j][triangle.local(j + 1, triangle.count, j)]
    blas.add_product(below, -1.0, panel[triangle.local(j + 1, triangle.count, k)], tile.T)


def _factorise_alone(triangle: TiledTriangle, done: int, on_column: Callable[[int], None]) -> int:
    """On one process. Its threads take whole columns, and wait for each other less than BLAS's."""

    def update(k: int, j: int) -> int:
        _update_column(triangle, j, triangle.panels[k], k, triangle.tile(j, k))
        return _factor_column(triangle, j) if j == k + 1 else _NO_ROW

    failed = _NO_ROW if done else _factor_column(triangle, 0)
    for k in range(max(done - 1, 0), triangle.count):
        if failed != _NO_ROW:
            break
        if k + 1 > done:
            on_column(k + 1)
        later, threads = range(k + 1, triangle.count), triangle.group.threads
        is_shared = triangle.n > _OWN_THREADS_BEYOND and len(later) >= threads
        with limit_blas(1) if is_shared else nullcontext():
            rows = map_threads(partial(update, k), later, threads if is_shared else 1)
        failed = max(rows, default=_NO_ROW)
    return failed


def factorise(triangle: TiledTriangle, done: int, on_column: Callable[[int], None]) -> int | None:
    """Collective. Gives the first row whose pivot is not positive, if there is one.

    `on_column` is told how many columns are finished, at a moment when no message is under way.
    With the triangle as it is then, that count as `done` resumes the work."""
    if triangle.group.size == 1:
        return None if (row := _factorise_alone(triangle, done, on_column)) == _NO_ROW else row
    grid, across = triangle.grid, triangle.grid.across
    with triangle.group.together():
        rooms: Array = np.empty(
            (2, triangle.height * triangle.size if across.size > 1 else 0), triangle.dtype
        )
    failed = np.array([_NO_ROW])

    def send_column(k: int, is_factored: bool) -> tuple[Array, Callable[[bool], None]]:
        if grid.is_in_column(k):
            failed[0], panel = (
                _NO_ROW if is_factored else _factor_column(triangle, k),
                triangle.panels[k],
            )
        else:
            shape = triangle.height - triangle.offset(k), triangle.width(k)
            panel = rooms[k % 2, : shape[0] * shape[1]].reshape(shape)
        return panel, across.start_broadcast([failed, panel], k % across.size)

    first = max(done - 1, 0)
    arriving, advance = send_column(first, is_factored=done > 0)
    for k in range(first, triangle.count):
        advance(True)
        if failed[0] != _NO_ROW:
            return int(failed[0])
        if k + 1 > done:
            on_column(k + 1)
        if k + 1 == triangle.count:
            break
        panel, tiles = arriving, _transposed_tiles(triangle, arriving, k)
        if k + 1 in tiles:
            _update_column(triangle, k + 1, panel, k, tiles.pop(k + 1))
        arriving, advance = send_column(k + 1, is_factored=False)
        for j in sorted(tiles):
            _update_column(triangle, j, panel, k, tiles[j])
            advance(False)
    return None
