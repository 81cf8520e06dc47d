"""P = F Fᵀ + (GᵀG)⁻¹, applied as P⁻¹ = S Sᵀ.

G whitens what the factor leaves over: the noise, or the remainder's near neighbours. With H = G F
and UᵀU = I + HᵀH, S = Gᵀ (I - H U⁻¹ (U + I)⁻ᵀ Hᵀ) is Andrews's square root of Woodbury's formula.
Having S, and not only P⁻¹, lets probes and draws start from plain random vectors.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from srinv_mpi.base import Array, spans
from srinv_mpi.inverse.problem import singular
from srinv_mpi.linalg.gram import upper_gram
from srinv_mpi.linalg.householder import Fold
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.parallel.halo import Arrangement


class Whitener(Protocol):
    """G. Both products are collective, and take and give our rows."""

    logdet: float  # of (GᵀG)⁻¹

    def apply(self, vectors: Array) -> Array: ...

    def apply_transpose(self, vectors: Array) -> Array: ...

    def squared_columns(self) -> Array:
        """Collective: the diagonal of GᵀG."""


class DiagonalWhitener:
    def __init__(self, group: ProcessGroup, variances: Array) -> None:
        self.weights = 1 / np.sqrt(variances)
        self.logdet = float(group.sum(np.log(variances).sum()))

    def apply(self, vectors: Array) -> Array:
        return self.weights[:, None] * vectors

    apply_transpose = apply

    def squared_columns(self) -> Array:
        return self.weights**2


class InGivenOrder:
    """A whitener that works in another order."""

    def __init__(self, inner: Whitener, order: Arrangement) -> None:
        self.inner, self._order, self.logdet = inner, order, inner.logdet

    def apply(self, vectors: Array) -> Array:
        return self._order.outward(self.inner.apply(self._order.inward(vectors)))

    def apply_transpose(self, vectors: Array) -> Array:
        return self._order.outward(self.inner.apply_transpose(self._order.inward(vectors)))

    def squared_columns(self) -> Array:
        return self._order.outward(self.inner.squared_columns())


def capacitance_triangle(gram: Array) -> Array:
    """U, from the upper triangle of HᵀH."""
    triangle, failed = lapack.dpotrf(gram + np.eye(len(gram)))
    if failed:
        raise singular("the noise is lost in the rounding of K")
    return np.asarray(triangle)


class Preconditioner:
    """`columns` is Fᵀ for our rows. Only the root has `triangle`, U. All methods are collective."""

    def __init__(
        self, group: ProcessGroup, columns: Array, whitener: Whitener, triangle: Array | None
    ):
        self._group, self._columns, self.whitener = group, columns, whitener
        self.triangle = np.empty((0, 0)) if triangle is None else triangle
        self._raised = self.triangle + np.eye(len(self.triangle))
        log_diagonal = group.decide(lambda: np.log(np.abs(np.diagonal(self.triangle))).sum())
        self.logdet = whitener.logdet + 2 * float(log_diagonal)
        self._arrangement: tuple[Arrangement, Callable[[int], Array]] | None = None

    @classmethod
    def with_diagonal(
        cls, group: ProcessGroup, columns: Array, triangle: Array, variances: Array, tree: str
    ) -> "Preconditioner":
        """F Fᵀ + diag(variances), where `triangle` is the R of F."""
        most, negated_least = group.max([variances.max(initial=0), -variances.min(initial=np.inf)])
        if most != -negated_least:
            return cls.with_weights(group, columns, variances, tree)

        def from_triangle() -> Array:
            identity = np.eye(len(triangle), order="F")
            fold = Fold(np.divide(triangle, math.sqrt(most), order="F"), identity, True)
            folded = fold.take_triangle()
            return folded * np.sign(np.diagonal(folded))[:, None]

        with group.costs.phase("core"):
            return cls(
                group, columns, DiagonalWhitener(group, variances), group.on_root(from_triangle)
            )

    @classmethod
    def with_weights(
        cls, group: ProcessGroup, columns: Array, variances: Array, tree: str
    ) -> "Preconditioner":
        """The same for variances that differ, which takes a weighted Gram matrix of F."""
        whitener = DiagonalWhitener(group, variances)
        with group.costs.phase("core"):
            product = upper_gram(group, columns, tree, whitener.weights)
            return cls(
                group, columns, whitener, group.on_root(lambda: capacitance_triangle(product))
            )

    def iterate_in(self, order: Arrangement, columns: Callable[[int], Array]) -> None:
        """Not collective. `columns` gives that many of them, in that order."""
        self._arrangement = None if order.is_as_given else (order, columns)

    @cached_property
    def _twin(self) -> "Preconditioner":
        assert self._arrangement is not None
        (order, columns), twin, whitener = (
            self._arrangement,
            copy.copy(self),
            copy.copy(self.whitener),
        )
        if isinstance(whitener, DiagonalWhitener):
            whitener.weights = order.inward(whitener.weights)
        twin.whitener = whitener.inner if isinstance(whitener, InGivenOrder) else whitener
        twin._columns = columns(len(self._columns))
        return twin

    def arranged(self) -> tuple[Arrangement | None, "Preconditioner"]:
        """The order of the iteration, if it is not the given one, and the same P for rows in it."""
        return (self._arrangement[0], self._twin) if self._arrangement else (None, self)

    def _solve_small(self, share: Array, first: Array, second: Array) -> Array:
        """second⁻¹ first⁻ᵀ times the sum of all processes' shares."""
        total = self._group.sum_on_root(share)
        if self._group.is_root:
            halfway = solve_triangular(first, total, trans="T", check_finite=False)
            total[:] = solve_triangular(second, halfway, check_finite=False)
        self._group.broadcast_into(total)
        return total

    def _deflate(self, vectors: Array, first: Array, second: Array) -> Array:
        if not len(self._columns):
            return vectors
        share = self._columns @ self.whitener.apply_transpose(vectors)
        weights = self._solve_small(share, first, second)
        return vectors - self.whitener.apply((weights.T @ self._columns).T)

    def apply_inv_sqrt(self, vectors: Array) -> Array:
        """S v"""
        return self.whitener.apply_transpose(self._deflate(vectors, self._raised, self.triangle))

    def apply_inv_sqrt_t(self, vectors: Array) -> Array:
        """Sᵀ v"""
        return self._deflate(self.whitener.apply(vectors), self.triangle, self._raised)

    def solve(self, vectors: Array) -> Array:
        return self.apply_inv_sqrt(self.apply_inv_sqrt_t(vectors))

    def quadratic(self, vectors: Array) -> Array:
        """vᵀ P⁻¹ v for each column."""
        return self._group.sum((self.apply_inv_sqrt_t(vectors) ** 2).sum(axis=0))

    def coefficients(self, vectors: Array) -> Array:
        """Fᵀ P⁻¹ v, whole, without the cancellation that forming P⁻¹ v would bring."""
        if not len(self._columns):
            return np.empty((0, vectors.shape[1]))
        whitened = self.whitener.apply_transpose(self.whitener.apply(vectors))
        return self._solve_small(self._columns @ whitened, self.triangle, self.triangle)

    def inverse_diagonal(self) -> Array:
        diagonal, rank = self.whitener.squared_columns().copy(), len(self._columns)
        if not rank:
            return diagonal
        inverse = self._group.decide(lambda: solve_triangular(self.triangle, np.eye(rank)))
        for some in spans(0, rank, 32):
            block = (inverse[: some.stop, some].T @ self._columns[: some.stop]).T
            diagonal -= (self.whitener.apply_transpose(self.whitener.apply(block)) ** 2).sum(axis=1)
        return diagonal
