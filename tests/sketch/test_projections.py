import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from numpy.testing import assert_allclose

from srinv_mpi.base import randomness
from srinv_mpi.base.choices import PROJECTIONS
from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.native import core
from srinv_mpi.sketch import pruned
from srinv_mpi.sketch.families import make_projection
from tests.support import dense_kernel

STRUCTURED = ("dct", "hartley", "fourier", "hadamard")


def explicit(name, omega):
    """Ω = D T P, from SciPy's own transforms."""
    size, k = omega.size, omega.picks
    picked = np.zeros((size, len(k)))
    picked[k, np.arange(len(k))] = 1
    waves = scipy.fft.fft(picked, axis=0, norm="ortho")
    if name == "dct":
        columns = scipy.fft.idct(picked, axis=0, norm="ortho")
    elif name == "hartley":
        columns = waves.real - waves.imag
    elif name == "fourier":
        columns = np.where(2 * k > size, -waves.imag, waves.real)
        columns /= np.linalg.norm(columns, axis=0)
    else:
        columns = scipy.linalg.hadamard(size, np.int8)[:, k] / np.sqrt(size)
    return omega.signs(np.arange(omega.n))[:, None] * columns[: omega.n]


def as_matrix(omega):
    out = np.zeros((omega.rank, omega.n))
    omega.add_rows(np.eye(omega.n), 0, out)
    return out.T


@pytest.mark.parametrize("backend", core.backends())
@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.parametrize(("n", "rank"), [(5, 1), (64, 40), (101, 50), (1009, 80), (4099, 150)])
def test_structured_sketch_is_scipys_transform(monkeypatch, backend, name, n, rank):
    monkeypatch.setenv("SRINV_BACKEND", backend)
    monkeypatch.setattr(pruned, "PANEL_PLACES", 2048)  # the largest n then takes several panels
    points = np.random.default_rng(n).normal(size=(n, 3))
    omega, kernel = (
        make_projection(name, n, rank, seed=3),
        MaternEvaluator(1.3, np.array([1.0, 2, 3])),
    )
    rows = dense_kernel(points[:37], points, 1.3, [1, 2, 3])
    fused, stored = np.zeros((2, rank, len(rows)))
    omega.add_kernel(kernel, kernel.prepare(points[:37]), kernel.prepare(points), fused, threads=2)
    omega.add_rows(rows, 0, stored)
    truth = rows @ explicit(name, omega)
    assert_allclose(fused.T, truth, rtol=0, atol=1e-12)
    assert_allclose(stored.T, truth, rtol=0, atol=1e-12)


@pytest.mark.parametrize("backend", core.backends()[:-1])
@pytest.mark.parametrize("name", STRUCTURED[:3])
def test_long_segments(monkeypatch, backend, name):
    monkeypatch.setenv("SRINV_BACKEND", backend)
    omega, rows = make_projection(name, 16411, 520, 0), np.random.default_rng(0).random((3, 16411))
    out = np.zeros((520, 3))
    omega.add_rows(rows, 0, out)
    assert omega.length == 2048
    assert_allclose(out.T, rows @ explicit(name, omega), rtol=0, atol=1e-12)


@pytest.mark.parametrize("backend", core.backends())
def test_sparse_sketch_is_its_listed_entries(monkeypatch, backend):
    monkeypatch.setenv("SRINV_BACKEND", backend)
    omega, truth = make_projection("sparse", 301, 43, 1), np.zeros((301, 43))
    np.put_along_axis(truth, *omega.nonzeros(np.arange(301)), axis=1)
    assert (np.count_nonzero(truth, axis=1) == 8).all()
    assert_allclose(as_matrix(omega), truth, rtol=0, atol=1e-15)


@pytest.mark.parametrize("name", PROJECTIONS)
@pytest.mark.parametrize(("n", "rank"), [(67, 16), (67, 60), (67, 500), (600, 30)])
def test_columns_are_independent(name, n, rank):
    assert np.linalg.matrix_rank(as_matrix(make_projection(name, n, rank, 0))) == min(n, rank)


def test_dense_families_have_their_distributions():
    gaussian, signs, sphere = (
        as_matrix(make_projection(name, 900, 40, 0))
        for name in ("gaussian", "rademacher", "sphere")
    )
    assert np.mean((30 * gaussian) ** 4) == pytest.approx(3, abs=0.2)
    assert_allclose(np.abs(signs), 1 / 30)
    assert_allclose(np.linalg.norm(sphere, axis=0), 1)


def test_the_draws_that_stored_models_rely_on_never_change():
    assert randomness.subset(0, "picks", 1000, 4).tolist() == [71, 134, 409, 517]
    assert randomness.signs(0, "signs", np.arange(8)).tolist() == [-1, 1, -1, 1, -1, 1, -1, -1]


@pytest.mark.parametrize("name", PROJECTIONS)
@pytest.mark.parametrize(("n", "rank"), [(67, 16), (67, 60), (1200, 30)])
def test_omega_times_a_vector(name, n, rank):
    omega, weights = make_projection(name, n, rank, 0), np.cos(np.arange(rank))
    truth = as_matrix(omega) @ weights
    for rows in (slice(0, n), slice(5, 40), slice(9, 9)):
        assert_allclose(omega.times(weights, rows), truth[rows], atol=1e-12)
