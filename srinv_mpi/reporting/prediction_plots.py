"""Pictures of predictions: a curve, maps, and how well held-out rows were predicted."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.labels import is_text_code
from srinv_mpi.data.prediction_output import ColumnMetadata
from srinv_mpi.data.query_reader import QueryReader
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.families.scores import NORMAL_975
from srinv_mpi.reporting import maps
from srinv_mpi.reporting.check_plots import checking_panels, dots, has_two_classes
from srinv_mpi.reporting.plots import axis_label, literal, panels, show_dates

_MOST_DATA, _MOST_TICKS = 20_000, 30


def _curve(
    panel: Any, x: Array, predicted: Predictive, observed: Array, data: tuple[Array, Array] | None
) -> None:
    order = np.argsort(x)
    x, predicted, observed = x[order], predicted[order], observed[order]
    bands = [([*map(predicted.function_at, (-NORMAL_975, NORMAL_975))], 0.35, "for the function")]
    if not (np.isnan(predicted.sizes).all() or has_two_classes(predicted)):
        bands.insert(0, ([*map(predicted.quantile, (0.025, 0.975))], 0.18, "of new observations"))
    for ends, alpha, label in bands:
        panel.fill_between(x, *ends, color="C0", alpha=alpha, linewidth=0, label=f"95% {label}")
    panel.plot(x, predicted.mean, "C0", linewidth=1.2, marker="o" * (len(x) < 2), label="mean")
    if data is not None:
        span = x[-1] - x[0] or math.inf
        near = np.flatnonzero(np.abs(data[0] - (x[0] + x[-1]) / 2) <= 1.5 * span)
        near = near[randomness.subset(0, "picture", len(near), _MOST_DATA)]
        panel.scatter(data[0][near], data[1][near], c="0.25", label="data", **dots(3 * len(near)))
    if (is_seen := ~np.isnan(observed)).any():
        style = dots(3 * int(is_seen.sum()))
        panel.scatter(x[is_seen], observed[is_seen], c="C3", label="observed", **style)
    for handle in panel.legend(fontsize=8).legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([12])


class Picture:
    """That of one response. The columns that vary decide what is drawn.

    The first three arguments are the rows of a `PredictionLog`. `places` are the training points,
    and `y` theirs, where that can be drawn beside a curve."""

    def __init__(
        self,
        predicted: Predictive,
        observed: Array,
        x: Array,
        metadata: ColumnMetadata,
        places: Array,
        y: Array | None,
    ) -> None:
        self._predicted, self._observed, self._metadata, names = (
            predicted,
            observed,
            metadata,
            metadata.x,
        )
        numeric = [at for at in range(len(names)) if not is_text_code(x[:, at]).any()]
        varying = [at for at in numeric if np.ptp(x[:, at]) > 0] or numeric[:1]
        varying.sort(key=lambda at: names[at] in metadata.angles[1:2])  # latitude goes up
        self._names, self._x, places = (
            [names[at] for at in varying],
            x[:, varying],
            places[:, varying],
        )
        self._data = (
            (places[:, 0], y) if y is not None and x.shape[1] == len(varying) == 1 else None
        )
        self._y, self._map = axis_label(metadata.units, metadata.y), None
        if len(varying) == 2:
            if are_angles := self._names == metadata.angles:
                places[:, 0] = maps.beside(places[:, 0], self._x[:, 0])
            has_one_unit = len({*map(metadata.units.get, self._names)}) == 1
            self._map = maps.Map(self._x, places, maps.aspect_of(self._x, are_angles, has_one_unit))
        is_scored = ~np.isnan(observed + predicted.mean)
        self._checks = checking_panels(predicted[is_scored], observed[is_scored], self._y)

    @property
    def mosaic(self) -> list[list[str]]:
        top = [["whole"] * 2]
        if self._map:
            top = [["mean"] * 2, ["sd"] * 2] if self._map.is_wide else [["mean", "sd"]]
        return top + [([*self._checks] * 2)[:2]] * bool(self._checks)

    def _meanings(self) -> tuple[str, str, str]:
        """The title of the means, their label, and that of the latent sd."""
        y, classes, scale = self._y, self._metadata.classes, self._metadata.latent_scale
        spread = f"sd on the {scale} scale" if scale else f"latent sd of {y}"
        if has_two_classes(self._predicted):
            return (
                "Probability",
                f"probability that {y} is {literal(classes[1]) if classes else 1}",
                spread,
            )
        return "Mean", y, spread

    def draw(self, axes: list[Any]) -> None:
        predicted, units, (title, of_mean, of_sd) = (
            self._predicted,
            self._metadata.units,
            self._meanings(),
        )
        if self._map:
            self._map.draw(axes[0], predicted.mean, "viridis", of_mean, is_faded=True)
            self._map.draw(axes[1], predicted.sd_latent, "magma", of_sd, is_faded=False)
            for panel, heading in zip(axes, (title, "Standard deviation"), strict=False):
                panel.set_title(heading, loc="left", fontsize=10)
        elif len(self._names) == 1:
            _curve(axes[0], self._x[:, 0], predicted, self._observed, self._data)
            axes[0].set(ylabel=of_mean)
        else:
            has_sd = np.isfinite(predicted.sd).all() and not predicted.is_count
            sd, label = (
                (predicted.sd, f"sd of {self._y}") if has_sd else (predicted.sd_latent, of_sd)
            )
            axes[0].scatter(predicted.mean, sd, alpha=0.5, **dots(len(sd)))
            axes[0].set(xlabel=f"predicted {of_mean}", ylabel=label, title="Uncertainty")
        for panel in axes[: len(self._names) if len(self._names) < 3 else 0]:
            for axis, name in zip((panel.xaxis, panel.yaxis), self._names, strict=False):
                axis.set_label_text(axis_label(units, name))
                show_dates(axis, units.get(name))
        for draw, panel in zip(self._checks.values(), axes[-len(self._checks) :], strict=False):
            draw(panel)


def plot_predictions(path: str, pictures: list[Picture]) -> None:
    mosaics = [
        [[f"{at} {name}" for name in row] for row in each.mosaic]
        for at, each in enumerate(pictures)
    ]
    with panels(path, [row for mosaic in mosaics for row in mosaic]) as axes:
        for at, picture in enumerate(pictures):
            picture.draw([panel for panel in axes if panel.get_label().startswith(f"{at} ")])


def plot_averages(
    path: str, reader: QueryReader, labels: list[str], averages: dict[str, Array]
) -> None:
    """`averages` have a column for each response."""
    means, sds = averages["mean"].T, averages.get("sd", averages["sd_latent"]).T
    places, step = np.arange(len(labels)), -(-len(labels) // _MOST_TICKS)
    ticks = [literal(label[:20]) for label in labels[::step]]
    with panels(path, [[str(at)] * 2 for at in range(len(means))]) as axes:
        for at, panel in enumerate(axes):
            own = ColumnMetadata(reader, at)
            panel.errorbar(
                places, means[at], NORMAL_975 * sds[at], fmt="o", markersize=3, linewidth=1
            )
            panel.set_xticks(places[::step], ticks, rotation=60 * (len("".join(ticks)) > 70))
            panel.set(
                xlabel=axis_label(own.units, reader.averaged_by[0]),
                ylabel=axis_label(own.units, own.y),
            )
        axes[0].set(title="Averages, with 95% intervals")
