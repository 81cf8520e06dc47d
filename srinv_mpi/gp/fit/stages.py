"""The stages by which a fit estimates its parameters, in order."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from srinv_mpi.base import Array, NotConverged, NotPositiveDefinite
from srinv_mpi.base.choices import LIKELIHOOD, LOO
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import near
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood
from srinv_mpi.gp.fit.optimiser import (
    CONVERGED_BELOW,
    MOST_STEPS,
    Optimum,
    Point,
    begin,
    first_optimum,
    maximise,
    saved_optimum,
)
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.gp.training import Training
from srinv_mpi.parallel import ProcessGroup

FAR_FROM_MAXIMUM = 1.0  # nats left to gain: a fit that cannot get closer has failed
# The nats left to gain at which steps on exact values end. Each step of a large fit is dear.
_ENOUGH, _ENOUGH_IF_LARGE = 0.01, 0.05
# With more axes, differences of the exact objective cost more than steps on the true likelihood.
_FEW_AXES = 5
_RIVAL_BEYOND = 0.03  # nats left to gain for each point, at which a start gets a rival
# Where rounding forbids a solve, the noise is raised tenfold at a time, but not far above its
# floor. With no noise, the ranges are shortened until rounding leaves logdet nearly exact.
_MOST_LIFT, _RETREAT, _MOST_RETREATS, _MOST_ROUNDING = 1e4, 0.2, 40, 0.05
_MOST_FLOOR_LIFTS = 4
_LOSS_TO_LIFT = 0.01  # nats


@dataclass(frozen=True)
class FitOptions:
    """What the user asked of the estimation."""

    objective: str
    refine: int | None  # the most steps on the true likelihood; None goes on until it converges
    is_approximate: bool
    checkpoint: Checkpoint


@dataclass(frozen=True)
class Estimates:
    """Where a fit ended. Errors are in the units of y."""

    position: Array
    optimum: Optimum | None = None  # of the last objective, unless there was nothing to estimate
    is_true_maximum: bool = False  # whether that was the true likelihood
    other_loo_rmse: float | None = None  # under the other objective, if that is clearly lower


def saved_newton_step(checkpoint: Checkpoint) -> Array | None:
    """Collective: the last position on the true likelihood in a checkpoint of format 2."""
    state, found, steps = checkpoint.stage("slope", "start").state, None, 0
    while state is not None:
        found = state.get("position", found)
        state, steps = checkpoint.stage("slope", f"step{steps}").state, steps + 1
    return found


def _saved_starts(space: ParameterSpace, checkpoint: Checkpoint, name: str) -> list[Array]:
    """The positions that the search had reached in a checkpoint of format 1 or 2."""
    states = [checkpoint.stage("search", name, kind).state for kind in ("rough", "fine")]
    positions = [space.from_format2(np.asarray(state["position"])) for state in states if state]
    return [each for each in positions if each is not None]


def lifted_noise(point: Point, axis: int, n: int) -> float:
    """If the noise on this axis is best at zero, one that loses next to nothing; otherwise zero.
    An iteration is far quicker there than at the floor."""
    if point.position[axis] or point.gradient[axis] >= 0:
        return 0.0
    return float(min(_LOSS_TO_LIFT / -point.gradient[axis], _MOST_LIFT * noise_floor(n)))


class RoundingLimit:
    """Keeps a fit where rounding lets the matrix be solved. The likelihood of a smooth function
    with little or no noise rises until the matrix is singular. Its methods are collective."""

    def __init__(self, training: Training, space: ParameterSpace, likelihood: GaussianLikelihood):
        self._training, self._space, self._likelihood = training, space, likelihood
        self._is_range = space.where(*(axis.name for axis in space.axes if axis.is_range))
        self._is_lifted = False

    def _noise(self, position: Array) -> tuple[float, float]:
        """The usual noise, over the variance of y and over its floor."""
        training = self._training

        def noise() -> tuple[float, float]:
            found = self._space.at(position)
            usual, floor = found.noise * training.usual_share, noise_floor(training.n)
            return usual / training.y_scale**2, usual / found.evaluator.scale / floor

        return training.group.decide(noise)

    def _is_noiseless(self, position: Array) -> bool:
        return not (self._noise(position)[0] or self._training.has_known_noise)

    def retreated(self, position: Array) -> Array | None:
        """A position that is further from a singular matrix, if there is one to take."""
        noise, over_floor = self._noise(position)
        if self._space.has_free_noise:
            return np.append(position[:-1], 10 * noise) if over_floor < _MOST_LIFT else None
        shorter = np.maximum(position - _RETREAT * self._is_range, self._space.domain.lower)
        return shorter if self._is_noiseless(position) and (shorter != position).any() else None

    def bound_at(self, position: Array) -> None:
        """From now on the search goes no nearer to a singular matrix than this."""
        domain = self._likelihood.domain
        if self._space.has_free_noise:
            domain = replace(domain, lower=np.append(domain.lower[:-1], position[-1]))
        else:
            domain = replace(domain, upper=np.where(self._is_range, position, domain.upper))
        self._likelihood.domain = domain

    def lifted(self, point: Point) -> Array:
        """The point's position, with any `lifted_noise`, which then becomes a bound."""
        noise = self._space.has_free_noise and lifted_noise(point, -1, self._training.n)
        if not noise:
            return point.position
        self.bound_at(position := np.append(point.position[:-1], noise))
        self._is_lifted = True
        return position

    def lowered(self, point: Point) -> bool:
        """Lowers a bound from `lifted` if the gradient at this point shows it to lose too much."""
        lower, slope = self._likelihood.domain.lower, -point.gradient[-1]
        if is_costly := self._is_lifted and slope * lower[-1] > 4 * _LOSS_TO_LIFT:
            self.bound_at(np.append(point.position[:-1], _LOSS_TO_LIFT / slope))
        return bool(is_costly)

    def solvable(self, position: Array, is_final: bool) -> Array:
        """The first position from this one on that can be solved for, which it leaves solved. If
        that is another one, it becomes a bound. Unless it `is_final`, it is also rescaled."""
        for retreats in range(_MOST_RETREATS + 1):
            further = self.retreated(position) if retreats < _MOST_RETREATS else None
            try:
                solved = self._likelihood.solve(position, not is_final, is_final)
                is_checked = further is not None and solved.system.is_exact
                if not (is_checked and self._is_noiseless(position)):
                    break
                if solved.system.logdet().error < _MOST_ROUNDING:
                    break
            except (NotPositiveDefinite, NotConverged):
                if further is None:
                    raise
            position = position if further is None else further
        if retreats:
            self.bound_at(solved.position)
        return solved.position


