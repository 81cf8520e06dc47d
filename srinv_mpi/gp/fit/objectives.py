"""The cheap objectives of a search: the likelihood or the leave-one-out error, from predictions.

Predicting each point from those before it gives the likelihood, and from all the others the
leave-one-out error. The predictions are exact for small data, and otherwise come from neighbours
(Vecchia, 1988). Differencing each point's error and variance gives Fisher's information along with
the gradient, so a search takes about ten steps, however strongly the parameters are correlated.

Leave-one-out errors come for y alone. A trend fitted to them would not be the final model's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from srinv_mpi.base import EPS, Array, map_threads, randomness, shares
from srinv_mpi.base.choices import LOO, REML
from srinv_mpi.gp.fit.optimiser import Point
from srinv_mpi.gp.fit.space import Candidate, ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import regress, weighted_rows
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.cholesky import cholesky_upper
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.nearest import earlier_neighbours, order_keys

_DIFFERENCES = (1e-5, 1e-2)  # the least and the most step; rounding decides between them
_ABSENT = 1e100  # the noise of a neighbour that is not there, which then gets no weight
LEAST_VARIANCE = 1e-13  # of a prediction, over the kernel's: less is lost in rounding
_TINY = 1e-100  # stands in for a mean square of zero


@dataclass(frozen=True)
class LeftOutPredictions:
    """Of our sample points, after the trend. The numbers are those of the whole sample."""

    position: Array
    errors: Array
    variances: Array
    mean_square: float  # of the errors
    calibration: float  # the mean of each squared error over its variance
    mean_log: float  # of the variances
    restriction: float  # what the restricted log-likelihood has more than the plain one
    rounding: float  # about what it does to the log-likelihood


class PredictiveObjective(ABC):
    """An `Objective` for the optimiser, whose `name` is "likelihood", "reml" or "loo".

    `weights` are those of our sample points: all 1, unless some were likelier to be drawn."""

    is_cheap = True

    def __init__(
        self, training: Training, space: ParameterSpace, name: str, weights: Array
    ) -> None:
        self.group, self.domain, self.label = training.group, space.domain, f"search ({name})"
        self.weights, self._space, self._unit = weights, space, training.y_scale**2
        self.count = float(self.group.sum(weights.sum()))
        self._is_loo = name == LOO
        # A sample has no restricted likelihood, and with so many points it hardly differs.
        self._spent = training.regressors * (name == REML and self.count == training.n)
        # Errors alone hardly fix a scale common to variance and noise. Where that is neither
        # solved for nor held, their size against the stated one joins the objective.
        self._calibrates = self._is_loo and space.has_free_noise and not self.domain.is_scale.any()
        self._calibrates &= any(axis.is_variance for axis in space.axes)
        self._recent: list[LeftOutPredictions] = []

    @abstractmethod
    def _predict(self, model: Candidate, noise: float, scale: float) -> tuple[Array, Array]:
        """Local: errors (of y and of each regressor) and variances for our sample points, for the
        covariance over the kernel's `scale`. A failure shows as NaN."""

    def predictions(self, position: Array) -> LeftOutPredictions | None:
        """Collective. None where the matrix is singular."""
        group, weights = self.group, self.weights
        with group.together():
            candidate = self._space.at(position)
            scale = candidate.evaluator.scale / self._unit
            both, relative = self._predict(candidate, candidate.noise / self._unit, scale)
        variances = scale * relative
        gram = group.sum(both.T @ (both * (weights / variances)[:, None]))
        if not np.isfinite(gram).all():
            return None
        coefficients, logdet = group.decide(
            lambda: (regress(gram), np.linalg.slogdet(gram[1:, 1:])[1] if self._spent else 0.0)
        )
        errors = both[:, 0] - both[:, 1:] @ coefficients
        terms = errors**2, errors**2 / variances, np.log(variances), relative**-2.0
        *means, inverse_square = (
            group.sum([weights @ each for each in terms]) / self.count
        ).tolist()
        if not math.isfinite(sum(means) + logdet):
            return None
        sizes = max(means[0], _TINY), max(means[1], _TINY), means[2]
        rounding = 4 * EPS * math.sqrt(self.count * inverse_square)
        return LeftOutPredictions(position, errors, variances, *sizes, -logdet / 2, rounding)

    def _at_best_scale(self, found: LeftOutPredictions) -> LeftOutPredictions:
        multiple = found.calibration * self.count / (self.count - self._spent)
        return replace(
            found,
            position=self.domain.rescaled(found.position, multiple),
            variances=multiple * found.variances,
            calibration=found.calibration / multiple,
            mean_log=found.mean_log + math.log(multiple),
            restriction=found.restriction + self._spent * math.log(multiple) / 2,
        )

    def at(self, position: Array) -> Point | None:
        scale = position[self.domain.is_scale]
        if (len(scale) and not scale.any()) or (found := self.predictions(position)) is None:
            return None
        found = self._at_best_scale(found) if len(scale) else found
        self._recent = [*self._recent[-1:], found]
        twice_mean = found.mean_log + found.calibration
        if self._is_loo:
            misfit = found.calibration - 1 - math.log(found.calibration)
            twice_mean = math.log(found.mean_square) + self._calibrates * misfit
        value: float = self.group.broadcast(found.restriction - self.count * twice_mean / 2)
        return Point.of_value(found.position, value)

    def _changes(
        self, here: LeftOutPredictions, axis: int, step: float
    ) -> tuple[Array, float] | None:
        """The derivatives along an axis: of each error over its sd, of the logarithm of each
        variance, and of the restriction."""
        position = here.position.copy()
        position[axis] += step
        if (near := self.predictions(position)) is None:
            return None
        errors, logs = near.errors - here.errors, np.log(near.variances / here.variances)
        if self._is_loo:
            logs[:] = self._calibrates * math.log(here.calibration / near.calibration)
        changes = np.array([errors / self._spreads(here), logs]) / step
        return changes, (near.restriction - here.restriction) / step

    def _spreads(self, here: LeftOutPredictions) -> Array:
        return np.sqrt(here.mean_square if self._is_loo else here.variances)

    def _along(self, here: LeftOutPredictions, axis: int) -> tuple[Array, float]:
        """`_changes`, by a step that is neither lost in rounding nor bent by the curvature."""
        relative = float(np.clip((here.rounding / 3 / self.count**0.5) ** 0.5, *_DIFFERENCES))
        nothing = np.zeros((2, len(self.weights))), 0.0
        if not self.domain.is_variance[axis]:
            found = self._changes(here, axis, relative) or self._changes(here, axis, -relative)
            return found or nothing
        # A variance that is too small to matter needs a step relative to its standard error.
        step = relative * max(here.position[axis], 0.1 * math.exp(here.mean_log))
        for _ in range(4):
            if (found := self._changes(here, axis, step)) is None:
                break
            effect = step * math.sqrt(float(self.group.sum(np.sum(found[0] ** 2))))
            if effect > relative / 30:
                break
            step *= relative / max(effect, relative / 1e4)
        return found or nothing

    def differentiated(self, point: Point) -> Point | None:
        position, is_scale, size = point.position, self.domain.is_scale, len(point.position)
        known = (each for each in self._recent if each.position is position)
        if (here := next(known, None) or self.predictions(position)) is None:
            return None
        changes, restrictions = np.zeros((size, 2, len(self.weights))), np.zeros(size)
        # The effect of a common multiple is known, so one of the variances needs no difference.
        derived = int(np.argmax(position * is_scale)) if is_scale.any() else None
        for axis in np.flatnonzero(~self._space.is_idle(position)).tolist():
            if axis != derived:
                changes[axis], restrictions[axis] = self._along(here, axis)
        if derived is not None:
            of_others = np.tensordot(position * is_scale, changes, 1)
            changes[derived] = (np.array([[0.0], [not self._is_loo]]) - of_others) / position[
                derived
            ]
            of_others = (position * is_scale) @ restrictions
            restrictions[derived] = (self._spent / 2 - of_others) / position[derived]
        standardised = here.errors / self._spreads(here)
        misfits = np.full(len(standardised), here.calibration) if self._is_loo else standardised**2
        slopes = np.array([-standardised, (misfits - 1) / 2]) * self.weights
        gradient = self.group.sum(np.tensordot(changes, slopes, 2)) + restrictions
        changes *= np.sqrt(np.outer([1, 0.5], self.weights))
        information = self.group.sum(np.tensordot(changes, changes, ([1, 2], [1, 2])))
        return replace(point, gradient=gradient, information=information)


