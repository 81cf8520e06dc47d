"""A = L Lᵀ, in the place of a `TiledTriangle`: right-looking, with a look-ahead of one column.

The next column is updated and factored first, and travels while the others are updated.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from srinv_mpi.base import Array
from srinv_mpi.linalg.tiles import TiledTriangle, add_product

_NO_ROW = -1


def _factor_column(triangle: TiledTriangle, k: int) -> int:
    """By the processes of its grid column. Gives the row of a pivot that is not positive."""
    grid, width, failed = triangle.grid, triangle.width(k), _NO_ROW
    diagonal = triangle.tile(k, k) if grid.is_in_row(k) else np.empty((width, width))
    if grid.is_in_row(k):
        info = lapack.dpotrf(diagonal.T, overwrite_a=True)[1]
        failed = k * triangle.size + info - 1 if info else _NO_ROW
    grid.down.broadcast_into(diagonal, k % grid.down.size)
    if len(below := triangle.panels[k][triangle.local(k + 1, triangle.count, k)]):
        blas.dtrsm(1.0, diagonal.T, below.T, trans_a=True, overwrite_b=True)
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
            stack = np.empty((sum(map(triangle.width, wanted)), panel.shape[1]))
            parts = np.split(stack, range(triangle.size, len(stack), triangle.size))
        down.broadcast_into(stack, source)
        tiles.update(zip(wanted, parts, strict=False))
    return tiles


def _update_column(triangle: TiledTriangle, j: int, panel: Array, k: int, tile: Array) -> None:
    if triangle.grid.is_in_row(j):
        blas.dsyrk(-1.0, tile.T, 1.0, triangle.tile(j, j).T, trans=True, overwrite_c=True)
    below = triangle.panels[j][triangle.local(j + 1, triangle.count, j)]
    add_product(below, -1.0, panel[triangle.local(j + 1, triangle.count, k)], tile.T)


def factorise(triangle: TiledTriangle, done: int, on_column: Callable[[int], None]) -> int | None:
    """Collective. Gives the first row whose pivot is not positive, if there is one.

    `on_column` is told how many columns are finished, at a moment when no message is under way.
    With the triangle as it is then, that count as `done` resumes the work."""
    grid, across = triangle.grid, triangle.grid.across
    with triangle.group.together():
        rooms = np.empty((2, triangle.height * triangle.size if across.size > 1 else 0))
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
