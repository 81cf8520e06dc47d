"""Newton steps on the true likelihood, or the restricted one. Everything here is collective.

The curvature is the average information, (∂ᵢA α)ᵀ P (∂ⱼA α) / 2, where P is A⁻¹ with the trend
projected out (Gilmour, Thompson and Cullis, 1995). It also gives the standard errors.
"""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from typing import Protocol

import numpy as np

from srinv_mpi.base import Array, Estimate, NotConverged, NotPositiveDefinite, combine
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.steps import step_with_rises
from srinv_mpi.gp.trend import gls_weights
from srinv_mpi.inverse.choice.solver import Choice, Demand
from srinv_mpi.inverse.derivatives import Derivative, Differentiated, differentiate
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.contract import Solution, Solver
from srinv_mpi.inverse.solvers.dense import DenseSolver
from srinv_mpi.inverse.solvers.direct import DirectSolver
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.parallel import Group

CONVERGED_BELOW = 1.0  # nats left to gain
_LONGEST_STEP, _HORIZON = 1.5, 3.0
_ROUGH_ABOVE, _ROUGH_UNTIL = 6000, 3.0  # rows; nats left to gain
_NO_STEP = 1e-4
_INFORMATION_TOL = 1e-4
# Nats left to gain. Between these, it is three times what the probes' noise alone promises.
_ENOUGH_WITH_PROBES = (0.05, 0.5)


class Surface(Protocol):
    """A as a function of a position within bounds."""

    lower: Array
    upper: Array
    is_log_variance: Array  # for each axis
    ends_in_scale: bool  # whether the last axis is the logarithm of a multiple of all of A

    def problem(self, position: Array) -> Problem: ...

    def derivatives(self, position: Array) -> list[Derivative]: ...


@dataclass(frozen=True)
class Slope:
    position: Array
    height: float | None  # the objective, where it is exact
    gradient: Array
    information: Array
    noise: float  # the gain that the gradient's own error would promise
    rounding: float = 0.0  # the error of logdet, where that is exact

    def at_best_scale(self) -> "Slope":
        """Where the last axis multiplies all of A, its best value takes no further solve."""
        halves = self.information[-1]  # of αᵀ ∂A α
        freedom = halves[-1] - self.gradient[-1]
        if not (halves[-1] > 0 and freedom > 0):
            return self
        ratio = halves[-1] / freedom
        gain = freedom * (ratio - 1 - math.log(ratio))
        return replace(
            self,
            position=np.append(self.position[:-1], self.position[-1] + math.log(ratio)),
            height=None if self.height is None else self.height + gain,
            gradient=self.gradient + halves * (1 / ratio - 1),
            information=self.information / ratio,
        )

    def covariance(self, is_free: Array) -> Array:
        """Of the position. A direction that the data do not fix gets a huge variance."""
        free, covariance = np.ix_(is_free, is_free), np.zeros_like(self.information)
        values, modes = np.linalg.eigh(self.information[free])
        covariance[free] = modes / np.maximum(values, 1e-14 * values.max(initial=1)) @ modes.T
        return covariance


@dataclass(frozen=True)
class Solved:
    """The data at one position. `values @ weights` is y less its trend; `solution` solves it."""

    position: Array
    dispatcher: Dispatcher
    weights: Array
    solution: Solution
    solved_design: Array  # A⁻¹ times the regressors
    coefficient_covariance: Array
    restriction: float  # what the restricted log-likelihood has more than the plain one
    inverse_diagonal: Array | None


@dataclass(frozen=True)
class Summit:
    slope: Slope
    gain_left: float
    solved: Solved
    loglik: Estimate

    @property
    def restricted_loglik(self) -> Estimate:
        """With GEMMA's constant, which makes it the same in any units of the regressors."""
        return combine(self.solved.restriction, (1.0, self.loglik))


def _with_secant(information: Array, step: Array, fall: Array) -> Array:
    """BFGS's update: the curvature along the last step becomes the one that was met there."""
    image = information @ step
    if not (expected := step @ image) > 0:
        return information
    # It is held within a factor of 5, as in Powell's damping, since a long step meets other ground.
    met = step @ fall
    share = (np.clip(met, expected / 5, 5 * expected) - expected) / (met - expected or 1.0)
    fall = share * fall + (1 - share) * image
    return np.asarray(
        information - np.outer(image, image) / expected + np.outer(fall, fall) / (step @ fall)
    )


