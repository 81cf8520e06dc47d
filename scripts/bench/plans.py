"""What `plan` predicts, against the run itself."""

import shlex
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import PROCESSES, SDSS_MODEL, Row, quoted_file, srinv, within

import srinv_mpi as sr


def _compared(name: str, line: str) -> Iterator[Row]:
    planned, run = srinv(f"plan {line} --processes {PROCESSES}", processes=1), srinv(line)
    ours, used = planned["memory_bytes"] / 1e6, run["peak_memory_bytes"] / 1e6
    note = f"planned {ours:.0f} MB, used {used:.0f}"
    yield within(f"Planned memory: {name}", "", 100 * abs(ours / used - 1), 25, "% off", note)
    ours = planned["factor_seconds"]
    taken = sum(run["seconds"][phase] for phase in ("sketch", "core", "tsqr"))
    note, off = f"planned {ours:.1f} s, took {taken:.1f}", max(ours / taken, taken / ours)
    yield within(f"Planned time: {name}", "", off, 2, "times off", note)


def plans(_: dict[str, Any]) -> Iterator[Row]:
    yield from _compared(
        "DCT, 40,000 galaxies, rank 800",
        f"factor {quoted_file('sdss.csv.gz')} --rows 0:40000 {SDSS_MODEL} --rank 800",
    )
    yield from _compared(
        "pivoted, MODIS, rank 900",
        f"logdet {quoted_file('modis_train.csv.gz')} --x lon,lat --kernel exponential "
        "--lengthscale 0.125 --noise 0.01 --sketch pivoted --rank 900 --approx",
    )
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, sr.Matern(1.5, 0.5)(np.random.default_rng(0).random((10_000, 3))))
        yield from _compared(
            "Gaussian, a stored 10,000 x 10,000, rank 400",
            f"factor {shlex.quote(file.name)} --sketch gaussian --rank 400",
        )
