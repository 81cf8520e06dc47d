"""Pictures of predictions: a curve, maps, and how well held-out rows were predicted."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.conversion import DATES
from srinv_mpi.base.labels import is_text_code
from srinv_mpi.data.prediction_output import ColumnMetadata
from srinv_mpi.reporting.plots import literal, panels
from srinv_mpi.reporting.predictions import COORDINATES, MEAN, OBSERVED, SD, SD_LATENT
from srinv_mpi.reporting.scores import NORMAL_975

_MOST_DATA, _MOST_TICKS = 20_000, 30


def _label(metadata: ColumnMetadata, name: str) -> str:
    """A column's name, with its unit unless the name or the dates on its axis show that."""
    unit = metadata.units.get(name, "").replace("degrees_", "degrees ")
    is_plain = unit in ("", DATES) or name.endswith((f"[{unit}]", f"({unit})"))
    return literal(name if is_plain else f"{name} ({unit})")


def _dots(count: int, most: float = 14.0) -> dict[str, Any]:
    return {
        "s": float(np.clip(1.5e4 / max(count, 1), 1, most)),
        "linewidths": 0,
        "rasterized": True,
    }


def _curve(panel: Any, x: Array, rows: Array, data: tuple[Array, Array] | None) -> None:
    x, rows = np.sort(x), rows[np.argsort(x)]
    bands = ((SD, 0.18, "95% of new observations"), (SD_LATENT, 0.35, "95% for the function"))
    for column, alpha, label in bands[np.isnan(rows[:, SD]).all().item() :]:
        half = NORMAL_975 * rows[:, column]
        ends = rows[:, MEAN] - half, rows[:, MEAN] + half
        panel.fill_between(x, *ends, color="C0", alpha=alpha, linewidth=0, label=label)
    panel.plot(x, rows[:, MEAN], "C0", linewidth=1.2, marker="o" * (len(x) < 2), label="mean")
    if data is not None:
        span = x[-1] - x[0] or math.inf
        near = np.flatnonzero(np.abs(data[0] - (x[0] + x[-1]) / 2) <= 1.5 * span)
        near = near[randomness.subset(0, "picture", len(near), _MOST_DATA)]
        panel.scatter(data[0][near], data[1][near], c="0.25", label="data", **_dots(3 * len(near)))
    if (is_seen := ~np.isnan(rows[:, OBSERVED])).any():
        dots = _dots(3 * int(is_seen.sum()))
        panel.scatter(x[is_seen], rows[is_seen, OBSERVED], c="C3", label="observed", **dots)
    for handle in panel.legend(fontsize=8).legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([12])


def _map(panel: Any, x: Array, values: Array, colours: str) -> Any:
    """Points on a lattice, even one with gaps, are drawn as its cells."""
    (across, columns), (up, rows) = (np.unique(each, return_inverse=True) for each in x.T)
    panel.grid(False)
    if len(across) * len(up) > min(8 * len(x), len(x) ** 2 / 4):
        return panel.scatter(*x.T, c=values, cmap=colours, **_dots(len(x) // 3, 30))
    cells = np.full((len(up), len(across)), np.nan)
    cells[rows, columns] = values
    return panel.pcolormesh(across, up, cells, cmap=colours, shading="nearest", rasterized=True)


def _against(against: Any, rows: Array, y: str) -> None:
    observed, mean = rows[:, OBSERVED], rows[:, MEAN]
    against.scatter(observed, mean, alpha=0.5, **_dots(len(rows)))
    against.axline((mean.mean(), mean.mean()), slope=1, color="k", linewidth=0.8)
    against.set(xlabel=f"observed {y}", ylabel=f"predicted {y}", title="Predicted against observed")


def _calibration(calibration: Any, rows: Array) -> None:
    from scipy.special import ndtri

    observed, mean = rows[:, OBSERVED], rows[:, MEAN]
    levels = np.linspace(0.0, 0.999, 100)
    halves = rows[:, SD, None] * ndtri((1 + levels) / 2)
    covered = np.mean(np.abs(observed - mean)[:, None] <= halves, axis=0)
    calibration.plot([0, 100], [0, 100], "k", linewidth=0.8, label="perfect")
    calibration.plot(100 * levels, 100 * covered, label="this model")
    calibration.set(xlabel="level of the interval (%)", ylabel="observations within it (%)")
    calibration.set(title="Calibration", xlim=(0, 100), ylim=(0, 100))
    calibration.legend(fontsize=8)


def _show_dates(axis: Any) -> None:
    """Matplotlib also counts them in days since 1970."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_major_locator(locator := AutoDateLocator())
    axis.set_major_formatter(ConciseDateFormatter(locator))


def plot_predictions(
    path: str, rows: Array, metadata: ColumnMetadata, data: tuple[Array, Array] | None
) -> None:
    """`rows` are those of a `PredictionLog`. The columns that vary decide what is drawn.

    `data` are the training points and their y."""
    x_names = metadata.x
    x, scored = rows[:, COORDINATES], rows[~np.isnan(rows[:, OBSERVED])]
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
    with_sd = scored[~np.isnan(scored[:, SD])]
    bottom = [["against", "calibration" if len(with_sd) else "against"]] * bool(len(scored))
    with panels(path, top + bottom) as axes:
        if len(varying) == 2:
            shown = ("Mean", MEAN, "viridis"), ("Standard deviation", SD_LATENT, "magma")
            for panel, (title, column, colours) in zip(axes, shown, strict=False):
                drawn = _map(panel, x[:, varying], rows[:, column], colours)
                panel.figure.colorbar(drawn, label=y if column == MEAN else f"latent sd of {y}")
                panel.set(xlabel=labels[0], ylabel=labels[1], title=title, aspect=aspect)
        elif len(varying) == 1:
            own = (data[0][:, 0], data[1]) if data is not None and x.shape[1] == 1 else None
            _curve(axes[0], x[:, varying[0]], rows, own)
            axes[0].set(xlabel=labels[0], ylabel=y)
        else:
            column, sd = (SD_LATENT, "latent sd") if np.isnan(rows[:, SD]).any() else (SD, "sd")
            axes[0].scatter(rows[:, MEAN], rows[:, column], alpha=0.5, **_dots(len(rows)))
            axes[0].set(xlabel=f"predicted {y}", ylabel=f"{sd} of {y}", title="Uncertainty")
        for panel in axes[: len(varying) if len(varying) < 3 else 0]:
            for axis, at in zip((panel.xaxis, panel.yaxis), varying, strict=False):
                if metadata.units.get(x_names[at]) == DATES:
                    _show_dates(axis)
        if len(scored):
            _against(axes[-2 if len(with_sd) else -1], scored, y)
        if len(with_sd):
            _calibration(axes[-1], with_sd)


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
