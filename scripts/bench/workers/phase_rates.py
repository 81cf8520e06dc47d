"""Useful flops or bytes per second in each phase, on 40,000 galaxies: `phase_rates.py TABLE`."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from plain_numpy import galaxies
from timing import in_turn, report

import srinv_mpi as sr
from srinv_mpi.inverse.lowrank import projected
from srinv_mpi.inverse.lowrank.pivoted import extend, pivoted_triangle
from srinv_mpi.inverse.precond.vecchia import vecchia_preconditioner
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.process_group import ProcessGroup
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.pivoted import PivotedCholesky

N, RANK, NEIGHBOURS, UNDER_NEIGHBOURS, TREE = 40_000, 1024, 30, 256, "butterfly"
# For one entry: five differences and their squares, then a reduction and a polynomial of degree 10.
KERNEL_FLOPS = 5 * 3 + 25
# Its sign, five stages of radix 4 at 34 flops for 8 entries, and four terms for each second entry.
TRANSFORM_FLOPS = 1 + 5 * 34 / 8 + 4

group, phases = ProcessGroup(), []
kernel = sr.SquaredExponential(2.0)
matrix = distribute(group, sr.KernelMatrix(galaxies(sys.argv[1], N)[:, :5], kernel))
problem, vectors = Problem(matrix, 0.06), np.ones((matrix.layout.count, 16))


def record(name: str, amount: float, taken: float, note: str, unit: str = "GFLOP/s") -> None:
    phases.append([name, unit, amount / taken, note])


def timed(work: Callable[[], Any]) -> float:
    return in_turn({"it": work}, rounds=3)["it"]


columns, _ = projected.nystrom_columns(problem, make_projection("dct", N, RANK, 0), TREE)
spent, flops = group.costs.seconds, KERNEL_FLOPS + TRANSFORM_FLOPS
record("`sketch`, DCT", flops * N**2, spent["sketch"], f"{flops:.0f} flops for each entry")
record("`core`", N * RANK**2, spent["core"], "nr²")
record(
    "`tsqr`", 2 * N * RANK**2, timed(lambda: projected.qr_triangle(group, columns, TREE)), "2nr²"
)


def pivoted() -> PivotedCholesky:
    extend(problem, pivoting := PivotedCholesky(matrix, 0, RANK), lambda _: RANK)
    return pivoting


taken = timed(pivoted)
record("`sketch`, pivoted", N * RANK**2, taken, "nr²")
growth = pivoted()
taken = timed(lambda: pivoted_triangle(group, growth.columns, TREE))
record("`tsqr`, pivoted", N * RANK**2, taken, "nr²")

beneath, size = growth.columns[:UNDER_NEIGHBOURS], NEIGHBOURS + 1
taken = timed(lambda: vecchia_preconditioner(problem, beneath, NEIGHBOURS, Settings()))
flops = size**2 * (UNDER_NEIGHBOURS + KERNEL_FLOPS / 2 + size / 3) + UNDER_NEIGHBOURS**2
note = f"{NEIGHBOURS} on rank {UNDER_NEIGHBOURS}; the search and the copying count no flops"
record("`neighbours`", flops * N, taken, note)

for width in (1, 16):
    flops, block = KERNEL_FLOPS / 2 + 2 * width, vectors[:, :width]
    taken, note = timed(lambda v=block: matrix.product(v)), f"{flops:.0f} flops for each entry"
    record(f"`iterate`, K times {width}", flops * N**2, taken, note)
low_rank = Preconditioner.with_weights(group, columns, problem.noise, TREE)
taken, note = timed(lambda: low_rank.solve(vectors[:, :1])), "it reads the factor four times"
record("`iterate`, preconditioning one vector", 4 * 8 * N * RANK, taken, note, "GB/s")
report(phases=phases)
