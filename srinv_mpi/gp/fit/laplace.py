"""Laplace's likelihood, or the restricted one, as an objective for the optimiser.

A position holds the covariance's axes, the logarithm of the family's own parameter if that is free,
and the coefficients of the regressors. Under REML those are part of the mode instead.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from srinv_mpi.base import Array, Estimate, NotConverged, NotPositiveDefinite
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.contract import NOISE, Responses
from srinv_mpi.families.predictive import predictive
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import near
from srinv_mpi.gp.fit.differences import difference_steps, with_differences
from srinv_mpi.gp.fit.likelihood import (
    ParametrizedCovariance,
    ProbeCount,
    Solved,
    Tolerances,
    restriction,
)
from srinv_mpi.gp.fit.optimiser import (
    MOST_STEPS,
    Domain,
    Optimum,
    Point,
    begin,
    first_optimum,
    maximise,
    saved_optimum,
)
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.laplace.gradient import Change, slopes_at
from srinv_mpi.inverse.laplace.mode import Mode, ModeSearch, allowed_error
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem, Solution

# How far from the mode a step may be: where values are compared, and where probes blur it anyway.
_EXACT_ERROR, _PROBED_DISTANCE = 1e-6, 0.02
# Student's t creeps to its mode, at a few rows that may or may not be outliers. Those hardly move
# the gradient: this distance costs it a few hundredths of a standard error.
_PROBED_DISTANCE_IF_HEAVY = 0.3
# The nats left to gain at which the steps end, likewise.
_ENOUGH, _ENOUGH_IF_PROBED = 1e-3, 0.1
_LONGEST_DIFFERENCE = (0.02, 0.15)  # in the logarithm, likewise
_MOST_VARIANCE = 1e4  # on a link's scale: beyond it, separable classes only make the mode slow
_RIVALS_UP_TO = 1000  # rows
# At a false maximum, the approximation overstates the rows' terms by these nats and this share.
_FALSE_NATS, _FALSE_SHARE = 10.0, 0.2
_VARIANCE_BOUNDS = [3**power for power in range(8)]


def _enough(state: Optimum) -> float:
    return _ENOUGH_IF_PROBED if state.point.value is None else _ENOUGH


@dataclass(frozen=True)
class LaplaceSolution:
    """At the final position. `solved` is the Gaussian problem that has the same posterior."""

    mode: Mode
    solved: Solved
    loglik: Estimate
    leverages: Array | None


class LaplaceLikelihood:
    """An `Objective`, in the units of `Training`. It starts each search for a mode from the last.

    mean: of the latent function where the coefficients are zero.
    """

    is_cheap, label = False, "Laplace's likelihood"

    def __init__(
        self,
        training: Training,
        covariance: ParametrizedCovariance,
        responses: Responses,
        mean: Array,
        settings: Settings,
        checkpoint: Checkpoint,
        is_restricted: bool,
        probes: int = 16,
    ) -> None:
        self.group, self._training, self._covariance = training.group, training, covariance
        self._responses, self._mean, self._design = responses, mean, training.values[:, 1:]
        self._settings, self._checkpoint, self._is_restricted = settings, checkpoint, is_restricted
        self._probes, family, own = (
            ProbeCount(probes, training.n),
            responses.family,
            covariance.domain,
        )
        self.size = len(own.lower)
        self.has_free_parameter = bool(family.parameter_name and family.parameter is None)
        self._first_coefficient = self.size + self.has_free_parameter
        ends = [np.log(family.parameter_range)] * self.has_free_parameter
        ends += [np.array([-np.inf, np.inf])] * (training.regressors * (not is_restricted))
        (lower, upper), others = np.reshape(ends, (-1, 2)).T, np.zeros(len(ends), bool)
        most = np.where(own.is_variance & (family.size_name != NOISE), _MOST_VARIANCE, np.inf)
        self.domain = Domain(
            np.append(own.lower, lower),
            np.append(np.where(np.isinf(own.upper), most, own.upper), upper),
            np.append(own.is_variance, others),
            np.zeros(self.size + len(others), bool),
        )
        self._mode: Mode | None = None
        self._distance = (
            _PROBED_DISTANCE_IF_HEAVY if family.size_name == NOISE else _PROBED_DISTANCE
        )
        self._position, self._scope = np.empty(0), ""
        self._leverages: dict[bytes, Array] = {}  # of the latest step, by its covariance

    def position_of(self, covariance: Array, parameter: float) -> Array:
        """With these of the covariance's axes, and coefficients of zero."""
        start = np.append(covariance, [math.log(parameter)] * self.has_free_parameter)
        start = np.pad(start, (0, len(self.domain.lower) - len(start)))
        return np.clip(start, self.domain.lower, self.domain.upper)

    def coefficients(self, mode: Mode) -> Array:
        """Of `Training`'s regressors, which are orthogonal."""
        return np.asarray(self.group.sum((mode.mean - self._mean) @ self._design) / mode.system.n)

    def _find(self, position: Array, **accuracy: float) -> Mode:
        scope = self._checkpoint.scope_at(position, self._scope)
        earlier, responses, first = self._mode, self._responses, self._first_coefficient
        matrix, noise = self._covariance.at(position[: self.size])
        if responses.family.size_name == NOISE:
            responses = replace(responses, sizes=noise + np.zeros(len(responses.y)))
        if self.has_free_parameter:
            responses = responses.with_parameter(math.exp(position[self.size]))

        def system_for(noise: Array) -> LinearSystem:
            if earlier is None:
                return LinearSystem(matrix, noise, self._settings, self._checkpoint)
            system = earlier.system.with_values(matrix, noise)
            earlier.system.release(keeps_entries=matrix.is_multiple_of(earlier.system.matrix))
            return system

        mean, free = earlier.mean if earlier else self._mean, self._design
        if not self._is_restricted:
            mean, free = self._mean + self._design @ position[first:], self._design[:, :0]
        self._position, self._scope = np.empty(0), scope
        with self._checkpoint.scope(scope):
            search = ModeSearch(self.group, system_for, responses, free)
            self._mode = search.find(mean, earlier=earlier, **accuracy)
        self._position = position
        return self._mode

    def _mode_at(self, position: Array) -> Mode:
        if self._mode and np.array_equal(self._position, position):
            return self._mode
        return self._find(position, distance=self._distance, exact_error=_EXACT_ERROR)

    def _restriction(self, solved_design: Array) -> tuple[Array, float]:
        return restriction(self.group, self._design, solved_design)

    def _point(self, position: Array) -> Point:
        mode, value = self._mode_at(position), None
        with self._checkpoint.scope(self._scope):
            with mode.saving():
                mode.system.expect(1, logdet=True)
            if mode.system.is_exact:
                value = mode.loglik().value
                if self._is_restricted:
                    value += self._restriction(mode.system.precondition(self._design))[1]
        return Point.of_value(position, self.group.broadcast(value))

    def at(self, position: Array) -> Point | None:
        try:
            return self._point(position)
        except (NotPositiveDefinite, NotConverged):
            return None

    def _differentiate(self, point: Point, may_add_probes: bool = True) -> Point:
        mode, own = self._mode_at(point.position), point.position[: self.size]
        changes = [Change(self._covariance.derivative(own, axis)) for axis in range(self.size)]
        changes += [Change(log_parameter=1.0)] * self.has_free_parameter
        while True:
            with self._checkpoint.scope(self._scope):
                found = slopes_at(
                    mode, changes, self._design, self._is_restricted, self._probes.count
                )
            slopes = vars(found)
            if may_add_probes:
                self._leverages = {own.tobytes(): found.leverages}
            fields = ("gradient", "information", "gradient_covariance")
            point = self.group.broadcast(replace(point, **{key: slopes[key] for key in fields}))
            if not (found.probes and may_add_probes) or not self._probes.grow_for(
                self.group, point, self.domain
            ):
                return point

    def differentiated(self, point: Point) -> Point | None:
        try:
            return self._differentiate(point)
        except (NotPositiveDefinite, NotConverged):
            return None

    def _left_out_score(self, position: Array) -> float:
        """The log-density of the rows, each given the others. It is -inf at a false maximum.

        Where rows say little each, Laplace's value is far too high for a rough field of huge
        variance. These terms show that, since quadrature gives them exactly."""
        mode, key = self._mode_at(position), position[: self.size].tobytes()
        if key not in self._leverages:
            with self._checkpoint.scope(self._scope):
                self._leverages = {key: slopes_at(mode, [], self._design[:, :0]).leverages}
        family, y, sizes = vars(mode.responses).values()
        means, variances = mode.left_out(self._leverages[key])
        claimed = mode.responses.log_density(mode.latent) - variances * mode.weights**2 / 2
        claimed -= np.log1p(variances * mode.curvature) / 2
        true = predictive(family, means, variances, sizes).log_density(y)
        claimed, true = self.group.sum([claimed.sum(), true.sum()]).tolist()
        is_false = claimed - true > max(_FALSE_NATS, _FALSE_SHARE * abs(claimed))
        return -math.inf if is_false else float(true)

    def _is_false(self, position: Array) -> bool:
        may_be = self.size > 0 and self._responses.family.size_name != NOISE
        return may_be and self._left_out_score(position) == -math.inf

    def _climb(self, start: Array, name: str, most_steps: int) -> Optimum:
        """`name` is that of its stage in a checkpoint."""
        stage = self._checkpoint.stage("optimum", name)
        if state := saved_optimum(self, stage):
            self.group.note(f"resuming the fit after {state.steps} steps")
        else:
            point = self._differentiate(self._point(start))  # a failure here has its own words
            state = self.group.decide(partial(first_optimum, point, self.domain))
        return maximise(self, state, _enough(state), most_steps, stage)

    def _bounded_maximum(self, start: Array, most_steps: int) -> Optimum | None:
        """Under the bound on the variances that predicts best, which stays in `domain`."""
        whole, best, highest = self.domain, None, -math.inf
        for bound in _VARIANCE_BOUNDS:
            upper = np.where(whole.is_variance, np.minimum(whole.upper, bound), whole.upper)
            earlier, self.domain = self.domain, replace(whole, upper=upper)
            state = self._climb(np.minimum(start, upper), f"below{bound}", most_steps)
            if not (score := self._left_out_score(state.position)) > highest:
                self.domain = earlier
                break
            best, highest, start = state, score, state.position
        if best and (best.position >= self.domain.upper)[whole.is_variance].any():
            self.group.warn(
                "Laplace's approximation has a false maximum at a huge variance, so the variance "
                "is held below it, at the bound that best predicts each row from the others"
            )
        return best

    def maximum(self, starts: list[Array], refine: int | None, may_bound: bool = False) -> Optimum:
        """Collective: from the first start, and on few rows from the others too.

        may_bound: a model that predicts well is wanted, even if it has no true maximum."""
        group, most = self.group, MOST_STEPS if refine is None else refine
        show_stage(self.label)
        state = self._climb(starts[0], "laplace", most)
        is_false = self._checkpoint.remember(
            lambda: self._is_false(state.position), "false", state.steps
        )
        is_exact, enough = state.point.value is not None, _enough(state)
        has_rivals = is_exact and refine is None and self._training.n <= _RIVALS_UP_TO
        for at, start in enumerate(starts[1:] * has_rivals):
            stage = self._checkpoint.stage("optimum", f"runner{at}")
            rival = saved_optimum(self, stage) or begin(self, start)
            beaten = -math.inf if is_false else state.value
            rival = rival and maximise(self, rival, enough, most, stage, beaten)
            is_better = rival and rival.gain_left < enough and rival.value > beaten + enough
            if rival and is_better and not self._is_false(rival.position):
                state, is_false = rival, False
        if is_false:
            if not (may_bound and (bounded := self._bounded_maximum(starts[0], most))):
                raise NotConverged(
                    "the fit ended at a false maximum, a rough field of huge variance at which "
                    "Laplace's approximation is far too high: the rows say too little of it"
                )
            state = bounded
        point = state.point
        if self._responses.family.size_name != NOISE:  # whose W does not follow the mode
            stage = self._checkpoint.stage(
                "information", about=lambda: {"at": near(state.position)}
            )
            if not (saved := stage.state):
                stage.save(saved := {"information": self._observed_information(point)})
            point = replace(point, information=saved["information"])
        return replace(
            state,
            point=group.decide(partial(self._with_best_coefficients, point))
            if state.gain_left < 1
            else point,
        )

    def _with_best_coefficients(self, point: Point) -> Point:
        """The steps may end with a third of a standard error to go, and in these it is known."""
        position, own = point.position.copy(), slice(self._first_coefficient, None)
        position[own] += np.linalg.lstsq(point.information[own, own], point.gradient[own])[0]
        return replace(point, position=position)

    def _observed_information(self, point: Point) -> Array:
        """By differences of the gradient. The average information steers well, but it misses how W
        follows the mode, and its standard errors can be off by a factor of two."""
        show_stage("standard errors")
        longest = _LONGEST_DIFFERENCE[point.value is None]
        count = self._first_coefficient
        axes, steps = self.group.decide(
            partial(difference_steps, point, self.domain, count, longest)
        )
        try:
            others = [
                self._differentiate(self._point(point.position + each), False) for each in steps
            ]
        except (NotPositiveDefinite, NotConverged):
            return point.information
        falls = np.reshape([point.gradient - each.gradient for each in others], steps.shape)
        return self.group.decide(partial(with_differences, point, self.domain, axes, steps, falls))

    def solution(self, position: Array, tolerances: Tolerances, is_scored: bool) -> LaplaceSolution:
        """Collective: as tightly as a model needs. If it `is_scored`, it has the leverages."""
        design, n, tol = self._design, self._training.n, tolerances.solve
        leverages = self._leverages.get(position[: self.size].tobytes())
        error = allowed_error(n, tolerances.logdet)
        mode = self._find(position, distance=tol * n, error=error, exact_error=_EXACT_ERROR)
        with self._checkpoint.scope(self._scope):
            with mode.saving():
                mode.system.expect(design.shape[1], tol, True, tolerances.logdet)
                solved_design = (
                    mode.system.solve(design, tol, None, True).x
                    if self._training.regressors
                    else design
                )
            loglik = mode.loglik(tolerances.logdet)
            if is_scored and leverages is None:
                leverages = slopes_at(mode, [], design[:, :0]).leverages
        weights = mode.weights[:, None]
        solved = Solved(
            *(position, mode.system, 1.0, np.append(1.0, -self.coefficients(mode))[:, None]),
            (mode.effect + mode.weights / mode.curvature)[:, None],
            *(Solution(weights, np.zeros_like(weights)), solved_design),
            *self._restriction(solved_design),
        )
        return LaplaceSolution(mode, solved, loglik, leverages)
