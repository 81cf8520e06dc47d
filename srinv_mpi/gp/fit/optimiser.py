"""The one optimiser of `fit` and `reml`: Newton's method in a trust region, within bounds.

A position holds variances as they are, so that one can be zero, and the logarithms of all other
parameters. A step moves log(v + c) for a variance v, where the offset c is about its standard error
if v is too small to matter, and otherwise negligible. So steps follow the ridges that are straight
in the logarithms, can still reach zero and leave it, and do not depend on any unit.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.stage import Stage
from srinv_mpi.parallel import ProcessGroup

CONVERGED_BELOW = 0.1  # nats left to gain
MOST_STEPS = 200  # a search that needs more is not getting anywhere
# The first and the longest step along an axis, in the logarithm. The gain that is left is what the
# longest step promises.
_FIRST_RADIUS, _LONGEST_RADIUS = 1.5, 3.0
_DAMPING = (
    0.02  # of the curvature: it keeps a search from drifting along a ridge that gains nothing
)
_MOST_OFFSET = 1e8  # times all the variances: a gradient that small is rounding
_HOPE = 10.0  # a search along a curved ridge may gain this many times what its model promises
_BLOCKED_BELOW = 0.02  # the radius at which steps that meet singular matrices are given up


@dataclass(frozen=True)
class Domain:
    """The positions that a search may take. Each field has an entry for each axis."""

    lower: Array
    upper: Array
    is_variance: Array
    # The variances that together multiply all of the covariance matrix, if they are all free. An
    # objective solves for their best common multiple, which takes no further work.
    is_scale: Array

    def rescaled(self, position: Array, multiple: float) -> Array:
        return np.where(self.is_scale, multiple * position, position)

    def holding(self, is_held: Array, value: float = 0.0) -> "Domain":
        """The same, with these axes held at a value."""
        lower, upper = (np.where(is_held, value, end) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def is_inside(self, position: Array) -> Array:
        """Which axes are at no bound. Rescaling moves a variance a little off one above zero."""
        lower = np.where(self.is_scale, 1.2 * self.lower, self.lower)
        return np.asarray((position > lower) & (position < self.upper))


@dataclass(frozen=True)
class Point:
    """An objective at one position, in nats. `information` stands for its negated Hessian."""

    position: Array
    value: float | None  # None where only the gradient is known
    gradient: Array
    information: Array
    gradient_covariance: Array  # of its error, where it comes from random probes

    @classmethod
    def of_value(cls, position: Array, value: float | None) -> "Point":
        """A point whose derivatives are not known yet."""
        zeros = np.zeros((len(position),) * 2)
        return cls(position, value, np.zeros(len(position)), zeros, zeros)

    def covariance(self, is_free: Array) -> Array:
        """Of the estimate. A direction that the data do not fix gets a huge variance."""
        is_free = is_free & (np.diagonal(self.information) > 0)
        free, covariance = np.ix_(is_free, is_free), np.zeros_like(self.information)
        roots = np.sqrt(np.diagonal(self.information)[is_free])
        sizes = np.outer(roots, roots)
        values, modes = np.linalg.eigh(self.information[free] / sizes)
        covariance[free] = modes / np.maximum(values, 1e-14) @ modes.T / sizes
        return covariance

    def blur(self, is_free: Array) -> float:
        """How far the probes move an estimate, in its standard errors: the most of any axis."""
        covariance = self.covariance(is_free)
        moved = np.diagonal(covariance @ self.gradient_covariance @ covariance)
        return math.sqrt((moved / np.maximum(np.diagonal(covariance), 1e-300)).max(initial=0))


class Objective(Protocol):
    """A function to maximise. Its methods are collective, and give all processes the same."""

    group: ProcessGroup
    domain: Domain
    label: str  # for the progress line
    is_cheap: bool  # whether it is better evaluated again than saved at every step

    def at(self, position: Array) -> Point | None:
        """Its value, with the variances at their best common multiple. None where the matrix is
        singular, or too nearly so."""

    def differentiated(self, point: Point) -> Point | None:
        """The point that `at` gave, with its derivatives."""


@dataclass(frozen=True)
class Optimum:
    """The best point so far, and all that a search needs to go on from it."""

    point: Point
    curvature: Array  # the information in the coordinates of a step, corrected by the steps so far
    gain_left: float
    radius: float = _FIRST_RADIUS
    steps: int = 0
    is_blocked: bool = False  # by matrices that are singular to working precision

    @property
    def position(self) -> Array:
        return self.point.position

    @property
    def value(self) -> float:
        assert self.point.value is not None
        return self.point.value

    def to_state(self) -> dict[str, Any]:
        state = asdict(self)
        return dict(state.pop("point")) | state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Optimum":
        point = Point(**{name: state[name] for name in Point.__dataclass_fields__})
        return cls(point, **{k: v for k, v in state.items() if k not in Point.__dataclass_fields__})


def _box_maximum(gradient: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """The step s within a box about 0 that maximises gᵀs - sᵀHs/2, by the active-set method."""
    step = np.zeros(len(gradient))
    is_held = ((lower >= 0) & (gradient <= 0)) | ((upper <= 0) & (gradient >= 0))
    for _ in range(4 * len(step)):
        free, move = ~is_held, np.zeros(len(step))
        move[free] = np.linalg.solve(curvature[free][:, free], (gradient - curvature @ step)[free])
        ends = np.where(move > 0, upper, lower)
        shares = np.divide(ends - step, move, out=np.full(len(step), np.inf), where=move != 0)
        if shares[first := shares.argmin()] < 1:
            step += shares[first] * move
            step[first], is_held[first] = ends[first], True
            continue
        step += move
        pull = gradient - curvature @ step
        inward = is_held * np.maximum(pull * (step < upper), -pull * (step > lower))
        if not inward.max() > 1e-9:
            break
        is_held[inward.argmax()] = False
    return np.clip(step, lower, upper)


class _Coordinates:
    """Those in which steps are taken from one point, as this module's docstring describes."""

    def __init__(self, point: Point, domain: Domain) -> None:
        self._point, self._domain, self._is_variance = point, domain, domain.is_variance
        variances = np.where(domain.is_variance, point.position, 0.0)
        errors = np.maximum(np.diagonal(point.information), 1e-300) ** -0.5
        errors = np.minimum(errors, _MOST_OFFSET * (variances.sum() or 1.0))
        self._offsets = errors**2 / (errors + variances)
        self.units = self._units_at(point.position)
        self.gradient = self.units * point.gradient
        self.information = np.outer(self.units, self.units) * point.information

    def _units_at(self, position: Array) -> Array:
        return np.where(self._is_variance, position + self._offsets, 1.0)

    def gradient_at(self, other: Point) -> Array:
        return np.asarray(self._units_at(other.position) * other.gradient)

    def step_to(self, position: Array) -> Array:
        ratios = self._units_at(position) / self.units
        return np.where(self._is_variance, np.log(ratios), position - self._point.position)

    def position_after(self, step: Array) -> Array:
        lower, upper = self._domain.lower, self._domain.upper
        moved = self._point.position + np.where(
            self._is_variance, self.units * np.expm1(step), step
        )
        moved = np.where(step <= self.step_to(lower), lower, np.clip(moved, lower, upper))
        return np.where(step >= self.step_to(upper), upper, moved)

    def _damped(self, curvature: Array) -> Array:
        return np.asarray(curvature + np.diag(_DAMPING + 1e-9 * np.abs(np.diagonal(curvature))))

    def best_step(self, curvature: Array, radius: float) -> tuple[Array, float]:
        """The step of at most `radius` along each axis, and the gain that it promises."""
        lower = np.clip(self.step_to(self._domain.lower), -radius, 0)
        upper = np.clip(self.step_to(self._domain.upper), 0, radius)
        step = _box_maximum(self.gradient, self._damped(curvature), lower, upper)
        return step, float(self.gradient @ step - step @ curvature @ step / 2)

    def loss_to_probes(self) -> float:
        """The gain that the error of the gradient promises by itself, on average."""
        if not self._point.gradient_covariance.any():
            return 0.0
        free = np.ix_(*[self._domain.is_inside(self._point.position)] * 2)
        errors = np.outer(self.units, self.units) * self._point.gradient_covariance
        return (
            float(np.trace(np.linalg.solve(self._damped(self.information)[free], errors[free]))) / 2
        )

    def gain_left(self, curvature: Array) -> float:
        return max(self.best_step(curvature, _LONGEST_RADIUS)[1] - self.loss_to_probes(), 0.0)


