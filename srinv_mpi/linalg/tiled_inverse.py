"""(L Lᵀ)⁻¹ from the L of a `TiledTriangle`, whole on every process.

For a diagonal tile D, the tiles B below it, and the inverse Z of what lies beyond them, the next
column of the inverse is X = -Z B D⁻¹ below D⁻ᵀ(D⁻¹ - BᵀX). So nearly all the work is in one large
product for each column, whose rows the processes share evenly.
"""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.linalg import blas
from srinv_mpi.linalg.tiles import TiledTriangle
from srinv_mpi.parallel import Layout

_STRIP_ROWS = 64


def copy_transposed(block: Array, out: Array) -> None:
    """In strips that stay in the cache."""
    for strip in spans(0, len(block), _STRIP_ROWS):
        out[:, strip] = block[strip].T


def _whole_column(lower: TiledTriangle, j: int, room: Array) -> Array:
    if lower.group.size == 1:
        return lower.panels[j]
    column = room[: (lower.n - j * lower.size) * lower.width(j)].reshape(-1, lower.width(j))
    for i in range(j, lower.count):
        tile, owner = column[lower.span(i - j)], lower.grid.process_at(i, j)
        if owner == lower.group.index:
            tile[:] = lower.tile(i, j)
        lower.group.broadcast_into(tile, owner)
    return column


def whole_inverse(
    lower: TiledTriangle, multiple: float, on_progress: Callable[[float], None]
) -> Array:
    """Collective: that multiple of it, exactly symmetric."""
    group, n = lower.group, lower.n
    with group.together():
        whole, rooms = np.empty((n, n)), np.empty((2, n * lower.size))  # fresh pages are slow
    for j in reversed(range(lower.count)):
        own, beyond = lower.span(j), slice(lower.span(j).stop, n)
        diagonal, below = np.split(_whole_column(lower, j, rooms[0]), [lower.width(j)])
        shares, found = Layout.even(len(below), group), rooms[1, : below.size].reshape(below.shape)
        (ours := found[shares.mine]).fill(0)
        blas.add_product(ours, -1.0, whole[beyond, beyond][shares.mine], below)
        blas.solve_triangle(diagonal.T, ours.T, is_lower=False)
        corner = multiple * np.eye(len(diagonal))
        blas.solve_triangle(diagonal, corner, is_lower=True)
        corner -= group.sum(blas.product(below[shares.mine].T, ours))
        blas.solve_triangle(diagonal.T, corner, is_lower=False)
        group.broadcast_into(corner)
        for process in range(group.size):
            group.broadcast_into(found[shares.rows_of(process)], process)
        whole[own, own], whole[beyond, own] = corner / 2 + corner.T / 2, found
        copy_transposed(found, whole[own, beyond])
        on_progress((1 - own.start / n) ** 3)
    return whole
