"""A sum of stored matrices as a function of the optimiser's position."""

import math

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.gp.fit.optimiser import Domain
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.inverse.derivatives import Derivative
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import gather_everywhere


def whole_product(matrix: RowMatrix, vector: Array) -> Array:
    """Collective: K v, whole."""
    ours = vector[matrix.layout.mine]
    image = matrix.product(ours[:, None].copy())[:, 0] - matrix.shift * ours
    return gather_everywhere(matrix.group, matrix.scale * image, matrix.layout)


class Components:
    """A `ParametrizedCovariance`. A position holds what each term gives the rows' variance about
    their mean, and last any noise above its floor, over the variance of y.

    `spreads` has that for each term's K: its mean diagonal less its mean entry. A constant added
    to K changes only the mean, which the intercept takes, so it changes no position either."""

    def __init__(self, terms: list[RowMatrix], names: list[str], has_noise: bool = True) -> None:
        self._terms, group, n, size = terms, terms[0].group, terms[0].n, len(terms) + has_noise
        self.means = np.array(
            [t.scale * float(group.sum((t.diagonal - t.shift).sum())) / n for t in terms]
        )
        if len(bad := np.flatnonzero(~(self.means > 0))):
            raise InputError(f"{names[bad[0]]} has no positive diagonal on the observed rows")
        self.spreads = self.means - [whole_product(term, np.ones(n)).mean() / n for term in terms]
        # Each term's part of the floor. Entries stored in float32 are rounded far more than ours.
        stored = np.array([4 * term.scale * term.uncertainty / math.sqrt(n) for term in terms])
        self._floors = noise_floor(n) * self.means + stored
        everywhere = np.ones(size, bool)
        self.domain = Domain(np.zeros(size), np.full(size, np.inf), everywhere, everywhere)
        self.is_noise = np.arange(size) == len(terms)

    def variances(self, position: Array) -> Array:
        """The multiple of each term, and last the noise."""
        multiples = position[~self.is_noise] / self.spreads
        return np.append(multiples, position[self.is_noise].sum() + multiples @ self._floors)

    def at(self, position: Array) -> tuple[RowMatrix, float]:
        *multiples, noise = self.variances(position).tolist()
        return SumRows(self._terms, multiples), noise

    def derivative(self, position: Array, axis: int) -> Derivative:
        if self.is_noise[axis]:
            return Derivative(diagonal=1.0)
        spread = float(self.spreads[axis])
        return Derivative([(1 / spread, self._terms[axis])], self._floors[axis] / spread)
