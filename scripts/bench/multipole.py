"""Whole commands on millions of points with the fast product, beside a direct pass and peers.

A run that several suites need is made once, when they are asked for together."""

import math
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import fields
import numpy as np
from fields import LAYOUTS, NOISE, VARIANCE
from harness import PROCESSES, Row, data_file, how, peer, srinv, within, worker

MILLION, CUBE_POINTS, DIRECT_POINTS = 1_000_000, 300_000, 40_000
PLANAR = ("uniform", "clustered")
TOLERANCE, SAMPLING_MARGIN = 1e-8, 2
VECCHIA_NEIGHBOURS = 30
MODIS_LENGTHSCALE, PRODUCTS, PRODUCT_TOLERANCE = 0.125, 20, 1e-10
GRID_NOISE = 0.1


def _size(machine: dict[str, Any], n: int) -> int:
    return round(n * machine["scale"])


def _cases(machine: dict[str, Any], n: int = MILLION) -> list[tuple[str, int]]:
    return [(layout, _size(machine, n)) for layout in machine["layouts"]]


@contextmanager
def _saved(array: np.ndarray) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "input.npy"), array)
        yield path


def field(layout: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The table, with y last, and its points."""
    coordinates, points = fields.locations(layout, n)
    y = fields.observations(points, LAYOUTS[layout].lengthscale)
    return np.column_stack([coordinates, y]), points


def _line(layout: str, path: Path) -> str:
    _, dim, lengthscale = LAYOUTS[layout]
    return (
        f"{shlex.quote(str(path))} --x {','.join(map(str, range(dim)))} --y {dim} "
        f"--kernel exponential --lengthscale {lengthscale} --variance {VARIANCE} --noise {NOISE}"
    ) + " --lonlat" * (layout == "sphere")


@cache
def solve(layout: str, n: int, processes: int) -> dict[str, Any]:
    table, points = field(layout, n)
    with _saved(table) as path:
        output = path.with_name("x.npy")
        line = f"solve {_line(layout, path)} --tol {TOLERANCE} -o {shlex.quote(str(output))}"
        report, x = srinv(line, processes, sum_memory=True), np.load(output).ravel()
    rows, lengthscale = fields.some_rows(n), LAYOUTS[layout].lengthscale
    residual = fields.sampled_residual(points, lengthscale, rows, x, table[:, -1])
    return report | {"sampled_residual": residual, "sampled_rows": len(rows)}


@cache
def _loglik(layout: str, n: int) -> dict[str, Any]:
    with _saved(field(layout, n)[0]) as path:
        return srinv(f"loglik {_line(layout, path)}", sum_memory=True)


@cache
def _direct_seconds(layout: str) -> float:
    with _saved(fields.locations(layout, DIRECT_POINTS)[1]) as path:
        return float(worker("direct_pass", path, LAYOUTS[layout].lengthscale)["seconds"])


def _work(command: str, layout: str, n: int) -> str:
    return f"`{command}`, n = {n:,}, {LAYOUTS[layout].label}"


def _details(report: dict[str, Any]) -> str:
    product, error = f"{report['product'] or 'no'} product", report["product_error"]
    phases = ", ".join(f"{p} {s:.1f} s" for p, s in report["seconds"].items() if s >= 0.5)
    return f"{how(report)} ({phases}); {product}" + (f", error {error:.1e}" if error else "")


def _memory(work: str, report: dict[str, Any]) -> Row:
    used, note = report["total_memory_bytes"] / 1e9, "summed over the processes"
    return Row(f"Peak memory of {work}", "", used, 0, "GB", note=note)


def _costs(work: str, layout: str, report: dict[str, Any]) -> Iterator[Row]:
    projected = _direct_seconds(layout) * (report["n"] / DIRECT_POINTS) ** 2
    against = f"one direct pass, projected by n² from {DIRECT_POINTS:,} points"
    yield Row(work, against, report["wall"], projected, "s", note=_details(report))
    yield _memory(work, report)


def _residual(work: str, report: dict[str, Any]) -> Row:
    note = f"from {report['sampled_rows']} exact rows; it reported {report['residual'][0]:.2g}"
    limit = SAMPLING_MARGIN * TOLERANCE
    return within(f"Residual of {work}", "", report["sampled_residual"], limit, "", note)


def _solve_rows(layout: str, n: int) -> Iterator[Row]:
    work, report = _work("solve", layout, n), solve(layout, n, PROCESSES)
    yield from _costs(work, layout, report)
    yield _residual(work, report)


def fast_solve(machine: dict[str, Any]) -> Iterator[Row]:
    for layout, n in _cases(machine):
        yield from _solve_rows(layout, n)


def fast_loglik(machine: dict[str, Any]) -> Iterator[Row]:
    for layout, n in _cases(machine):
        work, report = _work("loglik", layout, n), _loglik(layout, n)
        yield from _costs(work, layout, report)
        found = report["loglik"]
        note = f"of {found['value']:,.1f}"
        yield Row(f"Stated error of {work}", "", found["error"], 0, "nats", note=note)


def fast_gpboost(machine: dict[str, Any]) -> Iterator[Row]:
    for layout, n in _cases(machine):
        ours, model = _loglik(layout, n), (NOISE, VARIANCE, LAYOUTS[layout].lengthscale)
        with _saved(field(layout, n)[0]) as path:
            theirs = peer("gpboost_loglik", path, VECCHIA_NEIGHBOURS, *model)
        found, against = ours["loglik"], f"GPBoost, Vecchia with {VECCHIA_NEIGHBOURS} neighbours"
        note = (
            f"its value is {theirs['loglik'] - found['value']:+,.1f} from ours, whose error is "
            f"{found['error']:.2g}; it sets up in {theirs['setup']:.1f} s and evaluates in "
            f"{theirs['evaluation']:.1f} s"
        )
        work = _work("loglik", layout, n)
        yield Row(work, against, ours["wall"], theirs["wall"], "s", at_most=True, note=note)


def fast_tenfold(machine: dict[str, Any]) -> Iterator[Row]:
    for layout, n in _cases(machine):
        tenth, full = solve(layout, n, PROCESSES), solve(layout, 10 * n, PROCESSES)
        work, against = _work("solve", layout, 10 * n), "a tenth of the points"
        yield Row(work, against, full["wall"], tenth["wall"], "s", at_most=True)
        yield from _solve_rows(layout, 10 * n)


def fast_higp(machine: dict[str, Any]) -> Iterator[Row]:
    points = np.loadtxt(data_file("modis_train.csv.gz"), delimiter=",", skiprows=1)[:, :2]
    points = points[: _size(machine, len(points))]
    vectors = np.random.default_rng(0).standard_normal((len(points), PRODUCTS))
    rows, kernel = fields.some_rows(len(points)), fields.matern_three_halves
    exact = fields.exact_rows(kernel, points, MODIS_LENGTHSCALE, rows, vectors[:, -1])
    runs, notes = [], []
    with _saved(np.hstack([points, vectors])) as path:
        for whose, run, name in (("ours", worker, "fast_product"), ("its", peer, "higp_product")):
            output = path.with_name(f"{name}.npy")
            runs.append(found := run(name, path, MODIS_LENGTHSCALE, PRODUCT_TOLERANCE, output))
            error = np.linalg.norm(np.load(output)[rows] - exact) / np.linalg.norm(exact)
            notes.append(f"{whose}: set-up {found['setup']:.2f} s, error {error:.1e}")
    ours, theirs = (found["setup"] + found["products"] for found in runs)
    work = (
        f"Set-up and {PRODUCTS} products at {PRODUCT_TOLERANCE:g}, Matérn 1.5, "
        f"{len(points):,} MODIS points"
    )
    note = f"{'; '.join(notes)}; errors are relative, on {len(rows)} exact rows"
    yield Row(work, "HiGP", ours, theirs, "s", note=note)


def fast_sphere(machine: dict[str, Any]) -> Iterator[Row]:
    yield from _solve_rows("sphere", _size(machine, MILLION))


def fast_cube(machine: dict[str, Any]) -> Iterator[Row]:
    yield from _solve_rows("cube", _size(machine, CUBE_POINTS))


def fast_processes(machine: dict[str, Any]) -> Iterator[Row]:
    for layout, n in _cases(machine):
        work, two, one = _work("solve", layout, n), *(solve(layout, n, p) for p in (PROCESSES, 1))
        note = f"on one: {_details(one)}"
        yield Row(work, "one process of one thread", two["wall"], one["wall"], "s", note=note)
        yield _residual(f"{work}, on one process", one)


def fast_grid(machine: dict[str, Any]) -> Iterator[Row]:
    side = math.isqrt(_size(machine, MILLION))
    table, truths = fields.tensor_grid(side, lengthscale := 2 / side, GRID_NOISE)
    with _saved(table) as path:
        model = f"--x 0,1 --y 2 --kernel se --lengthscale {lengthscale} --variance 1"
        line = f"loglik {shlex.quote(str(path))} {model} --noise {GRID_NOISE}"
        report = srinv(line, sum_memory=True)
    grid = f"a shuffled {side:,} x {side:,} grid"
    for key, truth in truths.items():
        found = report[key]
        place = "within" if found["lower"] <= truth <= found["upper"] else "**outside**"
        note = (
            f"the limit is the stated error; the truth, {truth:,.2f}, is {place} the bounds, "
            f"{found['lower']:,.0f} to {found['upper']:,.0f}"
        )
        gap = abs(found["value"] - truth)
        yield within(f"Actual error of {key}, {grid}", "", gap, found["error"], "nats", note)
    work = f"`loglik`, {grid}"
    yield Row(f"Time of {work}", "", report["wall"], 0, "s", note=_details(report))
    yield _memory(work, report)


SUITES = (
    *(fast_solve, fast_loglik, fast_gpboost, fast_tenfold, fast_higp),
    *(fast_sphere, fast_cube, fast_processes, fast_grid),
)
