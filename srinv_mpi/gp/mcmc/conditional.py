"""The posterior of the variance and the noise at one grid value."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.gp.mcmc.prior import Prior

# A distribution is held as its quantiles at these normal scores, which vary smoothly with the grid.
SCORES = np.linspace(-5, 5, 101)
DENSE, BOUNDED, ITERATED, PROBED = "dense", "bounded", "iterated", "probed"
_COARSE_STRIDE, _NEGLIGIBLE_NATS = 16, 30.0


def ratio_lattice(prior: Prior) -> Array:
    """The values of log τ. Its posterior sd is at least √(2/n), which is about three steps."""
    low, high = prior.log_ratio_range
    return np.linspace(low, high, 1 + math.ceil(2 * (high - low) * math.sqrt(max(prior.n, 100))))


@dataclass(frozen=True)
class Conditional:
    """`evidence` is the grid value's log posterior, up to a constant, and is within `error` of the
    truth. The arrays follow the quantiles of τ. With a free variance they are the most likely
    values, which a draw multiplies by n / χ². Their errors move a mean by at most `shift` sds."""

    evidence: float
    log_variances: Array
    log_noises: Array
    error: float = 0.0
    shift: float = 0.0
    source: str = DENSE
    rank: int = 0

    @classmethod
    def tabulated(
        cls, prior: Prior, log_ratios: Array, densities: Array, quadratics: Array
    ) -> "Conditional":
        """From the log posterior and yᵀ(K + τI)⁻¹y along a stretch of the lattice."""
        from scipy.special import ndtr

        weights = np.exp(densities - densities.max())
        below = (np.cumsum(weights) - weights / 2) / weights.sum()
        quantiles = np.interp(ndtr(SCORES), below, log_ratios)
        variances = np.log(prior.best_variance(log_ratios, quadratics))
        variances = np.interp(quantiles, log_ratios, variances)
        return cls(float(densities.max() + np.log(weights.sum())), variances, variances + quantiles)

    @property
    def log_ratios(self) -> Array:
        return np.asarray(self.log_noises - self.log_variances)

    def log_ratio_at(self, score: float) -> float:
        return float(np.interp(score, SCORES, self.log_ratios))


@dataclass(frozen=True)
class SpectralTerms:
    """The likelihood's two terms for F Fᵀ + τI. `eigenvalues` are those of FᵀF, `projections` are
    Fᵀy in its eigenvectors, and `squares` is yᵀy."""

    n: int
    eigenvalues: Array
    projections: Array
    squares: float

    def __call__(self, log_ratios: Array) -> tuple[Array, Array]:
        logdets, quadratics = np.empty((2, len(log_ratios)))
        for some in spans(0, len(log_ratios), 256):
            ratios = np.exp(log_ratios[some])
            logdets[some] = np.log1p(self.eigenvalues / ratios[:, None]).sum(axis=1)
            explained = (1 / (self.eigenvalues + ratios[:, None])) @ self.projections**2
            left = np.maximum(self.squares - explained, 1e-15 * self.squares)
            quadratics[some] = left / ratios
        return logdets + self.n * log_ratios, quadratics

    def likely_ratios(self, prior: Prior) -> Array:
        """The stretch of the lattice outside which the posterior is negligible."""
        lattice = ratio_lattice(prior)
        coarse = lattice[::_COARSE_STRIDE]
        densities = prior.log_density(coarse, *self(coarse))
        first, last = np.flatnonzero(densities >= densities.max() - _NEGLIGIBLE_NATS)[[0, -1]]
        return lattice[max(first - 1, 0) * _COARSE_STRIDE : (last + 1) * _COARSE_STRIDE + 1]

    def conditional(self, prior: Prior) -> Conditional:
        at = self.likely_ratios(prior)
        logdets, quadratics = self(at)
        densities = prior.log_density(at, logdets, quadratics)
        return Conditional.tabulated(prior, at, densities, quadratics)
