"""Pictures of results. Matplotlib is an extra, and is imported only to draw."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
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
