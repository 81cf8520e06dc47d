"""From observations to a model: estimate the parameters, then solve with the true matrix."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from srinv_mpi.base.arrays import Array, one_of, positive, real_array
from srinv_mpi.base.errors import InputError
from srinv_mpi.base.estimate import Estimate, bounded, combine
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.estimation import Estimates, Estimation
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.gp.space import Space
from srinv_mpi.gp.stand_ins import OBJECTIVES
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.gp.trend import TRENDS, regress
from srinv_mpi.inverse import memory
from srinv_mpi.inverse.covariance import DEFAULT_TOL
from srinv_mpi.inverse.dense import DENSE_LIMIT
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.growth import Growth
from srinv_mpi.inverse.neighbours import DEFAULT_COUNT, neighbour_preconditioner
from srinv_mpi.inverse.preconditioner import Preconditioner
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solver import Solution
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.matrices.kernels import BuiltInKernel, Matern
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import pick_rows
from srinv_mpi.parallel.shared import share_whole

KNOTS = 256
_MISCALIBRATED = 1.3


@dataclass(frozen=True)
class Specification:
    """The model to fit. What is None in the kernel is estimated, and so is a noise of None."""

    kernel: BuiltInKernel
    noise: float | None = None
    trend: str = "constant"
    mean: float = 0.0
    ard: bool = False
    objective: str = "likelihood"
    tol: float = DEFAULT_TOL
    logdet_tol: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, BuiltInKernel):
            raise InputError(
                f"a fit needs a Matern or SquaredExponential kernel, not {self.kernel!r}"
            )
        if self.ard and self.kernel.lengthscale and not self.kernel.has_several_lengthscales:
            raise InputError("ard estimates a lengthscale for each column, but one is given")
        if self.noise is not None:
            positive(self.noise, "noise", or_zero=True)
        if self.logdet_tol is not None:
            positive(self.logdet_tol, "the logdet tolerance")
        one_of(self.trend, TRENDS, "trend")
        one_of(self.objective, OBJECTIVES, "objective")
        positive(self.tol, "tol")
        if real_array(self.mean, "mean").any() and self.trend != "none":
            raise InputError(
                f"a given mean needs the trend none: a {self.trend} trend estimates it"
            )


def _local_approximation(engine: Engine, matrix: KernelRows) -> tuple[Array, Array, Preconditioner]:
    """Knots, their Cholesky factor, and the knots-plus-neighbours approximation of the matrix."""
    problem, settings = engine.problem, engine.settings
    growth = engine.factoring.growth
    most = engine.factoring.rank if settings.approx else KNOTS
    if growth is None:
        growth = Growth(problem, settings.seed, min(KNOTS, problem.n), None)
        growth.extend(lambda: KNOTS)
    rank = min(growth.rank, most) if problem.has_noise else 0
    rows, columns = np.array(growth.pivots[:rank], np.int64), growth.columns[:rank]
    lower = np.tril(pick_rows(problem.group, columns.T, problem.layout, rows))
    near = neighbour_preconditioner(
        problem, matrix, columns, DEFAULT_COUNT, settings.seed, settings.tree
    )
    return rows, lower, near


def _kernel_in_user_units(
    given: BuiltInKernel, estimates: Estimates, training: Training, ard: bool
) -> BuiltInKernel:
    found = estimates.parameters
    scales = tuple(found.lengthscales.tolist())
    known = {
        "lengthscale": given.lengthscale or (scales if ard else scales[0]),
        "variance": given.variance or found.variance * training.y_scale**2,
    }
    return Matern(found.nu, **known) if isinstance(given, Matern) else type(given)(**known)  # type: ignore[arg-type]


def _warn(group: Group, estimates: Estimates, objective: str) -> None:
    if estimates.at_bound:
        group.warn(
            f"the estimate of {', '.join(estimates.at_bound)} is at a bound of the search: the "
            "data favour an extreme value, or do not determine it"
        )
    if not estimates.converged:
        group.warn("the search for the parameters did not converge")
    if objective == "loo" and not 1 / _MISCALIBRATED < estimates.loo_over_sd < _MISCALIBRATED:
        group.warn(
            f"the leave-one-out errors are {estimates.loo_over_sd:.2g} times the stated sd, so the "
            "error bars will mislead: leave both the variance and the noise to be estimated, or "
            "use the objective likelihood"
        )
    if estimates.other_loo_rmse is not None:
        group.warn(
            f"the objective {'loo' if objective == 'likelihood' else 'likelihood'} would predict "
            f"better: a leave-one-out RMSE of about {estimates.other_loo_rmse:.4g}, against "
            f"{estimates.loo_rmse:.4g}"
        )


def _exact_weights(
    engine: Engine, values: Array, wanted: Specification
) -> tuple[Array, Array, Estimate]:
    """The trend by generalised least squares, A⁻¹(y - trend), and the log-likelihood."""
    group = engine.problem.group
    solved = engine.solve(values, wanted.tol, with_logdet=True)
    gram = group.sum(values.T @ solved.x)
    mix = np.append(1.0, -group.decide(lambda: regress(gram)))[:, None]
    solution = Solution(solved.x @ mix, np.asarray(solved.residual) @ mix, None, 0)
    return mix, solution.x[:, 0], engine.loglik(values @ mix, wanted.logdet_tol, solution)


def _approximate_trend(
    engine: Engine, near: Preconditioner, values: Array, wanted: Specification
) -> tuple[Array, Estimate]:
    """The value comes from knots and neighbours, and its bounds from the knots alone."""
    problem, scale = engine.problem, engine.problem.matrix.scale
    whitened = near.half_transpose(values)
    gram = problem.group.sum(whitened.T @ whitened)
    mix = np.append(1.0, -problem.group.decide(lambda: regress(gram)))[:, None]
    quadratic = float(problem.group.sum(np.sum((whitened @ mix) ** 2))) / scale
    value = -(quadratic + near.logdet + problem.n * math.log(2 * math.pi * scale)) / 2
    certain = engine.loglik(values @ mix, wanted.logdet_tol)
    return mix, engine.warn_if_coarse(
        "loglik", bounded(value, math.inf, certain.lower, certain.upper)
    )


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
    if inputs.lonlat and (wanted.ard or wanted.kernel.has_several_lengthscales):
        raise InputError("longitude and latitude take one lengthscale, in km")
    if settings.approx and settings.neighbours is not None:
        raise InputError("an approximate fit chooses its own neighbours")
    if settings.approx:  # only pivoting is linear in n
        settings = replace(settings, sketch="pivoted") if settings.sketch == "auto" else settings
        settings = settings if settings.fixes_rank else replace(settings, rank=KNOTS)
    if isinstance(settings.rank, int):
        rank = min(settings.rank, layout.n)
        group.require_memory(
            memory.factor_bytes(layout.longest, rank), f"rank {rank} on {layout.n} rows"
        )
    checkpoint.claim(
        lambda: {**given.identity(group), **asdict(wanted), **asdict(settings), "inputs": inputs}
    )
    training = Training(group, given, wanted.trend, wanted.mean, inputs.lonlat)
    space = Space(training, wanted.kernel, wanted.noise, wanted.ard)
    estimates = Estimation(training, space, settings.seed, checkpoint).run(wanted.objective)
    _warn(group, estimates, wanted.objective)
    found, y_scale = estimates.parameters, training.y_scale
    kernel = Matern(found.nu, tuple(found.lengthscales), found.variance)
    matrix = KernelRows(group, training.points[mine], layout, kernel)
    engine = Engine(Problem(matrix, found.noise + training.known_noise[mine], checkpoint), settings)
    values, weights, knots = training.values[mine], None, None
    if settings.approx:
        rows, lower, near = _local_approximation(engine, matrix)
        mix, loglik = _approximate_trend(engine, near, values, wanted)
    else:
        mix, solved, loglik = _exact_weights(engine, values, wanted)
        weights = share_whole(group, solved * (found.variance * y_scale), layout)
        if layout.n > DENSE_LIMIT:
            rows, lower, near = _local_approximation(engine, matrix)
    residuals = y_scale * values @ mix
    if settings.approx or layout.n > DENSE_LIMIT:
        knots = Knots(
            rows, lower, group.broadcast(near.triangle), near.coefficients(residuals)[:, 0]
        )
    return Model(
        inputs=inputs,
        kernel=_kernel_in_user_units(wanted.kernel, estimates, training, wanted.ard),
        noise=found.noise * y_scale**2 if wanted.noise is None else float(wanted.noise),
        mean=float(wanted.mean),
        trend=training.trend,
        coefficients=training.coefficients - y_scale * mix[1:, 0],
        points=training.points,
        residuals=share_whole(group, residuals[:, 0], layout),
        known_noise=share_whole(group, given.known_noise.sum(axis=1), layout),
        weights=weights,
        knots=knots,
        loglik=combine(-layout.n * math.log(y_scale), (1.0, loglik)),
        loo_rmse=estimates.loo_rmse,
        objective=wanted.objective,
        converged=estimates.converged,
        at_bound=estimates.at_bound,
        method=engine.describe() | ({"method": "lowrank+neighbours"} if settings.approx else {}),
    )
