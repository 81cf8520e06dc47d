"""Products with far less rounding than GEMM's, by Ozaki's splitting.

Leading parts of the factors have so few bits that their product is exact. What is left is small,
and so is its rounding.
"""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.linalg.blas import product


def _leading(values: Array, largest: Array | float, terms: int) -> Array:
    """Adding a large number rounds off all the other bits."""
    bits = (50 - terms.bit_length()) // 2
    large = np.ldexp(1.5, np.frexp(largest)[1] + 52 - bits)
    leading = values + large
    leading -= large
    return leading


class SplitVectors:
    def __init__(self, vectors: Array) -> None:
        leading = _leading(vectors, np.abs(vectors).max(axis=0), len(vectors))
        self._whole, self._parts = vectors, np.hstack([leading, vectors - leading])

    def subtracted_from(self, b: Array, block: Array, largest: float) -> Array:
        """b - block V, where no entry of the block is beyond `largest`."""
        leading = _leading(block, largest, block.shape[1])
        exact, small = np.hsplit(product(leading, self._parts), 2)
        return (b - exact) - (
            small + product(np.subtract(block, leading, out=leading), self._whole)
        )
