"""What the data of a time series say of further points, in time linear in the number of both.

The new points join the series as rows with infinite noise. Everything here is collective, in the
user's units, and on our rows and our points.
"""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.inverse.series_factor import SeriesFactor
from srinv_mpi.matrices.series import Series


@dataclass(frozen=True)
class SeriesPosterior:
    """For A = `scale` (`series` + diag(`noise`))."""

    series: Series
    noise: Array
    scale: float

    def product(self, vectors: Array) -> Array:
        """K V"""
        return self.scale * self.series.product(vectors)

    def cross_product(self, points: Array, weights: Array) -> Array:
        """K(points, data) W"""
        padded = np.pad(weights, ((0, len(points)), (0, 0)))
        return self.scale * self.series.with_points(points).product(padded)[len(weights) :]

    def variances(self, points: Array) -> Array:
        """Of the latent function at these points, given the data."""
        both = self.series.with_points(points)
        order, noise = both.timeline.order, np.append(self.noise, np.full(len(points), np.inf))
        factor = SeriesFactor(both, order.inward(noise), predicts=True)
        found = order.outward(factor.posterior_variances())[len(self.noise) :]
        for term in both.finite:
            found += term.variance_left_out(points)
        return np.asarray(self.scale * np.maximum(found, 0))  # only rounding can go below
