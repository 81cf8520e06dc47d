"""Run the benchmarks, and print their tables. Nothing else should be running."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

import checking
import distributions
import factorisations
import genetics
import large
import loops
import manual
import models
import multipole
import phases
import plans
import posterior
import references
import regression
import releases
import rivals
import sampling
import sketching
import time_series
from harness import Row, hardware
from presentation import describe, draw, tables

SUITES = {
    suite.__name__: suite
    for suite in (
        *(sketching.sketch, rivals.product, rivals.tsqr, rivals.likelihood, large.stored),
        *(sketching.factor, large.millions, large.tables, large.shared_reading, phases.phases),
        *(references.references, references.dct),
        *(regression.bands, regression.colours, regression.protein),
        *(regression.mcmc, regression.dense),
        *plans.SUITES,
        *multipole.SUITES,
        *loops.SUITES,
        *time_series.SUITES,
        *factorisations.SUITES,
        *models.SUITES,
        *distributions.SUITES,
        *checking.SUITES,
        *genetics.SUITES,
        *posterior.SUITES,
        *sampling.SUITES,
        *manual.SUITES,
        *releases.SUITES,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"from {', '.join(SUITES)}; by default all")
    parser.add_argument("--output", type=Path, default=Path("results/bench"), help="a folder")
    parser.add_argument("--report", action="store_true", help="only show the saved results")
    parser.add_argument(
        "--scale",
        type=float,
        default=1,
        help="multiplies n in the largest suites",
    )
    parser.add_argument(
        "--layout", choices=multipole.PLANAR, help="of their points in the plane; by default both"
    )
    chosen = parser.parse_args()
    if not chosen.scale >= 0.001:
        parser.error("--scale must be at least 0.001")
    options = {
        "scale": chosen.scale,
        "layouts": [chosen.layout] if chosen.layout else multipole.PLANAR,
    }
    if unknown := set(chosen.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    chosen.output.mkdir(parents=True, exist_ok=True)
    for name in [] if chosen.report else chosen.suites or SUITES:
        machine = hardware() | options
        record = {"machine": machine, "rows": [asdict(row) for row in SUITES[name](machine)]}
        (chosen.output / f"{name}.json").write_text(json.dumps(record, indent=1))
    paths = [path for name in SUITES if (path := chosen.output / f"{name}.json").exists()]
    if not paths:
        parser.error(f"{chosen.output} holds no results")
    records = [json.loads(path.read_text()) for path in paths]
    rows = [Row(**row) for record in records for row in record["rows"]]
    print(describe([record["machine"] for record in records]), *tables(rows), sep="\n\n")
    draw(rows, chosen.output / "benchmark.png")


if __name__ == "__main__":
    main()
