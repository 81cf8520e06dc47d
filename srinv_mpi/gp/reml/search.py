"""The maximum of a likelihood of variance components. Everything here is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from srinv_mpi.base import Array, Estimate, combine
from srinv_mpi.base.choices import ITERATIVE
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.contract import NOISE, Family
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.family_fit import FamilyData
from srinv_mpi.gp.fit.laplace import LaplaceLikelihood
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood, Solved, Tolerances
from srinv_mpi.gp.fit.optimiser import (
    CONVERGED_BELOW,
    MOST_STEPS,
    Domain,
    Optimum,
    begin,
    maximise,
    saved_optimum,
)
from srinv_mpi.gp.fit.stages import has_converged, saved_newton_step
from srinv_mpi.gp.reml.covariance import Components
from srinv_mpi.gp.reml.data import TraitData
from srinv_mpi.gp.reml.eigen_start import eigen_start
from srinv_mpi.gp.reml.reduced import reduced_maximum
from srinv_mpi.gp.reml.traits import TraitComponents
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.choice.method import DENSE_LIMIT
from srinv_mpi.inverse.settings import Settings

# The nats left to gain at which the steps end: with exact traces on few rows, and otherwise.
_ENOUGH_IF_SMALL, _ENOUGH = 1e-9, 1e-3
_PROBES = 48  # they move an estimate by about 1/√48 of its standard error
# On so few rows the likelihood can have several maxima, and further starts are cheap.
_FEW_ROWS, _TRIAL_NATS = 600, 0.01
_MOST_PIVOTINGS = 2
_PASSES_OF_A_FIT, _STEPS_OF_A_FIT = 300, 6  # of eight columns; and dense ones
_FIRST_PARAMETER = 4.0  # a family's shape or df


@dataclass(frozen=True)
class SearchOptions:
    settings: Settings
    checkpoint: Checkpoint
    tolerances: Tolerances
    is_restricted: bool
    refine: int | None


@dataclass(frozen=True)
class Maximum:
    """In the units of `Training`. A family's positions go on beyond the components' axes."""

    optimum: Optimum
    domain: Domain
    converged: bool
    solved: Solved
    loglik: Estimate
    residual_variance: Callable[[Array], float]  # what the components leave, at any position
    family: Family | None = None
    reason: str | None = None  # for its method, where the search chose that
    has_free_parameter: bool = False  # whether the family's own was estimated

    def objective(self, is_restricted: bool) -> Estimate:
        return combine(is_restricted * self.solved.restriction, (1.0, self.loglik))


def _maximum(
    likelihood: GaussianLikelihood,
    components: Components | TraitComponents,
    checkpoint: Checkpoint,
    refine: int | None,
    data: TraitData,
) -> Optimum:
    """Collective: from equal shares, and on few rows also from each component nearly alone."""
    group, domain, n = likelihood.group, components.domain, data.training.n
    start, *others = (np.clip(each, domain.lower, domain.upper) for each in components.starts())
    stage = checkpoint.stage("optimum", "true")
    if state := saved_optimum(likelihood, stage):
        group.note(f"resuming the fit after {state.steps} steps")
    else:
        saved = saved_newton_step(checkpoint)  # which held mean diagonals
        if saved is not None and isinstance(components, Components):
            group.note("resuming the search from its saved parameters")
            start = saved * np.append(components.spreads / components.means, 1.0)
        if isinstance(components, TraitComponents) and refine is None and n > _FEW_ROWS:
            start = eigen_start(data, components, start)
        state = likelihood.begin(likelihood.solve(start, is_rescaled=True).position)
        if refine is None and n <= _FEW_ROWS and state.point.value is not None:
            found = []
            for at, other in enumerate([None, *others]):
                own = checkpoint.stage("optimum", f"trial{at}")
                first = saved_optimum(likelihood, own)
                if first := first or (state if other is None else begin(likelihood, other)):
                    found.append(maximise(likelihood, first, _TRIAL_NATS, MOST_STEPS // 4, own))
            state = max(found, key=lambda each: each.value - _TRIAL_NATS * (each is not found[0]))
    is_small = n <= DENSE_LIMIT and state.point.value is not None
    enough = _ENOUGH_IF_SMALL if is_small else _ENOUGH
    state = maximise(likelihood, state, enough, MOST_STEPS if refine is None else refine, stage)
    if isinstance(components, TraitComponents) and refine is None:
        return _beyond_the_bounds(likelihood, components, checkpoint, state, enough)
    return state


def _beyond_the_bounds(
    likelihood: GaussianLikelihood,
    components: TraitComponents,
    checkpoint: Checkpoint,
    state: Optimum,
    enough: float,
) -> Optimum:
    """Collective. Where a trait's variance has fallen to zero before the last in its coupling's
    order, its slopes are stuck. Another order frees them."""
    for at in range(_MOST_PIVOTINGS):
        is_stuck = components.is_idle(state.position) | ~components.domain.is_inside(state.position)
        if not (is_stuck & ~components.domain.is_variance & (components.domain.upper > 0)).any():
            break
        start, stage = (
            components.pivot_at(state.position),
            checkpoint.stage("optimum", f"pivoted{at}"),
        )
        first = saved_optimum(likelihood, stage) or likelihood.begin(
            likelihood.solve(start).position
        )
        state = maximise(likelihood, first, enough, MOST_STEPS, stage)
    return state


def _is_iteration_quicker(
    options: SearchOptions, components: Components | TraitComponents, n: int
) -> bool:
    """For genotypes, than forming K and factoring it at every step. The choice for one call would
    not see that, and would ask of logdet what the estimates do not need."""
    if n <= DENSE_LIMIT or options.tolerances.logdet or not options.settings.leaves_method_open:
        return False
    costs = components.at(components.starts()[0])[0].costs
    forming = costs.read_flops + _STEPS_OF_A_FIT * float(n) ** 3
    return bool(costs.packed_bytes) and _PASSES_OF_A_FIT * costs.pass_flops(8) < forming


def _is_reducible(components: Components, options: SearchOptions) -> bool:
    """One matrix of genotypes. Its flat spectrum needs no preconditioner, and so suits Lanczos."""
    settings, is_plain = options.settings, options.refine is None and not options.tolerances.logdet
    is_packed = len(components.terms) == 1 and bool(components.terms[0].costs.packed_bytes)
    return is_packed and is_plain and settings.method == ITERATIVE and settings.is_automatic


def _from_reduction(
    training: Training, components: Components, options: SearchOptions
) -> Maximum | None:
    """One solve with the true matrix checks it, and gives the predictions."""
    settings, checkpoint, tolerances, is_restricted, _ = vars(options).values()
    found = reduced_maximum(training, components, settings, checkpoint, is_restricted)
    if not (found and found.loglik):
        return None
    likelihood = GaussianLikelihood(
        training, components, settings, checkpoint, tolerances, is_restricted
    )
    likelihood.start, likelihood.factor, optimum = found.solution, found.factor, found.optimum
    show_stage("solving for the model")
    solved = likelihood.solve(optimum.position)
    gap = (found.quadratic - float(solved.system.dots(solved.residuals, solved.solution.x)[0])) / 2
    if abs(gap) > CONVERGED_BELOW:
        return None
    converged = has_converged(training.group, optimum, is_limited=False)
    return Maximum(
        optimum,
        components.domain,
        converged,
        solved,
        combine(gap, (1.0, found.loglik)),
        partial(_noise, components),
    )


def _noise(components: Components | TraitComponents, position: Array) -> float:
    return float(components.matrices(position)[-1, 0, 0])


def _gaussian_maximum(
    data: TraitData, components: Components | TraitComponents, options: SearchOptions
) -> Maximum:
    training = data.training
    settings, checkpoint, tolerances, is_restricted, refine = vars(options).values()
    likelihood = GaussianLikelihood(
        training, components, settings, checkpoint, tolerances, is_restricted, _PROBES
    )
    show_stage(likelihood.label)
    optimum = _maximum(likelihood, components, checkpoint, refine, data)
    converged = has_converged(training.group, optimum, is_limited=refine is not None)
    solved = likelihood.solved_at(optimum.position)
    loglik = likelihood.loglik(solved, is_final=True)
    return Maximum(
        optimum,
        likelihood.domain,
        converged,
        solved,
        loglik,
        partial(_noise, components),
    )


def _laplace_maximum(data: FamilyData, components: Components, options: SearchOptions) -> Maximum:
    """From equal shares, and on few rows also from each component nearly alone."""
    settings, checkpoint, tolerances, is_restricted, refine = vars(options).values()
    training, size = data.training, len(components.is_noise)
    likelihood = LaplaceLikelihood(
        training,
        components,
        data.responses,
        data.mean,
        settings,
        checkpoint,
        is_restricted,
        _PROBES,
    )
    optimum = likelihood.maximum(
        [likelihood.position_of(at, _FIRST_PARAMETER) for at in components.starts()], refine
    )
    converged = has_converged(training.group, optimum, is_limited=refine is not None)
    found = likelihood.solution(optimum.position, tolerances, is_scored=False)
    family, _, sizes = vars(found.mode.responses).values()
    mean, typical = training.group.sum([found.mode.mean.sum(), sizes.sum()])[:, None] / training.n

    def residual_variance(at: Array) -> float:
        own = (
            replace(family, parameter=np.exp(at[size])) if likelihood.has_free_parameter else family
        )
        if family.size_name == NOISE:
            return float(own.residual_variance(mean, components.variances(at[:size])[-1:])[0])
        return float(own.residual_variance(mean + at[:size].sum() / 2, typical)[0])

    return Maximum(
        optimum,
        likelihood.domain,
        converged,
        found.solved,
        found.loglik,
        residual_variance,
        family,
        has_free_parameter=likelihood.has_free_parameter,
    )


def find_maximum(data: TraitData, options: SearchOptions, without: int | None = None) -> Maximum:
    """`without` is a component that is left out."""
    components = data.covariance if without is None else data.covariance.without(without)
    if not _is_iteration_quicker(options, components, data.training.n):
        return _by_any_way(data, components, options)
    options = replace(options, settings=replace(options.settings, method=ITERATIVE))
    return replace(_by_any_way(data, components, options), reason="forming K would take longer")


def _by_any_way(
    data: TraitData, components: Components | TraitComponents, options: SearchOptions
) -> Maximum:
    if data.family_data and isinstance(components, Components):
        return _laplace_maximum(data.family_data, components, options)
    if isinstance(components, Components) and _is_reducible(components, options):
        if found := _from_reduction(data.training, components, options):
            return found
        data.training.group.note(
            "the Lanczos steps did not settle, so each step takes its own solves"
        )
    return _gaussian_maximum(data, components, options)
