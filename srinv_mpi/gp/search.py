"""Minimising a stand-in within bounds, by Fisher scoring in a trust region.

Differencing each point's error and variance gives the curvature along with the gradient, so a
search takes about ten steps, however strongly the parameters are correlated.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.space import Space
from srinv_mpi.gp.stand_ins import StandIn
from srinv_mpi.gp.trend import regress

_DIFFERENCE, _LONGEST_STEP = 1e-4, 1.5


@dataclass(frozen=True)
class Point:
    """`cost` is in nats. `errors` and `variances` are our sample points', after the trend."""

    position: Array
    cost: float
    errors: Array
    variances: Array
    multiple: float  # of the unit variances, that makes the errors' size right
    mean_square: float
    calibration: float  # the mean of each squared error over its stated variance


class Search:
    """Collective throughout. The root makes every decision."""

    def __init__(self, space: Space, stand_in: StandIn) -> None:
        self._space, self._stand_in, self._group = space, stand_in, stand_in.training.group
        self._count = float(self._group.sum(stand_in.weights.sum()))
        self._is_loo = stand_in.objective == "loo"
        # Errors alone hardly fix a scale common to variance and noise. Where that is neither
        # profiled out nor held, their size against the stated one joins the cost.
        self._calibrates = self._is_loo and {"variance", "noise"} <= set(space.names)

    def at(self, position: Array) -> Point:
        group = self._group
        weights = self._stand_in.weights
        parameters = self._space.parameters(position)
        with group.together():
            both, variances = self._stand_in.predict(parameters)
        gram = group.sum(both.T @ (both * (weights / variances)[:, None]))
        coefficients = group.decide(lambda: regress(np.nan_to_num(gram)))
        errors = both[:, 0] - both[:, 1:] @ coefficients
        terms = [
            weights @ errors**2,
            weights @ (errors**2 / variances),
            weights @ np.log(variances),
        ]
        mean_square, standardised, mean_log = (group.sum(terms) / self._count).tolist()
        multiple = max(standardised, 1e-100) if self._space.is_profiled else parameters.variance
        calibration = max(standardised, 1e-100) / multiple
        if self._is_loo and math.isfinite(mean_log):
            twice_mean = math.log(max(mean_square, 1e-100))
            twice_mean += self._calibrates * (calibration - 1 - math.log(calibration))
        else:
            twice_mean = mean_log + math.log(multiple) + standardised / multiple
        cost = group.broadcast(self._count * twice_mean / 2)
        cost = cost if math.isfinite(cost) else math.inf
        return Point(position, cost, errors, variances, multiple, mean_square, calibration)

    def _derivatives(self, here: Point) -> tuple[Array, Array]:
        size, weights = len(here.position), self._stand_in.weights
        gradient, changes = np.zeros(size), np.zeros((2, size, len(weights)))
        spread = here.mean_square if self._is_loo else here.multiple * here.variances
        for axis in range(size):
            near = self.at(here.position + _DIFFERENCE * np.eye(size)[axis])
            if math.isinf(near.cost):
                continue
            gradient[axis] = (near.cost - here.cost) / _DIFFERENCE
            changes[0, axis] = (near.errors - here.errors) / np.sqrt(spread)
            if not self._is_loo:
                changes[1, axis] = np.log(near.multiple * near.variances / spread) / math.sqrt(2)
            elif self._calibrates:
                changes[1, axis] = math.log(near.calibration / here.calibration) / math.sqrt(2)
        changes *= np.sqrt(weights) / _DIFFERENCE
        curvature = self._group.sum(changes[0] @ changes[0].T + changes[1] @ changes[1].T)
        return gradient, curvature

    def _step(
        self, here: Point, gradient: Array, curvature: Array, radius: float
    ) -> tuple[Array, float]:
        """The best position within the radius by the quadratic model, and the gain it promises."""
        from scipy.optimize import lsq_linear

        lower = np.maximum(self._space.lower - here.position, -radius)
        upper = np.minimum(self._space.upper - here.position, radius)
        # The damping keeps the search from drifting along a ridge that gains nothing.
        damping = 0.02 + 1e-12 * np.trace(curvature)
        root = np.linalg.cholesky(curvature + damping * np.eye(len(gradient)))
        step = lsq_linear(root.T, -np.linalg.solve(root, gradient), (lower, upper), "bvls").x
        position = np.clip(here.position + step, self._space.lower, self._space.upper)
        return position, -float(gradient @ step + step @ curvature @ step / 2)

    def _improve(self, here: Point, radius: float, tol: float) -> tuple[Point, float]:
        """A better point and the next radius, or the same point if none is worth the step."""
        gradient, curvature = self._derivatives(here)
        for _ in range(12):
            position, promised = self._group.decide(
                partial(self._step, here, gradient, curvature, radius)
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
        self, start: Array, checkpoint: Checkpoint, tol: float, most_steps: int = 60
    ) -> tuple[Point, bool]:
        """The best point found, and whether steps had ceased to gain `tol`."""
        stage = checkpoint.stage("search")
        state = stage.state or {
            "position": start,
            "radius": _LONGEST_STEP,
            "steps": 0,
            "converged": False,
        }
        if stage.state:
            self._group.note(f"resuming the search after {state['steps']} steps")
        here = self.at(state["position"])
        radius = state["radius"]
        steps = state["steps"]
        converged = state["converged"]
        converged = converged or not len(start)
        with self._group.progress(f"search ({self._stand_in.objective})") as progress:
            while not converged and steps < most_steps and math.isfinite(here.cost):
                before, (here, radius) = here, self._improve(here, radius, tol)
                converged, steps = before.cost - here.cost < tol, steps + 1
                progress.update(steps / max(12, steps + 2), f"step {steps}")
                if stage.is_due() or converged or steps == most_steps:
                    stage.save(
                        {
                            "position": here.position,
                            "radius": radius,
                            "steps": steps,
                            "converged": converged,
                        }
                    )
        return here, converged

    def settle_on_bounds(self, here: Point, tol: float) -> tuple[Point, list[str]]:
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
