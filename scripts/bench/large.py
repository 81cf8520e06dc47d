"""Millions of points, long tables, and a stored matrix larger than the memory budget."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import Row, srinv, worker

# Points, dimension, rank, and a lengthscale that needs all of that rank.
PROBLEMS = [(1_000_000, 3, 1000, 0.26), (10_000_000, 2, 150, 0.25)]
STORED_N = 30_000


def millions(machine: dict[str, Any]) -> Iterator[Row]:
    for n, dim, rank, lengthscale in PROBLEMS:
        full = worker("millions", n, dim, rank, lengthscale)
        tenth = worker("millions", n // 10, dim, rank, lengthscale)
        half = worker("millions", n, dim, rank // 2, lengthscale)
        if full["rank"] != rank or not full["logdet_bracket"] < 1 < half["logdet_bracket"] / 10:
            raise SystemExit(f"the lengthscale does not suit the rank: {full}, {half}")
        work = f"Approximate loglik, n = {n:,}, {dim}-D, rank {rank:,}"
        note = (
            f"lengthscale {lengthscale}; brackets: logdet {full['logdet_bracket']:.2g} "
            f"({half['logdet_bracket']:.3g} at half the rank), loglik {full['loglik_bracket']:.3g}"
        )
        gemm, target = 2 * n * rank**2 / machine["gemm_flops"], 3 if rank == 1000 else None
        yield Row(work, "2nr² flops of GEMM", full["seconds"], gemm, "s", target, True, note)
        yield Row(
            "Its time", "a tenth of the points", full["seconds"], tenth["seconds"], "s", 12, True
        )
        allowed = 8 * n * (1.3 * rank + dim + 1)
        yield Row(
            "Its memory, in all",
            "1.3 factors + the data",
            full["memory"] / 1e9,
            allowed / 1e9,
            "GB",
            1,
            True,
        )


def tables(_: dict[str, Any]) -> Iterator[Row]:
    taken = worker("read_table", processes=1, threads=2)
    yield Row(
        "Loading a CSV of 5,000,000 rows",
        "one of 500,000",
        taken["long"],
        taken["short"],
        "s",
        12,
        True,
    )


def stored(machine: dict[str, Any]) -> Iterator[Row]:
    import srinv_mpi as sr

    points, kernel = np.random.default_rng(0).random((STORED_N, 3)), sr.SquaredExponential(0.3)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "K.npy")
        with path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (STORED_N, STORED_N)}
            np.lib.format.write_array_header_1_0(file, header)
            for first in range(0, STORED_N, 500):
                kernel(points[first : first + 500], points).tofile(file)
        taken = worker("stored_sketch", path)
        budget = path.stat().st_size // 16
        report = srinv("factor", path, "--memory", budget)
    share = 8 * STORED_N**2 / taken["ours"] / machine["memory_bytes_per_second"]
    note = (
        f"{share:.0%} of memory bandwidth; the check of a stored matrix takes "
        f"{taken['check']:.1f} s more"
    )
    target = 2.5 if machine["backend"] == "avx512" else 1.25
    work = "Sketch of a stored 30,000 x 30,000 `.npy`"
    yield Row(
        work,
        "reading it and `scipy.fft.dct`",
        taken["ours"],
        taken["scipy"],
        "s",
        target,
        note=note,
    )
    peak, note = report["peak_memory_bytes"] / 1e6, f"it chose rank {report['rank']}"
    yield Row(
        "Peak memory to factor it",
        "`--memory`, a 16th of the file",
        peak,
        budget / 1e6,
        "MB",
        1,
        True,
        note,
    )
