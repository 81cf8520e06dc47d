"""Run under mpiexec: what the fast path holds and sends, on 4 processes and on all, at one density.

It also gives what `plan` expects to be sent in each of the four ways."""

import json
import time

import numpy as np
import scipy.spatial
from mpi4py import MPI

import srinv_mpi as sr
from srinv_mpi.inverse.costs import iteration
from srinv_mpi.inverse.products import MatrixProducts
from srinv_mpi.matrices import conditioning, geometry, nearest
from srinv_mpi.matrices.products import boxes, curve
from srinv_mpi.parallel import Layout, ProcessGroup

ROWS, KERNEL, WORLD = 2000, sr.Matern(0.5, 1.0, 1.0), MPI.COMM_WORLD
WAYS = {
    "sketch": {"sketch": "dct", "rank": 100, "approx": True},
    "direct": {"method": "iterative", "product": "direct"},
    "fast": {"product": "fast"},
    "dense": {"method": "dense"},
}
# A small problem then takes the paths of a large one.
conditioning._LEAST_GROUPED = nearest.MOST_HELD_WHOLE = iteration.MOST_HELD_WHOLE = ROWS
curve._LEAST_PATCHES = 1
MatrixProducts._is_direct_cheap = lambda *_: False
held = [0]


def noting(make):
    def made(points, *others, **options):
        held.append(len(points))
        return make(points, *others, **options)

    return made


scipy.spatial.cKDTree, boxes.Boxes.over = noting(scipy.spatial.cKDTree), noting(boxes.Boxes.over)
share = geometry.share_whole
geometry.share_whole = lambda *given: held.append(given[-1].n) or share(*given)


def field(n, comm):
    random, ours = np.random.default_rng(0), Layout.even(n, ProcessGroup(comm)).mine
    x = random.random((n, 2)) * np.sqrt(n / 500)
    y = np.sin(x).sum(axis=1) + random.normal(0, 0.05**0.5, n)
    return sr.RowBlocks(x[ours]), sr.RowBlocks(y[ours])


def counted(comm, work):
    group, held[:] = ProcessGroup(comm), [0]
    work(group)
    costs = group.costs
    found = {"messages": costs.messages, "bytes_sent": costs.bytes_sent, "points": max(held)}
    return group.max_by_name(found | {"passes": costs.passes})


def on_the_fast_path(comm):
    (x, y), gp = field(ROWS * comm.size, comm), sr.GaussianProcess(KERNEL, 0.05, product="fast")

    def solve(group):
        sr.Covariance(sr.KernelMatrix(x, KERNEL), 0.05, product="fast", comm=group).solve(y)

    def predict(group):
        gp.set_params(comm=group).predict_columns(sr.RowBlocks(x.rows[::4] + 0.01), check_points=4)

    tasks = solve, lambda group: gp.set_params(comm=group).fit(x, y), predict
    return dict(
        zip(("solve", "fit", "predict"), (counted(comm, task) for task in tasks), strict=True)
    )


def against_the_plan(comm, way):
    x, y = field(4000 if way != "fast" else 16_000, comm)
    K, options = sr.KernelMatrix(x, KERNEL), WAYS[way]
    run = counted(comm, lambda group: sr.Covariance(K, 0.05, comm=group, **options).solve(y))
    planned = sr.plan(K, 0.05, "solve", comm.size, comm=comm, **options)
    return {key: getattr(planned, key) / run[key] for key in ("messages", "bytes_sent")}


found = {}
for size in (4, WORLD.size):
    if comm := WORLD.Split(0 if WORLD.rank < size else MPI.UNDEFINED):
        found[size] = on_the_fast_path(comm)
        found[size] |= {way: against_the_plan(comm, way) for way in WAYS if size == 4}
    waiting = WORLD.Ibarrier()
    while not waiting.Test():  # idle processes must not spin
        time.sleep(0.2)
if WORLD.rank == 0:
    print(json.dumps(list(found.values())))
