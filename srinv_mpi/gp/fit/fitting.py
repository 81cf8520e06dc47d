"""From observations to a model: estimate the parameters, then solve with the true matrix."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Estimate, InputError, bounded, combine
from srinv_mpi.base.arrays import Array, one_of, positive, real_array, whole_number
from srinv_mpi.base.choices import OBJECTIVES, REML, TRENDS
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.estimation import warn_about
from srinv_mpi.gp.fit.refinement import Refinement
from srinv_mpi.gp.fit.space import SearchSpace
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.gp.trend import TrendError, gls_weights
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import KNOTS, is_small
from srinv_mpi.inverse.choice.solver import Demand
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.pivoted import pivoted_factor
from srinv_mpi.inverse.precond.vecchia import vecchia_preconditioner
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.radial import ONE_ON_SPHERE
from srinv_mpi.parallel import Group, pick_rows, share_whole

DEFAULT_REFINE = 8


@dataclass(frozen=True)
class Specification:
    """The model to fit. What is None in the kernel is estimated, and so is a noise of None."""

    kernel: Kernel
    noise: float | None = None
    trend: str = "constant"
    mean: float = 0.0
    ard: bool = False
    objective: str = "likelihood"
    tol: float = DEFAULT_TOL
    logdet_tol: float | None = None
    refine: int = DEFAULT_REFINE

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"a fit needs a Kernel, such as Matern(), not {self.kernel!r}")
        if self.noise is not None:
            positive(self.noise, "noise", or_zero=True)
        if self.logdet_tol is not None:
            positive(self.logdet_tol, "the logdet tolerance")
        one_of(self.trend, TRENDS, "trend")
        one_of(self.objective, OBJECTIVES, "objective")
        positive(self.tol, "tol")
        whole_number(self.refine, "refine", least=0)
        if (mean := real_array(self.mean, "mean")).size != 1:
            raise InputError(
                "mean must be one number: subtract an array from y, or make it a covariate"
            )
        object.__setattr__(self, "mean", mean.item())
        object.__setattr__(self, "ard", bool(self.ard))
        if self.mean and self.trend != "none":
            raise InputError(
                f"a given mean needs the trend none: a {self.trend} trend estimates it"
            )


@dataclass(frozen=True)
class _LocalApproximation:
    """The matrix as knots plus neighbours. `lower` is the knots' Cholesky factor."""

    rows: Array
    lower: Array
    preconditioner: Preconditioner

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, factor: LowRank | None
    ) -> "_LocalApproximation":
        """An approximate model has as many knots as its factor has columns."""
        count = factor.rank if factor and settings.approx else min(KNOTS, problem.n)
        if factor is None or factor.pivots is None:
            factor = pivoted_factor(problem, settings, lambda _: count, count)
        pivots = np.empty(0, np.int64) if factor.pivots is None else factor.pivots
        rows = pivots[: count if problem.has_noise else 0]
        columns = factor.columns[: len(rows)]
        lower = np.tril(pick_rows(problem.group, columns.T, problem.layout, rows))
        return cls(rows, lower, vecchia_preconditioner(factor, len(rows), DEFAULT_NEIGHBOURS))

    def knots(self, group: Group, residuals: Array) -> Knots:
        triangle = group.broadcast(self.preconditioner.triangle)
        return Knots(
            self.rows, self.lower, triangle, self.preconditioner.coefficients(residuals)[:, 0]
        )

    def trend_error(self, training: Training, scale: float) -> TrendError:
        """`scale` is that of the matrix, in the user's units."""
        regressors = solved = np.ascontiguousarray(training.values[:, 1:])
        means = np.empty((len(self.rows), 0))
        if training.regressors:
            solved = self.preconditioner.solve(regressors) / scale
            means = self.preconditioner.coefficients(regressors)
        return TrendError.provisional(
            training.group, training.layout, training.basis, regressors, solved, scale, means
        )


