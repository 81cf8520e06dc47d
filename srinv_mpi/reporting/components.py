"""The report, the table and the picture of variance components."""

from pathlib import PurePath
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.data.traits import Traits
from srinv_mpi.families.scores import NORMAL_975
from srinv_mpi.reporting.plots import literal, panels
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.summary import with_error

_TABLES = ("parameters", "shares", "liability_shares", "covariances", "correlations", "tests")
_SCORES = ("accuracy", "restricted_loglik", "loglik", "aic", "gain_left", "converged")


def prediction_columns(model: Any, names: list[str]) -> dict[str, Array]:
    columns = {"blup": model.blup_, **model.blups_, "se": model.se_, **model.ses_}
    if not names[1:]:
        return columns
    return {
        f"{name}_{key}": each[:, at]
        for at, name in enumerate(names)
        for key, each in columns.items()
    }


def _legend(model: Any, components: list[str], has_output: bool) -> dict[str, str]:
    """With several components, a total must not be taken for the genetic part alone."""
    if len(components) == 1:
        return {}
    lines = {f"component {number}": name for number, name in enumerate(components, 1)}
    lines["total"] = "the sum over all components; a heritability is the genetic ones' share alone"
    return lines | ({"blup": "the sum of " + ", ".join(model.blups_)} if has_output else {})


def _checks(model: Any, components: list[str], traits: list[str]) -> dict[str, str]:
    lines = {}
    for name, test in zip(components, (model.tests_ or {}).values(), strict=False):
        is_blurred = test["error"] > 0.01
        statistic = (
            with_error(test["statistic"], test["error"])
            if is_blurred
            else f"{test['statistic']:.2f}"
        )
        at_most = f", and at most {test['p_at_most']:.2g}" * is_blurred
        lines[f"test of {name}"] = f"statistic {statistic}; p {test['p']:.2g}{at_most}"
    each = model.accuracy_ if traits[1:] else {traits[0]: model.accuracy_}
    for name, scores in each.items() if model.accuracy_ else ():
        correlation = with_error(scores["correlation"]["value"], scores["correlation"]["se"] or 0)
        errors = f"rmse {scores['rmse']:.4g}, against {scores['rmse_without']:.4g} without blups"
        lines[f"held-out {name}"] = f"correlation {correlation} (se); {errors}"
    return lines


def components_report(model: Any, paths: list[str], traits: Traits, has_output: bool) -> Report:
    names, groups = traits.y.columns, model.groups_
    components = [*paths, *(f"group {name}" for name in groups)]
    described = {"matrices": paths, "groups": groups or None, "y": names if names[1:] else names[0]}
    return {
        "n": model.n_samples_fit_,
        "dropped": len(traits.y) - model.n_samples_fit_,
        "missing_covariate": model.n_missing_covariate_,
        "unused": traits.unused,
        "model": described | {"family": model.family, "classes": model.classes_},
        **model.info_,
        **{key: getattr(model, f"{key}_") for key in _TABLES},
        "coefficients": model.coefficient_table_,
        "objective": model.objective,
        **{key: getattr(model, f"{key}_") for key in _SCORES},
        "table": _checks(model, components, names) | _legend(model, components, has_output),
        "names": {f"variance{number}": name for number, name in enumerate(components, 1)},
    }


def _bars(axes: Any, entries: dict[str, dict[str, Any]], title: str) -> None:
    values, errors = ([each[key] or 0 for each in entries.values()] for key in ("value", "se"))
    axes.barh([*map(literal, entries)], values, 0.5, xerr=NORMAL_975 * np.array(errors), capsize=5)
    axes.invert_yaxis()
    axes.set_title(f"{title}, with 95% intervals")


def _left_out(axes: Any, model: Any, name: str) -> None:
    y, blups = (each[np.isfinite(model.loo_blup_)] for each in (model.adjusted_y_, model.loo_blup_))
    title = f"{len(y):,} rows, each left out"
    if len(y) > 2 and model.shares_["total"]["value"] > 0:
        title += f": correlation {np.corrcoef(y, blups)[0, 1]:.2f}"
    axes.scatter(blups, y, s=6, linewidths=0, rasterized=True)
    axes.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    axes.set(xlabel="blup from the other rows", title=title)
    axes.set_ylabel(literal(f"observed {name}, less the fixed effects"))


def plot_components(path: str, model: Any, names: list[str], components: dict[str, str]) -> None:
    """The shares, and each row predicted from the others or the traits' correlations. `components`
    are the report's `names`."""
    labels = {key: PurePath(name).name for key, name in components.items()}
    if len({*labels.values()}) < len(labels):
        labels = {key: f"{at}: {name}" for at, (key, name) in enumerate(labels.items(), 1)}
    labels |= {"total": "noise", "noise": "noise"}
    shares = {}
    for key, each in model.shares_.items():
        own, bracket, trait = key.partition("[")
        value = 1 - each["value"] if own == "total" else each["value"]
        shares[labels[own] + bracket + trait] = each | {"value": value}
    with panels(path, [["shares", "other"]]) as (bars, other):
        _bars(bars, shares, "Shares")
        bars.set(
            xlim=(0, 1),
            xlabel=literal("share of the variance" + f" of {names[0]}" * (not names[1:])),
        )
        if not names[1:]:
            _left_out(other, model, names[0])
            return
        tables = model.correlations_.items()
        _bars(
            other,
            {f"{labels[key]}[{pair}]": e for key, own in tables for pair, e in own.items()},
            "Correlations",
        )
        other.set(xlim=(-1, 1), xlabel="correlation")