class Ascent:
    """`values` holds our rows of y and of the regressors, which are orthogonal up to rounding."""

    def __init__(
        self,
        group: Group,
        surface: Surface,
        values: Array,
        settings: Settings,
        checkpoint: Checkpoint,
        demand: Demand,
        is_restricted: bool,
    ) -> None:
        self._group, self._surface, self._values, self._settings = group, surface, values, settings
        self._checkpoint, self._demand, self._is_restricted = checkpoint, demand, is_restricted
        gram = group.sum(values[:, 1:].T @ values[:, 1:])
        self._design_logdet = group.decide(lambda: np.linalg.slogdet(gram)[1])
        self._latest: Solved | None = None
        self._fallback: Choice | None = None

    def _solve(self, position: Array, is_differentiated: bool = True) -> Slope:
        self._latest = None  # its memory is needed
        group, values, design = self._group, self._values, self._values[:, 1:]
        dispatcher = Dispatcher(self._surface.problem(position), self._settings)
        derivatives = self._surface.derivatives(position)

        def work(solver: Solver) -> tuple[Slope, Solver]:
            is_exact = isinstance(solver, DirectSolver)
            found, solver = answers.solve(
                solver, values, self._demand.tol, is_exact or not is_differentiated
            )
            weights, spread = gls_weights(group, values, found.x), found.x[:, 1:]
            solution = Solution(found.x @ weights, np.asarray(found.residual) @ weights)
            gram = group.sum(design.T @ spread)
            inverse, logdet = group.decide(
                lambda: (np.linalg.inv(gram), np.linalg.slogdet(gram)[1])
            )
            restriction = (len(gram) * math.log(2 * math.pi) - logdet + self._design_logdet) / 2
            slope, diagonal = Slope(position, None, np.empty(0), np.empty((0, 0)), 0.0), None
            kept = slice(None if self._is_restricted else 1)
            solved = np.hstack([solution.x, spread])[:, kept]
            given = np.hstack([values @ weights, design])[:, kept]
            # Far from the maximum, probes steer as well as a large dense inverse would.
            is_large = isinstance(solver, DenseSolver) and solver.problem.n > _ROUGH_ABOVE
            for is_rough in (
                [True] * (is_large and bool(derivatives)) + [False] if is_differentiated else []
            ):
                parts = differentiate(solver, derivatives, solved, given, is_rough)
                slope = self._slope_of(position, solver, parts, solved, spread, inverse)
                diagonal = None if is_rough else parts.inverse_diagonal
                if is_rough and self.promised_gain(slope) > _ROUGH_UNTIL:
                    break
            if is_differentiated and isinstance(solver, DirectSolver):
                whole = answers.likelihood(solver, values @ weights, None, solution)[0].total
                height = whole.value + self._is_restricted * restriction
                rounding = solver.rounding.logdet.error
                slope = group.broadcast(replace(slope, height=height, rounding=rounding))
            self._latest = Solved(
                position, dispatcher, weights, solution, spread, inverse, restriction, diagonal
            )
            return slope, solver

        dispatcher.fallback = self._fallback  # an iteration that failed nearby would fail here
        found = dispatcher.run(self._demand, work)
        self._fallback = dispatcher.fallback
        return found

    def _slope_of(
        self,
        position: Array,
        solver: Solver,
        parts: Differentiated,
        solved: Array,
        spread: Array,
        inverse: Array,
    ) -> Slope:
        """`spread` solves the regressors, and `inverse` is the covariance of their coefficients."""
        group = self._group
        forms = [group.sum(solved.T @ image) for image in parts.images]
        squares = np.array(
            [f[0, 0] + np.sum(f[1:, 1:] * inverse if len(f) > 1 else 0) for f in forms]
        )
        information = self._information(solver, parts.images, spread, inverse)
        noise = group.decide(
            lambda: float(np.sum(np.linalg.pinv(information) * parts.covariance)) / 8
        )
        found: Slope = group.broadcast(
            Slope(position, None, (squares - parts.traces) / 2, information, noise)
        )
        return found

    def _information(
        self, solver: Solver, images: list[Array], spread: Array, inverse: Array
    ) -> Array:
        if not images:
            return np.empty((0, 0))
        changes = np.stack([image[:, 0] for image in images], axis=1)
        along = self._group.sum(spread.T @ changes)
        form = answers.quadratic(solver, changes, _INFORMATION_TOL)[0] - along.T @ inverse @ along
        return np.asarray(form + form.T) / 4

    def slope(self, name: str, position: Array, is_needed: bool = False) -> Slope | None:
        """None where A is singular, or too nearly so. A resumed run only looks it up."""
        stage = self._checkpoint.stage("slope", name)
        if stage.state is not None:
            return Slope(**stage.state) if stage.state else None
        try:
            with self._checkpoint.scope(name):
                found = self._solve(position)
        except (NotPositiveDefinite, NotConverged):
            if is_needed:
                raise
            found = None
        stage.save(asdict(found) if found else {}, may_stop=False)
        self._checkpoint.discard(name)
        return found

    def _step(self, here: Slope, curvature: Array, radius: float) -> tuple[Array, float]:
        surface = self._surface
        bounds, gradient = (surface.lower, surface.upper), -here.gradient
        return self._group.decide(
            lambda: step_with_rises(
                here.position, gradient, curvature, bounds, radius, surface.is_log_variance
            )
        )

    def promised_gain(self, here: Slope) -> float:
        return self._step(here, here.information, _HORIZON)[1]

    def _rescaled(self, slope: Slope) -> Slope:
        return self._group.decide(slope.at_best_scale) if self._surface.ends_in_scale else slope

    def climb(self, best: Slope, most_steps: int, enough: float) -> tuple[Slope, float]:
        """The highest point found, and the gain that one more step promises. Where probes blur the
        heights, a step's gain follows from the gradients at its ends."""
        here = self._rescaled(best)
        radius, curvature = _LONGEST_STEP, here.information
        with self._group.progress("true likelihood") as progress:
            for step in range(most_steps + 1):
                left = max(self._step(best, curvature, _HORIZON)[1], self.promised_gain(best))
                floor = float(np.clip(3 * best.noise, *_ENOUGH_WITH_PROBES)) if best.noise else 0.0
                if left < max(enough, floor) or step == most_steps:
                    break
                progress.update(
                    step / max(step + 2, 4), f"step {step + 1}, {left:.2g} nats to gain"
                )
                position, promised = self._step(here, curvature, radius)
                found = self.slope(f"step{step}", position)
                move = (found.position if found else position) - here.position
                length = float(np.clip(np.abs(move).max(), 1e-12, radius))
                if found is None:
                    radius = length / 3
                    continue
                there = self._rescaled(found)
                whole_move = there.position - here.position
                gain = (here.gradient + there.gradient) @ whole_move / 2
                if here.height is not None and there.height is not None:
                    gain = there.height - here.height
                # A step that only goes to the best scale has made its gain already.
                if not gain > 0 and not (self._surface.ends_in_scale and length < _NO_STEP):
                    radius = length / 2
                    continue
                fall = here.gradient - there.gradient
                curvature = _with_secant(there.information, whole_move, fall)
                best, here = found, there
                radius = min(radius * (2 if gain > 0.75 * promised else 1), _LONGEST_STEP)
        is_off_scale = (here.position - best.position) @ best.gradient / 2 > CONVERGED_BELOW
        if most_steps and is_off_scale and (found := self.slope("rescaled", here.position)):
            best, left = found, self.promised_gain(found)  # the steps ran out before that gain
        return best, max(left, 0.0)

    def finish(self, position: Array, is_differentiated: bool = True) -> tuple[Solved, Estimate]:
        """The solution at a position, and its log-likelihood."""
        if self._latest is None or not np.array_equal(self._latest.position, position):
            self._solve(position, is_differentiated)
        solved, tol = self._latest, self._demand.logdet_tol
        assert solved is not None
        residuals = self._values @ solved.weights
        found = solved.dispatcher.run(
            Demand(needs_logdet=True, logdet_tol=tol),
            lambda solver: answers.likelihood(solver, residuals, tol, solved.solution),
        )
        return solved, found.total

    def summit(self, start: Slope, most_steps: int, enough: float) -> Summit:
        slope, gain_left = self.climb(start, most_steps, enough)
        # A resumed run may take more steps or fewer, and must not find another position's work.
        with self._checkpoint.scope(
            f"summit{hashlib.sha256(slope.position.tobytes()).hexdigest()[:16]}"
        ):
            return Summit(slope, gain_left, *self.finish(slope.position))

    def first_slope(self, position: Array) -> Slope:
        """Raises what a failure there means."""
        found = self.slope("start", position, is_needed=True)
        assert found is not None
        return found
