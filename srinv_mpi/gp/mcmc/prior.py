"""The sampler's prior on the variance and on the ratio τ = noise / variance.

All that the likelihood needs is log det(K + τI) and yᵀ(K + τI)⁻¹y, for the kernel at unit variance
and y less its mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Terms = Callable[[float], tuple[float, float]]
_MOST_RATIO = 1e5
# Rounding moves an eigenvalue of K by about 1e-16 n, and a likelihood sums n of them.
_LEAST_RATIO_FOR_EACH_ROW = 1e-11


@dataclass(frozen=True)
class Prior:
    """Uniform in the logarithms of the variance and of τ, unless they are held."""

    n: int
    variance: float | None
    noise: float | None
    is_for_sketches: bool = False  # whose cores round worse, so that τ may not be as small

    @property
    def log_ratio_range(self) -> tuple[float, float]:
        if self.variance and self.noise:
            return (math.log(self.noise / self.variance),) * 2
        least = _LEAST_RATIO_FOR_EACH_ROW * self.n
        if self.is_for_sketches:
            least = max(4e-8 * math.sqrt(self.n), 10 * least)
        return math.log(least), math.log(_MOST_RATIO)

    @property
    def is_scale_free(self) -> bool:
        """Whether the variance and the noise are both sampled."""
        return not self.variance and not self.noise

    def best_variance(self, log_ratio: Any, quadratic: Any) -> Any:
        """The variance that is held, or that a held noise implies, or else the most likely one."""
        if self.is_scale_free:
            return np.maximum(quadratic, 1e-300) / self.n
        if self.variance:
            return np.full(np.shape(log_ratio), self.variance)
        return self.noise / np.exp(log_ratio)

    def log_density(self, log_ratio: Any, logdet: Any, quadratic: Any) -> Any:
        """The log posterior up to a constant, with a free variance integrated out."""
        variance = self.best_variance(log_ratio, quadratic)
        misfit = 0.0 if self.is_scale_free else quadratic / variance
        return -(logdet + self.n * np.log(variance) + misfit) / 2

    def peak(self, terms: Terms) -> tuple[float, float]:
        """The mode of log τ, and about its standard deviation."""
        from scipy.optimize import minimize_scalar

        low, high = self.log_ratio_range
        if low == high:
            return low, 0.0

        def cost(at: float) -> float:
            return -float(self.log_density(at, *terms(at)))

        found = minimize_scalar(
            cost, bounds=(low, high), options={"xatol": 0.3 / math.sqrt(self.n)}
        )
        curvature = (cost(found.x - 0.2) + cost(found.x + 0.2) - 2 * found.fun) / 0.04
        return float(found.x), 1 / math.sqrt(max(curvature, 0.1))
