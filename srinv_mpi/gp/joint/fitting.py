"""From the observations of several responses to their joint model. Everything is collective."""

from dataclasses import replace

import numpy as np

from srinv_mpi.base import Array, InputError, NotConverged, NotPositiveDefinite
from srinv_mpi.base.choices import LIKELIHOOD, REML, STATESPACE
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import near
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood, Tolerances
from srinv_mpi.gp.fit.optimiser import (
    CONVERGED_BELOW,
    MOST_STEPS,
    Optimum,
    maximise,
    saved_optimum,
)
from srinv_mpi.gp.fit.posterior import exact_posterior
from srinv_mpi.gp.fit.response import transformed
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.fit.stages import has_converged, lifted_noise
from srinv_mpi.gp.joint.coupling import Coupling
from srinv_mpi.gp.joint.results import JointFit, response_names
from srinv_mpi.gp.joint.space import JointCovariance, JointSpace
from srinv_mpi.gp.joint.stacking import Stacked
from srinv_mpi.gp.model import Inputs, Model
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.radial import ONE_ON_SPHERE
from srinv_mpi.parallel import ProcessGroup

_ENOUGH = 0.005  # nats left to gain, where the values are exact
_MOST_SEARCHED = 4  # responses, each of which may share the scales among the terms in its own way
_MOST_BLOCKS, _TINY_VARIANCE, _RETREAT = 4, 1e-6, 10.0
_LEAST_IN_RETREAT = (1e-8, 1e-7, 1e-6)  # for each further try, since a zero does not grow
_LEAST_START_NOISE = 100.0  # times its floor


def _searched(
    stacked: Stacked, space: JointSpace, wanted: Specification, seed: int, checkpoint: Checkpoint
) -> tuple[Array, Array]:
    """A start for the true likelihood, and the least noise that is worth reaching there. It leaves
    `space` with the axes of that start."""
    group, training, stage = (
        stacked.cells.group,
        stacked.training,
        checkpoint.stage("searched", "joint"),
    )
    if not (state := stage.state):
        ranked = sorted(stacked.responses, key=lambda each: -each.n)
        single, starts = wanted.space(ranked[0].standardised(), None, space.floor), []
        correlations = stacked.correlations()
        for at, each in enumerate(ranked[: _MOST_SEARCHED if space.terms[1:] else 1]):
            with checkpoint.scope(f"response{at}"):
                search = InitialSearch(each.standardised(), single, LIKELIHOOD, seed, checkpoint)
                starts += [space.from_single(own, correlations) for own in search.rough_maxima([])]
        search = InitialSearch(training, space, wanted.objective, seed, checkpoint)
        search.require_room()
        position, lower = space.pivot_at(search.best_rough_maximum(starts)), space.domain.lower
        position, space.couplings = group.broadcast((position, space.couplings))
        if training.n > samples.EXACT_LIMIT:
            point, lower = search.fine_maximum(position).point, lower.copy()
            for axis in range(len(position))[space.noise_axes]:
                lower[axis] = lifted_noise(point, axis, training.n)
            position = np.maximum(point.position, lower)
        orders = np.array([each.order for each in space.couplings])
        stage.save(state := {"position": position, "lower": lower, "orders": orders})
    space.couplings = [Coupling(tuple(order)) for order in np.asarray(state["orders"]).tolist()]
    return np.array(state["position"]), np.asarray(state["lower"])


def _is_solvable(likelihood: GaussianLikelihood, position: Array) -> bool:
    """On the edge of what rounding allows, a position that was solved once may fail again."""
    try:
        likelihood.solved_at(position)
    except (NotPositiveDefinite, NotConverged):
        return False
    return True


