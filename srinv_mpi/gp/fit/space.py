"""The positions over which a fit searches: the logarithms of the kernel's axes and of the noise."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.training import Training
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.kernels.parameters import Axis, DataScales

MOST_NOISE_RATIO = 1e5
_NOISE_STARTS = (1e-4, 1e-2, 1.0)
_SIZING_POINTS = 64


def least_noise_ratio(n: int) -> float:
    """Below this noise over variance, rounding would forbid an accurate solve."""
    return max(4e-8 * math.sqrt(n), 1e-10 * n)


@dataclass(frozen=True)
class Candidate:
    """`kernel` is in the user's units. The evaluator's `scale` and `noise` are in `Training`'s."""

    kernel: Kernel
    evaluator: Evaluator
    scale: float
    noise: float


class SearchSpace:
    def __init__(self, training: Training, kernel: Kernel, noise: float | None, ard: bool) -> None:
        self._unit, self._held_noise = training.y_scale**2, noise
        self._sample = training.points[:: max(1, training.n // _SIZING_POINTS)]
        self._start, axes = kernel.search_space(DataScales(training.spreads, self._unit, ard))
        self.variances = [axis.name for axis in axes if axis.is_variance]
        # The best overall scale then follows from the other parameters, and needs no axis.
        self._scaling = kernel.scale_parameters()
        is_free = bool(self._scaling) and set(self._scaling) <= set(self.variances)
        self.is_profiled = is_free and not noise and not training.has_known_noise
        if self.is_profiled:
            axes = [axis for axis in axes if axis.name != self._scaling[0]]
        elif noise is not None and (least := noise / self._unit + training.known_noise.min()):
            most = max(10.0, least / least_noise_ratio(training.n))
            axes = [_capped(axis, most) if axis.is_variance else axis for axis in axes]
        self._axes = axes
        if noise is None:  # over the kernel's mean diagonal
            axes = [*axes, Axis("noise", 1.0, (least_noise_ratio(training.n), MOST_NOISE_RATIO))]
        self.names = [axis.name for axis in axes]
        self.lower, self.upper = np.log(np.reshape([axis.bounds for axis in axes], (-1, 2)).T)
        self.moves_neighbours = any(axis.moves_neighbours for axis in axes)
        self.has_free_scale = noise is None and bool(self.variances) and not self.is_profiled

    def at(self, position: Array) -> Candidate:
        values = np.exp(position).tolist()
        pairs = zip(self._axes, values, strict=False)
        kernel = self._start.with_values({axis.name: axis.unit * value for axis, value in pairs})
        evaluator = kernel.evaluator(self._sample.shape[1])
        diagonal = evaluator.diagonal(evaluator.prepare(self._sample))
        size = evaluator.scale * float(diagonal.mean())
        noise = values[-1] * size if self._held_noise is None else self._held_noise
        evaluator = evaluator.normalised(float(diagonal.max()))
        return Candidate(kernel, evaluator, evaluator.scale / self._unit, noise / self._unit)

    def in_user_units(self, position: Array, scale: float | None = None) -> tuple[Kernel, float]:
        """The kernel and the noise, with the `scale` that was profiled out put back."""
        found = self.at(position)
        multiple = scale / found.scale if scale and self.is_profiled else 1.0
        values: dict = found.kernel.parameters() if multiple != 1 else {}
        scaled = {name: multiple * values[name] for name in self._scaling if values}
        noise = (
            multiple * found.noise * self._unit if self._held_noise is None else self._held_noise
        )
        return found.kernel.with_values(scaled), float(noise)

    def starts(self) -> list[Array]:
        """A coarse grid of positions, from which the best begins the search."""
        steps = range(max((len(axis.starts) for axis in self._axes), default=1))
        noises = [(ratio,) for ratio in _NOISE_STARTS] if self._held_noise is None else [()]
        grid = {
            (*(axis.starts[step % len(axis.starts)] for axis in self._axes), *noise)
            for step, noise in product(steps, noises)
        }
        return [np.clip(np.log(start), self.lower, self.upper) for start in sorted(grid)]


def _capped(axis: Axis, most: float) -> Axis:
    return replace(axis, bounds=(axis.bounds[0], min(axis.bounds[1], most)))
