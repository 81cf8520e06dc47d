"""Nanoseconds of one core for each entry of K, on a slice of rows: `sketch_rates.py TABLE`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import plain_numpy
from timing import in_turn, report, world

from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.sketch.families import make_projection

N, RANK = 150_000, 1024
points = plain_numpy.galaxies(sys.argv[1], N)[:, :5]
scaled, start = points / 2, 8192 * world.rank
ROWS = {"se": 2048, "matern": 2048, "gaussian": 4096, "numpy": 256, "kv": 16}
GAUSSIAN_COLUMNS = 16_384  # its cost for each entry does not depend on n


def ours(name: str, nu: float, sketch: str = "dct", n: int = N) -> Callable[[], Any]:
    kernel = MaternEvaluator(nu, np.full(5, 2.0))
    prepared, omega = kernel.prepare(points[:n]), make_projection(sketch, n, RANK, 0)
    rows, out = prepared[start : start + ROWS[name]], np.zeros((RANK, ROWS[name]))
    return lambda: omega.add_kernel(kernel, rows, prepared, out, 1)


def plain(name: str, kernel: Any) -> Callable[[], Any]:
    omega, rows = plain_numpy.Dct(N, RANK), scaled[start : start + ROWS[name]]
    return lambda: omega.apply(lambda some: kernel(rows[some], scaled), len(rows))


contenders = {
    "se": ours("se", math.inf),
    "matern": ours("matern", 1.3),
    "gaussian": ours("gaussian", math.inf, "gaussian", GAUSSIAN_COLUMNS),
    "numpy": plain("numpy", plain_numpy.squared_exponential),
    "kv": plain("kv", plain_numpy.matern(1.3)),
}
entries = {
    name: rows * (GAUSSIAN_COLUMNS if name == "gaussian" else N) for name, rows in ROWS.items()
}
report(**{name: 1e9 * taken / entries[name] for name, taken in in_turn(contenders, 3).items()})