class ExactObjective(PredictiveObjective):
    """The real thing, for small data or for these `rows` alone. The root holds every point."""

    def __init__(
        self, training: Training, space: ParameterSpace, name: str, rows: Array | None = None
    ) -> None:
        rows = np.arange(training.n) if rows is None else rows
        rows = rows[: len(rows) * training.group.is_root]
        (self._points, self._noise), self._values = training.at(rows), training.values_at(rows)
        super().__init__(training, space, name, np.ones(len(rows)))

    def _predict(self, model: Candidate, noise: float, scale: float) -> tuple[Array, Array]:
        kernel, values, width = model.evaluator, self._values, 1 if self._is_loo else None
        if not len(values):
            return values[:, :width], self.weights
        points, noises = kernel.prepare(self._points), self._noise.variances(noise) / scale
        if (upper := cholesky_upper(kernel.block(points, points), noises)) is None:
            return values[:, :width], np.full(len(values), np.nan)
        whitened = solve_triangular(upper, values, trans="T", check_finite=False)
        if not self._is_loo:
            return whitened * np.diagonal(upper)[:, None], np.diagonal(upper) ** 2
        inverse = lapack.dtrtri(upper, overwrite_c=True)[0]
        variances = 1 / np.einsum("ij,ij->i", inverse, inverse)
        detrended = whitened @ np.append(1.0, -regress(whitened.T @ whitened))
        return (inverse @ detrended * variances)[:, None], variances