def _better_start(search: InitialSearch, likelihood: GaussianLikelihood, state: Optimum) -> Optimum:
    """The start, or the exact maximum for a subset of the rows if that is higher. With probes the
    values are estimates, whose errors are small beside the gain that is left."""

    def value_of(each: Optimum) -> float:
        if each.point.value is not None:
            return each.value
        return likelihood.loglik(likelihood.solved_at(each.position)).value

    value, position = value_of(state), search.subset_maximum(state.position)
    rival = None if position is None else begin(likelihood, position)
    return rival if rival and value_of(rival) > value else state


def _true_maximum(
    training: Training,
    space: ParameterSpace,
    search: InitialSearch,
    likelihood: GaussianLikelihood,
    limit: RoundingLimit,
    start: Array,
    options: FitOptions,
) -> Optimum:
    """Newton steps on the true likelihood, from the result of the search."""
    group, checkpoint, n = training.group, options.checkpoint, training.n
    stage = checkpoint.stage("optimum", "true", about=lambda: {"start": near(start, 1e-6)})
    bounds = checkpoint.stage("optimum", "bounds")
    show_stage(likelihood.label)
    if state := saved_optimum(likelihood, stage):
        group.note(f"resuming the fit after {state.steps} steps")
        likelihood.domain = replace(likelihood.domain, **(bounds.state or {}))
    else:
        if (saved := saved_newton_step(checkpoint)) is not None:
            start = start if (position := space.from_format2(saved)) is None else position
        state = likelihood.begin(limit.solvable(start, is_final=False))
        is_far = n >= 2 * samples.EXACT_LIMIT and state.gain_left > _RIVAL_BEYOND * n
        if is_far and options.refine != 0 and space.has_free_noise and len(start) > 1:
            state = _better_start(search, likelihood, state)
    enough = _ENOUGH if n <= samples.EXACT_LIMIT else _ENOUGH_IF_LARGE
    enough = CONVERGED_BELOW if state.point.value is None else enough
    most_steps = MOST_STEPS if options.refine is None else options.refine
    for _ in range(3):
        bounds.save(
            {"lower": likelihood.domain.lower, "upper": likelihood.domain.upper}, may_stop=False
        )
        state = maximise(likelihood, state, enough, most_steps, stage)
        if state.is_blocked and limit.retreated(state.position) is not None:
            limit.bound_at(state.position)
        elif not limit.lowered(state.point):
            break
        again = group.decide(partial(first_optimum, state.point, likelihood.domain))
        state = replace(again, steps=state.steps)
    return state