def _true_maximum(
    likelihood: GaussianLikelihood,
    start: Array,
    refine: int | None,
    checkpoint: Checkpoint,
) -> Optimum:
    """Without noise, the likelihood may rise until the matrix is singular. Tiny variances at which
    the steps are blocked are then raised, and become bounds."""
    stage = checkpoint.stage("optimum", "true", about=lambda: {"start": near(start, 1e-6)})
    show_stage(likelihood.label)
    if state := saved_optimum(likelihood, stage):
        likelihood.group.note(f"resuming the fit after {state.steps} steps")
    else:
        state = likelihood.begin(likelihood.solve(start, is_rescaled=True).position)
    enough = CONVERGED_BELOW if state.point.value is None else _ENOUGH
    for _ in range(_MOST_BLOCKS):
        state = maximise(likelihood, state, enough, MOST_STEPS if refine is None else refine, stage)
        domain = likelihood.domain
        is_tiny = domain.is_variance & (state.position < _TINY_VARIANCE)
        if not is_tiny.any() or (not state.is_blocked and _is_solvable(likelihood, state.position)):
            break
        retreated = np.where(is_tiny, _RETREAT * state.position, state.position)
        for least in _LEAST_IN_RETREAT:
            if _is_solvable(likelihood, retreated):
                break
            retreated = np.where(is_tiny, np.maximum(_RETREAT * retreated, least), retreated)
        likelihood.domain = replace(domain, lower=np.where(is_tiny, retreated, domain.lower))
        state = replace(
            likelihood.begin(likelihood.solved_at(retreated).position), steps=state.steps
        )
    return state


def _stacked(
    group: ProcessGroup, observed: list[tuple[Observations, Inputs]], wanted: Specification
) -> Stacked:
    form = wanted.trend, wanted.mean, observed[0][1].lonlat, wanted.kernel
    responses = [Training(group, transformed(group, given, wanted), *form) for given, _ in observed]
    rows = [given.users_rows for given, _ in observed]
    return Stacked.of(responses, rows, response_names([inputs for _, inputs in observed]))


def fit_joint(
    group: ProcessGroup,
    observed: list[tuple[Observations, Inputs]],
    each_wanted: list[Specification],
    settings: Settings,
    checkpoint: Checkpoint,
) -> list[Model]:
    """One for each response, of which the first holds the `Joint`. `each_wanted` differ at most in
    the unit of a held noise."""
    wanted = each_wanted[0]
    if settings.approx or settings.method == STATESPACE:
        raise InputError("a joint model takes neither approx nor the statespace method")
    if observed[0][1].lonlat and wanted.ard:
        raise InputError(ONE_ON_SPHERE)
    stacked, held = _stacked(group, observed, wanted), None
    training, lead = stacked.training, max(stacked.responses, key=lambda each: each.n)
    if wanted.noise is not None:
        units = [each.usual_share / each.y_scale**2 for each in stacked.responses]
        held = np.array([each.noise for each in each_wanted]) * units
    with group.together():
        floor, count = noise_floor(training.n), len(observed)
        space = JointSpace(lead.standardised(), wanted.kernel, wanted.ard, floor, count, held)
    if wanted.noise or training.has_known_noise:
        space.domain = replace(space.domain, is_scale=0 * space.domain.is_scale > 0)
    with group.progress("fit").in_stages():
        with group.costs.phase("search"):
            start, lower = _searched(stacked, space, wanted, settings.seed, checkpoint)
        start[space.noise_axes] = np.maximum(start[space.noise_axes], _LEAST_START_NOISE * floor)
        space.domain = replace(space.domain, lower=lower)
        covariance, tolerances = (
            JointCovariance(stacked, space),
            Tolerances(wanted.tol, wanted.logdet_tol),
        )
        likelihood = GaussianLikelihood(
            training, covariance, settings, checkpoint, tolerances, wanted.objective == REML
        )
        if training.n > samples.EXACT_LIMIT:
            search = InitialSearch(training, space, LIKELIHOOD, settings.seed, checkpoint)
            likelihood.expected_information = search.expected_information
        optimum = _true_maximum(likelihood, start, wanted.refine, checkpoint)
        space.domain = likelihood.domain
        converged = has_converged(group, optimum, is_limited=wanted.refine is not None)
        show_stage("solving for the model")
        solved = likelihood.with_inverse_diagonal(likelihood.solved_at(optimum.position))
        posterior = exact_posterior(training, solved, likelihood.loglik(solved, True), wanted.tol)
    found = JointFit(stacked, space, optimum, converged, solved, posterior)
    return found.models(observed, wanted, *covariance.model(optimum.position))
