"""A sum of stored matrices as a function of the optimiser's position."""

import copy
import math
from typing import Self

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.gp.fit.optimiser import Domain
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.inverse.derivatives import Derivative
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.sums import SumRows

_MINOR_SHARE, _NEGLIGIBLE = 0.01, 1e-10


def _mean_entry(matrix: RowMatrix) -> float:
    """Collective: that of K."""
    image = matrix.unshifted().product(np.ones((matrix.layout.count, 1)))
    return matrix.scale * float(matrix.group.sum(image.sum())) / matrix.n**2


class Components:
    """A `ParametrizedCovariance`. A position holds what each term gives the rows' variance about
    their mean, and last any noise above its floor, over the variance of y.

    `spreads` has that for each term's K: its mean diagonal less its mean entry. A constant added
    to K changes only the mean, which the intercept takes, so it changes no position either."""

    def __init__(self, terms: list[RowMatrix], names: list[str], has_noise: bool = True) -> None:
        self.terms, group, n, size = terms, terms[0].group, terms[0].n, len(terms) + has_noise
        self.means = np.array(
            [t.scale * float(group.sum((t.diagonal - t.shift).sum())) / n for t in terms]
        )
        if len(bad := np.flatnonzero(~(self.means > 0))):
            raise InputError(f"{names[bad[0]]} has no positive diagonal on the observed rows")
        self.spreads = self.means - [*map(_mean_entry, terms)]
        # Each term's part of the floor. Entries stored in float32 are rounded far more than ours.
        stored = np.array([4 * term.scale * term.uncertainty / math.sqrt(n) for term in terms])
        self.floors = noise_floor(n) * self.means + stored
        everywhere = np.ones(size, bool)
        self.domain = Domain(np.zeros(size), np.full(size, np.inf), everywhere, everywhere)
        self.is_noise = np.arange(size) == len(terms)

    def variances(self, position: Array) -> Array:
        """The multiple of each term, and last the noise."""
        multiples = position[~self.is_noise] / self.spreads
        return np.append(multiples, position[self.is_noise].sum() + multiples @ self.floors)

    def matrices(self, position: Array) -> Array:
        """The same, each as a covariance matrix between one trait."""
        return self.variances(position[: len(self.is_noise)])[:, None, None]

    def starts(self) -> list[Array]:
        """Equal shares, and then each component nearly alone."""
        count, size = len(self.terms), len(self.is_noise)
        equal = np.append(np.full(count, 0.5 / count), 0.5)[:size]
        return [equal, *(np.eye(size) + _MINOR_SHARE)[: size * (size > 1)]]

    def without(self, term: int) -> Self:
        """With that term held at zero, or next to it if a zero could leave nothing."""
        other, is_own = copy.copy(self), np.arange(len(self.is_noise)) == term
        other.domain = self.domain.holding(is_own, 0.0 if self.is_noise.any() else _NEGLIGIBLE)
        return other

    def at(self, position: Array) -> tuple[RowMatrix, float]:
        *multiples, noise = self.variances(position).tolist()
        if len(multiples) == 1 and multiples[0]:  # it then keeps its factor from step to step
            return self.terms[0].scaled(multiples[0]), noise
        return SumRows(self.terms, multiples), noise

    def derivative(self, position: Array, axis: int) -> Derivative:
        if self.is_noise[axis]:
            return Derivative(diagonal=1.0)
        spread = float(self.spreads[axis])
        return Derivative([(1 / spread, self.terms[axis])], self.floors[axis] / spread)
