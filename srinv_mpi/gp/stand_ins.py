"""Cheap, smooth stand-ins for the likelihood and for the leave-one-out error.

Each predicts some points from others, at unit variance, and gives the errors (for y and for each
regressor) and their variances. Predicting each point from those before it gives the likelihood,
and from all the others the leave-one-out error. All are collective.

Leave-one-out errors come for y alone. A trend fitted to them would not be the final model's.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack, solve_triangular

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array, power_of_two
from srinv_mpi.base.threads import map_threads, shares
from srinv_mpi.gp.space import Parameters
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import regress
from srinv_mpi.inverse.nearest import NearestIndex, earlier_neighbours, order_keys
from srinv_mpi.inverse.neighbours import ABSENT
from srinv_mpi.matrices.evaluators import Stationary

OBJECTIVES = ("likelihood", "loo")


class StandIn(ABC):
    """`weights` are those of our sample points: all 1, unless some were likelier to be drawn."""

    weights: Array

    def __init__(self, training: Training, objective: str) -> None:
        self.training, self.objective = training, objective

    @abstractmethod
    def predict(self, parameters: Parameters) -> tuple[Array, Array]:
        """Local: errors and variances for our sample points. A failure shows as NaN."""


class Exact(StandIn):
    """The real thing, for small data. The root holds every point."""

    def __init__(self, training: Training, objective: str) -> None:
        super().__init__(training, objective)
        self.weights = np.ones(training.n * training.group.is_root)

    def predict(self, parameters: Parameters) -> tuple[Array, Array]:
        training, values = self.training, self.training.values[: len(self.weights)]
        width = None if self.objective == "likelihood" else 1
        if not len(values):
            return values[:, :width], self.weights
        kernel = Stationary(parameters.nu, parameters.lengthscales)
        points = kernel.prepare(training.points)
        a = kernel.block(points, points)
        a[np.diag_indices_from(a)] += (
            parameters.noise + training.known_noise
        ) / parameters.variance
        upper, failed = lapack.dpotrf(a.T, overwrite_a=True)
        if failed:
            return values[:, :width], np.full(len(values), np.nan)
        whitened = solve_triangular(upper, values, trans="T", check_finite=False)
        if self.objective == "likelihood":
            return whitened * np.diagonal(upper)[:, None], np.diagonal(upper) ** 2
        inverse = lapack.dtrtri(upper, overwrite_c=True)[0]
        variances = 1 / np.einsum("ij,ij->i", inverse, inverse)
        detrended = whitened @ np.append(1.0, -regress(whitened.T @ whitened))
        return (inverse @ detrended * variances)[:, None], variances


class Local(StandIn):
    """About `size` points, each predicted from `count` neighbours under these lengthscales."""

    def __init__(
        self,
        training: Training,
        objective: str,
        lengthscales: Array,
        size: int,
        count: int,
        seed: int,
    ) -> None:
        super().__init__(training, objective)
        group, mine, n = training.group, training.layout.mine, training.n
        rows, share = np.arange(mine.start, mine.stop), min(1.0, size / n)
        # The first points of the order have distant neighbours, and tell of the large scales.
        is_early = (order_keys(seed, rows) < share / 4) & (objective == "likelihood")
        is_drawn = is_early | (randomness.uniforms(seed, "sample", rows) < share)
        rows, self.weights = rows[is_drawn], np.where(is_early, share, 1.0)[is_drawn]
        points, count = training.points, min(count, n - 1)
        if objective == "likelihood":
            near = earlier_neighbours(
                points, lengthscales, rows, max(count, 1), seed, group.threads
            )
        else:
            near = NearestIndex(points, lengthscales).query(points[rows], count + 1, group.threads)
            near[near == rows[:, None]] = -1
        sets = np.hstack([near, rows[:, None]])
        self._units = power_of_two(lengthscales)
        values = training.values if objective == "likelihood" else training.values[:, :1]
        self._points, self._values = points[sets] / self._units, values[sets]
        self._known_noise = np.where(sets < 0, ABSENT, training.known_noise[sets])

    def predict(self, parameters: Parameters) -> tuple[Array, Array]:
        kernel = Stationary(parameters.nu, parameters.lengthscales, self._units)
        errors, variances = np.empty(self._values[:, 0].shape), np.empty(len(self.weights))

        def krige(some: slice) -> None:
            noise = (self._known_noise[some] + parameters.noise) / parameters.variance
            result, values = kernel.conditionals(self._points[some], noise), self._values[some]
            errors[some] = values[:, -1] - np.einsum("ij,ijk->ik", result[:, :-1], values[:, :-1])
            variances[some] = np.where(result[:, -1] > 1e-13, result[:, -1], np.nan)

        threads = self.training.group.threads
        map_threads(krige, shares(len(variances), max(threads, len(variances) // 4096)), threads)
        return errors, variances
