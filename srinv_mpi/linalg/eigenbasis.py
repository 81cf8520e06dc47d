"""The eigenvectors of a symmetric matrix, for turning a few vectors into their basis and back."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from srinv_mpi.base import Array

_BLOCK = 64


class Eigenbasis:
    """From the upper triangle of a C-ordered array. The eigenvectors stay as reflectors times those
    of a tridiagonal matrix, since multiplying them out would double the time."""

    def __init__(self, upper: Array) -> None:
        packed, diagonal, beside, self._weights, _ = lapack.dsytrd(
            upper.T, lower=True, lwork=_BLOCK * len(upper)
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self.values, self._modes = eigh_tridiagonal(diagonal, beside, lapack_driver="stevd")

    def _reflected(self, vectors: Array, turn: str) -> Array:
        out, work = np.array(vectors), _BLOCK * (_BLOCK + vectors.shape[1] + 1)
        if len(out) > 1:
            out[1:] = lapack.dormqr("L", turn, self._reflectors, self._weights, out[1:], work)[0]
        return out

    def coordinates(self, vectors: Array) -> Array:
        """Vᵀ times these columns, for the eigenvectors V."""
        return np.asarray(self._modes.T @ self._reflected(vectors, "T"))

    def combined(self, coordinates: Array) -> Array:
        """V times these columns."""
        return self._reflected(self._modes @ coordinates, "N")
