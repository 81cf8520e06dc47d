"""The approximate log-likelihood of uniform points: `millions.py N DIM RANK LENGTHSCALE`."""

import sys
import warnings

import numpy as np
from timing import report, seconds, world

import srinv_mpi as sr
from srinv_mpi.base.costs import peak_memory_bytes

n, dim, rank = map(int, sys.argv[1:4])
random, found = np.random.default_rng(world.rank), {}
x = random.random((n // world.size, dim))
y = np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.1 * random.standard_normal(len(x))
warnings.simplefilter("ignore", sr.SrinvWarning)


def work() -> None:
    matrix = sr.KernelMatrix(sr.RowBlocks(x), sr.SquaredExponential(float(sys.argv[4])))
    covariance = sr.Covariance(matrix, noise=0.01, rank=rank, sketch="pivoted", approx=True)
    for name, estimate in (
        ("loglik", covariance.loglik(sr.RowBlocks(y))),
        ("logdet", covariance.logdet()),
    ):
        found[f"{name}_bracket"] = estimate.upper - estimate.lower
    found["rank"] = covariance.info["rank"]


taken = seconds(work)
report(seconds=taken, memory=world.allreduce(peak_memory_bytes()), **found)
