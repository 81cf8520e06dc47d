"""From observations to a model: estimate the parameters, then solve with the true matrix."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Estimate, InputError, bounded, combine
from srinv_mpi.base.arrays import Array, one_of, positive, real_array
from srinv_mpi.base.choices import OBJECTIVES, TRENDS
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.estimation import Estimation, warn_about
from srinv_mpi.gp.fit.space import SearchSpace
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.gp.trend import gls_weights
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
from srinv_mpi.inverse.solvers.contract import Solution, Solver
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel import Group, pick_rows, share_whole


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
        return cls(
            rows, lower, vecchia_preconditioner(problem, columns, DEFAULT_NEIGHBOURS, settings)
        )

    def knots(self, group: Group, residuals: Array) -> Knots:
        triangle = group.broadcast(self.preconditioner.triangle)
        return Knots(
            self.rows, self.lower, triangle, self.preconditioner.coefficients(residuals)[:, 0]
        )


def _solve_exactly(
    solver: Solver, values: Array, wanted: Specification
) -> tuple[tuple[Array, Array, Estimate], Solver]:
    """The weights of the columns that give y - trend, A⁻¹ times that, and the log-likelihood."""
    solved, solver = answers.solve(solver, values, wanted.tol, with_logdet=True)
    weights = gls_weights(solver.problem.group, values, solved.x)
    solution = Solution(solved.x @ weights, np.asarray(solved.residual) @ weights)
    found, solver = answers.likelihood(solver, values @ weights, wanted.logdet_tol, solution)
    return (weights, solution.x[:, 0], found.total), solver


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
    layout, mine = given.layout, given.layout.mine
    if inputs.lonlat:
        wanted.kernel.check_on_sphere()
        if wanted.ard:
            raise InputError("longitude and latitude take one lengthscale, in km")
    if isinstance(settings.rank, int):
        rank = min(settings.rank, layout.n)
        needed = memory.factor_bytes(layout.longest, rank)
        group.require_memory(needed, f"rank {rank} on {layout.n} rows")
    training = Training(group, given, wanted.trend, wanted.mean, inputs.lonlat)
    space = SearchSpace(training, wanted.kernel, wanted.noise, wanted.ard)
    found = Estimation(training, space, settings.seed, checkpoint).run(wanted.objective)
    warn_about(group, found, wanted.objective)
    y_scale, values = training.y_scale, training.values[mine]
    matrix = KernelRows(group, training.points[mine], layout, found.kernel)
    noise = found.noise / y_scale**2 + training.known_noise[mine]
    problem = Problem(matrix.scaled(1 / y_scale**2), noise, checkpoint, settings.product)
    dispatcher, demand = (
        Dispatcher(problem, settings),
        Demand(values.shape[1], wanted.tol, True, wanted.logdet_tol),
    )
    weights, local = None, None
    if settings.approx:
        dispatcher.run(Demand(needs_logdet=True), lambda solver: solver.logdet(wanted.logdet_tol))
        local = _LocalApproximation.of(problem, settings, dispatcher.factor)
        of_columns, loglik = _solve_approximately(
            dispatcher.ready(demand), local.preconditioner, values
        )
    else:
        of_columns, solved, loglik = dispatcher.run(
            demand, lambda solver: _solve_exactly(solver, values, wanted)
        )
        weights = share_whole(group, solved * (problem.matrix.scale * y_scale), layout)
        if not is_small(problem.workload):
            local = _LocalApproximation.of(problem, settings, dispatcher.factor)
    residuals = y_scale * values @ of_columns
    return Model(
        inputs=inputs,
        kernel=found.kernel,
        scale=matrix.scale,
        noise=found.noise,
        mean=wanted.mean,
        trend=training.trend,
        coefficients=training.coefficients - y_scale * of_columns[1:, 0],
        points=training.points,
        residuals=share_whole(group, residuals[:, 0], layout),
        known_noise=share_whole(group, given.known_noise.sum(axis=1), layout),
        weights=weights,
        knots=local.knots(group, residuals) if local else None,
        loglik=combine(-layout.n * math.log(y_scale), (1.0, loglik)),
        loo_rmse=found.loo_rmse,
        objective=wanted.objective,
        converged=found.converged,
        at_bound=found.at_bound,
        method=dispatcher.describe()
        | ({"method": "lowrank+neighbours"} if settings.approx else {}),
    )
