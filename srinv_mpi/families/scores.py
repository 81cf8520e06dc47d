"""How well predictive distributions match observations. Nothing here is collective."""

import math

import numpy as np
from scipy.special import ndtri

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.families.contract import Family
from srinv_mpi.families.predictive import LogNormal, Predictive

NORMAL_975 = 1.959963984540054
NAMES = ("rmse", "mae", "crps", "log_score", "coverage50", "coverage95", "bias")


def cdf_around(predicted: Predictive, observed: Array) -> tuple[Array, Array]:
    """The probabilities of less than each observation, and of at most it."""
    at_most = predicted.cdf(observed)
    return predicted.cdf(observed - 1) if predicted.is_count else at_most, at_most


def levels_of(predicted: Predictive, observed: Array, rows: Array) -> Array:
    """Where each observation lies in its own distribution, which is uniform if that is right. A
    count spans a range of levels, and takes a random one by its number among the `rows`."""
    less, at_most = cdf_around(predicted, observed)
    return np.asarray(less + (at_most - less) * randomness.uniforms(0, "levels", rows))


def normal_residuals(predicted: Predictive, observed: Array, rows: Array) -> Array:
    """The normal quantiles of `levels_of` (Dunn and Smyth, 1996), accurate in both tails."""
    if predicted.family is None:
        with np.errstate(divide="ignore"):
            y = np.log(observed) if isinstance(predicted, LogNormal) else observed
            return np.asarray(
                (y - predicted.mean_latent) / np.sqrt(predicted.sd_latent**2 + predicted.sizes)
            )
    levels = levels_of(predicted, observed, rows)
    upper, far = 1 - levels, np.flatnonzero(levels > 1 - 1e-6)
    above = (
        predicted[far].exceed(observed[far] - predicted.is_count),
        predicted[far].exceed(observed[far]),
    )
    upper[far] = above[0] + (above[1] - above[0]) * randomness.uniforms(0, "levels", rows[far])
    return np.asarray(np.sign(0.5 - levels) * ndtri(np.clip(np.minimum(levels, upper), 1e-300, 1)))


def row_scores(predicted: Predictive, observed: Array) -> Array:
    """A row for each of `NAMES`, whose mean is that score; the first is the squared error.

    An interval includes its ends, so that of a count covers more than its level."""
    errors, (less, at_most) = observed - predicted.mean, cdf_around(predicted, observed)
    covered = [
        np.where(np.isnan(less), np.nan, (at_most >= tail) & (less < 1 - tail))
        for tail in (0.25, 0.025)
    ]
    proper = predicted.crps(observed), -predicted.log_density(observed)
    return np.array([errors**2, np.abs(errors), *proper, *covered, errors])


def area_under_curve(probabilities: Array, observed: Array) -> float | None:
    """The chance that a row of the second class has a higher probability than one of the first."""
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(observed, probabilities)) if np.ptp(observed) else None


class Scores:
    """Added up block by block. Rows with no known noise count only where that is not needed."""

    def __init__(self) -> None:
        self._sums, self._counts = np.zeros((2, len(NAMES)))
        self._of_classes: list[Array] = []

    def add(self, predicted: Predictive, observed: Array) -> None:
        self.add_scored(row_scores(predicted, observed), predicted.family, predicted.mean, observed)

    def add_scored(
        self, scores: Array, family: Family | None, mean: Array, observed: Array
    ) -> None:
        """From their `row_scores`."""
        self._sums += np.nansum(scores, axis=1)
        self._counts += np.sum(~np.isnan(scores), axis=1)
        if len(observed) and family and family.name == BERNOULLI:
            self._of_classes.append(np.array([mean, observed]))

    def summary(self) -> dict[str, float | None]:
        means = self._sums / np.maximum(self._counts, 1)
        means[0] = math.sqrt(means[0])
        scores = zip(NAMES, means.tolist(), self._counts, strict=True)
        found = {name: value if count else None for name, value, count in scores}
        area = area_under_curve(*np.hstack(self._of_classes)) if self._of_classes else None
        return found | {"auc": area}
