"""The objectives of a search: the likelihood or the leave-one-out error, exact or from neighbours.

Each predicts some points from others, for the kernel over its scale, and gives the errors (for y
and for each regressor) and their variances. Predicting each point from those before it gives the
likelihood, and from all the others the leave-one-out error. All are collective.

Leave-one-out errors come for y alone. A trend fitted to them would not be the final model's.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack, solve_triangular

from srinv_mpi.base import Array, map_threads, randomness, shares
from srinv_mpi.gp.fit.space import Candidate
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import regress, weighted_rows
from srinv_mpi.inverse.precond.vecchia import ABSENT
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.cholesky import cholesky_upper
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.nearest import earlier_neighbours, order_keys


class Objective(ABC):
    """`weights` are those of our sample points: all 1, unless some were likelier to be drawn."""

    weights: Array

    def __init__(self, training: Training, name: str) -> None:
        self.training, self.name = training, name

    @abstractmethod
    def predict(self, candidate: Candidate) -> tuple[Array, Array]:
        """Local: errors and variances for our sample points. A failure shows as NaN."""


class ExactObjective(Objective):
    """The real thing, for small data or for these `rows` alone. The root holds every point."""

    def __init__(self, training: Training, name: str, rows: Array | None = None) -> None:
        super().__init__(training, name)
        rows = np.arange(training.n) if rows is None else rows
        rows = rows[: len(rows) * training.group.is_root]
        self._given, self._values = training.at(rows), training.values_at(rows)
        self.weights = np.ones(len(rows))

    def predict(self, candidate: Candidate) -> tuple[Array, Array]:
        (points, known_noise, *shares), values = self._given, self._values
        width = None if self.name == "likelihood" else 1
        if not len(values):
            return values[:, :width], self.weights
        points = candidate.evaluator.prepare(points)
        noise = (candidate.noise * (shares[0] if shares else 1.0) + known_noise) / candidate.scale
        if (upper := cholesky_upper(candidate.evaluator.block(points, points), noise)) is None:
            return values[:, :width], np.full(len(values), np.nan)
        whitened = solve_triangular(upper, values, trans="T", check_finite=False)
        if self.name == "likelihood":
            return whitened * np.diagonal(upper)[:, None], np.diagonal(upper) ** 2
        inverse = lapack.dtrtri(upper, overwrite_c=True)[0]
        variances = 1 / np.einsum("ij,ij->i", inverse, inverse)
        detrended = whitened @ np.append(1.0, -regress(whitened.T @ whitened))
        return (inverse @ detrended * variances)[:, None], variances


class VecchiaObjective(Objective):
    """About `size` points, each predicted from `count` neighbours under this kernel."""

    def __init__(
        self, training: Training, name: str, kernel: Evaluator, size: int, count: int, seed: int
    ) -> None:
        super().__init__(training, name)
        group, layout, n = training.group, training.layout, training.n
        rows, share = layout.my_rows, min(1.0, size / n)
        # The first points of the order have distant neighbours, and tell of the large scales.
        is_early = (order_keys(seed, rows) < share / 4) & (name == "likelihood")
        is_drawn = is_early | (randomness.uniforms(seed, "sample", rows) < share)
        rows, self.weights = rows[is_drawn], np.where(is_early, share, 1.0)[is_drawn]
        with group.together():
            geometry = Geometry(group, layout, kernel, kernel.prepare(training.points))
        index, queries, count = geometry.nearest, geometry.scaled[is_drawn], min(count, n - 1)
        if name == "likelihood":
            near = earlier_neighbours(group, index, queries, rows, max(count, 1), seed)
        else:
            batches = index.batches(len(rows), count + 1)
            near = np.vstack([index.query(queries[some], count + 1)[1] for some in batches])
            near[near == rows[:, None]] = -1
        del index, geometry
        sets = np.hstack([near, rows[:, None]])
        # Any point may stand in an empty place, since it gets no weight.
        filled = np.where(sets < 0, rows[:, None], sets)
        self._points, known, *shares = training.at(filled)
        # A row of many regressors is held once, however many sets it is in.
        distinct, places = np.unique(filled, return_inverse=True)
        self._values = training.values_at(distinct, name == "likelihood")
        self._places = places.reshape(sets.shape).astype(np.int32)
        self._known_noise, self._shares = (
            np.where(sets < 0, ABSENT, known),
            shares[0] if shares else None,
        )

    def predict(self, candidate: Candidate) -> tuple[Array, Array]:
        kernel = candidate.evaluator
        errors, variances = self._values[self._places[:, -1]], np.empty(len(self.weights))

        def krige(some: slice) -> None:
            shares = 1.0 if self._shares is None else self._shares[some]
            noise = (self._known_noise[some] + candidate.noise * shares) / candidate.scale
            result = kernel.conditionals(kernel.prepare(self._points[some]), noise)[:, 0]
            errors[some] -= weighted_rows(result[:, :-1], self._places[some, :-1], self._values)
            variances[some] = np.where(result[:, -1] > 1e-13, result[:, -1], np.nan)

        threads = self.training.group.threads if kernel.thread_safe else 1
        map_threads(krige, shares(len(variances), max(threads, len(variances) // 4096)), threads)
        return errors, variances
