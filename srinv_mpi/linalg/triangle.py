"""Solving with a small dense triangle for very many columns, at nearly the rate of GEMM.

OpenBLAS multiplies by a triangle two or three times as fast as it solves with one. So a triangle is
replaced by its inverse where that hardly adds to the rounding, and is cut in two elsewhere.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from srinv_mpi.base import Array
from srinv_mpi.linalg import blas

_LEAF = 32  # a triangle under twice this width is not cut
_MOST_GROWTH = 6.0  # of the typical residual, over that of substitution


def _safe_inverse(lower: Array) -> Array | None:
    """Multiplying by X = L⁻¹ leaves a residual of some roundings of |L| |X| |b|."""
    inverse, failed = get_lapack_funcs("trtri", [lower])(lower := np.tril(lower), lower=True)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.einsum("ij,ij->i", lower, lower)  # of the rows, and so of those of b
        spreads = np.einsum("ij,ij,j->i", inverse, inverse, sizes)
        growth = np.einsum("ij,ij,j->i", lower, lower, spreads) / sizes
    return inverse if not failed and growth.max(initial=0) <= _MOST_GROWTH**2 else None


class Triangle:
    """Only the lower half of `lower` is read. It is not copied, and must stay as it is."""

    def __init__(self, lower: Array) -> None:
        self._lower, self._inverse = lower, _safe_inverse(lower)
        self._cut = 0 if self._inverse is not None else len(lower) // (2 * _LEAF) * _LEAF
        if cut := self._cut:
            self._halves = Triangle(lower[:cut, :cut]), Triangle(lower[cut:, cut:])

    def solve(self, b: Array) -> None:
        """Overwrites b with L⁻¹b."""
        if self._inverse is not None:
            blas.multiply_triangle(self._inverse, b, is_lower=True)
        elif cut := self._cut:
            self._halves[0].solve(b[:cut])
            blas.add_product(b[cut:], -1.0, self._lower[cut:, :cut], b[:cut])
            self._halves[1].solve(b[cut:])
        else:
            blas.solve_triangle(self._lower, b, is_lower=True)
