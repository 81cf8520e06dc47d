"""What a validation gives, and the comparison of two."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.families.scores import NAMES

_COMPARED = ("rmse", "mae", "crps", "log_score")


@dataclass(frozen=True, eq=False)
class Validation:
    """Each training row, as predicted without its set. Nothing here is collective.

    The arrays are whole, with an entry for each row that the fit was given. That is NaN where the
    fit left the row out, or where the trend cannot be estimated without the row's set.

    y: as observed.
    mean, sd: of its prediction.
    z: y less the mean, over the sd. For a distribution that is not normal, it is the normal
        quantile of y's level in it. Either way it is standard normal if the model is right.
    fold: the number of the row's set, or -1.
    scores: `rmse`, `mae`, `crps`, `log_score`, `coverage50`, `coverage95`, `bias` and `auc`.
    info: how they were found, and `trend_rmse`, under the keys of the command's JSON.
    predictive: the distribution of each prediction.
    row_scores: a row for each of the first seven scores, whose mean is that score, or its square.
    are_sets_apart: whether the sets are blocks or labels, within which errors go together.
    """

    y: Array = field(repr=False)
    mean: Array = field(repr=False)
    sd: Array = field(repr=False)
    z: Array = field(repr=False)
    fold: Array = field(repr=False)
    scores: dict[str, float | None]
    info: dict[str, Any]
    predictive: Predictive = field(repr=False)
    row_scores: Array = field(repr=False)
    are_sets_apart: bool = field(repr=False)

    def difference(self, other: "Validation") -> dict[str, dict[str, Any]]:
        """Its `rmse`, `mae`, `crps` and `log_score` less those of `other`, each as a `value` and a
        standard error `se`. They are paired, on the rows that both predict."""
        size = np.nanmax(np.abs(self.y))
        if self.y.shape != other.y.shape or (np.abs(self.y - other.y) > 1e-9 * size).any():
            raise InputError("the models are of different rows or responses, and cannot be ranked")
        is_shared = ~np.isnan(self.mean + other.mean)
        ours, theirs = (each.fold[is_shared] for each in (self, other))
        sets = np.unique(ours, return_inverse=True)[1]
        if (
            not len(np.unique([ours, theirs], axis=1).T)
            == len({*theirs})
            == sets.max(initial=-1) + 1
        ):
            raise InputError("the validations left out different sets, and cannot be compared")
        if not (self.are_sets_apart and other.are_sets_apart):
            sets = np.arange(len(sets))
        found, count = {}, sets.max(initial=-1) + 1
        for name in _COMPARED:
            both = np.array(
                [each.row_scores[NAMES.index(name), is_shared] for each in (self, other)]
            )
            with np.errstate(invalid="ignore"):
                gaps = both[0] - both[1]
                if name == "rmse":
                    gaps /= np.sqrt(both.mean(axis=1)).sum() or 1.0
                totals = np.bincount(sets, gaps - gaps.mean())
            error = (
                math.sqrt(totals @ totals * count / (count - 1)) / len(gaps) if count > 1 else None
            )
            found[name] = {"value": float(gaps.mean()), "se": error}
        return found
