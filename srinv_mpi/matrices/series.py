"""The matrix of a time series: Markov terms along one coordinate, plus terms of low rank."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels.compiled import Addend
from srinv_mpi.kernels.markov import MarkovForm, markov_form
from srinv_mpi.kernels.profiles import DOT, EQUAL
from srinv_mpi.linalg.kalman import markov_product
from srinv_mpi.linalg.timeline import Timeline
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.native import core
from srinv_mpi.native.recursions import MOST_STATES, MarkovTerm
from srinv_mpi.parallel import Layout, ProcessGroup

MOST_LEVELS = 2**14  # no more are counted: each takes a column, and their square is held whole


def _columns(addend: Addend, family: str) -> list[list[int]]:
    """Those of each of its factors of one family."""
    factors = (factor for factor in addend.factors if factor.shape.family == family)
    return [[feature.columns[0] for feature in factor.features] for factor in factors]


def _labels(addend: Addend, points: Array) -> Array:
    """One value for each point, which is the same for those that the addend relates."""
    columns = [column for each in _columns(addend, EQUAL) for column in each]
    if len(columns) < 2:
        return points[:, columns[0]] if columns else np.zeros(len(points))
    return np.ascontiguousarray(points[:, columns] + 0.0).view(f"V{8 * len(columns)}")[:, 0]


def _slopes(addend: Addend, points: Array) -> Array:
    """S, such that the product of the addend's linear factors is S Sᵀ."""
    found = np.ones((len(points), 1))
    for columns in _columns(addend, DOT):
        products = found[:, :, None] * points[:, None, columns]
        found = products.reshape(len(points), found.shape[1] * len(columns))
    return found


@dataclass(frozen=True)
class FiniteTerm:
    """An addend of low rank. It has a column for each of its `levels` and slopes."""

    addend: Addend
    levels: Array

    @property
    def rank(self) -> int:
        return len(self.levels) * math.prod(map(len, _columns(self.addend, DOT)))

    def columns(self, points: Array) -> Array:
        """Z, for the covariance variance · Z Zᵀ. A point of another level has a row of zeros."""
        is_member = _labels(self.addend, points)[:, None] == self.levels
        products = is_member[:, :, None] * _slopes(self.addend, points)[:, None, :]
        return np.asarray(products.reshape(len(points), self.rank))

    def variance_left_out(self, points: Array) -> Array:
        """What `columns` misses of each point's variance."""
        is_new = ~np.isin(_labels(self.addend, points), self.levels)
        return np.asarray(
            is_new * self.addend.variance * np.sum(_slopes(self.addend, points) ** 2, 1)
        )


@dataclass(frozen=True)
class Series:
    """The sum of the `terms` along a `column` of the points, and of the `finite` terms.

    All is collective. `points` are ours as they were given, and other arrays are our rows in the
    order of the `timeline`. `found` keeps what depends on the points alone."""

    group: ProcessGroup
    layout: Layout
    points: Array
    column: int
    terms: list[MarkovTerm]
    finite: list[FiniteTerm]
    found: dict[Hashable, Any]

    @classmethod
    def of(cls, matrix: RowMatrix, found: dict[Hashable, Any]) -> "Series | None":
        """M in this form, if it has it and the C core is there to run it."""
        if not isinstance(matrix, KernelRows) or matrix.costs.dim != 1:
            return None
        form = markov_form(matrix.kernel, matrix.our_points.shape[1])
        if form is None or form.column is None or form.states > MOST_STATES:
            return None
        if matrix.group.tally(core.loops() is None):
            return None
        empty = cls(matrix.group, matrix.layout, matrix.our_points, form.column, [], [], found)
        return empty._with([(1 / matrix.geometry.kernel.scale, form)])

    def of_difference(self, terms: Sequence[tuple[float, RowMatrix]]) -> "Series | None":
        """The terms of a `Derivative` on the same points, each a multiple of its K."""
        forms = []
        for multiple, matrix in terms:
            if not isinstance(matrix, KernelRows):
                return None
            form = markov_form(matrix.kernel, self.points.shape[1], is_in_difference=True)
            if form is None or form.column not in (None, self.column):
                return None
            forms.append((multiple * matrix.scale / matrix.geometry.kernel.scale, form))
        return self._with(forms)

    def _with(self, forms: list[tuple[float, MarkovForm]]) -> "Series":
        """The sum of these multiples. Terms that differ only in their variance become one."""
        variances: dict[MarkovTerm, float] = defaultdict(float)
        finite = []
        for multiple, form in forms:
            for term in form.terms:
                variances[term._replace(variance=0.0)] += multiple * term.variance
            for addend in form.finite:
                scaled = addend._replace(variance=multiple * addend.variance)
                finite.append(FiniteTerm(scaled, self._levels(addend)))
        terms = [term._replace(variance=variance) for term, variance in variances.items()]
        return Series(self.group, self.layout, self.points, self.column, terms, finite, self.found)

    def _levels(self, addend: Addend) -> Array:
        if (key := ("levels", str(_columns(addend, EQUAL)))) not in self.found:
            ours = np.unique(_labels(addend, self.points))[: MOST_LEVELS + 1]
            self.found[key] = np.unique(np.concatenate(self.group.allgather(ours)))
        return np.asarray(self.found[key])

    def with_points(self, more: Array) -> "Series":
        """With further points after ours on each process. They add no levels."""
        points = np.vstack([self.points, more])
        layout = Layout.of_blocks(len(points), self.group)
        return Series(self.group, layout, points, self.column, self.terms, self.finite, {})

    @property
    def states(self) -> int:
        return sum(term.states for term in self.terms)

    @property
    def rank(self) -> int:
        """Of the finite terms. Not collective."""
        return sum(term.rank for term in self.finite)

    @property
    def timeline(self) -> Timeline:
        if (key := ("timeline", self.column)) not in self.found:
            self.found[key] = Timeline.of(self.group, self.layout, self.points[:, self.column])
        timeline: Timeline = self.found[key]
        return timeline

    @cached_property
    def low_rank(self) -> tuple[Array, Array]:
        """Z and v, such that the finite terms are Z diag(v) Zᵀ."""
        if not self.finite:
            return np.empty((len(self.timeline.gaps), 0)), np.empty(0)
        points = self.timeline.order.inward(self.points)
        with self.group.together():
            columns = np.hstack([term.columns(points) for term in self.finite])
        variances = [np.full(term.rank, term.addend.variance) for term in self.finite]
        return columns, np.concatenate(variances)

    def product(self, vectors: Array) -> Array:
        """The matrix times these vectors. Both have their rows in the given order."""
        order, (columns, variances) = self.timeline.order, self.low_rank
        self.group.costs.passes += 1
        out = markov_product(self.timeline, self.terms, vectors := order.inward(vectors))
        if self.finite:
            out += columns @ (variances[:, None] * self.group.sum(columns.T @ vectors))
        return order.outward(out)
