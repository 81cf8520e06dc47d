"""A grid value of the paper's approximation, reduced to a likelihood that costs O(rank)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from srinv_mpi.base import Array
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.linalg.gram import upper_gram

_NEGLIGIBLE_NATS = 40.0


@dataclass(frozen=True)
class GridFactor:
    """A new point's features are `transform`ᵀ Ωᵀ k. In them the factor's Gram matrix is
    diag(`eigenvalues`), and its product with y is `projections`.

    The modified predictive process has no such basis for every τ. It keeps that of its mode, and
    Chebyshev `series` of the two terms in log τ over `window`."""

    eigenvalues: Array
    projections: Array
    transform: Array
    squares: float  # yᵀy
    gap: float  # trace(K - K̂)
    mode: float
    spread: float
    window: Array
    series: Array

    def terms(self, n: int, log_ratio: float) -> tuple[float, float]:
        if self.series.size:
            low, high = self.window
            at = (2 * log_ratio - low - high) / (high - low) if high > low else 0.0
            logdet, log_quadratic = np.asarray(chebyshev.chebval(at, self.series))
            return float(logdet), math.exp(log_quadratic)
        return _spectral_terms(self.eigenvalues, self.projections, self.squares, n, log_ratio)


def _spectral_terms(
    values: Array, projections: Array, squares: float, n: int, log_ratio: float
) -> tuple[float, float]:
    ratio = math.exp(log_ratio)
    logdet = n * log_ratio + np.log1p(values / ratio).sum()
    return float(logdet), float(squares - projections @ (projections / (values + ratio))) / ratio


def _basis(gram_root: Array, core: Array, crossed: Array) -> tuple[Array, Array, Array]:
    _, singular_values, rotation = scipy.linalg.svd(gram_root)
    return singular_values**2, rotation @ crossed, scipy.linalg.solve_triangular(core, rotation.T)


def reduce_factor(
    problem: Problem, columns: Array, core: Array, triangle: Array, y: Array, prior: Prior
) -> GridFactor | None:
    """Collective; the result is on the root. F = K Ω core⁻¹ has the R `triangle`."""
    group = problem.group
    crossed, squares = group.sum(columns @ y), float(group.sum(y @ y))

    def reduce() -> GridFactor:
        values, projections, transform = _basis(triangle, core, crossed)
        peak = prior.peak(lambda at: _spectral_terms(values, projections, squares, problem.n, at))
        gap, window = max(problem.trace - values.sum(), 0.0), np.array(prior.log_ratio_range)
        return GridFactor(values, projections, transform, squares, gap, *peak, window, np.empty(0))

    return group.on_root(reduce)


def reduce_fitc(
    problem: Problem, columns: Array, core: Array, y: Array, prior: Prior, tree: str
) -> GridFactor | None:
    """Likewise, for K̂ + diag(K - K̂): each τ tried costs a Gram matrix of the whole factor."""
    group = problem.group
    left = np.maximum(problem.matrix.diagonal - np.einsum("ki,ki->i", columns, columns), 0)

    def terms(log_ratio: float) -> tuple[float, float]:
        weights = (left + math.exp(log_ratio)) ** -0.5
        upper = upper_gram(group, columns, tree, weights) + np.eye(len(columns))
        crossed = group.sum(columns @ (weights**2 * y))

        def solved() -> tuple[float, Array]:
            root = scipy.linalg.cholesky(upper)
            return 2 * np.log(root.diagonal()).sum(), scipy.linalg.cho_solve((root, False), crossed)

        logdet, coefficients = group.decide(solved)
        residual = weights * (y - coefficients @ columns)
        of_diagonal, squares = group.sum([-2 * np.log(weights).sum(), residual @ residual])
        return float(logdet + of_diagonal), float(squares + coefficients @ coefficients)

    # All processes see the same values, and so take the same steps.
    mode, spread = group.broadcast(prior.peak(terms))
    reach = 2 * math.sqrt(2 * _NEGLIGIBLE_NATS) * spread
    low, high = window = np.clip([mode - reach, mode + reach], *prior.log_ratio_range)
    nodes = chebyshev.chebpts1(1 if low == high else int(7 + 2 * (high - low)))
    table = np.array([terms((low + high + node * (high - low)) / 2) for node in nodes])
    table[:, 1] = np.log(table[:, 1])
    weights = np.sqrt(math.exp(mode) / (left + math.exp(mode)))
    upper = upper_gram(group, columns, tree, weights)
    crossed, gap = group.sum(columns @ (weights**2 * y)), float(group.sum(left.sum()))

    def reduce() -> GridFactor:
        values, vectors = scipy.linalg.eigh(upper, lower=False)
        basis = _basis(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T, core, crossed)
        series = chebyshev.chebfit(nodes, table, len(nodes) - 1)
        return GridFactor(*basis, math.nan, gap, mode, spread, window, series)

    return group.on_root(reduce)