class VecchiaObjective(PredictiveObjective):
    """A `sample` of about so many points, each predicted from so many of its nearest neighbours
    under this kernel."""

    def __init__(
        self,
        training: Training,
        space: ParameterSpace,
        name: str,
        kernel: Evaluator,
        sample: tuple[int, int],
        seed: int,
    ) -> None:
        size, count = sample
        group, layout, n = training.group, training.layout, training.n
        rows, share = layout.my_rows, min(1.0, size / n)
        # The first points of the order have distant neighbours, and tell of the large scales.
        is_early = (order_keys(seed, rows) < share / 4) & (name != LOO)
        is_drawn = is_early | (randomness.uniforms(seed, "sample", rows) < share)
        super().__init__(training, space, name, np.where(is_early, share, 1.0)[is_drawn])
        rows, self.is_drawn = rows[is_drawn], is_drawn
        with group.together():
            geometry = Geometry(group, layout, kernel, kernel.prepare(training.points))
        index, queries, count = geometry.nearest, geometry.scaled[is_drawn], min(count, n - 1)
        if name != LOO:
            near = earlier_neighbours(group, index, queries, rows, max(count, 1), seed)
        else:
            batches = index.batches(len(rows), count + 1)
            near = np.vstack([index.query(queries[some], count + 1)[1] for some in batches])
            near[near == rows[:, None]] = -1
        del index, geometry
        sets = np.hstack([near, rows[:, None]])
        # Any point may stand in an empty place, since it gets no weight.
        is_absent = sets < 0
        sets[is_absent] = np.broadcast_to(rows[:, None], sets.shape)[is_absent]
        # Each point is held once, however many sets it is in.
        is_used = np.zeros(n, bool)
        is_used[sets] = True
        distinct = np.flatnonzero(is_used)
        self._places, self._is_absent = (np.cumsum(is_used, dtype=np.int32) - 1)[sets], is_absent
        self._points, self._noise = training.at(distinct)
        self._values = training.values_at(distinct, name != LOO)

    def _predict(self, model: Candidate, noise: float, scale: float) -> tuple[Array, Array]:
        errors, variances = self._values[self._places[:, -1]], np.empty(len(self.weights))
        kernel, noises = model.evaluator, self._noise.variances(noise) / scale
        points = kernel.prepare(self._points)

        def krige(some: slice) -> None:
            places = self._places[some]
            theirs = np.where(self._is_absent[some], _ABSENT, noises.take(places))
            result = kernel.conditionals(points.take(places, axis=0), theirs)[:, 0]
            errors[some] -= weighted_rows(result[:, :-1], places[:, :-1], self._values)
            variances[some] = np.where(result[:, -1] > LEAST_VARIANCE, result[:, -1], np.nan)

        threads = self.group.threads if kernel.thread_safe else 1
        map_threads(krige, shares(len(variances), max(threads, len(variances) // 4096)), threads)
        return errors, variances