def _solve_approximately(
    solver: Solver, local: Preconditioner, values: Array
) -> tuple[Array, Estimate]:
    """The value comes from knots and neighbours, and its bounds from the factor alone."""
    problem, scale = solver.problem, solver.problem.matrix.scale
    whitened = local.apply_inv_sqrt_t(values)
    weights = gls_weights(problem.group, whitened, whitened)
    quadratic = float(problem.group.sum(np.sum((whitened @ weights) ** 2))) / scale
    value = -(quadratic + local.logdet + problem.n * math.log(2 * math.pi * scale)) / 2
    certain = answers.likelihood(solver, values @ weights, None)[0].total
    found = bounded(value, math.inf, certain.lower, certain.upper)
    return weights, answers.warn_if_coarse(solver, "loglik", found)


def fit(
    group: Group,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
    checkpoint: Checkpoint,
) -> Model:
    """Collective."""
    layout = given.layout
    if inputs.lonlat and wanted.ard:
        raise InputError(ONE_ON_SPHERE)
    if settings.approx and wanted.objective == REML:
        raise InputError("reml needs the true likelihood, so it does not go with approx")
    if isinstance(settings.rank, int):
        rank = min(settings.rank, layout.n)
        needed = memory.factor_bytes(layout.longest, rank)
        group.require_memory(needed, f"rank {rank} on {layout.n} rows")
    training = Training(group, given, wanted.trend, wanted.mean, inputs.lonlat, wanted.kernel)
    with group.together():
        space = SearchSpace(training, wanted.kernel, wanted.noise, wanted.ard)
    if space.estimated:
        training.require_spare_rows()
    y_scale, values = training.y_scale, training.values
    demand = Demand(values.shape[1], wanted.tol, True, wanted.logdet_tol)
    found = Refinement(training, space, settings, checkpoint, demand, wanted.objective)
    weights, local = None, None
    if settings.approx:
        dispatcher = Dispatcher(found.surface.problem(found.estimates.position), settings)
        dispatcher.run(Demand(needs_logdet=True), lambda solver: solver.logdet(wanted.logdet_tol))
        local = _LocalApproximation.of(dispatcher.problem, settings, dispatcher.factor)
        of_columns, loglik = _solve_approximately(
            dispatcher.ready(demand), local.preconditioner, values
        )
        trend_error = local.trend_error(training, dispatcher.problem.matrix.scale * y_scale**2)
    else:
        solved, loglik = found.refine(wanted.refine)
        dispatcher, of_columns = solved.dispatcher, solved.weights
        scaled = solved.solution.x[:, 0] * (dispatcher.problem.matrix.scale * y_scale)
        weights = share_whole(group, scaled, layout)
        units = dispatcher.problem.matrix.scale * y_scale**2
        trend_error = (TrendError.provisional if wanted.tol > DEFAULT_TOL else TrendError.of)(
            group, layout, training.basis, values[:, 1:], solved.solved_design / y_scale**2, units
        )
        if not is_small(dispatcher.problem.workload):
            local = _LocalApproximation.of(dispatcher.problem, settings, dispatcher.factor)
    estimates, loglik = found.estimates, combine(-layout.n * math.log(y_scale), (1.0, loglik))
    warn_about(group, estimates, wanted.objective)
    kernel, noise = found.model
    residuals, geometry = y_scale * values @ of_columns, dispatcher.problem.matrix.geometry
    assert geometry is not None
    return Model(
        inputs=inputs,
        kernel=kernel,
        scale=geometry.kernel.scale,
        noise=noise,
        mean=wanted.mean,
        trend=training.trend,
        coefficients=training.coefficients_with(of_columns),
        points=share_whole(group, training.points, layout),
        residuals=share_whole(group, residuals[:, 0], layout),
        known_noise=share_whole(group, given.known_noise.sum(axis=1), layout),
        noise_shares=share_whole(group, training.noise_shares, layout)
        if training.is_weighted
        else None,
        weights=weights,
        knots=local.knots(group, residuals) if local else None,
        loglik=loglik,
        loo_rmse=estimates.loo_rmse,
        objective=wanted.objective,
        converged=estimates.converged,
        at_bound=estimates.at_bound,
        method=dispatcher.describe()
        | ({"method": "lowrank+neighbours"} if settings.approx else {}),
        trend_error=trend_error,
        statistics=found.statistics(inputs, of_columns, loglik),
    )
