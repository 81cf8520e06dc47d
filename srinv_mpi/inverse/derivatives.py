"""Derivatives of A, and what a gradient needs of them: products, and traces of A⁻¹ ∂A.

Everything here is collective, in the user's units, and on our rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.base.choices import AUTO, DIRECT
from srinv_mpi.inverse.prepared import PreparedMatrix
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.products import MatrixProducts
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.dense import DenseSolver
from srinv_mpi.inverse.solvers.iterative import IterativeSolver
from srinv_mpi.inverse.solvers.statespace import StateSpaceSolver
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.coupled import CoupledRows
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.matrices.products.single import SingleProduct, has_single_product, rates_between
from srinv_mpi.parallel import Layout, ProcessGroup, overlap

STEP = 1e-4  # of a central difference, whose relative error is then about 1e-8
_PRODUCT_TOLERANCE = 1e-11  # that step magnifies it
_LEAST_PROBES, _PROBES_FOR_EACH, _MOST_PROBES = 16, 4, 64
_CACHED_ENTRIES = 2**17
_DIAGONAL_BIN = 0.25  # in the logarithm


@dataclass(frozen=True)
class Derivative:
    """∂A = `of_whole` A + the sum of each term's multiple of its K + diag(`diagonal`)."""

    terms: Sequence[tuple[float, RowMatrix]] = ()
    diagonal: Array | float = 0.0
    of_whole: float = 0.0

    def full_diagonal(self, count: int) -> Array:
        """With the terms' shifts taken out, since their entries and products include them."""
        shifts = sum(multiple * term.scale * term.shift for multiple, term in self.terms)
        return np.asarray(np.zeros(count) + self.diagonal - shifts)


def kernel_difference(
    group: ProcessGroup, points: Array, layout: Layout, plus: Kernel, minus: Kernel, multiple: float
) -> list[tuple[float, RowMatrix]]:
    """`multiple` times the difference of two kernels of one form, in the terms that differ."""
    terms: list[tuple[float, RowMatrix]] = []
    for upper, lower in zip(sum_terms(plus), sum_terms(minus), strict=True):
        before: Any = lower.parameters()
        after: Any = upper.parameters()
        differing = {name for name in after if not np.array_equal(after[name], before[name])}
        if not differing:
            continue
        matrix = KernelRows(group, points, layout, upper)
        if [*differing] == upper.scale_parameters():  # it is linear in that
            (name,) = differing
            terms.append((multiple * (1 - before[name] / after[name]), matrix))
        else:
            terms += [(multiple, matrix), (-multiple, KernelRows(group, points, layout, lower))]
    return terms


@dataclass(frozen=True)
class Differentiated:
    images: list[Array]  # ∂A V, for each derivative
    probes: int  # 0 where the traces are exact
    # These two have a column for each probe, or one exact column. Their means are without bias.
    trace_samples: Array
    diagonal_samples: Array  # of A⁻¹
    inverse_diagonal: Array  # from probes, each entry is only that of points like it

    @classmethod
    def exact(cls, images: list[Array], traces: Array, diagonal: Array) -> "Differentiated":
        return cls(images, 0, traces[:, None], diagonal[:, None], diagonal)

    @property
    def traces(self) -> Array:
        return np.asarray(self.trace_samples.mean(axis=1))

    @property
    def covariance(self) -> Array:
        """Of the traces, from their probes."""
        centred = self.trace_samples - self.traces[:, None]
        return np.asarray(centred @ centred.T / max(self.probes * (self.probes - 1), 1))


class _Images:
    """Products of derivatives with these vectors, but for their multiple of A."""

    def __init__(self, problem: Problem, vectors: Array, is_single: bool = False) -> None:
        self._is_single = is_single
        self._vectors, self._way = vectors, AUTO if problem.products.is_fast else DIRECT
        self._of_bases: dict[RowMatrix, Array] = {}  # the derivatives of one coupling share theirs

    def _product(self, term: RowMatrix, vectors: Array) -> Array:
        if not isinstance(term, CoupledRows):
            products = MatrixProducts(PreparedMatrix(term, self._way))
            return products.product(vectors, _PRODUCT_TOLERANCE)
        if term.base not in self._of_bases:
            self._of_bases = {term.base: self._product(term.base, term.spread(vectors))}
        return term.mixed(self._of_bases[term.base])

    def _in_float32(self, terms: Sequence[tuple[float, RowMatrix]]) -> Array | None:
        """One pass for a variance, or for lengthscales. A difference would magnify its errors."""
        (multiple, term), (other_multiple, other) = terms[0], terms[-1]
        rates, size = None, multiple * term.scale
        if len(terms) == 2 and other_multiple * other.scale == -size:
            rates = rates_between(term.geometry, other.geometry)
        if rates is not None:
            rates = rates / (largest := float(np.abs(rates).max()) or 1.0)
            size *= largest
        elif len(terms) > 1 or not has_single_product(term.geometry):
            return None
        assert term.geometry
        term.group.costs.passes += 1
        return size * SingleProduct(term.geometry, rates).apply(self._vectors)

    def of(self, derivative: Derivative) -> Array:
        out = derivative.full_diagonal(len(self._vectors))[:, None] * self._vectors
        is_single = self._is_single and derivative.terms
        if is_single and (image := self._in_float32(derivative.terms)) is not None:
            return np.asarray(out + image)
        for multiple, term in derivative.terms:
            out += multiple * term.scale * self._product(term, self._vectors)
        return out


