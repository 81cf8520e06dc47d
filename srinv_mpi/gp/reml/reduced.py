"""The likelihood of one component and the noise, from a `Reduction` of its matrix."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from srinv_mpi.base import Array, Estimate
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.optimiser import MOST_STEPS, Optimum, Point, begin, maximise
from srinv_mpi.gp.reml.covariance import Components
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.reduction import Reducer, Reduction
from srinv_mpi.inverse.settings import Settings

_ENOUGH = 1e-7  # nats left to gain
_SETTLED, _STEPS_TO_COME = 0.01, 10  # the nats that a further pass changes; and times that in all


class ReducedLikelihood:
    """An `Objective`. Its methods make no pass over K."""

    is_cheap, label = True, "reduced likelihood"

    def __init__(
        self, training: Training, components: Components, reduction: Reduction, is_restricted: bool
    ) -> None:
        self.group, self.domain, self._n = training.group, components.domain, training.n
        self._reduction, self._is_restricted = reduction, is_restricted
        # The diagonal of A is linear in the position.
        multiples, noises = np.transpose([*map(components.variances, np.eye(2))])
        self._slopes = multiples[:, None] * reduction.nodes + noises[:, None]

    def diagonal(self, position: Array) -> Array:
        return np.asarray(position @ self._slopes)

    def _regression(self, diagonal: Array) -> tuple[Array, Array, Array]:
        """The residuals, A⁻¹X, and XᵀA⁻¹X."""
        y, design = self._reduction.data[:, 0], self._reduction.data[:, 1:]
        solved = design / diagonal[:, None]
        return y - design @ np.linalg.solve(gram := design.T @ solved, solved.T @ y), solved, gram

    def quadratic(self, position: Array) -> float:
        residuals = self._regression(diagonal := self.diagonal(position))[0]
        return float(residuals @ (residuals / diagonal))

    def logliks(self, position: Array) -> Array:
        """The plain log-likelihood, by each probe."""
        logdets = np.log(self.diagonal(position)) @ self._reduction.weights
        return np.asarray(
            -(logdets + self.quadratic(position) + self._n * math.log(2 * math.pi)) / 2
        )

    def _point(self, position: Array) -> Point | None:
        if not position.any():
            return None
        weights, freedom = (
            self._reduction.weights,
            self._n - self._is_restricted * (self._reduction.data.shape[1] - 1),
        )
        position = position * self.quadratic(position) / freedom
        residuals, solved, gram = self._regression(diagonal := self.diagonal(position))
        alpha, projection = residuals / diagonal, solved @ np.linalg.inv(gram)
        squares = alpha**2 + self._is_restricted * np.sum(projection * solved, axis=1)
        gradients = self._slopes @ (squares[:, None] - weights / diagonal[:, None]) / 2
        changes = self._slopes * alpha
        information = (changes / diagonal - changes @ projection @ solved.T) @ changes.T / 2
        value = self.logliks(position).mean() - self._is_restricted * np.linalg.slogdet(gram)[1] / 2
        spread = np.cov(gradients) / weights.shape[1]
        return Point(position, float(value), gradients.mean(axis=1), information, spread)

    def at(self, position: Array) -> Point | None:
        return self.group.decide(lambda: self._point(position))

    def differentiated(self, point: Point) -> Point:
        """The value has the same probes as the gradient, so their errors do not mislead a step."""
        return replace(point, gradient_covariance=0 * point.gradient_covariance)


@dataclass(frozen=True)
class ReducedMaximum:
    optimum: Optimum
    loglik: Estimate | None  # None if the passes ended before it had settled
    quadratic: float
    solution: Array  # our rows of about A⁻¹ times the data
    factor: Array  # as `Reducer.leading_factor` gives it


def reduced_maximum(
    training: Training,
    components: Components,
    settings: Settings,
    checkpoint: Checkpoint,
    is_restricted: bool,
) -> ReducedMaximum | None:
    """Collective. It adds passes until the likelihood at its maximum no longer changes."""
    group, domain = training.group, components.domain
    reducer = Reducer(components.terms[0], training.values, settings, checkpoint)
    start, state, change = (
        np.clip(components.starts()[0], domain.lower, domain.upper),
        None,
        math.inf,
    )
    for reduction in reducer.steps():
        likelihood = ReducedLikelihood(training, components, reduction, is_restricted)
        if len(reduction.nodes) == training.n:
            change = 0.0
        elif state and (again := likelihood.at(state.position)):
            change = abs((again.value or 0.0) - state.value)
        if not (first := begin(likelihood, start)):
            return None
        state = maximise(likelihood, first, _ENOUGH, MOST_STEPS, Checkpoint(group).stage("optimum"))
        show_stage(f"Lanczos steps, the last of which changed {change:.2g} nats")
        if change <= _SETTLED:
            break
    if not (state and (point := likelihood.at(state.position))):
        return None

    def summary() -> tuple[Estimate | None, float]:
        each = likelihood.logliks(point.position)
        error = stdtrit(len(each) - 1, 0.9995) * each.std(ddof=1) / math.sqrt(len(each))
        loglik = Estimate(
            float(each.mean()),
            float(error + _STEPS_TO_COME * change + 1e-9 * training.n),
            None,
            None,
        )
        return loglik if change <= _SETTLED else None, likelihood.quadratic(point.position)

    solution = reducer.expanded(reduction.data / likelihood.diagonal(point.position)[:, None])
    return ReducedMaximum(
        replace(state, point=point), *group.decide(summary), solution, reducer.leading_factor()
    )
