"""Noticing that the user has changed an array which a `Covariance` reads and has not copied."""

import numpy as np

from srinv_mpi.base import EPS, Array, InputError, randomness
from srinv_mpi.matrices.contract import RowMatrix


class BorrowedArrays:
    """Remembers the product of K with a random vector, if K reads any array of the user's. It is
    collective to make and to check."""

    def __init__(self, matrix: RowMatrix) -> None:
        self._matrix = matrix
        self._first = self._image() if matrix.costs.borrowed_bytes else None

    def _image(self) -> Array:
        """For K scaled to a unit diagonal, so that a change in any row shows."""
        matrix, sizes = self._matrix, np.abs(self._matrix.diagonal)[:, None]
        units = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        probe = randomness.normal_columns(0, "borrowed", matrix.layout.mine, range(1))
        with matrix.group.costs.phase("read"), np.errstate(all="ignore"):
            return np.asarray(matrix.product(probe / units) / units)

    def require_unchanged(self) -> None:
        """Kept work would otherwise answer for a mixture of the old matrix and the new."""
        if self._first is None:
            return
        # BLAS need not round the same way twice.
        rounding = 16 * EPS * (self._matrix.n + np.abs(self._first))
        is_same = np.abs(self._image() - self._first) <= rounding
        if self._matrix.group.max(int(not is_same.all())):
            raise InputError(
                "the array K has changed since this Covariance was made: make a new Covariance, "
                "or give it a copy of K"
            )
