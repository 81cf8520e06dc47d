"""Pictures of results. Matplotlib is an extra, and is imported only to draw."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.atomic import atomic_path

_FORMATS = (".png", ".pdf", ".svg")


def check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {path}: use {', '.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib, which the plot extra installs")


@contextmanager
def panels(path: str, count: int, rows: int = 1) -> Iterator[list[Any]]:
    """Axes to draw on. The file appears when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"axes.grid": True, "grid.alpha": 0.25}):
        columns = -(-count // rows)
        figure = Figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
        yield [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=110)


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def plot_eigenvalues(path: str, eigenvalues: Array, trace_gap: float) -> None:
    index = np.arange(1, len(eigenvalues) + 1)
    positive = np.where(eigenvalues > 0, eigenvalues, np.nan)
    left = trace_gap + np.cumsum(eigenvalues[::-1])[::-1] - eigenvalues
    with panels(path, 2) as (values, tails):
        values.semilogy(index, positive, marker="." if len(index) < 200 else "")
        values.set(xlabel="index", ylabel="eigenvalue", title="Leading eigenvalues")
        tails.semilogy(index, np.where(left > 0, left, np.nan) / (eigenvalues.sum() + trace_gap))
        tails.set(xlabel="rank", ylabel="share of the trace", title="What each rank leaves")


def plot_predictions(
    path: str, x: Array, x_names: list[str], results: Array, observed: Array | None
) -> None:
    """`results` has the means and the standard deviations. NaN marks a missing observation."""
    from scipy.special import ndtri

    mean, sd = results.T[:2]
    with panels(path, 2 * (observed is not None) + (2 if x.shape[1] == 2 else 1), 2) as axes:
        dots = {"s": float(np.clip(2e4 / len(x), 1, 16)), "linewidths": 0, "rasterized": True}
        if observed is not None:
            against, calibration = axes.pop(0), axes.pop(0)
            against.scatter(observed, mean, alpha=0.5, **dots)
            against.axline((mean.mean(), mean.mean()), slope=1, color="k", linewidth=0.8)
            against.set(xlabel="observed", ylabel="predicted", title="Predicted against observed")
            levels, seen = np.linspace(0.01, 0.99, 50), ~np.isnan(observed)
            covered = np.abs(observed - mean)[seen, None] <= sd[seen, None] * ndtri(
                (1 + levels) / 2
            )
            calibration.plot([0, 1], [0, 1], "k", levels, covered.sum(axis=0) / max(1, seen.sum()))
            calibration.set(xlabel="interval's level", ylabel="share covered", title="Calibration")
        if x.shape[1] == 2:
            for panel, values, title in zip(
                axes, (mean, sd), ("Mean", "Standard deviation"), strict=True
            ):
                panel.figure.colorbar(panel.scatter(*x.T, c=values, **dots))
                panel.set(xlabel=literal(x_names[0]), ylabel=literal(x_names[1]), title=title)
        elif x.shape[1] == 1:
            order = np.argsort(x[:, 0])
            axes[0].fill_between(
                x[order, 0], (mean - 1.96 * sd)[order], (mean + 1.96 * sd)[order], alpha=0.3
            )
            axes[0].plot(x[order, 0], mean[order])
            axes[0].set(xlabel=literal(x_names[0]), title="Mean and 95% interval")
        else:
            axes[0].scatter(mean, sd, alpha=0.5, **dots)
            axes[0].set(xlabel="predicted", ylabel="standard deviation", title="Uncertainty")


def plot_chain(path: str, columns: dict[str, Array]) -> None:
    with panels(path, 2 * len(columns), len(columns)) as axes:
        for trace, density, (name, draws) in zip(
            axes[::2], axes[1::2], columns.items(), strict=True
        ):
            trace.plot(draws, linewidth=0.4)
            trace.set(xlabel="iteration after the burn-in", ylabel=name)
            density.hist(draws, bins=40, range=(draws.min() * 0.9999, draws.max() * 1.0001))
            density.set(xlabel=name, ylabel="draws")


def plot_scaling(path: str, runs: list[dict[str, Any]], projections: list[dict[str, Any]]) -> None:
    def draw(panel: Any, records: list[dict[str, Any]], key: str, style: str) -> None:
        series: dict[str, list[tuple[float, float]]] = {}
        for record in records:
            label = (
                f"{record['sketch']}, {record['tree']}, {record['mode']}, n = {record['size']:,}"
            )
            series.setdefault(label, []).append((record["processes"], record[key]))
        for label, points in series.items():
            panel.plot(*zip(*sorted(points), strict=True), style, label=label, markersize=4)
        panel.set_xscale("log", base=2)
        panel.set_xlabel("processes")

    with panels(path, 3) as (speed_up, efficiency, projected):
        counts = sorted({run["processes"] for run in runs})
        speed_up.plot(counts, np.divide(counts, counts[0]), "k:", label="ideal")
        draw(speed_up, runs, "speed_up", "o-")
        draw(efficiency, runs, "efficiency", "o-")
        draw(projected, projections, "model_seconds", "--")
        speed_up.set(ylabel="speed-up", title="Measured speed-up")
        efficiency.set(ylabel="efficiency", ylim=(0, None), title="Measured efficiency")
        projected.set(ylabel="seconds", yscale="log", title="Projection, not measured")
        for panel in (speed_up, projected):
            panel.legend(fontsize=7)
