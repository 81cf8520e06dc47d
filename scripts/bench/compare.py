"""Run the benchmarks, and print their table. Nothing else should be running."""

import argparse
import importlib
import json
from dataclasses import asdict
from pathlib import Path

from harness import Row, hardware

# Each suite is a function of that name in the module given.
SUITES = {
    **dict.fromkeys(["sketch", "factor"], "sketching"),
    **dict.fromkeys(["stored", "millions", "tables"], "large"),
    "plans": "plans",
    **dict.fromkeys(["references", "bands", "colours", "modis", "protein", "mcmc"], "accuracy"),
}


def markdown(rows: list[Row]) -> str:
    lines = ["| Work | Against | Ours | Theirs | Ratio | Target | Notes |", "|---" * 7 + "|"]
    for row in rows:
        target = "" if row.target is None else f"{'≤' if row.at_most else '≥'} {row.target:g}"
        target += "" if row.holds in (None, True) else ", **missed**"
        costs = [f"{float(f'{cost:.3g}'):,g} {row.unit}" for cost in (row.ours, row.theirs)]
        ratio = f"{row.ratio:.3g}{' of theirs' if row.at_most else ' times'}"
        lines.append(
            "| " + " | ".join([row.work, row.against, *costs, ratio, target, row.note]) + " |"
        )
    return "\n".join(lines)


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    timed = [row for row in rows if not row.at_most][::-1]
    figure = Figure(figsize=(10, 1 + 0.34 * len(timed)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times as fast, on the same cores")
    labels = [f"{row.work} / {row.against}".replace("`", "") for row in timed]
    colours = ["tab:red" if row.holds is False else "tab:blue" for row in timed]
    bars = axes.barh(labels, [row.ratio - 1 for row in timed], left=1, color=colours)
    axes.bar_label(bars, [f"{row.ratio:.3g}" for row in timed], padding=3, fontsize=8)
    targets = [(row.target, place) for place, row in enumerate(timed) if row.target]
    if targets:
        axes.plot(*zip(*targets, strict=True), "k|", markersize=13, label="target")
        axes.legend(loc="upper right")
    axes.tick_params(axis="y", labelsize=8)
    axes.margins(x=0.1, y=0.01)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"from {', '.join(SUITES)}; by default all")
    parser.add_argument("--output", type=Path, default=Path("results/bench"), help="a folder")
    parser.add_argument("--report", action="store_true", help="only show the saved results")
    chosen = parser.parse_args()
    if unknown := set(chosen.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    chosen.output.mkdir(parents=True, exist_ok=True)
    for name in [] if chosen.report else chosen.suites or SUITES:
        machine = hardware()
        rows = list(getattr(importlib.import_module(SUITES[name]), name)(machine))
        record = {"machine": machine, "rows": [asdict(row) for row in rows]}
        (chosen.output / f"{name}.json").write_text(json.dumps(record, indent=1))
    paths = [path for name in SUITES if (path := chosen.output / f"{name}.json").exists()]
    records = [json.loads(path.read_text()) for path in paths]
    rows = [Row(**row) for record in records for row in record["rows"]]
    for machine in [record["machine"] for record in records[:1]]:
        print(
            f"{machine['processor']}, {machine['backend']}; on two cores, GEMM "
            f"{machine['gemm_flops'] / 1e9:.0f} GFLOP/s ({machine['blas_kernel']} kernel), memory "
            f"{machine['memory_bytes_per_second'] / 1e9:.0f} GB/s\n"
        )
    print(markdown(rows))
    draw(rows, chosen.output / "benchmark.png")


if __name__ == "__main__":
    main()
