"""What `plan` predicts, against the run itself."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import PROCESSES, SDSS_MODEL, Row, data_file, srinv

import srinv_mpi as sr


def _compared(name: str, line: list[Any]) -> Iterator[Row]:
    planned, run = srinv("plan", *line, "--processes", PROCESSES, processes=1), srinv(*line)
    seconds = sum(run["seconds"][phase] for phase in ("sketch", "core", "tsqr"))
    pairs = {
        "memory": (planned["memory_bytes"] / 1e6, run["peak_memory_bytes"] / 1e6, "MB", 1.25),
        "factor time": (planned["factor_seconds"], seconds, "s", 2),
    }
    for what, (ours, theirs, unit, target) in pairs.items():
        note = "" if ours > theirs / target else "**too low**"
        yield Row(f"Planned {what}: {name}", "the run", ours, theirs, unit, target, True, note)


def plans(_: dict[str, Any]) -> Iterator[Row]:
    galaxies = ["factor", data_file("sdss.csv.gz"), "--rows", "0:40000", *SDSS_MODEL, "--rank", 800]
    yield from _compared("DCT, 40,000 galaxies, rank 800", galaxies)
    modis = ["logdet", data_file("modis_train.csv.gz"), "--x", "lon,lat", "--kernel", "exponential"]
    modis += [
        "--lengthscale",
        0.125,
        "--noise",
        0.01,
        "--sketch",
        "pivoted",
        "--rank",
        900,
        "--approx",
    ]
    yield from _compared("pivoted, MODIS, rank 900", modis)
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, sr.Matern(1.5, 0.5)(np.random.default_rng(0).random((10_000, 3))))
        stored = ["factor", file.name, "--sketch", "gaussian", "--rank", 400]
        yield from _compared("Gaussian, a stored 10,000 x 10,000, rank 400", stored)
