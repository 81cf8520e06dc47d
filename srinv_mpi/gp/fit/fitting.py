"""From observations to a model: estimate the parameters, then solve with the true matrix."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Estimate, InputError, bounded, combine
from srinv_mpi.base.arrays import Array, one_of, positive, real_array, whole_number
from srinv_mpi.base.choices import LOO, OBJECTIVES, REML, STATESPACE, TRENDS
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit import search as initial
from srinv_mpi.gp.fit.covariance import KernelCovariance
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood, Solved, Tolerances
from srinv_mpi.gp.fit.report import FitReport
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.fit.stages import (
    FitOptions,
    estimate_parameters,
    has_converged,
    solvable_estimates,
)
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.gp.trend import TrendError, gls_weights
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.system import LinearSystem, LocalApproximation
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.markov import WHAT_IS_MARKOV
from srinv_mpi.kernels.radial import ONE_ON_SPHERE
from srinv_mpi.parallel import Group, share_whole

_APPROXIMATE_FLOOR = 1e3  # times that of the noise, since an approximation's bounds divide by it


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
    refine: int | None = None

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
        if self.refine is not None:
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
class _Posterior:
    """What a model needs of the solved data. The covariance is `multiple` times the `system`."""

    system: LinearSystem
    multiple: float
    of_columns: Array  # the weights of `Training.values` that give y less its trend
    loglik: Estimate  # in the units of `Training`
    weights: Array | None
    local: LocalApproximation | None
    trend_error: TrendError

    def knots(self, residuals: Array) -> Knots | None:
        if (local := self.local) is None:
            return None
        triangle = self.system.group.broadcast(local.preconditioner.triangle)
        means = local.preconditioner.coefficients(residuals)[:, 0]
        return Knots(local.rows, local.lower, triangle, means)

    def scale_of(self, kernel: Kernel, dim: int) -> float:
        """That by which the system divides the kernel: a power of two times its own."""
        assert self.system.matrix.geometry is not None
        own, used = kernel.evaluator(dim).scale, self.system.matrix.geometry.kernel.scale
        if self.multiple == 1:
            return used
        return math.ldexp(own, round(math.log2(self.multiple * used / own)))


def _exact_posterior(
    training: Training, solved: Solved, loglik: Estimate, tol: float
) -> _Posterior:
    group, layout, system = training.group, training.layout, solved.system
    unit = solved.multiple * training.y_scale**2
    weights = share_whole(
        group, solved.solution.x[:, 0] * (system.scale * training.y_scale), layout
    )
    trend_error = (TrendError.provisional if tol > DEFAULT_TOL else TrendError.of)(
        *(group, layout, training.basis, training.values[:, 1:]),
        *(solved.solved_design / unit, system.scale * unit),
    )
    local = None if system.is_small or system.series else system.local_approximation()
    return _Posterior(system, solved.multiple, solved.weights, loglik, weights, local, trend_error)


def _approximate_posterior(
    training: Training, system: LinearSystem, tol: float | None
) -> _Posterior:
    """The values come from knots and neighbours, and the bounds of loglik from the factor alone."""
    group, values, scale = training.group, training.values, system.scale
    system.logdet(tol)
    local = system.local_approximation()
    whitened = local.preconditioner.apply_inv_sqrt_t(values)
    of_columns = gls_weights(group, whitened, whitened)
    quadratic = float(group.sum(np.sum((whitened @ of_columns) ** 2))) / scale
    logdet = local.preconditioner.logdet + training.n * math.log(2 * math.pi * scale)
    certain = system.likelihood(values @ of_columns).total
    loglik = bounded(-(quadratic + logdet) / 2, math.inf, certain.lower, certain.upper)
    scale *= training.y_scale**2
    regressors = solved = np.ascontiguousarray(values[:, 1:])
    means = np.empty((len(local.rows), 0))
    if training.regressors:
        solved = local.preconditioner.solve(regressors) / scale
        means = local.preconditioner.coefficients(regressors)
    trend_error = TrendError.provisional(
        group, training.layout, training.basis, regressors, solved, scale, means
    )
    loglik = system.warn_if_coarse("loglik", loglik)
    return _Posterior(system, 1.0, of_columns, loglik, None, local, trend_error)


def _refuse_conflicts(
    group: Group, given: Observations, inputs: Inputs, wanted: Specification, settings: Settings
) -> None:
    if inputs.lonlat and wanted.ard:
        raise InputError(ONE_ON_SPHERE)
    if settings.approx and wanted.objective == REML:
        raise InputError("reml needs the true likelihood, so it does not go with approx")
    if isinstance(settings.rank, int):
        rank = min(settings.rank, given.layout.n)
        needed = memory.factor_bytes(given.layout.longest, rank)
        group.require_memory(needed, f"rank {rank} on {given.layout.n} rows")


def fit(
    group: Group,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
    checkpoint: Checkpoint,
    is_scored: bool = True,
) -> Model:
    """Collective: the model of these observations, with whatever was left open estimated.

    is_scored: find its leave-one-out error.
    """
    _refuse_conflicts(group, given, inputs, wanted, settings)
    training = Training(group, given, wanted.trend, wanted.mean, inputs.lonlat, wanted.kernel)
    layout, y_scale = training.layout, training.y_scale
    floor = noise_floor(layout.n) * (_APPROXIMATE_FLOOR if settings.approx else 1)
    with group.together():
        space = ParameterSpace(training, wanted.kernel, wanted.noise, wanted.ard, floor)
    if settings.method == STATESPACE and space.markov_form is None:
        raise InputError(f"the statespace method needs {WHAT_IS_MARKOV}")
    if space.names:
        training.require_spare_rows()
    covariance, tolerances = (
        KernelCovariance(training, space),
        Tolerances(wanted.tol, wanted.logdet_tol),
    )
    likelihood = GaussianLikelihood(
        training, covariance, settings, checkpoint, tolerances, wanted.objective == REML
    )
    search = InitialSearch(training, space, wanted.objective, settings.seed, checkpoint)
    options = FitOptions(wanted.objective, wanted.refine, settings.approx, checkpoint)
    with group.progress("fit").in_stages():
        found = estimate_parameters(training, space, search, likelihood, options)
        is_limited = found.is_true_maximum and wanted.refine is not None
        converged = not found.optimum or has_converged(group, found.optimum, is_limited)
        show_stage("solving for the model")
        position, solved, cheap = found.position, None, None
        is_small = layout.n <= initial.EXACT_LIMIT
        if settings.approx or wanted.objective == LOO or (is_small and not found.is_true_maximum):
            cheap = search.left_out(position)
            search.release()
        if settings.approx:
            system = LinearSystem(*covariance.at(position), settings, checkpoint)
            posterior = _approximate_posterior(training, system, wanted.logdet_tol)
        else:
            if not found.is_true_maximum:
                position = solvable_estimates(training, space, search, likelihood, found).position
                if cheap and position is not found.position:
                    cheap = search.left_out(position)
            solved = likelihood.solved_at(position)
            # The leave-one-out objective has its own score, which needs no further solves.
            needs_diagonal = found.is_true_maximum or not (is_small or cheap)
            if is_scored and needs_diagonal and not training.is_explained:
                solved = likelihood.with_inverse_diagonal(solved)
            loglik = likelihood.loglik(solved, is_final=True)
            posterior = _exact_posterior(training, solved, loglik, wanted.tol)
    kernel, noise = covariance.model(position)
    loglik = combine(-layout.n * math.log(y_scale), (1.0, posterior.loglik))
    summary = FitReport(training, space, likelihood.domain, replace(found, position=position))
    loo_rmse = summary.loo_rmse(solved, cheap)
    summary.warn(wanted.objective, loo_rmse, cheap)
    residuals = y_scale * training.values @ posterior.of_columns
    method = posterior.system.describe() | {"blur": summary.blur()}
    shares = training.noise.shares
    return Model(
        inputs=inputs,
        kernel=kernel,
        scale=group.decide(lambda: posterior.scale_of(kernel, training.points.shape[1])),
        noise=noise,
        mean=wanted.mean,
        trend=training.trend,
        coefficients=training.coefficients_with(posterior.of_columns),
        points=share_whole(group, training.points, layout),
        residuals=share_whole(group, residuals[:, 0], layout),
        known_noise=share_whole(group, given.known_noise.sum(axis=1), layout),
        noise_shares=None if shares is None else share_whole(group, shares, layout),
        weights=posterior.weights,
        knots=posterior.knots(residuals),
        loglik=loglik,
        loo_rmse=loo_rmse,
        objective=wanted.objective,
        converged=converged,
        at_bound=summary.at_bound,
        method=method | ({"method": "lowrank+neighbours"} if settings.approx else {}),
        trend_error=posterior.trend_error,
        statistics=summary.statistics(
            inputs, wanted.objective, posterior.of_columns, solved, loglik
        ),
    )
