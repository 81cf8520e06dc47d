"""The exact solver of a time series, in O(n)."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from srinv_mpi.base import EPS, Array, Estimate, InputError, around, combine
from srinv_mpi.base.choices import STATESPACE
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.costs.direct import StateSpaceCosts
from srinv_mpi.inverse.problem import Problem, singular
from srinv_mpi.inverse.series_factor import SeriesFactor
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.contract import Solution
from srinv_mpi.inverse.solvers.direct import DirectSolver
from srinv_mpi.kernels.markov import WHAT_IS_MARKOV
from srinv_mpi.matrices.series import MOST_LEVELS
from srinv_mpi.native import core

_MOST_STEP_ERROR = 0.25


def require_series(problem: Problem) -> None:
    """Refuses a matrix that this solver cannot take."""
    if core.loops() is None:
        raise InputError("the statespace method needs the C core, which did not load: see doctor")
    if problem.series is None:
        raise InputError(f"the statespace method needs {WHAT_IS_MARKOV}")
    if problem.series.rank > MOST_LEVELS:
        raise InputError(
            f"the statespace method takes groups of at most {MOST_LEVELS:,} levels in all: use the "
            "iterative one"
        )


def _require_positive(factor: SeriesFactor) -> None:
    """Collective: refuses a factor that has a pivot which is not positive."""
    pivots = factor.kalman.pivots
    with factor.series.group.together():
        if not pivots.min(initial=1) > 0:
            row = factor.order.rows[np.argmin(pivots > 0)]
            raise singular(f"the earlier times determine row {row}, counting from 0")


@dataclass(frozen=True)
class StateSpaceSolver(DirectSolver):
    """Its bounds come from the recursions themselves, so it needs no probes to check it."""

    method: ClassVar[str] = STATESPACE
    series_factor: SeriesFactor

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> Self:
        assert problem.series is not None
        with problem.group.costs.phase("core"):
            noise = problem.series.timeline.order.inward(problem.noise)
            _require_positive(factor := SeriesFactor(problem.series, noise))
            batch = memory.direct_columns(StateSpaceCosts(problem.workload))
            return cls(problem, None, settings, batch, factor.kalman.pivots, factor).checked()

    @cached_property
    def _errors(self) -> tuple[float, float]:
        return self.series_factor.kalman.logdet_error()

    def checked(self) -> Self:
        if not self._errors[1] < _MOST_STEP_ERROR:
            raise singular("some rows are determined by those at almost the same times")
        return self

    @cached_property
    def _whole_logdet(self) -> Estimate:
        of_columns = around(*self.series_factor.logdet_of_columns())
        return combine(0.0, (1.0, self._logdet(self._errors[0])), (1.0, of_columns))

    def _bounded_logdet(self, tol: float | None) -> Estimate:
        return self._whole_logdet

    @cached_property
    def relative_error(self) -> float:
        """That of one step, or of an entry of the diagonal of A⁻¹ if Z cancels much of that."""
        if not self.series_factor.series.finite:
            return 4 * self._errors[1]
        before = self.series_factor.kalman.inverse_diagonal
        after = np.maximum(self.series_factor.inverse_diagonal(), EPS * before)
        cancelled = float(self.problem.group.max((before / after).max(initial=1)))
        return 4 * (self._errors[1] + EPS) * cancelled

    def _image(self, vectors: Array) -> Array:
        return self.series_factor.series.product(vectors) + self.problem.noise[:, None] * vectors

    def _residual(self, b: Array, x: Array, tol: float, is_refined: bool) -> Array:
        return b - self._image(x)

    def precondition(self, vectors: Array) -> Array:
        order = self.series_factor.order
        return order.outward(self.series_factor.solve(order.inward(vectors)))

    def whiten(self, vectors: Array, tol: float) -> Array:
        order = self.series_factor.order
        return order.outward(self.series_factor.whiten(order.inward(vectors)))

    def colour(self, normals: Array) -> Array:
        order = self.series_factor.order
        return order.outward(self.series_factor.colour(order.inward(normals)))

    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], Self]:
        with (
            self.problem.group.costs.phase("iterate"),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            values, errors = self.series_factor.quadratics(self.series_factor.order.inward(y))
        return list(map(around, values, errors)), self

    def whole_diagonal(self) -> Array:
        with self.problem.group.costs.phase("iterate"):
            return self.series_factor.order.outward(self.series_factor.inverse_diagonal())
