"""Counts and positive amounts, whose mean is the exposure times exp(f)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, polygamma, xlogy

from srinv_mpi.base import Array
from srinv_mpi.base.choices import GAMMA, NEGATIVE_BINOMIAL, POISSON
from srinv_mpi.families.contract import EXPOSURE, Family

_LARGEST_COUNT = 2.0**53  # beyond it, float64 skips whole numbers


@dataclass(frozen=True)
class LogLinked(Family):
    """Given its mean μ, y has the variance μ (if it is a count) plus `dispersion` μ²."""

    link = "log"

    @property
    @abstractmethod
    def dispersion(self) -> float: ...

    def mean(self, f: Array, size: Array) -> Array:
        return np.asarray(size * np.exp(f))

    def moments(self, mean: Array, variance: Array, size: Array) -> tuple[Array, Array]:
        expected = self.mean(mean + variance / 2, size)
        relative = np.expm1(variance) + self.dispersion * np.exp(variance)
        return expected, self.is_count * expected + relative * expected**2

    def centre(self, y: Array, size: Array) -> Array:
        return np.asarray(np.log((y + 0.5 * self.is_count) / np.where(size > 0, size, 1.0)))

    def residual_variance(self, f: Array, size: Array) -> Array:
        return np.asarray(np.log1p(1 / self.mean(f, size) + self.dispersion))

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {
            "a negative exposure": size < 0,
            "a negative count": y < 0,
            "a fractional count": y != np.round(y),
            "a count above 2^53": y > _LARGEST_COUNT,
            "a count where the exposure is zero": (y > 0) & (size == 0),
        }


@dataclass(frozen=True)
class Poisson(LogLinked):
    name, size_name, is_count = POISSON, EXPOSURE, True

    @property
    def dispersion(self) -> float:
        return 0.0

    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(xlogy(y, size) - gammaln(y + 1) + y * f - self.mean(f, size))

    def score(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(y - self.mean(f, size))

    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        return self.mean(f, size)

    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        return np.ones_like(f)

    def conditional(self, f: Array, size: Array) -> Any:
        from scipy.stats import poisson

        return poisson(self.mean(f, size))


@dataclass(frozen=True)
class _Shaped(LogLinked):
    parameter_name = "shape"

    @property
    def shape(self) -> float:
        assert self.parameter is not None
        return self.parameter

    @property
    def dispersion(self) -> float:
        return 1 / self.shape


@dataclass(frozen=True)
class NegativeBinomial(_Shaped):
    name, size_name, is_count = NEGATIVE_BINOMIAL, EXPOSURE, True

    def _share(self, f: Array, size: Array) -> Array:
        """shape / (shape + μ)"""
        return np.asarray(self.shape / (self.shape + self.mean(f, size)))

    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        shape = self.shape
        ways = xlogy(y, size / shape) - betaln(shape, y + 1) - np.log(y + shape)
        return np.asarray(ways + y * f - (y + shape) * np.log1p(self.mean(f, size) / shape))

    def score(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray((y - self.mean(f, size)) * self._share(f, size))

    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray((1 + y / self.shape) * self.mean(f, size) * self._share(f, size) ** 2)

    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        return 2 * self._share(f, size) - 1

    def conditional(self, f: Array, size: Array) -> Any:
        from scipy.stats import nbinom

        return nbinom(self.shape, self._share(f, size))


@dataclass(frozen=True)
class Gamma(_Shaped):
    name = GAMMA

    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        shape, relative = self.shape, np.log(y) - f
        constant = xlogy(shape, shape) - shape - gammaln(shape)
        return np.asarray(constant + shape * (relative - np.expm1(relative)) - np.log(y))

    def score(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(self.shape * np.expm1(np.log(y) - f))

    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(self.shape * np.exp(np.log(y) - f))

    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        return -np.ones_like(f)

    def conditional(self, f: Array, size: Array) -> Any:
        from scipy.stats import gamma

        return gamma(self.shape, scale=np.exp(f) / self.shape)

    def residual_variance(self, f: Array, size: Array) -> Array:
        return np.full(np.shape(f), polygamma(1, self.shape))

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"a value that is zero or negative": y <= 0}
