"""What a family states of itself, and what follows from that alone. Nothing here is collective.

Each method takes y, the latent function f on the link's scale, and a size, all as arrays that
broadcast. The size is a row's trials, its exposure, or the squared scale of its noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from srinv_mpi.base import EPS, Array, InputError

TRIALS, EXPOSURE, NOISE = "trials", "exposure", "noise"
# A row whose curvature is less says nothing that rounding would not hide, and has no finite noise.
LEAST_CURVATURE = 1e-14
_MOST_ROW_STEPS = 200


def sinh_rule(count: int) -> tuple[Array, Array]:
    """Nodes and weights for the integral of a bump of about unit width, which may be skewed."""
    steps = np.linspace(-3.3, 3.3, count)
    return 1.2 * np.sinh(steps), 1.2 * np.cosh(steps) * (steps[1] - steps[0])


_NODES, _WEIGHTS = sinh_rule(61)


@dataclass(frozen=True)
class Family(ABC):
    """`parameter` is its own one, if it has any. None leaves that to be estimated."""

    parameter: float | None = None

    name: ClassVar[str]
    link: ClassVar[str]
    size_name: ClassVar[str | None] = None
    parameter_name: ClassVar[str | None] = None
    parameter_range: ClassVar[tuple[float, float]] = (1e-3, 1e6)  # of its estimate
    is_count: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        """With all its constants."""

    @abstractmethod
    def score(self, y: Array, f: Array, size: Array) -> Array:
        """The derivative of the log-density by f."""

    @abstractmethod
    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        """W of Laplace's approximation: the negated derivative of the score."""

    @abstractmethod
    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        """The derivative of log W by f. It lies between -1 and 1."""

    @abstractmethod
    def mean(self, f: Array, size: Array) -> Array:
        """That of y, given f."""

    @abstractmethod
    def moments(self, mean: Array, variance: Array, size: Array) -> tuple[Array, Array]:
        """The mean and the variance of y, where f is normal with these."""

    @abstractmethod
    def centre(self, y: Array, size: Array) -> Array:
        """About the f that y alone suggests. It is finite even for a count of zero."""

    @abstractmethod
    def conditional(self, f: Array, size: Array) -> Any:
        """The distribution of y given f, as one of SciPy's."""

    @abstractmethod
    def residual_variance(self, f: Array, size: Array) -> Array:
        """What y varies about f, on the link's scale (Nakagawa, Johnson and Schielzeth, 2017)."""

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        """What can be wrong with an observation, and the rows where it is."""
        return {}

    def step_curvature(self, y: Array, f: Array, size: Array, caution: float) -> Array:
        """That of a step towards the mode. `caution` falls from 1 to 0 as the mode comes near."""
        return np.maximum(self.curvature(y, f, size), LEAST_CURVATURE)

    def row_modes(self, y: Array, mean: Array, variance: Any, size: Array) -> Array:
        """The most probable f of each row by itself, under a normal prior.

        A step of log(1 + δ) in place of Newton's δ cannot overshoot, by the bound on W's slope."""
        informed = self.centre(y, size)
        pull = variance * self.curvature(y, informed, size)
        f = (mean + pull * informed) / (1 + pull)
        for _ in range(_MOST_ROW_STEPS):
            step = variance * self.score(y, f, size) + mean - f
            step /= 1 + variance * self.curvature(y, f, size)
            f = f + np.sign(step) * np.log1p(np.abs(step))
            if not (np.abs(step) > 1e-5).any():
                break
        return np.asarray(f)

    def marginal_log_density(self, y: Array, mean: Array, variance: Array, size: Array) -> Array:
        """That of y where f is normal, by quadrature about each row's mode."""
        from scipy.special import logsumexp

        variance = np.maximum(variance, EPS)
        modes = self.row_modes(y, mean, variance, size)
        narrowing = (1 + variance * self.curvature(y, modes, size))[:, None] ** -0.5
        sd = np.sqrt(variance)[:, None]
        z = (modes - mean)[:, None] / sd + narrowing * _NODES
        with np.errstate(over="ignore"):
            terms = self.log_density(y[:, None], mean[:, None] + sd * z, size[:, None]) - z**2 / 2
        total = logsumexp(terms + np.log(narrowing * _WEIGHTS), axis=1)
        return np.asarray(total - math.log(2 * math.pi) / 2)

    def require_possible(self, y: Array, size: Array, first_row: int | None = None) -> None:
        """Refuses observations that this family cannot give. NaN is no observation."""
        is_seen = ~(np.isnan(y) | np.isnan(size))
        for fault, is_faulty in self.faults(y, size).items():
            if len(bad := np.flatnonzero(is_faulty & is_seen)):
                row = "" if first_row is None else f" in row {first_row + bad[0]}, counting from 0"
                own = f" ({self.size_name}: {size[bad[0]]:.15g})" * (self.size_name is not None)
                raise InputError(
                    f"the {self.name} family cannot have {fault}: y is {y[bad[0]]:.15g}{own}{row}"
                )

    def describe(self) -> dict[str, Any]:
        own = {self.parameter_name: self.parameter} if self.parameter_name else {}
        return {"family": self.name, "link": self.link, **own}


@dataclass(frozen=True)
class Responses:
    """Observed rows of a family. Its methods are the family's, at these rows."""

    family: Family
    y: Array
    sizes: Array

    def log_density(self, f: Array) -> Array:
        return self.family.log_density(self.y, f, self.sizes)

    def score(self, f: Array) -> Array:
        return self.family.score(self.y, f, self.sizes)

    def curvature(self, f: Array) -> Array:
        return np.maximum(self.family.curvature(self.y, f, self.sizes), LEAST_CURVATURE)

    def with_parameter(self, value: float) -> "Responses":
        return replace(self, family=replace(self.family, parameter=value))
