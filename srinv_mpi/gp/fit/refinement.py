"""From the cheap search's estimates to the maximum of the true likelihood, and their errors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, combine
from srinv_mpi.base.choices import LIKELIHOOD, LOO, REML
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.covariates import regressor_names
from srinv_mpi.gp.fit import estimation, summary
from srinv_mpi.gp.fit.ascent import CONVERGED_BELOW, Ascent, Slope, Solved, Summit
from srinv_mpi.gp.fit.space import SearchSpace
from srinv_mpi.gp.fit.surface import KernelSurface
from srinv_mpi.gp.model import Inputs, point_names
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.choice.solver import Demand
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.columns import IN_SPACE, scalar_parameters, trend_names, value_of
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.parameters import given

_ENOUGH = {LIKELIHOOD: 0.02, REML: 1e-5}  # nats left to gain
# With more axes, differences of the exact objective cost more than Newton's steps.
_FEW_AXES, _LEAST_ROWS, _STEPS_IN_THEIR_PLACE = 4, 200, 60
_FAR_BELOW = 0.03  # nats for each point
_RETREAT, _MOST_RETREATS, _MOST_ROUNDING = 0.2, 40, 0.05


class Refinement:
    """Collective throughout. Making one runs the cheap search."""

    def __init__(
        self,
        training: Training,
        space: SearchSpace,
        settings: Settings,
        checkpoint: Checkpoint,
        demand: Demand,
        objective: str,
    ) -> None:
        self._training, self._space, self._objective, group = (
            training,
            space,
            objective,
            training.group,
        )
        self._is_held = (
            objective == LOO or settings.approx or training.is_explained or not space.estimated
        )
        is_small = _LEAST_ROWS < training.n <= estimation.EXACT_LIMIT
        self._takes_over = is_small and not self._is_held and len(space.names) > _FEW_AXES
        self._search = search = estimation.Estimation(training, space, settings.seed, checkpoint)
        self.estimates = search.run(LOO if objective == LOO else LIKELIHOOD, self._takes_over)
        self.surface = KernelSurface(training, space, settings.product, checkpoint, self._is_held)
        self._ascent = Ascent(
            group, self.surface, training.values, settings, checkpoint, demand, objective == REML
        )
        self._checkpoint = checkpoint
        self._solved: Solved | None = None
        self._summit: Summit | None = None

    @property
    def model(self) -> tuple[Kernel, float]:
        return self.surface.model(self.estimates.position)

    def _start(self) -> Slope:
        """With no noise, the likelihood of a smooth function rises until A is singular. The ranges
        then retreat until it can be trusted, and are bounded there."""
        position, surface = self.estimates.position, self.surface
        ranges = np.flatnonzero(self._space.is_range)
        has_noise = self.model[1] > 0 or self._training.has_known_noise
        for retreats in range(0 if has_noise or not len(ranges) else _MOST_RETREATS):
            found = self._ascent.slope(f"retreat{retreats}", position)
            if found and found.rounding < _MOST_ROUNDING:
                surface.upper[ranges] = position[ranges] if retreats else surface.upper[ranges]
                return found
            position = position.copy()
            position[ranges] = np.maximum(position[ranges] - _RETREAT, surface.lower[ranges])
        return self._ascent.first_slope(position)

    def _better_start(self, start: Slope) -> Slope:
        """A start that is very far below the maximum gets a rival."""
        n, gain = self._training.n, self._ascent.promised_gain
        if n < 2 * estimation.EXACT_LIMIT or gain(start) < _FAR_BELOW * n:
            return start
        if not self._space.names or "noise" not in self._space.estimated:
            return start
        height = self._height("start", start)
        rival = self._ascent.slope("rival", self._search.on_subset(start.position))
        return rival if rival and self._height("rival", rival) > height else start

    def _height(self, name: str, slope: Slope) -> float:
        """With probes it is an estimate, whose error is small beside a gain that large."""
        if slope.height is not None:
            return slope.height

        def estimate() -> float:
            return self._ascent.finish(slope.position, is_differentiated=False)[1].value

        return float(self._checkpoint.remember(estimate, "height", name))

    def refine(self, steps: int) -> tuple[Solved, Estimate]:
        training, space, estimates = self._training, self._space, self.estimates
        is_loo_exact = training.n <= estimation.EXACT_LIMIT or training.is_explained
        if self._is_held:
            solved, loglik = self._ascent.finish(
                estimates.position, is_differentiated=not is_loo_exact
            )
        else:
            start = self._start()
            steps += _STEPS_IN_THEIR_PLACE * bool(
                self._takes_over or not np.allclose(start.position, estimates.position, atol=1e-3)
            )
            start = self._better_start(start) if steps else start
            self._summit = found = self._ascent.summit(start, steps, _ENOUGH[self._objective])
            solved, loglik, position = found.solved, found.loglik, found.slope.position
            at_bound = [
                name
                for name, free in zip(space.names, self._is_free(position), strict=False)
                if not free
            ]
            converged = found.gain_left < CONVERGED_BELOW
            estimates = replace(
                estimates, position=position, at_bound=at_bound, converged=converged
            )
        if (diagonal := solved.inverse_diagonal) is not None:
            squares = training.group.sum(np.sum((solved.solution.x[:, 0] / diagonal) ** 2))
            estimates = replace(
                estimates, loo_rmse=training.y_scale * math.sqrt(squares / training.n)
            )
        self.estimates, self._solved = estimates, solved
        return solved, loglik

    def _is_free(self, position: Array) -> Array:
        return np.asarray(
            (position > self.surface.lower + 1e-9) & (position < self.surface.upper - 1e-9)
        )

    def _parameters(self, names: list[str]) -> dict[str, summary.Entry]:
        position, space = self.estimates.position, self._space
        keys = scalar_parameters(self.model[0], names)
        # A product has one variance.
        keys = {
            label: key
            for label, key in keys.items()
            if key in space.estimated or key not in space.placeholders
        }

        def values_at(at: Array) -> list[float]:
            kernel, noise = self.surface.model(at)
            return [*(_number(given(value_of(kernel, key))) for key in keys.values()), noise]

        listed, errors = [*keys.values(), "noise"], np.full(len(keys) + 1, np.nan)
        if self._summit:
            covariance = self._summit.slope.covariance(self._is_free(position))
            with np.errstate(invalid="ignore"):
                errors = summary.delta_errors(values_at, position, covariance)
        is_known = [key in space.estimated and key not in self.estimates.at_bound for key in listed]
        table = summary.entries(
            [*keys, "noise"], values_at(position), np.where(is_known, errors, np.nan)
        )
        return {
            label: entry | {"held": key not in space.estimated}
            for (label, entry), key in zip(table.items(), listed, strict=True)
        }

    def statistics(self, inputs: Inputs, weights: Array, loglik: Estimate) -> dict[str, Any]:
        """`loglik` is in the user's units."""
        training, summit, kind = self._training, self._summit, self._training.trend.kind
        columns = list(IN_SPACE) if inputs.lonlat else point_names(inputs.x_names, inputs.dim)
        names = ["intercept"] * (kind != "none") + (
            trend_names(self.model[0], columns) if kind == "linear" else []
        )
        names += regressor_names(
            inputs.covariate_names, inputs.levels or [None] * inputs.covariates
        )
        covariance, restricted = self._solved.coefficient_covariance if self._solved else None, None
        if self._solved and self._objective == REML:
            constant = self._solved.restriction + training.regressors * math.log(training.y_scale)
            restricted = combine(constant, (1.0, loglik))
        return training.group.decide(
            lambda: {
                "parameters": self._parameters(columns),
                "coefficients": training.coefficient_table(names, weights, covariance),
                "aic": summary.aic(loglik.value, len(self._space.estimated) + training.regressors),
                "gain_left": summit.gain_left
                if summit
                else None
                if self._solved is None or self._objective == LOO
                else 0.0,
                "restricted_loglik": restricted,
            }
        )


def _number(value: Any) -> float:
    """A user's kernel may have fields that are none."""
    return float(value) if isinstance(value, int | float | np.number) else math.nan
