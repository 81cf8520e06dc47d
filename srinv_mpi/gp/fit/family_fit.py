"""The stages of a fit for a family other than the Gaussian. Everything here is collective.

A Gaussian model of working values tells which maximum to climb, since the cheap objectives are
Gaussian. Newton's method on Laplace's likelihood does the rest."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from srinv_mpi.base import EPS, Array, InputError, randomness
from srinv_mpi.base.choices import LIKELIHOOD, REML
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.contract import NOISE, Family, Responses
from srinv_mpi.families.predictive import predictive
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.covariance import KernelCovariance
from srinv_mpi.gp.fit.laplace import LaplaceLikelihood, LaplaceSolution
from srinv_mpi.gp.fit.likelihood import Tolerances
from srinv_mpi.gp.fit.noise_rounds import LearnedNoise, learn_noise
from srinv_mpi.gp.fit.optimiser import begin, maximise
from srinv_mpi.gp.fit.posterior import Fitted, exact_posterior
from srinv_mpi.gp.fit.regression import regression_mean, require_variation
from srinv_mpi.gp.fit.report import FitReport, trend_labels, warn_of_bounds
from srinv_mpi.gp.fit.response import left_out_rmse
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.fit.stages import Estimates, has_converged
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.noise_model import NoiseModel, noise_floor
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.parallel import ProcessGroup, pick_rows

_CLIPPED_BEYOND = 4.0  # interquartile ranges outside the quartiles, in the working values alone
_LEAST_SHRINKAGE, _LEAST_WORKING_NOISE = 0.02, 0.05
_LEAST_START = 0.05  # of a variance on a link's scale, which working values may well miss
_SUBSET_ROWS, _SUBSET_NATS_AND_STEPS = 4000, (0.3, 12)


@dataclass(frozen=True)
class FamilyData:
    """In the units of `training`, whose y holds working values. Those are on the scale of the
    latent function, and less `mean`, which is that of a plain regression."""

    training: Training
    responses: Responses
    mean: Array

    @classmethod
    def of(
        cls,
        group: ProcessGroup,
        given: Observations,
        family: Family,
        names: list[str],
        trend: str = "constant",
        mean: float = 0.0,
        lonlat: bool = False,
        kernel: Kernel | None = None,
    ) -> "FamilyData":
        """`names` are those of the trend's columns. The rest is as `Training` takes it."""
        form = trend, mean, lonlat, kernel
        y, sizes = given.y[:, 0], np.ones(len(given.y)) if given.sizes is None else given.sizes
        if family.size_name == NOISE:
            working = _clipped(group, given)
            training = Training(group, replace(given, y=working[:, None]), *form)
            y = training.values[:, 0] + (y - working) / training.y_scale
            return cls(training, Responses(family, y, sizes), np.zeros(len(y)))
        rough = Responses(replace(family, parameter=family.parameter or 1.0), y, sizes)
        centres = family.centre(y, sizes)
        training = Training(group, replace(given, y=centres[:, None]), *form, y_scale=1.0)
        require_variation(training, rough)
        plain = centres - training.values[:, 0]
        coefficients = regression_mean(training, rough, plain, names)
        plain = plain + training.values[:, 1:] @ coefficients
        # Each row's own mode stays finite, and undoing its shrinkage gives it a slope of 1 in f.
        usual = rough.family.curvature(family.mean(plain, sizes), plain, sizes)
        shrinkage = np.maximum(usual / (1 + usual), _LEAST_SHRINKAGE)
        working = (rough.family.row_modes(y, plain, 1.0, sizes) - plain) / shrinkage
        noise = NoiseModel(np.zeros(len(y)), 1 / shrinkage - 1 + _LEAST_WORKING_NOISE)
        training = training.with_response(working, coefficients).with_noise(noise)
        return cls(training, Responses(family, y, sizes), plain)


def _clipped(group: ProcessGroup, given: Observations) -> Array:
    """y with its gross outliers drawn in, so that they set no unit and no start."""
    rows = randomness.subset(0, "quartiles", given.layout.n, 2000)
    low, high = np.quantile(pick_rows(group, given.y[:, 0], given.layout, rows), [0.25, 0.75])
    reach = _CLIPPED_BEYOND * (high - low) if high - low > 64 * EPS * abs(high) else math.inf
    return np.clip(given.y[:, 0], low - reach, high + reach)


def _searched_starts(
    training: Training, wanted: Specification, seed: int, checkpoint: Checkpoint
) -> list[tuple[Array, float]]:
    """Positions of the kernel's axes, each with a guess at the family's shape."""
    space = wanted.space(training, None, noise_floor(training.n))
    if not training.group.tally(bool(np.ptp(np.append(training.values[:, 0], 0)) > 1e-6)):
        return [(space.default_position[:-1], 1.0)]
    search = InitialSearch(training, space, LIKELIHOOD, seed, checkpoint)
    search.require_room()
    with training.group.costs.phase("search"):
        found = search.rough_maxima([])
    least = np.where(space.domain.is_variance, _LEAST_START, -np.inf)[:-1]
    return [(np.maximum(each[:-1], least), 1 / max(each[-1], 0.01)) for each in found]


