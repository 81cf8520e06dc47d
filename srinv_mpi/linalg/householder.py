"""One step of TSQR, on one process: the QR of a triangle stacked on more rows."""

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array

_PANEL = 32


def _checked(*results: Array) -> tuple[Array, ...]:
    *arrays, info = results
    if info:
        raise RuntimeError(f"LAPACK refused argument {-info}")
    return tuple(arrays)


class Fold:
    """[top; bottom] = Q triangle, with Q kept as reflectors.

    `top` is upper triangular, or trapezoidal while there have been fewer rows than columns.
    `top` and `bottom` may be overwritten."""

    def __init__(self, top: Array, bottom: Array, bottom_is_triangle: bool = False) -> None:
        self._top_rows, self.bottom_rows, width = len(top), len(bottom), top.shape[1]
        self.rows = min(width, len(top) + len(bottom))
        self._slanted = len(bottom) if bottom_is_triangle else 0
        self._structured = len(top) == width
        if not len(bottom):
            self._triangle = top
        elif self._structured:
            self._triangle, self._reflectors, self._t = _checked(
                *lapack.dtpqrt(self._slanted, min(_PANEL, width), top, bottom, True, True)
            )
        else:
            # Padding `top` with zero rows would let Q lean on rows that do not exist.
            stacked = np.vstack([top, bottom]) if len(top) else bottom
            packed, self._t = _checked(*lapack.dgeqrt(min(4 * _PANEL, self.rows), stacked, True))
            self._reflectors = packed[:, : self.rows]
            self._triangle = np.tril(packed[: self.rows].T).T

    def take_triangle(self) -> Array:
        """The result, which this fold then forgets."""
        return self.__dict__.pop("_triangle")

    def forward(self, top: Array, bottom: Array) -> Array:
        """Qᵀ [top; bottom]"""
        return self._apply(top, bottom, "T")[0] if self.bottom_rows else top

    def backward(self, coefficients: Array) -> tuple[Array, Array]:
        """Q coefficients, split into the rows of top and of bottom."""
        padding = self._top_rows + self.bottom_rows - self.rows
        rest = np.zeros((padding, coefficients.shape[1]), order="F")
        return self._apply(coefficients, rest, "N") if self.bottom_rows else (coefficients, rest)

    def _apply(self, top: Array, bottom: Array, transpose: str) -> tuple[Array, Array]:
        v, t = self._reflectors, self._t
        if self._structured:
            top, bottom = _checked(
                *lapack.dtpmqrt(self._slanted, v, t, top, bottom, "L", transpose)
            )
            return top, bottom
        (both,) = _checked(*lapack.dgemqrt(v, t, np.vstack([top, bottom]), "L", transpose))
        split = self.rows if transpose == "T" else self._top_rows
        return both[:split], both[split:]
