"""A = B + Z Zᵀ, where the Kalman filter factors B = L D Lᵀ and Z has few columns.

With W = (L √D)⁻¹Z, A = L √D (I + W Wᵀ) √D Lᵀ. The middle part needs only the triangle R of
RᵀR = I + WᵀW, and has the square root I + W (Rᵀ + I)⁻¹Wᵀ (Andrews, 1968).

Everything here is collective, and arrays are our rows in the order of the series' timeline.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from srinv_mpi.base import EPS, Array
from srinv_mpi.linalg.kalman import KalmanFactor, markov_product
from srinv_mpi.linalg.tsqr import triangle_of
from srinv_mpi.matrices.series import Series

_QR_ROUNDINGS = 32  # of the length of each column


class SeriesFactor:
    """Nothing but `kalman.pivots` may be used unless all of those are positive."""

    def __init__(self, series: Series, noise: Array, predicts: bool = False) -> None:
        self.series, self._group, self.order = series, series.group, series.timeline.order
        self.kalman = KalmanFactor(series.timeline, series.terms, noise, predicts)
        self._has_columns = bool(series.finite)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.kalman.pivots)[:, None]

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """W, and the largest value that was met in finding each of its columns."""
        columns, variances = self.series.low_rank
        innovations, peaks = self.kalman.innovations(columns * np.sqrt(variances))
        return np.divide(innovations, self._roots, out=innovations), peaks

    @cached_property
    def _triangle(self) -> Array:
        whitened = self._whitened[0]
        identity = np.eye(whitened.shape[1] * self._group.is_root, whitened.shape[1])
        return triangle_of(self._group, np.vstack([whitened, identity]), "butterfly")

    @cached_property
    def _inverse_triangle(self) -> Array:
        return np.asarray(solve_triangular(self._triangle, np.eye(len(self._triangle))))

    @cached_property
    def _correction(self) -> Array:
        """Y, for which A⁻¹ = B⁻¹ - Y Yᵀ."""
        turned = self._whitened[0] @ self._inverse_triangle
        return self.kalman.back_substituted(turned / self._roots)[0]

    def _crossed(self, vectors: Array) -> Array:
        return self._group.sum(self._whitened[0].T @ vectors)

    def _unexplained(self, innovations: Array) -> tuple[Array, Array]:
        """What Z leaves of these innovations, and the coefficients of its columns."""
        crossed = self._crossed(innovations / self._roots)
        coefficients = cho_solve((self._triangle, False), crossed, check_finite=False)
        return innovations - self._roots * (self._whitened[0] @ coefficients), coefficients

    def solve(self, vectors: Array) -> Array:
        left = self.kalman.innovations(vectors)[0]
        left = self._unexplained(left)[0] if self._has_columns else left
        left /= self.kalman.pivots[:, None]
        return self.kalman.back_substituted(left)[0]

    def whiten(self, vectors: Array) -> Array:
        whitened = self.kalman.innovations(vectors)[0] / self._roots
        if self._has_columns:
            lifted = self._triangle + np.eye(len(self._triangle))
            turned = self._inverse_triangle.T @ self._crossed(whitened)
            whitened -= self._whitened[0] @ solve_triangular(lifted, turned, check_finite=False)
        return np.asarray(whitened)

    def colour(self, normals: Array) -> Array:
        if self._has_columns:
            lifted = self._triangle + np.eye(len(self._triangle))
            normals = normals + self._whitened[0] @ solve_triangular(
                lifted, self._crossed(normals), "T"
            )
        return self.kalman.colour(normals)

    def quadratics(self, y: Array) -> tuple[Array, Array]:
        """yᵀA⁻¹y for each column, and a bound on its error."""
        (left, peaks), values = self.kalman.innovations(y), 0.0
        if self._has_columns:
            left, coefficients = self._unexplained(left)
            peaks = peaks + self._whitened[1] @ np.abs(coefficients)
            values = np.sum(coefficients**2, axis=0) * self._group.is_root
        weighted = left / self.kalman.pivots[:, None]
        _, of_means, of_covariances = self.kalman.back_substituted(weighted)
        left *= weighted
        # A sum along a contiguous row is pairwise, and so rounds far less.
        values = values + np.ascontiguousarray(left.T).sum(axis=1)
        errors = peaks * of_means + of_covariances + 32 * EPS * values
        values, errors = self._group.sum([values, errors])
        return values, errors

    def logdet_of_columns(self) -> tuple[float, float]:
        """What Z adds to the log-determinant, and a bound on the error of that."""
        if not self._has_columns:
            return 0.0, 0.0
        (whitened, peaks), inverse = self._whitened, self._inverse_triangle
        of_means = self.kalman.back_substituted(whitened @ (inverse @ inverse.T) / self._roots)[1]
        sizes = np.linalg.norm(self._triangle, axis=0) @ np.linalg.norm(inverse, axis=1)
        error = self._group.sum(peaks @ of_means) + 2 * _QR_ROUNDINGS * EPS * sizes
        return self._group.broadcast((2 * np.log(np.diagonal(self._triangle)).sum(), float(error)))

    def inverse_diagonal(self) -> Array:
        diagonal = self.kalman.inverse_diagonal
        return diagonal - np.sum(self._correction**2, axis=1) if self._has_columns else diagonal

    def trace(self, other: Series) -> float:
        """That of A⁻¹ times another series on the same points."""
        total, ours = sum(map(self.kalman.trace, other.terms), 0.0), 0.0
        if self._has_columns:
            image = markov_product(other.timeline, other.terms, self._correction)
            ours -= np.sum(self._correction * image)
        if other.finite:
            columns, variances = other.low_rank
            ours += np.sum(self.whiten(columns) ** 2, axis=0) @ variances
        return float(total + self._group.sum(ours))

    def posterior_variances(self) -> Array:
        """Of the function at each row, without the noise."""
        found = self.kalman.posterior_variances()
        if self._has_columns:
            columns, variances = self.series.low_rank
            spread = columns * np.sqrt(variances) @ self._inverse_triangle
            spread -= markov_product(self.series.timeline, self.series.terms, self._correction)
            found += np.sum(spread**2, axis=1)
        return found
