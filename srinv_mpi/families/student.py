"""Noise with heavy tails."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from srinv_mpi.base import Array
from srinv_mpi.base.choices import STUDENT_T
from srinv_mpi.families.contract import NOISE, Family

_LEAST_CAUTION = 0.03


@dataclass(frozen=True)
class StudentT(Family):
    """y is f plus Student's t, times the root of the size.

    Its own curvature is negative at an outlier. Laplace's approximation therefore takes that of the
    normal density with the same height at its centre. Fisher's information is lower, and would
    credit any data with up to 0.13 nats a row for a noise of zero and a df near 2."""

    name, link, size_name, parameter_name = STUDENT_T, "identity", NOISE, "df"
    parameter_range = (2.1, 1000.0)  # at 2, a new y has no finite sd

    @property
    def df(self) -> float:
        assert self.parameter is not None
        return self.parameter

    @property
    def _log_height(self) -> float:
        return float(-betaln(self.df / 2, 0.5) - math.log(self.df) / 2)

    def row_weights(self, residuals: Array, size: Array) -> Array:
        """The inverse of each row's noise, as its own residual suggests it."""
        return np.asarray((self.df + 1) / (self.df * size + residuals**2))

    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        decay = (self.df + 1) * np.log1p((y - f) ** 2 / (self.df * size))
        return np.asarray(self._log_height - (np.log(size) + decay) / 2)

    def score(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(self.row_weights(y - f, size) * (y - f))

    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(2 * math.pi * math.exp(2 * self._log_height) / size)

    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        return np.zeros_like(f)

    def step_curvature(self, y: Array, f: Array, size: Array, caution: float) -> Array:
        """Reweighting always gains, and Newton's curvature converges far sooner near the mode."""
        weights = self.row_weights(y - f, size)
        share = 1 - 2 * weights * (y - f) ** 2 / (self.df + 1)
        return np.asarray(weights * np.maximum(share, max(caution, _LEAST_CAUTION)))

    def row_modes(self, y: Array, mean: Array, variance: Any, size: Array) -> Array:
        """Of the two that an outlier has, the prior's. A search that began at y would stay."""
        return mean

    def mean(self, f: Array, size: Array) -> Array:
        return f

    def moments(self, mean: Array, variance: Array, size: Array) -> tuple[Array, Array]:
        return mean, variance + self.residual_variance(mean, size)

    def centre(self, y: Array, size: Array) -> Array:
        return y

    def conditional(self, f: Array, size: Array) -> Any:
        from scipy.stats import t

        return t(self.df, f, np.sqrt(size))

    def residual_variance(self, f: Array, size: Array) -> Array:
        return size * (self.df / (self.df - 2) if self.df > 2 else math.inf)
