"""The parameters of a joint model, and its covariance matrix as a function of them."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.gp.fit.optimiser import Domain
from srinv_mpi.gp.fit.space import NOISE, Candidate, ParameterSpace
from srinv_mpi.gp.joint.coupling import Coupling, joined, repivoted
from srinv_mpi.gp.joint.stacking import Stacked
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.derivatives import Derivative, kernel_difference
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.kernels.coregional import Coregional
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.coupled import CoupledRows
from srinv_mpi.matrices.kernel_matrix import KernelRows

_LEAST_START = 0.02  # of a response's variance, for any term and for the noise


def variance_names(term: Kernel) -> list[str]:
    """The parameters that multiply a term."""
    return term.scale_parameters() or [n for n in term.parameters() if n.endswith("variance")][:1]


class JointSpace(ParameterSpace):
    """The axes of one response's kernel, but for a variance of each term. Then come those of each
    term's `Coupling`, and last each response's noise. Nothing here is collective.

    lead: any one response, with a spread of 1.
    noises: one for each response, if they are held."""

    def __init__(
        self,
        lead: Training,
        kernel: Kernel,
        ard: bool,
        floor: float,
        count: int,
        noises: Array | None,
    ) -> None:
        super().__init__(lead, kernel, None, ard, floor)
        single = self.domain
        self._count, self._held_noises = count, noises
        self._replaced = [*map(self._variance_axis, self.terms, self.term_axes)]
        self._is_shape = ~self.where(NOISE) & ~np.isin(range(len(self.names)), self._replaced)
        self.variance_keys = [self.names[at] for at in self._replaced]
        self.axes = [
            axis for axis, is_kept in zip(self.axes, self._is_shape, strict=False) if is_kept
        ]
        self.couplings = [Coupling(tuple(range(count)))] * len(self.terms)
        size, first, free = self.couplings[0].size, len(self.axes), count * (noises is None)
        self.spans = [
            slice(first + size * at, first + size * (at + 1)) for at in range(len(self.terms))
        ]
        self.noise_axes = slice(last := self.spans[-1].stop, last + free)
        self.term_axes = [
            np.pad(own[self._is_shape], (0, last + free - first)) for own in self.term_axes
        ]
        self.names = [axis.name for axis in self.axes]
        self.names += [key for key in self.variance_keys for _ in range(size)] + [NOISE] * free
        lower, upper, is_variance = (part[self._is_shape] for part in [*vars(single).values()][:3])
        of_noise = Domain(np.zeros(free), np.full(free, np.inf), *np.ones((2, free), bool))
        shapes = Domain(lower, upper, is_variance, np.zeros(first, bool))
        self.domain = joined([shapes, *(each.domain for each in self.couplings), of_noise])
        self.has_free_noise, self.markov_form = noises is None, None

    def _variance_axis(self, term: Kernel, is_own: Array) -> int:
        values = [term.parameters()[name] for name in variance_names(term)]
        axes = np.flatnonzero(is_own & self.domain.is_variance)
        if not len(axes) or any(isinstance(value, float | int) for value in values):
            raise InputError(
                f"a joint model estimates each term's variance for each response, so {term} must "
                "have a variance, and leave it open"
            )
        return int(axes[0])

    def from_single(self, position: Array, correlations: Array) -> Array:
        """A start from one response's own position. Every such start has the same axes."""
        coupling, unit = Coupling.of(correlations)
        self.couplings = [coupling] * len(self.terms)
        shares = np.maximum(position[[*self._replaced, -1]], _LEAST_START * position[-1:].clip(1))
        own = [coupling.domain.rescaled(unit, share) for share in shares[:-1]]
        noises = np.full(self._count * self.has_free_noise, shares[-1])
        return np.concatenate([position[self._is_shape], *own, noises])

    def pivot_at(self, position: Array) -> Array:
        """Takes the axes that suit this position, and gives nearly the same one in them."""
        position, (self.couplings, positions) = position.copy(), repivoted(self.matrices(position))
        for span, own in zip(self.spans, positions, strict=True):
            position[span] = own
        return position

    def matrices(self, position: Array) -> list[Array]:
        return [
            each.matrix(position[span])
            for each, span in zip(self.couplings, self.spans, strict=True)
        ]

    def terms_at(self, position: Array) -> tuple[Kernel, ...]:
        """Between sites, each with a diagonal near 1."""
        return sum_terms(self.kernel_at(position))

    def at(self, position: Array) -> Candidate:
        parts = zip(self.terms_at(position), self.couplings, self.spans, strict=True)
        kernel: Any = reduce(add, (Coregional.of(t, c.loadings(position[s])) for t, c, s in parts))
        evaluator = kernel.evaluator(self._sample.shape[1] + 1)
        sample = np.column_stack([self._sample, np.arange(len(self._sample)) % self._count])
        diagonal, noises = evaluator.diagonal(evaluator.prepare(sample)), self._held_noises
        if noises is None:
            noises = position[self.noise_axes] + self.floor * evaluator.scale * diagonal.mean()
        return Candidate(kernel, noises, evaluator.normalised(float(diagonal.max())))

    def is_idle(self, position: Array) -> Array:
        idle = np.zeros(len(position), bool)
        for coupling, span, own in zip(self.couplings, self.spans, self.term_axes, strict=True):
            idle[span] = coupling.is_idle(position[span])
            idle |= own & (not position[span][: self._count].any())
        return idle


