"""Solves and products with the L of a `TiledTriangle`. All are collective, on tiled vectors.

A solve takes one tile for each column of the grid at a time. Only their diagonal block is solved
in turn: all processes then apply the tall rest of those columns at once.
"""

import numpy as np
from scipy.linalg import blas

from srinv_mpi.base import Array, spans
from srinv_mpi.linalg.tiles import TiledTriangle, add_product


def _rows(lower: TiledTriangle, k: int, first: int, stop: int) -> Array:
    return lower.panels[k][lower.local(first, stop, k)]


def _from_home(lower: TiledTriangle, tiled: Array, k: int) -> Array:
    """Tile k of a vector, on all processes of its grid column."""
    grid, shape = lower.grid, (lower.width(k), tiled.shape[1])
    tile = tiled[lower.local(k, k + 1)] if grid.is_in_row(k) else np.empty(shape)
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
                    blas.dtrsm(1.0, lower.tile(k, k).T, tile.T, side=1, overwrite_b=True)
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
            total, far = np.zeros((lower.width(k), tiled.shape[1])), (block.stop, end)
            add_product(total, 1.0, _rows(lower, k, *far).T, tiled[lower.local(*far)])
        for k in reversed(range(block.start, block.stop)):
            tile = tiled[lower.local(k, k + 1)]
            if grid.is_in_column(k):
                near = k + 1, block.stop
                add_product(total, 1.0, _rows(lower, k, *near).T, tiled[lower.local(*near)])
                grid.down.sum_into(total, k % grid.down.size)
                if grid.is_in_row(k):
                    tile -= total
                    blas.dtrsm(1.0, lower.tile(k, k).T, tile.T, 1, trans_a=True, overwrite_b=True)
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
