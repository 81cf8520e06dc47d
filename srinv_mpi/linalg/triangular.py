"""Solves and products with the L of a `TiledTriangle`. All are collective, on tiled vectors.

A solve takes one tile for each column of the grid at a time. Only their diagonal block is solved
in turn: all processes then apply the tall rest of those columns at once.
"""

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.linalg import blas
from srinv_mpi.linalg.tiles import TiledTriangle

_CACHED_ENTRIES = 2**16


def add_product(out: Array, sign: float, tiles: Array, b: Array) -> None:
    """out += sign tiles b, in the precision of the vectors. Strips of the tiles are converted."""
    if tiles.dtype == b.dtype:
        blas.add_product(out, sign, tiles, b)
    elif tiles.flags.c_contiguous:
        for rows in spans(0, len(out), _CACHED_ENTRIES // len(b) if len(b) else len(out)):
            blas.add_product(out[rows], sign, tiles[rows].astype(b.dtype), b)
    else:
        for rows in spans(0, len(b), _CACHED_ENTRIES // len(out)):
            blas.add_product(out, sign, tiles[:, rows].astype(b.dtype), b[rows])


def _diagonal_tile(lower: TiledTriangle, k: int, like: Array) -> Array:
    return lower.tile(k, k).astype(like.dtype, copy=False)


def _rows(lower: TiledTriangle, k: int, first: int, stop: int) -> Array:
    return lower.panels[k][lower.local(first, stop, k)]


def _from_home(lower: TiledTriangle, tiled: Array, k: int) -> Array:
    """Tile k of a vector, on all processes of its grid column."""
    grid, shape = lower.grid, (lower.width(k), tiled.shape[1])
    tile = tiled[lower.local(k, k + 1)] if grid.is_in_row(k) else np.empty(shape, tiled.dtype)
    grid.down.broadcast_into(tile, k % grid.down.size)
    return tile


def forward_solve(lower: TiledTriangle, tiled: Array, first: int = 0) -> Array:
    """Overwrites b with L⁻¹b. It must be zero away from home, and above tile `first`."""
    grid, end = lower.grid, lower.count
    for block in spans(first, end, grid.across.size):
        for k in range(block.start, block.stop):
            if grid.is_in_row(k):
                grid.across.sum_into(tile := tiled[lower.local(k, k + 1)], k % grid.across.size)
                if grid.is_in_column(k):
                    blas.solve_triangle(_diagonal_tile(lower, k, tile), tile, is_lower=True)
            if grid.is_in_column(k):
                solved = _from_home(lower, tiled, k)
                near = k + 1, block.stop
                add_product(tiled[lower.local(*near)], -1.0, _rows(lower, k, *near), solved)
        for k in filter(grid.is_in_column, range(block.start, block.stop)):
            far = block.stop, end
            add_product(tiled[lower.local(*far)], -1.0, _rows(lower, k, *far), solved)
    return tiled


def back_solve(lower: TiledTriangle, tiled: Array, first: int = 0) -> Array:
    """Overwrites b with L⁻ᵀb, from the last tile up to tile `first`."""
    grid, end = lower.grid, lower.count
    for block in reversed(list(spans(first, end, grid.across.size))):
        for k in filter(grid.is_in_column, range(block.start, block.stop)):
            total, far = np.zeros((lower.width(k), tiled.shape[1]), tiled.dtype), (block.stop, end)
            add_product(total, 1.0, _rows(lower, k, *far).T, tiled[lower.local(*far)])
        for k in reversed(range(block.start, block.stop)):
            tile = tiled[lower.local(k, k + 1)]
            if grid.is_in_column(k):
                near = k + 1, block.stop
                add_product(total, 1.0, _rows(lower, k, *near).T, tiled[lower.local(*near)])
                grid.down.sum_into(total, k % grid.down.size)
                if grid.is_in_row(k):
                    tile -= total
                    blas.solve_triangle(_diagonal_tile(lower, k, tile).T, tile, is_lower=False)
            if grid.is_in_row(k):
                grid.across.broadcast_into(tile, k % grid.across.size)
    return tiled


def multiply(lower: TiledTriangle, tiled: Array) -> Array:
    """L v"""
    out, across = np.zeros_like(tiled), lower.grid.across
    for k, panel in lower.panels.items():
        add_product(out[lower.offset(k) :], 1.0, panel, _from_home(lower, tiled, k))
    for k in lower.rows:
        across.sum_into(out[lower.local(k, k + 1)], k % across.size)
    return out
