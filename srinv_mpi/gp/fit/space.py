"""The parameters that a fit estimates, as the axes of the optimiser's positions."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.fit.optimiser import Domain
from srinv_mpi.gp.training import Training
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.kernels.markov import MarkovForm, markov_form
from srinv_mpi.kernels.parameters import Axis, DataScales

NOISE = "noise"
# A kernel needs a positive variance, so one of zero is given this share of all the variances.
_NEGLIGIBLE = 1e-16
_LEAST_VARIANCE_STEP = 1e-7  # of a difference, for a variance near zero


@dataclass(frozen=True)
class Candidate:
    """The model at one position. `kernel` and `noise` are in the user's units, and the evaluator
    has a diagonal near 1."""

    kernel: Kernel
    noise: Any  # a number, or one for each of several responses
    evaluator: Evaluator


class ParameterSpace:
    """Turns positions into kernels and noises. Nothing here is collective.

    There is an axis for each of the kernel's `axes`, and then one for the noise if that is
    estimated. The noise is its position times the variance of y, plus `floor` times the kernel's.
    """

    def __init__(
        self, training: Training, kernel: Kernel, noise: float | None, ard: bool, floor: float
    ) -> None:
        self._unit, self._held_noise = training.y_scale**2, noise
        self._sample, larger = training.samples
        self._usual_share, self.floor = training.usual_share, floor
        scales = DataScales(training.spreads, self._unit, ard, larger, training.n)
        self._start, self.axes = kernel.search_space(scales)
        self.has_free_noise = noise is None
        self.names = [axis.name for axis in self.axes] + [NOISE] * self.has_free_noise
        # The variances of a product's other factors, which stay 1.
        self.placeholders = {name for name, value in kernel.parameters().items() if value is None}
        self._scaling = kernel.scale_parameters()
        unbounded = {a.name for a in self.axes if a.is_variance and not a.is_bounded_by_user}
        has_free_scale = bool(self._scaling) and set(self._scaling) <= unbounded
        has_free_scale &= not noise and not training.has_known_noise
        most = math.inf
        if noise is not None and (least := noise / self._unit + training.least_known_noise):
            most = max(10.0, least / self.floor)  # beyond it, the noise would be lost in rounding
        ends = [_ends(axis, most) for axis in self.axes] + [(0, math.inf)] * self.has_free_noise
        lower, upper = np.reshape(np.array(ends, float), (-1, 2)).T
        self.domain = Domain(
            lower,
            upper,
            self.where(NOISE, *(axis.name for axis in self.axes if axis.is_variance)),
            self.where(NOISE, *self._scaling) & has_free_scale,
        )
        names = iter(kernel.parameters())
        self.terms = sum_terms(kernel)
        owned = [{next(names) for _ in term.parameters()} for term in self.terms]
        # For each term of the sum, which axes are its own.
        self.term_axes = [
            np.array([name.partition("[")[0] in own for name in self.names], bool) for own in owned
        ]

    def where(self, *names: str) -> Array:
        """Which axes have one of these names."""
        return np.array([name in names for name in self.names], bool)

    @property
    def default_position(self) -> Array:
        return np.clip(self.domain.is_variance * 1.0, self.domain.lower, self.domain.upper)

    @cached_property
    def markov_form(self) -> MarkovForm | None:
        """That at one position, if the kernel has one at all of them."""
        if any(axis.name.endswith("nu") for axis in self.axes):
            return None
        return markov_form(self._start, self._sample.shape[1])

    def with_values(self, values: dict[str, Any]) -> Kernel:
        return self._start.with_values(values)

    def kernel_at(self, position: Array) -> Kernel:
        least = _NEGLIGIBLE * (float(position[self.domain.is_scale].sum()) or 1.0)
        return self.with_values(
            {
                axis.name: axis.unit * max(at, least) if axis.is_variance else axis.value(at)
                for axis, at in zip(self.axes, position.tolist(), strict=False)
            }
        )

    def difference(self, position: Array, axis: int) -> tuple[Array, Array, float]:
        """The ends of a central difference along one of the `axes`, and how far apart they are."""
        step = self.axes[axis].step
        ends = np.array([step, -step]) + position[axis]
        if self.domain.is_variance[axis]:
            step = max(step * position[axis], _LEAST_VARIANCE_STEP)
            ends = np.maximum(np.array([step, -step]) + position[axis], 0)
        plus, minus = (np.where(np.arange(len(position)) == axis, end, position) for end in ends)
        return plus, minus, float(ends[0] - ends[1])

    def at(self, position: Array) -> Candidate:
        kernel = self.kernel_at(position)
        evaluator = kernel.evaluator(self._sample.shape[1])
        diagonal, noise = evaluator.diagonal(evaluator.prepare(self._sample)), self._held_noise
        if noise is None:
            floor = self.floor * evaluator.scale * float(diagonal.mean())
            noise = (float(position[-1]) * self._unit + floor) / self._usual_share
        return Candidate(kernel, float(noise), evaluator.normalised(float(diagonal.max())))

    def is_idle(self, position: Array) -> Array:
        """Which axes have no effect, since the variance of their term is zero."""
        idle, is_variance = np.zeros(len(position), bool), self.domain.is_variance
        for own in self.term_axes:
            scaling = own & self.where(*self._scaling)
            if (variances := scaling if scaling.any() else own & is_variance).any():
                idle |= own & ~variances & (not position[variances].any())
        return idle

    def from_format2(self, saved: Array) -> Array | None:
        """A position from a checkpoint of format 1 or 2. Those held logarithms, of the noise over
        the kernel's variance too. A free scale took the first variance's axis, or came last."""
        domain, logs, multiple = self.domain, saved.tolist(), 1.0
        if domain.is_scale.any():
            multiple = math.exp(logs.pop()) if len(logs) == len(self.names) else 1.0
            logs.insert(self.names.index(self._scaling[0]), 0.0)
        if len(logs) != len(self.names):
            return None
        position = np.where(domain.is_variance, np.exp(logs), logs)
        if self.has_free_noise:
            position[-1] *= self.at(position).evaluator.scale / self._unit
        return np.clip(domain.rescaled(position, multiple), domain.lower, domain.upper)


def _ends(axis: Axis, most_variance: float) -> tuple[float, float]:
    if not axis.is_variance:
        return axis.position(axis.bounds[0]), axis.position(axis.bounds[1])
    return axis.bounds if axis.is_bounded_by_user else (0.0, most_variance)
