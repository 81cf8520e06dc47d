"""The variance of the noise at each training point."""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array


def noise_floor(n: int) -> float:
    """The least noise that a fit takes, over the kernel's variance. Rounding moves the eigenvalues
    of a matrix of n rows by some 1e-16 n times that variance, which this keeps well clear of."""
    return 1e-13 * n


@dataclass(frozen=True)
class NoiseModel:
    """The noise at some points: one level, times each point's share, plus its known variance.
    For several levels, `shares` has a column for each."""

    known: Array
    shares: Array | None = None  # the inverses of the weights, if there are any

    def slopes(self) -> Array:
        """The derivative of each variance with respect to the level."""
        return np.ones_like(self.known) if self.shares is None else self.shares

    def variances(self, level: float | Array) -> Array:
        return np.asarray(
            (level if self.shares is None else np.dot(self.shares, level)) + self.known
        )

    def times(self, factors: Array) -> "NoiseModel":
        """With each share multiplied."""
        return NoiseModel(self.known, self.slopes() * factors)

    def __getitem__(self, rows: slice | Array) -> "NoiseModel":
        return NoiseModel(self.known[rows], None if self.shares is None else self.shares[rows])