def _subset_maximum(
    training: Training,
    space: ParameterSpace,
    data: FamilyData,
    wanted: Specification,
    seed: int,
    start: Array,
) -> Array:
    """Laplace's maximum for a random subset of the rows. In many dimensions that is far nearer to
    the maximum for all of them than a Gaussian model's is, and each step on all of them is dear."""
    keys = randomness.uniforms(seed, "subset", training.layout.my_rows)
    is_kept, unsaved = keys * training.n < _SUBSET_ROWS, Checkpoint(training.group)
    part, (family, y, sizes) = training.where(is_kept), vars(data.responses).values()
    likelihood = LaplaceLikelihood(
        *(part, KernelCovariance(part, space), Responses(family, y[is_kept], sizes[is_kept])),
        *(data.mean[is_kept], Settings(seed=seed), unsaved),
        is_restricted=wanted.objective == REML,
    )
    likelihood.label = "a subset of the rows"
    if not (state := begin(likelihood, start)):
        return start
    return maximise(likelihood, state, *_SUBSET_NATS_AND_STEPS, unsaved.stage("optimum")).position


def _left_out_error(training: Training, found: LaplaceSolution) -> float:
    """The root mean square error of each y's mean, with its own part of the posterior taken out."""
    mode, leverages = found.mode, found.leverages
    if leverages is None:
        return math.nan
    family, y, sizes = vars(mode.responses).values()
    errors = y - predictive(family, *mode.left_out(leverages), sizes).mean
    return left_out_rmse(training, errors)


def fit_family(
    group: ProcessGroup,
    given: Observations,
    inputs: Inputs,
    wanted: Specification,
    settings: Settings,
    checkpoint: Checkpoint,
) -> Fitted:
    """With whatever was left open estimated."""
    family, form = wanted.distribution, (wanted.trend, wanted.mean, inputs.lonlat, wanted.kernel)
    assert family is not None
    names = trend_labels(inputs, wanted.trend, wanted.kernel)
    data, has_noise = FamilyData.of(group, given, family, names, *form), family.size_name == NOISE
    training, learned = data.training, None
    if has_noise and training.is_explained:
        raise InputError("y does not vary about its trend, so it has no noise for student-t to fit")

    def space_of(training: Training) -> ParameterSpace:
        noise = wanted.noise if has_noise else 0.0
        return wanted.space(training, noise, noise_floor(training.n))

    is_open = bool(space_of(training).names or (family.parameter_name and not family.parameter))
    starts = [(np.empty(0), 1.0)]
    if is_open:
        training.require_spare_rows()
    if has_noise and (is_open or wanted.has_varying_noise):
        learned = learn_noise(training, wanted, given.covariates, settings.seed, checkpoint)
        training = training.with_noise(training.noise.times(learned.factors))
        starts = [_learned_start(training, wanted, learned)]
    elif is_open:
        starts = _searched_starts(training, wanted, settings.seed, checkpoint)
    covariance = KernelCovariance(training, space := space_of(training))
    likelihood = LaplaceLikelihood(
        *(training, covariance, data.responses, data.mean, settings, checkpoint),
        is_restricted=wanted.objective == REML,
    )
    positions, optimum = [likelihood.position_of(*each) for each in starts], None
    if len(positions[0]):
        is_dear = len(training.spreads) > MOST_DIMENSIONS and training.n > 3 * _SUBSET_ROWS
        if is_dear and has_noise and wanted.refine != 0:
            given_subset = training, space, data, wanted, settings.seed, positions[0]
            positions = [checkpoint.remember(partial(_subset_maximum, *given_subset), "subset")]
        optimum = likelihood.maximum(positions, wanted.refine, may_bound=True)
    converged = not optimum or has_converged(group, optimum, wanted.refine is not None)
    position = optimum.position if optimum else positions[0]
    show_stage("solving for the model")
    found = likelihood.solution(position, Tolerances(wanted.tol, wanted.logdet_tol), True)
    report = FitReport(
        *(training, space, likelihood.domain, Estimates(position, optimum, optimum is not None)),
        *(found.mode.responses.family, likelihood.has_free_parameter),
    )
    warn_of_bounds(group, report.at_bound)
    kernel, noise = covariance.model(position[: likelihood.size])
    posterior = exact_posterior(training, found.solved, found.loglik, wanted.tol)
    return Fitted(
        *(training, kernel, noise, posterior, found.solved, report, converged),
        loo_rmse=_left_out_error(training, found),
        noise_function=learned.function if learned else None,
        family=found.mode.responses.family,
    )


def _learned_start(
    training: Training, wanted: Specification, learned: LearnedNoise
) -> tuple[Array, float]:
    noise = [learned.level * training.usual_share] * (wanted.noise is None)
    return np.append(learned.position, noise), learned.df or 1.0
