"""Variance components of several traits: Σ Bₜ ⊗ Kₜ + E ⊗ I, on the cells that were observed."""

import copy
from typing import Self

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.joint.coupling import Coupling, joined, repivoted
from srinv_mpi.gp.reml.covariance import Components
from srinv_mpi.inverse.derivatives import Derivative
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.coupled import Cells, CoupledRows
from srinv_mpi.matrices.labels import LabelRows
from srinv_mpi.matrices.sums import SumRows

_AS_NOISE = 0.9  # of the most that E can give to the diagonal and stay semidefinite


class TraitComponents:
    """A `ParametrizedCovariance`. Each axis of `single`, which is one trait's, becomes those of a
    `Coupling`. `correlations` are a guess at the traits'."""

    def __init__(self, single: Components, cells: Cells, correlations: Array) -> None:
        self._cells, self._single = cells, single
        self._spreads, self._floors = np.append(single.spreads, 1.0), np.append(single.floors, 0.0)
        identity = LabelRows(cells.group, cells.site_layout, np.arange(cells.site_layout.n))
        self._terms = [*(term.unshifted() for term in single.terms), identity]
        coupling, self._unit = cells.group.decide(lambda: Coupling.of(correlations))
        self._couplings, self._size = [coupling] * len(self._terms), coupling.size
        self.domain = joined([coupling.domain] * len(self._terms))
        self.is_noise = np.repeat(single.is_noise, coupling.size)

    def starts(self) -> list[Array]:
        domain = self._couplings[0].domain
        return [
            np.concatenate([domain.rescaled(self._unit, share) for share in shares])
            for shares in self._single.starts()
        ]

    def without(self, term: int) -> Self:
        other, is_own = copy.copy(self), np.arange(len(self.is_noise)) // self._size == term
        other.domain = self.domain.holding(is_own)
        return other

    def _parts(self, position: Array) -> list[tuple[Coupling, Array]]:
        return [*zip(self._couplings, position.reshape(-1, self._size), strict=True)]

    def shares(self, position: Array) -> Array:
        """What each term, and last the noise, gives the traits' covariance."""
        return np.array([coupling.matrix(own) for coupling, own in self._parts(position)])

    def matrices(self, position: Array) -> Array:
        """Each B, and last E."""
        found = self.shares(position) / self._spreads[:, None, None]
        found[-1] += np.diag(self._floors @ np.diagonal(found, 0, 1, 2))
        return np.asarray(found)

    def is_idle(self, position: Array) -> Array:
        return np.concatenate([coupling.is_idle(own) for coupling, own in self._parts(position)])

    def pivot_at(self, position: Array) -> Array:
        """Collective: takes the axes that suit this position, and gives nearly the same in them."""
        self._couplings, own = self._cells.group.decide(lambda: repivoted([*self.shares(position)]))
        return np.clip(np.concatenate(own), self.domain.lower, self.domain.upper)

    def at(self, position: Array) -> tuple[RowMatrix, Array]:
        """Most of E's diagonal is taken as noise, which is what the solvers precondition with."""

        def split() -> tuple[Array, Array]:
            matrices = self.matrices(position)
            variances = np.diagonal(matrices[-1]).copy()
            least = np.linalg.eigvalsh(matrices[-1] / np.sqrt(np.outer(variances, variances)))[0]
            matrices[-1] -= np.diag(noises := _AS_NOISE * max(least, 0.0) * variances)
            return matrices, noises

        matrices, noises = self._cells.group.decide(split)
        terms = [
            CoupledRows(self._cells, *each) for each in zip(self._terms, matrices, strict=True)
        ]
        return SumRows(terms, [1.0] * len(terms)), noises[self._cells.responses]

    def derivative(self, position: Array, axis: int) -> Derivative:
        coupling, own = self._parts(position)[term := axis // self._size]
        change = coupling.derivative(own, axis % self._size) / self._spreads[term]
        floor = self._floors[term] * np.diagonal(change)[self._cells.responses]
        return Derivative([(1.0, CoupledRows(self._cells, self._terms[term], change))], floor)