def loss_to_probes(point: Point, domain: Domain) -> float:
    """The nats by which a search that follows this noisy gradient will miss the maximum."""
    return _Coordinates(point, domain).loss_to_probes()


def first_optimum(point: Point, domain: Domain) -> Optimum:
    """The state of a search that begins at a point with its derivatives."""
    frame = _Coordinates(point, domain)
    return Optimum(point, frame.information, frame.gain_left(frame.information))


def _with_secant(information: Array, step: Array, fall: Array) -> Array:
    """BFGS's update: the curvature along the last step becomes the one that was met there."""
    image = information @ step
    if not (expected := step @ image) > 1e-12:
        return information
    # It is held within a factor of 5, as in Powell's damping. A long step meets other ground, and
    # the flatness of that would make the next one overshoot.
    met, least = step @ fall, expected / (5 if np.abs(step).max() < 0.3 else 1.3)
    share = (np.clip(met, least, 5 * expected) - expected) / (met - expected or 1.0)
    fall = share * fall + (1 - share) * image
    return np.asarray(
        information - np.outer(image, image) / expected + np.outer(fall, fall) / (step @ fall)
    )


@dataclass(frozen=True)
class _Trial:
    """A step to try, the position that it leads to, and the one that twice the step would."""

    step: Array
    promised: float
    position: Array
    farther: Array

    @classmethod
    def after(cls, state: Optimum, domain: Domain) -> "_Trial":
        frame = _Coordinates(state.point, domain)
        step, promised = frame.best_step(state.curvature, state.radius)
        return cls(step, promised, frame.position_after(step), frame.position_after(2 * step))