def estimate_parameters(
    training: Training,
    space: ParameterSpace,
    search: InitialSearch,
    likelihood: GaussianLikelihood,
    options: FitOptions,
) -> Estimates:
    """Collective: searches on objectives of growing cost, each from the maximum of the last."""
    if training.is_explained or training.n < 2:
        return Estimates(space.default_position)
    search.require_room()
    if not space.names:
        return Estimates(space.default_position)
    ends_on_truth = options.objective != LOO and not options.is_approximate
    with training.group.costs.phase("search"):
        # 1. Many starts, on a few neighbours of a sample of the points.
        name = LOO if options.objective == LOO else LIKELIHOOD
        if saved := _saved_starts(space, options.checkpoint, name):
            training.group.note("resuming the search from its saved parameters")
        position, *runners_up = search.rough_maxima(saved)
        # 2. The best of them, on the closest cheap objective.
        is_dearer = samples.ROUGH.exact_up_to < training.n <= samples.EXACT_LIMIT
        is_dearer &= len(position) > _FEW_AXES and ends_on_truth and options.refine is None
        optimum = None if is_dearer else search.fine_maximum(position)
        position = optimum.position if optimum else position
        # 3. Would the other objective predict better?
        other = options.checkpoint.remember(lambda: search.better_loo_rmse(position), "other")
        if not ends_on_truth:
            return Estimates(position, optimum, False, other)
        # 4. All the points, where the sample was only a part of them.
        nearer = optimum and search.on_all_points(optimum.point)
    # 5. The true likelihood.
    search.release()
    limit = RoundingLimit(training, space, likelihood)
    if nearer and training.n > samples.EXACT_LIMIT:
        position = limit.lifted(nearer)
    optimum = _true_maximum(training, space, search, likelihood, limit, position, options)
    # 6. Other maxima, which the neighbours may have misjudged.
    for at, start in enumerate(runners_up if options.refine is None else ()):
        if optimum.point.value is not None and search.may_pass(start, optimum.position):
            stage = options.checkpoint.stage("optimum", f"runner{at}")
            rival = saved_optimum(likelihood, stage) or begin(likelihood, start)
            rival = rival and maximise(likelihood, rival, _ENOUGH, MOST_STEPS, stage, optimum.value)
            if rival and rival.gain_left < CONVERGED_BELOW and rival.value > optimum.value:
                optimum = rival
    return Estimates(optimum.position, optimum, True, other)


def solvable_estimates(
    training: Training,
    space: ParameterSpace,
    search: InitialSearch,
    likelihood: GaussianLikelihood,
    found: Estimates,
) -> Estimates:
    """Collective, for estimates that are not from the true likelihood, which it leaves solved.
    Where rounding forbids that, the search goes on above a higher floor under the noise."""
    for _ in range(_MOST_FLOOR_LIFTS if space.has_free_noise and found.optimum else 0):
        try:
            likelihood.solved_at(found.position)
            return found
        except (NotPositiveDefinite, NotConverged):
            space.floor *= 10
            optimum = search.fine_maximum(found.position)
            found = replace(found, position=optimum.position, optimum=optimum)
    limit = RoundingLimit(training, space, likelihood)
    return replace(found, position=limit.solvable(found.position, is_final=True))


def has_converged(group: ProcessGroup, optimum: Optimum, is_limited: bool) -> bool:
    """Warns if it has not. Far from a maximum it fails, unless the user limited the steps."""
    if optimum.gain_left < CONVERGED_BELOW:
        return True
    message = (
        f"the fit did not converge: after {optimum.steps} steps, about {optimum.gain_left:.2g} "
        "nats are left to gain"
    )
    if optimum.gain_left > FAR_FROM_MAXIMUM and not is_limited:
        cause = "Higher values lie where the matrix is singular to working precision: add noise, or"
        raise NotConverged(
            f"{message}. {cause if optimum.is_blocked else 'Hold a parameter, give starts, or'} "
            "take a simpler model. With --refine N (refine= in Python), a fit gives what N steps "
            "on the true likelihood reach"
        )
    group.warn(message)
    return False
