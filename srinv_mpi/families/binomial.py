"""Successes in a number of trials, with the logit link."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, expit

from srinv_mpi.base import Array
from srinv_mpi.base.choices import BERNOULLI, BINOMIAL
from srinv_mpi.families.contract import TRIALS, Family


@dataclass(frozen=True)
class Binomial(Family):
    """Each trial succeeds with the probability 1 / (1 + exp(-f))."""

    name, link, size_name, is_count = BINOMIAL, "logit", TRIALS, True

    def log_density(self, y: Array, f: Array, size: Array) -> Array:
        ways = -np.log1p(size) - betaln(y + 1, size - y + 1)
        return np.asarray(ways + (y - size * (f > 0)) * f - size * np.log1p(np.exp(-np.abs(f))))

    def score(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(y * expit(-f) - (size - y) * expit(f))

    def curvature(self, y: Array, f: Array, size: Array) -> Array:
        odds = np.exp(-np.abs(f))
        return np.asarray(size * odds / (1 + odds) ** 2)

    def curvature_slope(self, y: Array, f: Array, size: Array) -> Array:
        return np.asarray(-np.tanh(f / 2))

    def mean(self, f: Array, size: Array) -> Array:
        return np.asarray(size * expit(f))

    def moments(self, mean: Array, variance: Array, size: Array) -> tuple[Array, Array]:
        def all_rare(count: int) -> Array:
            """The chance that so many trials all have the rarer outcome, which keeps its digits."""
            trials = np.full(len(mean), float(count))
            return np.exp(self.marginal_log_density(trials, -np.abs(mean), variance, trials))

        rare = all_rare(1)
        shared = np.maximum(all_rare(2) - rare**2, 0) if (size > 1).any() else 0.0
        spread = size * (rare * (1 - rare) + (size - 1) * shared)
        return size * np.where(mean > 0, 1 - rare, rare), spread

    def centre(self, y: Array, size: Array) -> Array:
        return np.asarray(np.log((y + 0.5) / (size - y + 0.5)))

    def conditional(self, f: Array, size: Array) -> Any:
        from scipy.stats import binom

        return binom(size, expit(f))

    def residual_variance(self, f: Array, size: Array) -> Array:
        return np.full(np.shape(f), math.pi**2 / 3)

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {
            "trials that are negative or no whole number": (size < 0) | (size != np.round(size)),
            "a negative count of successes": y < 0,
            "a fractional count of successes": y != np.round(y),
            "more successes than trials": y > size,
        }


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """One trial in each row."""

    name, size_name = BERNOULLI, None  # type: ignore[assignment]

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"a value other than 0 and 1": (y != 0) & (y != 1)}
