"""Noise that varies smoothly with the inputs, as a model stores it. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.kernels.matern import Matern

_BLOCK_ROWS = 1024


def knot_features(points: Array, knots: Array, lengthscale: float) -> Array:
    """A bump about each knot, with a row for each point."""
    if not knots.size:
        return np.empty((len(points), 0))
    kernel = Matern(2.5, lengthscale, 1.0).evaluator(knots.shape[1])
    return kernel.scale * kernel.block(kernel.prepare(points), kernel.prepare(knots))


@dataclass(frozen=True)
class NoiseFunction:
    """What multiplies the model's noise at a point. Its logarithm is a sum of bumps in the
    standardised coordinates, plus a linear function of the covariates' regressors."""

    centre: Array  # of the coordinates, and then of the regressors
    inverse_spread: Array
    knots: Array
    lengthscale: float
    weights: Array  # of the bumps, the regressors, and last a constant
    # Of the logarithm, in the training data. A linear function would have no bound beyond them.
    limits: list[float]
    freedom: float  # its effective number of parameters

    def at(self, coordinates: Array, regressors: Array) -> Array:
        dim, logs = coordinates.shape[1], np.empty(len(coordinates))
        for rows in spans(0, len(logs), _BLOCK_ROWS):
            both = np.hstack([coordinates[rows], regressors[rows]])
            both = (both - self.centre) * self.inverse_spread
            bumps = knot_features(both[:, :dim].copy(), self.knots, self.lengthscale)
            logs[rows] = np.hstack([bumps, both[:, dim:]]) @ self.weights[:-1] + self.weights[-1]
        return np.asarray(np.exp(np.clip(logs, self.limits[0], self.limits[1])))
