"""Pictures of predictions: a curve, maps, and how well held-out rows were predicted."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.conversion import DATES
from srinv_mpi.base.labels import is_text_code
from srinv_mpi.data.prediction_output import ColumnMetadata
from srinv_mpi.families.contract import NOISE
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.families.scores import NORMAL_975
from srinv_mpi.reporting.check_plots import checking_panels, dots, has_two_classes
from srinv_mpi.reporting.plots import literal, panels

_MOST_DATA, _MOST_TICKS = 20_000, 30


def _label(metadata: ColumnMetadata, name: str) -> str:
    """A column's name, with its unit unless the name or the dates on its axis show that."""
    unit = metadata.units.get(name, "").replace("degrees_", "degrees ")
    is_plain = unit in ("", DATES) or name.endswith((f"[{unit}]", f"({unit})"))
    return literal(name if is_plain else f"{name} ({unit})")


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


def _map(panel: Any, x: Array, values: Array, colours: str) -> Any:
    """Points on a lattice, even one with gaps, are drawn as its cells."""
    (across, columns), (up, rows) = (np.unique(each, return_inverse=True) for each in x.T)
    panel.grid(False)
    if len(across) * len(up) > min(8 * len(x), len(x) ** 2 / 4):
        return panel.scatter(*x.T, c=values, cmap=colours, **dots(len(x) // 3, 30))
    cells = np.full((len(up), len(across)), np.nan)
    cells[rows, columns] = values
    return panel.pcolormesh(across, up, cells, cmap=colours, shading="nearest", rasterized=True)


def _show_dates(axis: Any) -> None:
    """Matplotlib also counts them in days since 1970."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_major_locator(locator := AutoDateLocator())
    axis.set_major_formatter(ConciseDateFormatter(locator))


def _meanings(predicted: Predictive, y: str, classes: list[str] | None) -> tuple[str, str, str]:
    """The title of the means, their label, and that of the latent sd."""
    family = predicted.family
    spread = (
        f"latent sd of {y}"
        if not family or family.size_name == NOISE
        else f"sd on the {family.link} scale"
    )
    if has_two_classes(predicted):
        return (
            "Probability",
            f"probability that {y} is {literal(classes[1]) if classes else 1}",
            spread,
        )
    return "Mean", y, spread


def plot_predictions(
    path: str,
    rows: tuple[Predictive, Array, Array],
    metadata: ColumnMetadata,
    data: tuple[Array, Array] | None,
) -> None:
    """`rows` are those of a `PredictionLog`. The columns that vary decide what is drawn.

    `data` are the training points and their y."""
    x_names, (predicted, observed, x) = metadata.x, rows
    numeric = [at for at in range(len(x_names)) if not is_text_code(x[:, at]).any()]
    varying = [at for at in numeric if np.ptp(x[:, at]) > 0] or numeric[:1]
    varying.sort(key=lambda at: x_names[at] in metadata.angles[1:2])  # latitude goes up
    y, labels = _label(metadata, metadata.y), [_label(metadata, x_names[at]) for at in varying]
    aspect: float | str
    top, aspect = [["whole"] * 2], "auto"
    if len(varying) == 2:
        top, (width, height) = [["mean", "sd"]], np.ptp(x[:, varying], axis=0)
        stretch = 1 / max(math.cos(math.radians(np.mean(x[:, varying[1]]))), 0.3)
        if [
            x_names[at] for at in varying
        ] == metadata.angles and 0.25 < width / height / stretch < 5:
            aspect = stretch
            top = [["mean"] * 2, ["sd"] * 2] if width > 1.6 * stretch * height else top
    is_scored = ~np.isnan(observed + predicted.mean)
    checks = checking_panels(predicted[is_scored], observed[is_scored], y)
    title, of_mean, of_sd = _meanings(predicted, y, metadata.classes)
    with panels(path, top + [([*checks] * 2)[:2]] * bool(checks)) as axes:
        if len(varying) == 2:
            shown = (
                (title, predicted.mean, "viridis", of_mean),
                ("Standard deviation", predicted.sd_latent, "magma", of_sd),
            )
            for panel, (heading, values, colours, label) in zip(axes, shown, strict=False):
                panel.figure.colorbar(_map(panel, x[:, varying], values, colours), label=label)
                panel.set(xlabel=labels[0], ylabel=labels[1], title=heading, aspect=aspect)
        elif len(varying) == 1:
            own = (data[0][:, 0], data[1]) if data is not None and x.shape[1] == 1 else None
            _curve(axes[0], x[:, varying[0]], predicted, observed, own)
            axes[0].set(xlabel=labels[0], ylabel=of_mean)
        else:
            has_sd = np.isfinite(predicted.sd).all() and not predicted.is_count
            sd, label = (predicted.sd, f"sd of {y}") if has_sd else (predicted.sd_latent, of_sd)
            axes[0].scatter(predicted.mean, sd, alpha=0.5, **dots(len(x)))
            axes[0].set(xlabel=f"predicted {of_mean}", ylabel=label, title="Uncertainty")
        for panel in axes[: len(varying) if len(varying) < 3 else 0]:
            for axis, at in zip((panel.xaxis, panel.yaxis), varying, strict=False):
                if metadata.units.get(x_names[at]) == DATES:
                    _show_dates(axis)
        for draw, panel in zip(checks.values(), axes[-len(checks) :], strict=False):
            draw(panel)


def plot_averages(
    path: str, by: str, labels: list[str], means: Array, sds: Array, metadata: ColumnMetadata
) -> None:
    with panels(path, [["whole"] * 2]) as (panel,):
        places, step = np.arange(len(labels)), -(-len(labels) // _MOST_TICKS)
        panel.errorbar(places, means, NORMAL_975 * sds, fmt="o", markersize=3, linewidth=1)
        ticks = [literal(label[:20]) for label in labels[::step]]
        panel.set_xticks(places[::step], ticks, rotation=60 * (len("".join(ticks)) > 70))
        panel.set(xlabel=_label(metadata, by), ylabel=_label(metadata, metadata.y))
        panel.set(title="Averages, with 95% intervals")
