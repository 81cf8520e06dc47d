"""The benchmarks' rows as Markdown tables, and as a plot."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import Row

PEERS = (
    *("scipy", "scalapack", "keops", "heat", "dask", "gpboost", "higp", "gemma"),
    *("scikit-learn", "celerite2", "plink", "bolt", "gpytorch", "gpy"),
)


def _figure(value: float, unit: str = "") -> str:
    return f"{float(f'{value:.3g}'):,g} {unit}".strip()


def _table(title: str, header: str, rows: list[list[str]]) -> str:
    names = header.split(", ")
    lines = ["| " + " | ".join(cells) + " |" for cells in (names, *rows)]
    return "\n".join([f"## {title}\n", lines[0], "|---" * len(names) + "|", *lines[1:]])


def _verdict(row: Row, target: str) -> str:
    return "" if row.target is None else target + ("" if row.holds else ", **missed**")


def _comparison(row: Row) -> list[str]:
    costs = [_figure(cost, row.unit) for cost in (row.ours, row.theirs)]
    target = _verdict(row, f"{'≤' if row.at_most else '≥'} {row.target or 0:g}")
    return [row.work, row.against, *costs, _figure(row.ratio), target, row.note]


def _score(row: Row) -> list[str]:
    ours = f"{row.ours:.4g} {row.unit}".strip()
    return [row.work, ours, _verdict(row, f"≤ {row.theirs:g}"), row.note]


def _share(row: Row) -> list[str]:
    return [row.work, _figure(row.ours, row.unit), f"{row.ratio:.0%} of {row.against}", row.note]


def _kind(row: Row) -> str:
    if row.unit in ("GFLOP/s", "GB/s"):
        return "Phases"
    return "Accuracy" if not row.against else "Costs" if row.at_most else "Speed"


def tables(rows: list[Row]) -> Iterator[str]:
    forms = {
        "Speed": ("Work, Against, Ours, Theirs, Times as fast, Target, Notes", _comparison),
        "Costs": ("Work, Against, Ours, That, Ratio, Target, Notes", _comparison),
        "Phases": ("Phase, Rate, Share, Counted", _share),
        "Accuracy": ("Work, Result, Target, Notes", _score),
    }
    for title, (header, cells) in forms.items():
        if chosen := [cells(row) for row in rows if _kind(row) == title]:
            yield _table(title, header, chosen)


def describe(machines: list[dict[str, Any]]) -> str:
    """Each suite measures the machine again, so the ranges show how steady it was."""

    def spread(key: str) -> str:
        rates = [machine[key] / 1e9 for machine in machines]
        return f"{min(rates):.0f} to {max(rates):.0f}"

    first = machines[0]
    return (
        f"{first['processor']}, {first['backend']}; on two cores, GEMM {spread('gemm_flops')} "
        f"GFLOP/s ({first['blas_kernel']} kernel), memory {spread('memory_bytes_per_second')} GB/s"
    )


def _is_race(row: Row) -> bool:
    """Whether it was timed beside another library."""
    is_measured = row.unit in ("s", "ms", "ns/entry") and "projected" not in row.against
    return row.is_plotted and is_measured and any(name in row.against.lower() for name in PEERS)


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    races = sorted(filter(_is_race, rows), key=lambda row: row.theirs / row.ours)
    figure = Figure(figsize=(11, 1 + 0.27 * len(races)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times as fast, on the same cores")
    labels = [f"{row.work} / {row.against}".replace("`", "") for row in races]
    ratios = [row.theirs / row.ours for row in races]
    colours = ["tab:red" if ratio < 1 else "tab:blue" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, list(map(_figure, ratios)), padding=3, fontsize=8)
    axes.tick_params(axis="y", labelsize=8)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.use_sticky_edges = False
    axes.margins(x=0.12, y=0.01)
    figure.savefig(path, dpi=100)
