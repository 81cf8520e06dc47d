"""Distributed trees, against brute force and against one process."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

import srinv_mpi as sr
from srinv_mpi.matrices import conditioning, nearest
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.parallel.halo import Arrangement
from tests.support import WORLD, uneven_rows

pytestmark = pytest.mark.mpi
N = 1500


def _clusters(random):
    spreads = 10.0 ** random.uniform(-4, 0, (5, 1))
    which = random.integers(5, size=N)
    return random.random((5, 3))[which] + spreads[which] * random.normal(size=(N, 3))


POINTS = {
    "even": lambda random: random.random((N, 2)),
    "line": lambda random: np.sort(random.random((N, 1)), axis=0),
    "grid": lambda random: np.indices((30, 50)).reshape(2, -1).T + 1e3,
    "clusters": _clusters,
    "repeated": lambda random: random.random((4, 2))[random.integers(4, size=N)],
    "outlier": lambda random: np.vstack([[1e9, -1e9], random.random((N - 1, 2))]),
}


@pytest.fixture(autouse=True)
def nothing_held_whole(monkeypatch):
    monkeypatch.setattr(nearest, "MOST_HELD_WHOLE", 100)
    monkeypatch.setattr(conditioning, "_LEAST_GROUPED", 100)


def geometry_of(x, seed=0, comm=None):
    ours = x if comm else sr.RowBlocks(x[uneven_rows(N, seed)])
    return distribute(ProcessGroup(comm), sr.KernelMatrix(ours, sr.Matern(0.5, 1.0))).geometry


@pytest.mark.parametrize(("seed", "name"), [*enumerate(POINTS)])
def test_the_nearest_are_found_from_anywhere(seed, name):
    x = POINTS[name](np.random.default_rng(seed))
    geometry, random = geometry_of(x, seed), np.random.default_rng(WORLD.rank)
    index, scaled = geometry.nearest, geometry_of(x, comm=MPI.COMM_SELF).scaled
    assert index.is_whole == (WORLD.size == 1) and len(index.ours.rows) <= 1.25 * N / WORLD.size
    queries = scaled[random.integers(1, N, size=60 * (WORLD.rank != 1))]
    queries = queries + random.normal(size=queries.shape) * random.choice(
        [0, 0.01, 5], (len(queries), 1)
    )
    distances = cdist(queries, scaled)
    for count in (1, 20, 900):
        rows = index.query(queries, count)[1]
        found = np.take_along_axis(distances, rows, axis=1)
        np.testing.assert_allclose(found, np.sort(distances)[:, :count], atol=1e-6, rtol=1e-12)
        assert all(len(set(each)) == count for each in rows)


@pytest.mark.parametrize(("bursts", "lengthscale"), [(6, 0.02), (6, 1e7), (500, 0.02)])
def test_bursts_far_apart_keep_their_neighbours(bursts, lengthscale):
    seconds = (np.arange(bursts)[:, None] * 2e7 + np.arange(N // bursts) * 1e-3).reshape(-1, 1)
    matrix = sr.KernelMatrix(seconds, sr.Matern(0.5, lengthscale))
    geometry = distribute(ProcessGroup(), matrix).geometry
    rows = geometry.nearest.query(geometry.scaled, 1)[1]
    assert np.mean(rows[:, 0] == geometry.layout.my_rows) == 1


@pytest.mark.parametrize("is_grouped", [True, False])
@pytest.mark.parametrize(("seed", "name"), [*enumerate(POINTS)])
def test_conditioning_sets_are_those_of_one_process(monkeypatch, seed, name, is_grouped):
    monkeypatch.setattr(conditioning, "_LEAST_GROUPED", 100 if is_grouped else N + 1)
    x = POINTS[name](np.random.default_rng(seed))

    def sets_of(geometry, by_region):
        given = Arrangement(geometry.group, geometry.layout)
        order = geometry.by_region[0] if by_region else given
        found = conditioning.conditioning_sets(geometry, order, 8, 0)
        names = np.append(np.concatenate(geometry.group.allgather(order.rows)), -1)
        return sorted(names[np.vstack(geometry.group.allgather(found))].tolist())

    alone, spread = sets_of(geometry_of(x, comm=MPI.COMM_SELF), False), geometry_of(x, seed)
    assert sets_of(spread, False) == sets_of(spread, True) == alone
    members = np.array(alone)[:, -conditioning.set_shape(N, 8)[1] :]
    assert sorted(members[members >= 0]) == list(range(N))