def _gain(here: Point, there: Point, domain: Domain) -> float:
    """Without values, it follows from the gradients at the ends of the step. It then gets the
    benefit of their errors."""
    if here.value is not None and there.value is not None:
        return there.value - here.value
    frame = _Coordinates(here, domain)
    mean_gradient = (frame.gradient + frame.gradient_at(there)) / 2
    return float(mean_gradient @ frame.step_to(there.position)) + frame.loss_to_probes()


def _advanced(state: Optimum, trial: _Trial, there: Point | None, domain: Domain) -> Optimum:
    """The state after a step has been tried."""
    here, length = state.point, float(np.abs(trial.step).max())
    state = replace(state, steps=state.steps + 1)
    if there is None:
        return replace(state, radius=length / 3, is_blocked=length / 3 < _BLOCKED_BELOW)
    if not (gain := _gain(here, there, domain)) > 0:
        # The model was too flat along the step. It is curved until its best step is a half to a
        # quarter of this one.
        frame, step = _Coordinates(here, domain), trial.step
        missing = min(2 * (trial.promised - gain), 3 * float(frame.gradient @ step))
        curvature = (
            state.curvature + missing * np.outer(step, step) / max(float(step @ step), 1e-99) ** 2
        )
        left = frame.gain_left(curvature)
        return replace(state, curvature=curvature, gain_left=left, radius=length / 2)
    frame = _Coordinates(there, domain)
    curvature, step = frame.information, -frame.step_to(here.position)
    if trial.promised > 10 * frame.loss_to_probes():  # or the probes' errors would pass for a bend
        curvature = _with_secant(curvature, step, frame.gradient_at(here) - frame.gradient)
    radius = state.radius
    if gain > 0.75 * trial.promised:
        radius = min(max(radius, 2 * length), _LONGEST_RADIUS)
    elif gain < 0.25 * trial.promised:
        radius = length / 2
    return Optimum(there, curvature, frame.gain_left(curvature), radius, state.steps)


def _tried(objective: Objective, here: Point, trial: _Trial) -> Point | None:
    """The point at the end of a step, with derivatives unless its value shows it to be worse."""
    if (there := objective.at(trial.position)) is None:
        return None
    if here.value is not None and there.value is not None:
        if there.value <= here.value:
            return there
        if objective.is_cheap and there.value - here.value > 1.2 * trial.promised:
            farther = objective.at(trial.farther)  # the model is too curved
            if farther and farther.value is not None and farther.value > there.value:
                there = farther
    return objective.differentiated(there)


def begin(objective: Objective, position: Array) -> Optimum | None:
    """Collective: the state of a search at its start, or None if the matrix is singular there."""
    point = objective.at(position)
    if point is None or (point := objective.differentiated(point)) is None:
        return None
    return objective.group.decide(partial(first_optimum, point, objective.domain))


def next_position(objective: Objective, state: Optimum) -> Array:
    """Collective: where the next step would lead, untried."""
    return objective.group.decide(partial(_Trial.after, state, objective.domain)).position


def saved_optimum(objective: Objective, stage: Stage) -> Optimum | None:
    """Collective: the state that `maximise` left in a checkpoint, if any."""
    if not stage.state:
        return None
    state = Optimum.from_state(stage.state)
    if objective.is_cheap:  # a user's kernel may have changed, and then it is only a start
        again = objective.at(state.position)
        if not (again and math.isclose(again.value or 0, state.value, rel_tol=1e-7, abs_tol=0.01)):
            return begin(objective, state.position)
    return state


def maximise(
    objective: Objective,
    state: Optimum,
    enough: float,
    most_steps: int,
    stage: Stage,
    rival: float | None = None,
) -> Optimum:
    """Collective: takes steps until less than `enough` nats are left to gain, until the search has
    taken `most_steps` in all, or until it is blocked or has no hope of passing the value of a
    `rival`. It saves its progress in `stage`."""
    group, domain, saved_steps = objective.group, objective.domain, (stage.state or {}).get("steps")
    while state.gain_left >= enough and state.steps < most_steps and not state.is_blocked:
        if rival is not None and state.value + _HOPE * (state.gain_left + 0.1) < rival:
            break
        if state.steps != saved_steps and (not objective.is_cheap or stage.is_due()):
            stage.save(state.to_state())
        show_stage(f"{objective.label}, step {state.steps + 1}, {state.gain_left:.2g} nats to gain")
        trial = group.decide(partial(_Trial.after, state, domain))
        there = _tried(objective, state.point, trial)
        state = group.decide(partial(_advanced, state, trial, there, domain))
    if state.steps != saved_steps:
        stage.save(state.to_state())
    return state