def _exact_traces(solver: DenseSolver, derivatives: Sequence[Derivative]) -> tuple[Array, Array]:
    """Of the terms, and the diagonal of A⁻¹. Entries below the diagonal count twice."""
    problem, mine = solver.problem, solver.problem.layout.mine
    traces, diagonal = np.zeros(len(derivatives)), np.empty(problem.layout.count)
    for _, term in (each for derivative in derivatives for each in derivative.terms):
        term.hold_columns()
    for columns, inverse in solver.lower_inverse():
        first, own = max(mine.start, columns.start), overlap(mine, columns)
        square = inverse[: own.stop - own.start]
        diagonal[own] = np.diagonal(square, first - columns.start)
        square /= 2
        with problem.group.together():
            for rows in spans(first, mine.stop, _CACHED_ENTRIES // inverse.shape[1]):
                part = inverse[rows.start - first : rows.stop - first]
                for at, derivative in enumerate(derivatives):
                    for multiple, term in derivative.terms:
                        inner = np.einsum("ij,ij->", part, term.entries(rows, columns))
                        traces[at] += 2 * multiple * term.scale * inner
    return traces / problem.matrix.scale, diagonal / problem.matrix.scale


def _along_series(
    solver: StateSpaceSolver, derivatives: Sequence[Derivative], solved: Array, given: Array
) -> Differentiated | None:
    """Exactly and in O(n), unless some derivative is not that of a time series."""
    factor, group, scale = solver.series_factor, solver.problem.group, solver.problem.matrix.scale
    diagonal, images, traces = solver.whole_diagonal() / scale, [], []
    for each in derivatives:
        if (series := factor.series.of_difference(each.terms)) is None:
            return None
        own = each.full_diagonal(len(solved))
        images.append(own[:, None] * solved + each.of_whole * given)
        traces.append(float(group.sum(own @ diagonal)) + solver.problem.n * each.of_whole)
        if each.terms:
            images[-1] += series.product(solved)
            traces[-1] += factor.trace(series) / scale
    return Differentiated.exact(images, np.array(traces), diagonal)


def _smoothed(group: ProcessGroup, noisy: Array, guide: Array) -> Array:
    """The guide, scaled to the mean of the noisy values among the points with a like guide."""
    bins = np.floor(np.log(np.maximum(guide, 1e-100)) / _DIAGONAL_BIN).astype(np.int64)
    bins += int(group.max(-bins.min(initial=2**20)))
    size = int(group.max(bins.max(initial=0))) + 1
    sums = group.sum(np.array([np.bincount(bins, each, size) for each in (noisy, guide)], float))
    return np.asarray(guide * np.where(sums[0] > 0, sums[0] / np.maximum(sums[1], 1e-300), 1)[bins])


def differentiate(
    solver: Solver,
    derivatives: Sequence[Derivative],
    solved: Array,
    given: Array,
    is_rough: bool = False,
    probes: int | None = None,
    only_steers: bool = False,
) -> Differentiated:
    """`solved` is A⁻¹ `given`, and is what the derivatives are to multiply. If it `is_rough`, even
    a dense factor takes probes, which saves twice the work of making it. If it `only_steers` a
    search, its passes are in float32 where the iteration's are."""
    problem, group, size = solver.problem, solver.problem.group, len(derivatives)
    width, wholes = solved.shape[1], problem.n * np.array([each.of_whole for each in derivatives])
    with group.costs.phase("gradient"):
        if isinstance(solver, StateSpaceSolver) and (
            found := _along_series(solver, derivatives, solved, given)
        ):
            return found
        if isinstance(solver, DenseSolver) and not is_rough:
            traces, diagonal = _exact_traces(solver, derivatives)
            traces += [each.full_diagonal(len(solved)) @ diagonal for each in derivatives]
            products = _Images(problem, solved)
            images = [products.of(each) + each.of_whole * given for each in derivatives]
            return Differentiated.exact(images, group.sum(traces) + wholes, diagonal)
        count = probes or min(max(_LEAST_PROBES, _PROBES_FOR_EACH * size), _MOST_PROBES)
        # Stopping early biases a trace by n times the tolerance, and its spread is only √n.
        left, right, guide = solver.inverse_probes(count, 0.1 / math.sqrt(problem.n))
        left, images, samples = left / problem.matrix.scale, [], np.empty((size, count))
        is_single = (
            only_steers and isinstance(solver, IterativeSolver) and solver.has_single_passes()
        )
        products = _Images(problem, np.hstack([solved, right]), is_single)
        for at, each in enumerate(derivatives):
            both = products.of(each)
            images.append(both[:, :width] + each.of_whole * given)
            samples[at] = problem.dots(left, both[:, width:])
        guide = guide / problem.matrix.scale
        smoothed = _smoothed(group, np.mean(left * right, axis=1), guide)
        if isinstance(solver, IterativeSolver):  # whose guide is the mean of the squares of `right`
            left = left - right / problem.matrix.scale
        diagonal = left * right + isinstance(solver, IterativeSolver) * guide[:, None]
    return Differentiated(images, count, samples + wholes[:, None], diagonal, smoothed)
