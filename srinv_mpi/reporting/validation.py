"""The validations of some models as a ranking, a table of rows and a picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from srinv_mpi.base import Array, randomness
from srinv_mpi.data.training_table import TrainingTable
from srinv_mpi.families.scores import NORMAL_975
from srinv_mpi.gp.validation.result import Validation
from srinv_mpi.reporting import maps
from srinv_mpi.reporting.check_plots import calibration, dots, has_two_classes, reliability
from srinv_mpi.reporting.plots import axis_label, literal, panels, show_dates
from srinv_mpi.reporting.summary import with_error

_MOST_DOTS, _BINS, _ROWS_IN_A_BIN = 40_000, 12, 50
_RANKED_BY = "crps"


@dataclass(frozen=True)
class Validated:
    """One model's, with a `Validation` for each of its responses."""

    table: TrainingTable
    each: list[Validation]

    @property
    def by_name(self) -> dict[str, Validation]:
        return dict(zip(self.table.responses, self.each, strict=True))


def _own_report(found: Validation) -> dict[str, Any]:
    return found.scores | found.info | {"unpredictable": found.info["unpredictable"] or None}


def _ranking(results: list[Validated]) -> list[dict[str, Any]]:
    """For each response that all have, from the best. Each is compared with that."""
    first, ranking = results[0].table, []
    for name in first.responses:
        names = [first.counterpart(name, each.table) for each in results]
        if None in names:
            continue
        pairs = [(r.table.path, r.by_name[str(own)]) for r, own in zip(results, names, strict=True)]
        leader = pairs[0][1]
        pairs.sort(key=lambda pair: pair[1].difference(leader)[_RANKED_BY]["value"])
        for rank, (path, found) in enumerate(pairs, 1):
            entry = {"model": path, "y": name, "rank": rank, **_own_report(found)}
            ranking.append(entry | {"difference": found.difference(pairs[0][1])})
    return ranking


def _line(entry: dict[str, Any]) -> str:
    def score(name: str) -> str:
        gap, text = entry["difference"][name], f"{name} {entry[name]:.5g}"
        if entry["rank"] == 1 or gap["se"] is None:
            return text
        return f"{text} ({'+' * (gap['value'] >= 0)}{with_error(gap['value'], gap['se'])} se)"

    scores = [
        *map(score, (_RANKED_BY, "log_score", "rmse")),
        f"bias {entry['bias']:.3g}",
        f"coverage95 {entry['coverage95']:.3f}",
    ]
    if entry["trend_rmse"] is not None:
        scores.insert(3, f"trend_rmse {entry['trend_rmse']:.5g}")
    return "; ".join(scores)


def scores_report(results: list[Validated]) -> dict[str, Any]:
    first = results[0]
    if results[1:]:
        ranking = _ranking(results)
        has_several = len(ranking) > len(results)
        lines = {
            f"{e['rank']}. {e['model']}" + f" ({e['y']})" * has_several: _line(e) for e in ranking
        }
        return {"ranking": ranking, "table": lines, "sets": ranking[0]["sets"], "n": first.table.n}
    shared = {"n": first.table.n, "model": first.table.description}
    if first.each[1:]:
        return shared | {
            "responses": {name: _own_report(each) for name, each in first.by_name.items()}
        }
    return shared | _own_report(first.each[0])


def row_columns(results: list[Validated]) -> dict[str, Array]:
    """Further models' columns are numbered from 2."""
    columns: dict[str, Array] = {}
    for number, result in enumerate(results, 1):
        for name, found in result.by_name.items():
            prefix, suffix = f"{name}_" * bool(result.each[1:]), str(number) * (number > 1)
            keys = ("y", "mean", "sd", "z")[number > 1 :]
            columns |= {prefix + key + suffix: getattr(found, key) for key in keys}
    folds = results[0].each[0].fold
    return columns | {"fold": np.where(folds < 0, np.nan, folds)}


def _normal_quantiles(panel: Any, z: Array) -> None:
    ranks = np.arange(len(z))
    shown = np.union1d(ranks[:: len(z) // 2000 + 1], np.append(ranks[:300], ranks[-300:]))
    panel.scatter(ndtri((shown + 0.5) / len(z)), np.sort(z)[shown], **dots(len(shown)))
    panel.axline((0, 0), slope=1, color="k", linewidth=0.8)
    panel.set(xlabel="normal quantile", ylabel="z", title="QQ plot")


def _residuals(panel: Any, x: Array, z: Array, shown: Array) -> None:
    """With their mean and their own 95% range, in bins of equal counts."""
    panel.scatter(x[shown], z[shown], alpha=0.4, **dots(len(shown)))
    for level in (-NORMAL_975, 0, NORMAL_975):
        panel.axhline(level, color="k", linewidth=0.8, linestyle="--" if level else "-")
    if (count := min(_BINS, len(z) // _ROWS_IN_A_BIN)) > 1:
        parts = np.array_split(np.argsort(x), count)
        lines = [(z[part].mean(), *np.quantile(z[part], [0.025, 0.975])) for part in parts]
        drawn = panel.plot([np.median(x[part]) for part in parts], lines, "C3", linewidth=1.2)
        panel.legend(drawn[:1], ["mean, and 95% range"], fontsize=8)
    panel.set(ylabel="z")


def _residual_map(panel: Any, table: TrainingTable, x: Array, z: Array, shown: Array) -> None:
    places = table.drawn_columns
    if not places:
        panel.set_axis_off()
    elif len(places) == 1:
        _residuals(panel, x[:, places[0]], z, shown)
    else:
        shown, is_round = shown[np.argsort(np.abs(z[shown]))], bool(table.angles)
        style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3, **dots(len(shown) // 2, 30)}
        drawn = panel.scatter(*x[shown][:, places].T, c=z[shown], **style)
        units = {table.units.get(table.x_names[at]) for at in places}
        panel.set(aspect=maps.aspect_of(x[:, places], is_round, len(units) == 1), facecolor="0.8")
        panel.grid(False)
        maps.colour_bar(panel, drawn, "z", extend="both")
    panel.set_title("Residuals by place")
    for axis, name in zip(
        (panel.xaxis, panel.yaxis), (table.x_names[at] for at in places), strict=False
    ):
        axis.set_label_text(axis_label(table.units, name))
        show_dates(axis, table.units.get(name))


def plot_validation(path: str, results: list[Validated]) -> None:
    """Four panels for each response of each model."""
    listed = [(r.table, name, found) for r in results for name, found in r.by_name.items()]
    names = [f"{at}{kind}" for at in range(len(listed)) for kind in "abcd"]
    with panels(path, np.reshape(names, (-1, 4 if listed[1:] else 2)).tolist()) as axes:
        for at, (table, name, found) in enumerate(listed):
            quantiles, levels, against, by_place = axes[4 * at : 4 * at + 4]
            rows = np.flatnonzero(np.isfinite(found.z))
            z, shown = found.z[rows], randomness.subset(0, "picture", len(rows), _MOST_DOTS)
            _normal_quantiles(quantiles, z)
            if has_two_classes(found.predictive[rows]):
                reliability(levels, found.mean[rows], found.y[rows])
            else:
                calibration(levels, ndtr(z))
            _residuals(against, found.mean[rows], z, shown)
            against.set(xlabel=f"predicted {axis_label(table.units, name)}", title="Residuals")
            _residual_map(by_place, table, table.coordinates[rows], z, shown)
            if listed[1:]:
                quantiles.set_title(literal(f"QQ plot: {name}, {table.path}"))
