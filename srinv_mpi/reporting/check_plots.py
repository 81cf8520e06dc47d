"""Panels that compare predictive distributions with what was observed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.families.scores import NORMAL_975, area_under_curve, levels_of

_MOST_BINS, _ROWS_IN_A_BIN = 12, 40


def dots(count: int, most: float = 14.0) -> dict[str, Any]:
    return {
        "s": float(np.clip(1.5e4 / max(count, 1), 1, most)),
        "linewidths": 0,
        "rasterized": True,
    }


def has_two_classes(predicted: Predictive) -> bool:
    """Whether each row is one trial, so that its mean is a probability."""
    is_binomial = predicted.family is not None and predicted.family.link == "logit"
    return is_binomial and bool((predicted.sizes == 1).all())


def _against(panel: Any, mean: Array, observed: Array, y: str) -> None:
    panel.scatter(observed, mean, alpha=0.5, **dots(len(mean)))
    panel.axline((mean.mean(), mean.mean()), slope=1, color="k", linewidth=0.8)
    panel.set(xlabel=f"observed {y}", ylabel=f"predicted {y}", title="Predicted against observed")


def calibration(panel: Any, reached: Array) -> None:
    """`reached` are the observations' levels in their own distributions."""
    levels = np.linspace(0.0, 0.999, 100)
    covered = np.searchsorted(np.sort(np.abs(2 * reached - 1)), levels, "right") / len(reached)
    panel.plot([0, 100], [0, 100], "k", linewidth=0.8, label="perfect")
    panel.plot(100 * levels, 100 * covered, label="this model")
    panel.set(xlabel="level of the interval (%)", ylabel="observations within it (%)")
    panel.set(title="Calibration", xlim=(0, 100), ylim=(0, 100))
    panel.legend(fontsize=8)


def reliability(panel: Any, probabilities: Array, observed: Array) -> None:
    """Each bin has an equal share of the rows' variance, so that rare events do not crowd it."""
    order, count = np.argsort(probabilities), min(_MOST_BINS, len(observed) // _ROWS_IN_A_BIN + 1)
    p, y = probabilities[order], observed[order]
    reach = np.cumsum(np.sqrt(p * (1 - p)) + 1e-9)
    bins = np.unique((count * reach / reach[-1] - 1e-9).astype(int), return_inverse=True)[1]
    sizes = np.bincount(bins)
    stated, seen = np.bincount(bins, p) / sizes, np.bincount(bins, y) / sizes
    half = NORMAL_975 * np.sqrt(stated * (1 - stated) / sizes)
    panel.plot(stated, stated, "k", linewidth=0.8, label="perfect")
    band = np.clip([stated - half, stated + half], 0, 1)
    panel.fill_between(stated, *band, color="0.85", linewidth=0, label="95% by chance")
    panel.plot(stated, seen, "o-", markersize=4, label="this model")
    panel.set(xlabel="predicted probability", ylabel="observed share", title="Reliability")
    panel.legend(fontsize=8)


def _discrimination(panel: Any, probabilities: Array, observed: Array) -> None:
    from sklearn.metrics import roc_curve

    panel.plot([0, 1], [0, 1], "k", linewidth=0.8)
    panel.plot(*roc_curve(observed, probabilities)[:2])
    title = f"ROC curve: area {area_under_curve(probabilities, observed):.3f}"
    panel.set(xlabel="false positive rate", ylabel="true positive rate", title=title)


def checking_panels(
    predicted: Predictive, observed: Array, y: str
) -> dict[str, Callable[[Any], None]]:
    """Up to two, each by the function that draws it. `y` is a label."""
    if not len(observed):
        return {}
    if has_two_classes(predicted):
        given: Any = {"probabilities": predicted.mean, "observed": observed}
        found = {"reliability": partial(reliability, **given)}
        return {**found, **({"roc": partial(_discrimination, **given)} if np.ptp(observed) else {})}
    found = {"against": partial(_against, mean=predicted.mean, observed=observed, y=y)}
    reached = levels_of(predicted, observed, np.arange(len(observed)))
    if len(reached := reached[~np.isnan(reached)]):
        found["calibration"] = partial(calibration, reached=reached)
    return {**found}
