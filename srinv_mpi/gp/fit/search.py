"""Minimising an objective within bounds, by Fisher scoring in a trust region.

Differencing each point's error and variance gives the curvature along with the gradient, so a
search takes about ten steps, however strongly the parameters are correlated.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.stage import Stage
from srinv_mpi.gp.fit.objectives import Objective
from srinv_mpi.gp.fit.space import SearchSpace
from srinv_mpi.gp.fit.steps import bounded_step
from srinv_mpi.gp.trend import regress

_DIFFERENCE, _LONGEST_STEP = 1e-4, 1.5


@dataclass(frozen=True)
class SearchPoint:
    """`cost` is in nats. `errors` and `variances` are our sample points', after the trend."""

    position: Array
    cost: float
    errors: Array
    variances: Array
    scale: float  # of the kernel, that makes the errors' size right
    mean_square: float
    multiple: float  # of the candidate, that gives it that scale
    calibration: float  # the mean of each squared error over its stated variance


class FisherScoring:
    """Collective throughout. The root makes every decision."""

    def __init__(self, space: SearchSpace, objective: Objective) -> None:
        self._space, self._objective, self._group = space, objective, objective.training.group
        self._count = float(self._group.sum(objective.weights.sum()))
        self._is_loo = objective.name == "loo"
        # Errors alone hardly fix a scale common to variance and noise. Where that is neither
        # profiled out nor held, their size against the stated one joins the cost.
        self._calibrates = self._is_loo and space.has_free_scale

    def at(self, position: Array) -> SearchPoint:
        group = self._group
        weights = self._objective.weights
        with group.together():
            candidate = self._space.at(position)
            both, variances = self._objective.predict(candidate)
        gram = group.sum(both.T @ (both * (weights / variances)[:, None]))
        coefficients = group.decide(lambda: regress(np.nan_to_num(gram)))
        errors = both[:, 0] - both[:, 1:] @ coefficients
        terms = [weights @ each for each in (errors**2, errors**2 / variances, np.log(variances))]
        mean_square, standardised, mean_log = (group.sum(terms) / self._count).tolist()
        scale = max(standardised, 1e-100) if self._space.is_profiled else candidate.scale
        calibration = max(standardised, 1e-100) / scale
        if self._is_loo and math.isfinite(mean_log):
            twice_mean = math.log(max(mean_square, 1e-100))
            twice_mean += self._calibrates * (calibration - 1 - math.log(calibration))
        else:
            twice_mean = mean_log + math.log(scale) + standardised / scale
        cost = group.broadcast(self._count * twice_mean / 2)
        cost = cost if math.isfinite(cost) else math.inf
        return SearchPoint(
            position,
            cost,
            errors,
            variances,
            scale,
            mean_square,
            scale / candidate.scale,
            calibration,
        )

    def _derivatives(self, here: SearchPoint) -> tuple[Array, Array]:
        size, weights = len(here.position), self._objective.weights
        gradient, changes = np.zeros(size), np.zeros((2, size, len(weights)))
        spread = here.mean_square if self._is_loo else here.scale * here.variances
        for axis in range(size):
            near = self.at(here.position + _DIFFERENCE * np.eye(size)[axis])
            if math.isinf(near.cost):
                continue
            gradient[axis] = (near.cost - here.cost) / _DIFFERENCE
            changes[0, axis] = (near.errors - here.errors) / np.sqrt(spread)
            if not self._is_loo:
                changes[1, axis] = np.log(near.scale * near.variances / spread) / math.sqrt(2)
            elif self._calibrates:
                changes[1, axis] = math.log(near.calibration / here.calibration) / math.sqrt(2)
        changes *= np.sqrt(weights) / _DIFFERENCE
        curvature = self._group.sum(changes[0] @ changes[0].T + changes[1] @ changes[1].T)
        return gradient, curvature

    def _improve(self, here: SearchPoint, radius: float, tol: float) -> tuple[SearchPoint, float]:
        """A better point and the next radius, or the same point if none is worth the step."""
        gradient, curvature = self._derivatives(here)
        for _ in range(12):
            position, promised = self._group.decide(
                partial(
                    bounded_step,
                    here.position,
                    gradient,
                    curvature,
                    (self._space.lower, self._space.upper),
                    radius,
                )
            )
            if promised < tol / 4:
                break
            there, length = self.at(position), float(np.abs(position - here.position).max())
            if (gain := here.cost - there.cost) < promised / 10:
                radius = length / 3
                continue
            if gain > 1.3 * promised:  # the model is too curved: go farther
                farther = np.clip(
                    2 * position - here.position, self._space.lower, self._space.upper
                )
                there = min(there, self.at(farther), key=lambda point: point.cost)
            return there, min(
                _LONGEST_STEP, 2 * radius if gain > promised / 2 else max(length, 0.05)
            )
        return here, radius

    def minimise(
        self, start: Array, stage: Stage, tol: float, most_steps: int = 60
    ) -> tuple[SearchPoint, bool]:
        """The best point found, and whether steps had ceased to gain `tol`."""
        state = stage.state or {}
        here, radius = self.at(state.get("position", start)), _LONGEST_STEP
        steps, converged = 0, not len(start)
        # A user's kernel may have changed. The saved position is then only a start.
        if state and math.isclose(
            state.get("cost", here.cost), here.cost, rel_tol=1e-7, abs_tol=tol
        ):
            radius, steps, converged = state["radius"], state["steps"], state["converged"]
            self._group.note(f"resuming the search after {steps} steps")
        with self._group.progress(f"search ({self._objective.name})") as progress:
            while not converged and steps < most_steps and math.isfinite(here.cost):
                before, (here, radius) = here, self._improve(here, radius, tol)
                converged, steps = before.cost - here.cost < tol, steps + 1
                progress.update(steps / max(12, steps + 2), f"step {steps}")
                if stage.is_due() or converged or steps == most_steps:
                    state = {"position": here.position, "cost": here.cost, "radius": radius}
                    stage.save(state | {"steps": steps, "converged": converged})
        return here, converged

    def settle_on_bounds(self, here: SearchPoint, tol: float) -> tuple[SearchPoint, list[str]]:
        """On a logarithmic axis a search slows before a bound that is as good. Move there, and
        name the parameters that are at one."""
        at_bound = []
        for axis, name in enumerate(self._space.names):
            ends = self._space.lower[axis], self._space.upper[axis]
            nearer = min(ends, key=lambda end: abs(end - here.position[axis]))
            moved = np.where(np.arange(len(here.position)) == axis, nearer, here.position)
            there = here if nearer == here.position[axis] else self.at(moved)
            if there.cost <= here.cost + tol:
                here = there
                at_bound.append(name)
        return here, at_bound