class JointCovariance:
    """A `ParametrizedCovariance`. Its derivatives take products between sites, and not cells."""

    def __init__(self, stacked: Stacked, space: JointSpace) -> None:
        self._stacked, self._space, self._group = stacked, space, stacked.cells.group
        self.domain, self.is_noise = space.domain, space.where(NOISE)
        self._bases: tuple[Array, list[RowMatrix]] = np.empty(0), []

    def _terms(self, position: Array) -> tuple[Kernel, ...]:
        """With the same bits on every process."""
        values = self._group.decide(lambda: self._space.kernel_at(position).parameters())
        return sum_terms(self._space.with_values(values))

    def model(self, position: Array) -> tuple[Kernel, Array]:
        """The kernel between cells, and each response's noise."""
        space = self._space

        def values() -> tuple[list[Any], Any]:  # a user's kernel may not pickle
            found: Any = space.at(position)
            terms: Any = sum_terms(found.kernel)
            return [term.loadings for term in terms], found.noise

        loadings, noises = self._group.decide(values)
        kernel: Kernel = reduce(add, map(Coregional, self._terms(position), loadings))
        return kernel, noises

    def at(self, position: Array) -> tuple[RowMatrix, Array]:
        training, (kernel, noises) = self._stacked.training, self.model(position)
        matrix = KernelRows(self._group, training.points, training.layout, kernel)
        return matrix, training.noise.variances(noises)

    def _base(self, position: Array, term: int) -> RowMatrix:
        """All the derivatives of one B share it, and so one product."""
        if not np.array_equal(self._bases[0], position):
            sites = self._group, self._stacked.sites, self._stacked.cells.site_layout
            self._bases = position, [KernelRows(*sites, each) for each in self._terms(position)]
        return self._bases[1][term]

    def derivative(self, position: Array, axis: int) -> Derivative:
        space, cells = self._space, self._stacked.cells
        if self.is_noise[axis]:
            shares = self._stacked.training.noise.slopes()
            return Derivative(diagonal=shares[:, axis - space.noise_axes.start])
        for term, (coupling, span) in enumerate(zip(space.couplings, space.spans, strict=True)):
            if span.start <= axis < span.stop:
                change = coupling.derivative(position[span], axis - span.start)
                return Derivative([(1.0, CoupledRows(cells, self._base(position, term), change))])
        term = next(at for at, own in enumerate(space.term_axes) if own[axis])
        *ends, apart = space.difference(position, axis)
        plus, minus = (self._terms(end)[term] for end in ends)
        sites, matrix = (self._stacked.sites, cells.site_layout), space.matrices(position)[term]
        parts = kernel_difference(self._group, *sites, plus, minus, 1 / apart)
        return Derivative([(each, CoupledRows(cells, base, matrix)) for each, base in parts])
