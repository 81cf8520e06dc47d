import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.native import core


@pytest.fixture(params=core.backends(), autouse=True)
def backend(request, monkeypatch):
    monkeypatch.setenv("SRINV_BACKEND", request.param)


@pytest.mark.parametrize("nu", [0.1, 0.5, 0.8, 1, 1.3, 1.5, 2, 2.5, 7.7, 50])
def test_matern_agrees_with_mpmath(nu):
    distances = np.geomspace(1e-12, 60, 40)
    with mpmath.workdps(30):
        arguments = [mpmath.sqrt(2 * mpmath.mpf(nu)) * d for d in distances]
        truth = [
            float(2 * (z / 2) ** nu * mpmath.besselk(nu, z) / mpmath.gamma(nu)) for z in arguments
        ]
    assert_allclose(sr.Matern(nu, 1.0)([0.0], distances)[0], truth, rtol=0, atol=3e-14)


def test_squared_exponential_to_rounding():
    distances = np.linspace(0, 12, 5001)
    values = sr.SquaredExponential(1.0)([0.0], distances)[0]
    assert_allclose(values, np.exp(-(distances**2) / 2), rtol=3e-14)
    assert_allclose(values, np.exp(-(distances**2) / 2), rtol=0, atol=6e-16)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, np.inf])
def test_near_and_coincident_points(nu):
    values = sr.Matern(nu, 1.0)(np.array([0, 0, 1e-9, 2e-9, 1e-200, 1e200]))
    assert (np.diagonal(values) == 1).all() and values[0, 1] == 1
    assert ((values >= 0) & (values <= 1)).all()
    assert values[0, 2] == pytest.approx(1, abs=2e-9)


@pytest.mark.parametrize(
    ("nu", "distances", "truth"),
    [
        (50, [1e-9, 0.01, 1], [1, 0.9999489809, 0.6019800394]),
        (200, [1e-9, 0.01, 1], [1, 0.99994975, 0.6053932408]),
        (np.inf, [1], [0.6065306597]),
        (1e12, [1], [0.6065306597]),
        (0.5, [1], [0.3678794412]),
        (0.8, [1], [0.4208190649]),
        (1.5, [1], [0.4833577246]),
        (2.5, [1], [0.5239941088]),
    ],
)
def test_known_values(nu, distances, truth):
    assert_allclose(sr.Matern(nu, 1.0)([0.0], distances)[0], truth, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "bad", [{"nu": 0}, {"nu": -1}, {"nu": np.nan}, {"lengthscale": [1, 0]}, {"variance": -1}]
)
def test_bad_parameters_are_refused(bad):
    with pytest.raises(sr.InputError, match=next(iter(bad))):
        sr.Matern(**bad)


def test_a_misspelt_parameter_is_an_error():
    with pytest.raises(TypeError):
        sr.Matern(nu=1.5, lenghtscale=1)


def test_longitude_wraps_round():
    kernel = sr.Matern(0.5, 100.0)
    values = kernel(on_sphere(np.array([[179.9, 0], [-179.9, 0], [539.9, 0]])))
    assert values[0, 1] == pytest.approx(0.8006032761, abs=1e-10)
    assert values[0, 2] == pytest.approx(1, abs=1e-12)
    with pytest.raises(sr.InputError, match="column order"):
        on_sphere(np.array([[10.0, 120.0]]))
