"""The noise as a function of the inputs, from leave-one-out residuals. This runs on one process.

A residual is taken to be normal, or Student's t, with the squared scale v + s exp(η). Here v is
what is known of its variance, s is the row's share of the noise, and η is a ridge regression on
bumps. The ridge and the bumps' width are those of the highest marginal likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.families.student import StudentT
from srinv_mpi.gp.noise_function import NoiseFunction, knot_features

MOST_KNOTS = 400
_ROWS_FOR_A_KNOT = 5
_WIDEST, _NARROWING, _MOST_WIDTHS = 3.0, 2.0, 10  # in spreads, times the root of the dimension
_RIDGES = np.geomspace(1e-3, 1e4, 29)  # the inverse of the prior variance of η
_MOST_STEPS, _LONGEST_STEP, _ENOUGH_NATS = 30, 4.0, 0.05
_DF_GRID = np.array([2.1, 2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 50, 200])


@dataclass(frozen=True)
class Residuals:
    """`df` is None for normal ones."""

    errors: Array
    known: Array
    shares: Array
    df: float | None

    def log_likelihood(self, logs: Array | float) -> float:
        squares = self.known + self.shares * np.exp(logs)
        if self.df is None:
            return float(-np.sum(np.log(squares) + self.errors**2 / squares) / 2)
        return float(StudentT(self.df).log_density(self.errors, np.zeros(1), squares).sum())

    def scores(self, logs: Array | float) -> tuple[Array, Array]:
        """Each row's derivative by η, and Fisher's information."""
        noise = self.shares * np.exp(logs)
        squares = self.known + noise
        weights, efficiency = 1 / squares, 1.0
        if self.df is not None:
            weights = StudentT(self.df).row_weights(self.errors, squares)
            efficiency = self.df / (self.df + 3)
        part = noise / squares
        return part * (weights * self.errors**2 - 1) / 2, efficiency * part**2 / 2

    def with_best_level(self, logs: Array | float, has_free_df: bool) -> tuple["Residuals", float]:
        """The best df if that is free, and the best constant to add to η."""
        from scipy.optimize import minimize_scalar

        typical = math.log(float(np.mean(self.errors**2 / self.shares / np.exp(logs))) + 1e-300)

        def best_for(df: float | None) -> tuple[float, float, Residuals]:
            own = replace(self, df=df)
            found = minimize_scalar(
                lambda level: -own.log_likelihood(logs + level),
                bounds=(typical - 40, typical + 2),
                options={"xatol": 0.01},
            )
            return found.fun, found.x, own

        candidates = _DF_GRID.tolist() if has_free_df else [self.df]
        _, level, own = min(map(best_for, candidates), key=lambda each: each[0])
        return own, float(level)


@dataclass(frozen=True)
class _Fit:
    evidence: float
    logs: Array
    weights: Array  # of the features, and last of the constant
    freedom: float


def _ridge_fit(residuals: Residuals, features: Array, root: Array, logs: Array) -> _Fit:
    """By Fisher's scoring from `logs`. The prior of the weights has the root `root` / √ridge."""
    scores, information = residuals.scores(logs)
    information = information + 1e-3 * information.mean() + 1e-300
    # Tails that are heavier than the model's make the scores noisier than it expects.
    dispersion = max(float(scores @ scores / information.sum()), 1.0)
    centre = information @ features / information.sum()
    weighted = (features - centre) * np.sqrt(information)[:, None]
    values, modes = np.linalg.eigh(root.T @ (weighted.T @ weighted) @ root / dispersion)
    values, turn = np.maximum(values, 0), root @ modes
    del weighted

    def regressed(working: Array, ridge: float | None) -> tuple[Array, float]:
        """The constant and the weights along `turn`. A ridge of None is chosen."""
        along = (working @ features - working.sum() * centre) @ turn / dispersion
        totals = values + _RIDGES[:, None]
        evidences = np.sum(along**2 / totals - np.log(totals / _RIDGES[:, None]), axis=1)
        ridge = ridge or float(_RIDGES[evidences.argmax()])
        return np.append(working.sum() / information.sum(), along / (values + ridge)), ridge

    def weights_of(fit: Array) -> Array:
        return np.append(weights := turn @ fit[1:], fit[0] - centre @ weights)

    def logs_of(fit: Array) -> Array:
        return np.asarray(features @ (weights := weights_of(fit))[:-1] + weights[-1])

    def value(fit: Array, logs: Array, ridge: float) -> float:
        return residuals.log_likelihood(logs) - dispersion * ridge * float(fit[1:] @ fit[1:]) / 2

    fit, ridge = regressed(information * logs, 1.0)
    logs = logs_of(fit)
    for step in range(_MOST_STEPS):
        working = information * logs + residuals.scores(logs)[0]
        target, ridge = regressed(working, None if step < _MOST_STEPS // 2 else ridge)
        change, before = logs_of(target) - logs, value(fit, logs, ridge)
        length = _LONGEST_STEP / max(np.abs(change).max(), _LONGEST_STEP)
        for _ in range(10):
            if (
                gain := value(fit + length * (target - fit), logs + length * change, ridge) - before
            ) > 0:
                break
            length /= 2
        else:
            break
        fit, logs = fit + length * (target - fit), logs + length * change
        if gain < _ENOUGH_NATS:
            break
    evidence = value(fit, logs, ridge) - dispersion * np.log1p(values / ridge).sum() / 2
    return _Fit(evidence, logs, weights_of(fit), float(np.sum(values / (values + ridge))))


def fit_noise_function(
    residuals: Residuals, coordinates: Array, regressors: Array, level: float
) -> NoiseFunction:
    """From rows in a random order, and the best constant η. Its logarithm has a mean of zero."""
    from scipy.linalg import block_diag

    both, dim = np.hstack([coordinates, regressors]), coordinates.shape[1]
    centre, spread = both.mean(axis=0), both.std(axis=0) * (np.ptp(both, axis=0) > 0)
    inverse_spread = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    points, regressors = np.hsplit((both - centre) * inverse_spread, [dim])
    points = np.ascontiguousarray(points)
    knots = np.unique(points[: min(MOST_KNOTS, len(points) // _ROWS_FOR_A_KNOT + 1)], axis=0)
    knots, tried = knots[: len(knots) * bool(dim)], list[tuple[_Fit, float]]()
    logs = np.full(len(points), level)
    for step in range(_MOST_WIDTHS if dim else 1):
        lengthscale = _WIDEST * math.sqrt(dim or 1) / _NARROWING**step
        values, modes = np.linalg.eigh(knot_features(knots, knots, lengthscale))
        is_kept = values > 1e-9 * values.max(initial=0)
        of_regressors = np.eye(count := regressors.shape[1]) / math.sqrt(4 * count or 1)
        root = block_diag(modes[:, is_kept] / np.sqrt(values[is_kept]), of_regressors)
        features = np.hstack([knot_features(points, knots, lengthscale), regressors])
        tried.append((_ridge_fit(residuals, features, root, logs), lengthscale))
        best, its_lengthscale = max(tried, key=lambda each: each[0].evidence)
        if (logs := best.logs) is not tried[-1][0].logs and step > 1:
            break
    middle, weights = float(logs.mean()), best.weights.copy()
    weights[-1] -= middle
    limits = [float(logs.min()) - middle, float(logs.max()) - middle]
    return NoiseFunction(
        centre, inverse_spread, knots, its_lengthscale, weights, limits, best.freedom
    )
