"""From observations to a model: estimate the parameters, then solve with the true matrix."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, combine
from srinv_mpi.base.choices import LOO, NO_TRANSFORM, REML, STATESPACE, STUDENT_T
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.contract import NOISE
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.fit.advice import advice
from srinv_mpi.gp.fit.covariance import KernelCovariance
from srinv_mpi.gp.fit.family_fit import fit_family
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood, Solved, Tolerances
from srinv_mpi.gp.fit.noise_rounds import learn_noise
from srinv_mpi.gp.fit.posterior import Fitted, approximate_posterior, exact_posterior
from srinv_mpi.gp.fit.report import FitReport
from srinv_mpi.gp.fit.response import kept_rows, left_out_rmse, log_jacobian, transformed
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.fit.stages import (
    FitOptions,
    estimate_parameters,
    has_converged,
    solvable_estimates,
)
from srinv_mpi.gp.model import Inputs, Model
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.laplace.mode import NOT_BOUNDED
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.kernels.columns import trend_columns
from srinv_mpi.kernels.markov import WHAT_IS_MARKOV
from srinv_mpi.kernels.radial import ONE_ON_SPHERE
from srinv_mpi.parallel import ProcessGroup, share_whole

_APPROXIMATE_FLOOR = 1e3  # times that of the noise, since an approximation's bounds divide by it


def _refuse_conflicts(
    group: ProcessGroup,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
) -> None:
    if inputs.lonlat and wanted.ard:
        raise InputError(ONE_ON_SPHERE)
    if settings.approx and wanted.objective == REML:
        raise InputError("reml needs the true likelihood, so it does not go with approx")
    if isinstance(settings.rank, int):
        rank = min(settings.rank, given.layout.n)
        needed = memory.factor_bytes(given.layout.longest, rank)
        group.require_memory(needed, f"rank {rank} on {given.layout.n} rows")
    if (family := wanted.distribution) is None:
        return
    if settings.approx:
        raise InputError(f"the {family.name} family needs the true matrix, so not approx")
    if family.size_name != NOISE and (given.known_noise.shape[1] or given.weights is not None):
        raise InputError(f"the {family.name} family takes no weight or noise for each row")
    if family.size_name == NOISE and wanted.noise == 0:
        with group.together():
            if not given.known_noise.sum(axis=1).all():
                raise InputError(
                    f"the {family.name} family needs noise, which is its squared scale"
                )


def _left_out(
    training: Training, solved: Solved | None, search: InitialSearch, position: Array
) -> tuple[Array, Array, Array]:
    """Which of our rows have a leave-one-out error, those errors, and their variances. They are
    the true ones where those are at hand, and otherwise come from neighbours."""
    if solved and solved.inverse_diagonal is not None:
        return np.ones(training.layout.count, bool), *solved.left_out()
    if training.is_explained or training.n < 2:
        count = training.layout.count
        return np.ones(count, bool), np.zeros(count), np.ones(count)
    return search.left_out_rows(position, samples.ROUGH)


def _checks(
    training: Training,
    given: Observations,
    wanted: Specification,
    left_out: tuple[Array, Array, Array],
) -> dict[str, Any]:
    """The fields of `Fitted` that come from leave-one-out errors."""
    (is_drawn, errors, variances), group, y = left_out, training.group, given.y[:, 0]
    with group.together():
        points = trend_columns(wanted.kernel, training.points[is_drawn])
    rows, z = training.layout.my_rows[is_drawn], errors / np.sqrt(variances)
    advised = advice(group, rows, points, y, z, wanted.has_varying_noise)
    if wanted.transform == NO_TRANSFORM:
        return {"advice": advised}
    if advised and STUDENT_T in advised:
        advised += f"; {STUDENT_T} takes a column of logarithms, in place of the transform"
    return {"advice": advised, "loo_rmse": left_out_rmse(training, errors, variances, y[is_drawn])}


def _fit_gaussian(
    group: ProcessGroup,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
    checkpoint: Checkpoint,
    is_scored: bool,
) -> Fitted:
    training = Training(group, given, wanted.trend, wanted.mean, inputs.lonlat, wanted.kernel)
    floor, function = noise_floor(training.n) * (_APPROXIMATE_FLOOR if settings.approx else 1), None
    space = wanted.space(training, wanted.noise, floor)
    if settings.method == STATESPACE and space.markov_form is None:
        raise InputError(f"the statespace method needs {WHAT_IS_MARKOV}")
    if space.names or wanted.has_varying_noise:
        training.require_spare_rows()
    if wanted.has_varying_noise and not training.is_explained:
        learned = learn_noise(training, wanted, given.covariates, settings.seed, checkpoint)
        training = training.with_noise(training.noise.times(learned.factors))
        space, function = wanted.space(training, wanted.noise, floor), learned.function
    covariance = KernelCovariance(training, space)
    tolerances = Tolerances(wanted.tol, wanted.logdet_tol)
    likelihood = GaussianLikelihood(
        training, covariance, settings, checkpoint, tolerances, wanted.objective == REML
    )
    search = InitialSearch(training, space, wanted.objective, settings.seed, checkpoint)
    options = FitOptions(wanted.objective, wanted.refine, settings.approx, checkpoint)
    found = estimate_parameters(training, space, search, likelihood, options)
    is_limited = found.is_true_maximum and wanted.refine is not None
    converged = not found.optimum or has_converged(group, found.optimum, is_limited)
    show_stage("solving for the model")
    position, solved, cheap = found.position, None, None
    is_small = training.n <= samples.EXACT_LIMIT
    if settings.approx or wanted.objective == LOO or (is_small and not found.is_true_maximum):
        cheap = search.left_out(position)
        search.release()
    if settings.approx:
        system = LinearSystem(*covariance.at(position), settings, checkpoint)
        posterior = approximate_posterior(training, system, wanted.logdet_tol)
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
        posterior = exact_posterior(training, solved, loglik, wanted.tol)
    report = FitReport(training, space, likelihood.domain, replace(found, position=position))
    loo_rmse = report.loo_rmse(solved, cheap)
    report.warn(wanted.objective, loo_rmse, cheap)
    fitted = Fitted(
        *(training, *covariance.model(position), posterior, solved, report, converged, loo_rmse),
        noise_function=function,
    )
    if not is_scored:
        return fitted
    left_out = _left_out(training, solved, search, position)
    return replace(fitted, **_checks(training, given, wanted, left_out))


def _model(given: Observations, inputs: Inputs, wanted: Specification, found: Fitted) -> Model:
    training, posterior, family = found.training, found.posterior, found.family
    group, layout, y_scale = training.group, training.layout, training.y_scale

    def whole(rows: Array) -> Array:
        return share_whole(group, np.ascontiguousarray(rows), layout)

    constant = log_jacobian(group, given, wanted) - layout.n * math.log(y_scale)
    loglik = combine(constant, (1.0, posterior.loglik))
    residuals = y_scale * training.values @ posterior.of_columns
    method, own_noise = posterior.system.describe() | {"blur": found.report.blur()}, None
    if family or found.noise_function:
        own_noise = whole(y_scale**2 * training.noise.variances(found.noise / y_scale**2))
    if family and found.solved:
        own_noise = whole(y_scale**2 * np.asarray(posterior.system.problem.given_noise))
        residuals, method = (
            y_scale * found.solved.residuals,
            method | {"approximation": NOT_BOUNDED},
        )
    statistics = found.report.statistics(
        *(inputs, wanted.objective, posterior.of_columns, found.solved, loglik),
        further_freedom=found.noise_function.freedom if found.noise_function else 0,
    )
    return Model(
        inputs=inputs,
        kernel=found.kernel,
        scale=group.decide(lambda: posterior.scale_of(found.kernel, training.points.shape[1])),
        noise=found.noise,
        mean=wanted.mean,
        trend=training.trend,
        coefficients=training.coefficients_with(posterior.of_columns),
        points=whole(training.points),
        residuals=whole(residuals[:, 0]),
        weights=posterior.weights,
        knots=posterior.knots(residuals),
        loglik=loglik,
        loo_rmse=found.loo_rmse,
        objective=wanted.objective,
        converged=found.converged,
        at_bound=found.report.at_bound,
        method=method | ({} if found.solved else {"method": "lowrank+neighbours"}),
        trend_error=posterior.trend_error,
        statistics=statistics | {"advice": found.advice},
        family=family,
        noise_function=found.noise_function,
        solved_noise=own_noise,
        **kept_rows(group, given, wanted),
    )


def fit(
    group: ProcessGroup,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
    checkpoint: Checkpoint,
    is_scored: bool = True,
) -> Model:
    """Collective: the model of these observations, with whatever was left open estimated.

    is_scored: find a Gaussian model's leave-one-out error, and what its residuals advise.
    """
    _refuse_conflicts(group, given, inputs, wanted, settings)
    data = group, transformed(group, given, wanted), inputs, wanted, settings, checkpoint
    with group.progress("fit").in_stages():
        found = fit_family(*data) if wanted.distribution else _fit_gaussian(*data, is_scored)
    return _model(given, inputs, wanted, found)
