"""Pictures of results. Matplotlib is an extra, and is imported only to draw."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, install_line
from srinv_mpi.base.conversion import DATES
from srinv_mpi.files.atomic import atomic_path

_FORMATS = (".png", ".pdf", ".svg")


def check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {path}: use {', '.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"--plot needs matplotlib: run {install_line('plot')}")


@contextmanager
def panels(path: str, mosaic: list[list[str]], width: float = 1.0) -> Iterator[list[Any]]:
    """Axes to draw on, one for each name in these rows. The file appears when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"axes.grid": True, "grid.alpha": 0.25}):
        figure = Figure(
            figsize=(4.6 * width * len(mosaic[0]), 3.8 * len(mosaic)), layout="constrained"
        )
        named = figure.subplot_mosaic(mosaic)  # type: ignore[arg-type]
        yield [named[name] for name in dict.fromkeys(name for row in mosaic for name in row)]
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=150)


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def axis_label(units: dict[str, str], name: str) -> str:
    """A column's name, with its unit unless the name or the dates on its axis show that."""
    unit = units.get(name, "").replace("degrees_", "degrees ")
    is_plain = unit in ("", DATES) or name.endswith((f"[{unit}]", f"({unit})"))
    return literal(name if is_plain else f"{name} ({unit})")


def show_dates(axis: Any, unit: str | None) -> None:
    """If the column holds them. Matplotlib also counts them in days since 1970."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if unit == DATES:
        axis.set_major_locator(locator := AutoDateLocator())
        axis.set_major_formatter(ConciseDateFormatter(locator))


def plot_eigenvalues(path: str, eigenvalues: Array, trace_gap: float) -> None:
    index = np.arange(1, len(eigenvalues) + 1)
    positive = np.where(eigenvalues > 0, eigenvalues, np.nan)
    left = trace_gap + np.cumsum(eigenvalues[::-1])[::-1] - eigenvalues
    with panels(path, [["values", "tails"]]) as (values, tails):
        values.semilogy(index, positive, marker="." if len(index) < 200 else "")
        values.set(xlabel="index", ylabel="eigenvalue", title="Leading eigenvalues")
        tails.semilogy(index, np.where(left > 0, left, np.nan) / (eigenvalues.sum() + trace_gap))
        tails.set(xlabel="rank", ylabel="share of the trace", title="What each rank leaves")


def plot_eigenvectors(path: str, eigenvalues: Array, trace_gap: float, leading: Array) -> None:
    """The eigenvalues, and each pair of the `leading` vectors against each other."""
    shares, pairs = (
        eigenvalues / (eigenvalues.sum() + trace_gap or 1.0),
        range(0, leading.shape[1] - 1, 2),
    )
    with panels(path, [["values", *map(str, pairs)]]) as (values, *scatters):
        values.plot(np.arange(1, len(shares) + 1), eigenvalues, marker="o")
        values.set(xlabel="index", ylabel="eigenvalue", title="Leading eigenvalues")
        for axes, first in zip(scatters, pairs, strict=True):
            axes.scatter(
                *leading[:, first : first + 2].T, s=5, linewidths=0, alpha=0.6, rasterized=True
            )
            x, y = (f"pc{at + 1} ({shares[at]:.2%} of the trace)" for at in (first, first + 1))
            axes.set(xlabel=x, ylabel=y)
            axes.locator_params(nbins=5)


def plot_chain(path: str, columns: dict[str, Array]) -> None:
    with panels(path, [[name, f"{name} density"] for name in columns]) as axes:
        for trace, density, (name, draws) in zip(
            axes[::2], axes[1::2], columns.items(), strict=True
        ):
            trace.plot(draws, linewidth=0.4)
            trace.set(xlabel="iteration after the burn-in", ylabel=name)
            density.hist(draws, bins=40, range=(draws.min() * 0.9999, draws.max() * 1.0001))
            density.set(xlabel=name, ylabel="draws")
