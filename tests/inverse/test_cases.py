"""Small inputs that break other tools, on the default path and with the sketch forced."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.base.choices import SKETCHES
from tests.support import (
    BASE_LOGDET,
    BASE_LOGLIK,
    BASE_X,
    BASE_Y,
    assert_holds,
    dense_answers,
    dense_kernel,
    warnings_given,
)

pytestmark = pytest.mark.mpi
LINE = np.arange(1000.0)


@pytest.fixture(params=["auto", "dct", "pivoted"])
def covariance(request):
    def make(matrix, noise, rank=None):
        return sr.Covariance(
            matrix,
            noise,
            rank and (None if request.param == "auto" else rank),
            sketch=request.param,
        )

    def check(estimate, truth):
        assert_holds(estimate, truth, 1e-9 * abs(truth))
        if request.param == "auto":
            assert estimate.value == pytest.approx(truth, rel=1e-9)

    make.check = check
    return make


def se(x, lengthscale, variance=1.0):
    return sr.KernelMatrix(x, sr.SquaredExponential(lengthscale, variance))


def test_copies_of_one_point(covariance):
    covariance.check(covariance(se(np.ones(200), 1), 0.01, 20).logdet(), -911.130499646)
    with pytest.raises(sr.NotPositiveDefinite, match=r"singular.*add noise"):
        covariance(se(np.ones(200), 1), 0, 20).logdet()


@pytest.mark.parametrize("neighbours", [0, 10])
def test_one_repeated_point_is_singular_without_noise(neighbours):
    matrix = sr.KernelMatrix(np.append(LINE[:150], 77.0), sr.Matern(0.5, 3))
    with pytest.raises(sr.NotPositiveDefinite, match="singular"):
        sr.Covariance(matrix, 0, rank=20, neighbours=neighbours).logdet()


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_timestamps(covariance, offset):
    covariance.check(covariance(se(offset + LINE[:100], 5), 0.01).logdet(), -338.529843089)


def test_two_clusters_of_timestamps_far_apart(covariance):
    times = np.append(LINE[:100], 1.7e9 + LINE[:100])
    covariance.check(covariance(se(times, 5), 0.01).logdet(), 2 * -338.529843089)


def test_float32_rounding_is_accepted_only_below_the_noise(covariance):
    x = np.linspace(0, 1, 500)
    stored = dense_kernel(x, x, lengthscale=0.2).astype(np.float32)
    truth = dense_answers(stored + 0.01 * np.eye(500), x)
    covariance.check(covariance(stored, 0.01, 50).logdet(), truth[0])
    covariance.check(covariance(stored, 0.01, 50).loglik(x), truth[1])
    with pytest.raises(sr.NotPositiveDefinite):
        covariance(stored, 1e-8, 50).logdet()


def test_slow_decay(covariance):
    exact = covariance(sr.KernelMatrix(LINE, sr.Matern(0.5, 10)), 0.01, 200)
    covariance.check(exact.logdet(), -1612.59738168)
    covariance.check(exact.loglik(np.sin(LINE / 7)), -150.711281375)


def test_a_coarse_approximation_warns_and_its_bounds_hold():
    with warnings_given() as messages:
        rough = sr.Covariance(sr.KernelMatrix(LINE, sr.Matern(0.5, 10)), 0.01, 200, approx=True)
        assert_holds(rough.logdet(), -1612.59738168)
        assert_holds(rough.loglik(np.sin(LINE / 7)), -150.711281375)
    assert len(messages) == 2 and all("coarse" in message for message in messages)


def test_kinship(covariance):
    kinship = np.kron(np.eye(100), (np.eye(4) + 1) / 2)
    covariance.check(covariance(kinship / 2, 0.5, 100).logdet(), -30.343042942)


def test_each_column_is_judged_by_its_own_residual(covariance):
    exact = covariance(sr.KernelMatrix(LINE[:400], sr.Matern(0.5, 10)), 0, 40)
    x, info = exact.solve(np.eye(400, 1) * [1, 1e-12, 0], return_info=True)
    truth = np.pad([5.5166555661, -4.9916763786], (0, 398))
    assert_allclose(x[:, :2] / [1, 1e-12], np.stack([truth, truth], axis=1), atol=1e-6)
    assert not x[:, 2].any() and (info.residual <= 1e-8).all()
    with pytest.raises(sr.NotConverged, match="reached"):
        exact.solve(np.sin(LINE[:400]), tol=1e-19)


def test_nothing_is_clipped_in_silence(covariance):
    with pytest.raises(sr.NotPositiveDefinite, match="not positive definite"):
        covariance([[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]], 0.01).logdet()


@pytest.mark.parametrize("unit", [1e-200, 1e-20, 1, 1e20, 1e200])
@pytest.mark.parametrize("is_stored", [False, True])
def test_units_do_not_matter(covariance, unit, is_stored):
    stored = dense_kernel(BASE_X, BASE_X, lengthscale=0.2, variance=unit)
    scaled = covariance(
        stored if is_stored else se(BASE_X * unit, 0.2 * unit, unit), 0.01 * unit, 40
    )
    logdet, loglik = scaled.logdet(), scaled.loglik(BASE_Y * unit**0.5)
    assert logdet.value - 300 * np.log(unit) == pytest.approx(BASE_LOGDET, abs=1e-6)
    assert loglik.value + 150 * np.log(unit) == pytest.approx(BASE_LOGLIK, abs=1e-6)
    assert logdet.error < 1e-5
    x = scaled.solve(BASE_Y * unit)
    assert_allclose((stored / unit + 0.01 * np.eye(300)) @ x, BASE_Y, atol=1e-7)


def test_fewer_rows_than_processes(covariance):
    covariance.check(covariance(se([0, 1, 2], 1), 0.1, 50).logdet(), -0.509007006152)
    covariance.check(covariance(se([0.0], 1), 0.25, 50).loglik([2.0]), -2.63051030886)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_prime_number_of_rows(sketch):
    logdet = sr.Covariance(se(np.linspace(0, 1, 1009), 0.05), 0.01, 80, sketch=sketch).logdet()
    assert_holds(logdet, -4461.06429878, 1e-8)
    assert logdet.error < (0.1 if sketch == "uniform" else 1e-3)


def test_shapes_are_kept(covariance):
    base = covariance(se(BASE_X, 0.2), 0.01)
    for shape in [(300,), (300, 1), (300, 3)]:
        assert base.solve(np.ones(shape)).shape == shape
    with pytest.raises(sr.InputError, match=r"299.*300"):
        base.solve(np.ones(299))


def test_a_zero_matrix_with_noise(covariance):
    covariance.check(covariance(np.zeros((70, 70)), 2.0).logdet(), 70 * np.log(2))


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(sr.InputError, match=r"needs [\d.]+ GiB"):
        sr.Covariance(se(np.arange(2e6), 1), 0.1, rank=20_000, memory="8G").logdet()


@pytest.mark.parametrize("small", [1e-3, 1e-11])
def test_rounded_entries_in_very_different_units(covariance, small):
    units = np.repeat([1, small], 50)
    stored = (dense_kernel(LINE[:100], LINE[:100], 0.5, 3) * np.outer(units, units)).astype(
        np.float32
    )
    truth = np.linalg.slogdet(stored / np.outer(units, units))[1] + 100 * np.log(small)
    covariance.check(covariance(stored, 0, 20).logdet(), truth)
    stored[50:, 50:] = np.tril(stored[50:, 50:])
    with pytest.raises(sr.InputError, match="not symmetric"):
        covariance(stored.astype(float), 0)


def test_noise_may_make_up_for_an_indefinite_matrix(covariance):
    rounded = dense_kernel(BASE_X, BASE_X, lengthscale=0.2).round(2)
    with warnings_given():
        estimate = covariance(rounded, 1.0, 50).logdet()
    covariance.check(estimate, dense_answers(rounded + np.eye(300), BASE_Y)[0])


def test_rounding_is_left_out_of_eigenvalues_and_of_the_rank():
    kinship = np.kron(np.eye(10), (np.eye(4) + 1) / 2).astype(np.float16)
    assert_allclose(sr.Covariance(kinship, rank=40).factor.eigenvalues, [2.5] * 10 + [0.5] * 30)
    stored = dense_kernel(BASE_X, BASE_X, lengthscale=0.2).astype(np.float32)
    assert sr.Covariance(stored, rank_tol=1e-5).factor.rank < 20


def test_the_dense_diagonal_states_its_rounding():
    nearly_singular = sr.Covariance(se(BASE_X, 0.2), 1e-11)
    estimate, error = nearly_singular.inverse_diagonal(probes=8)
    truth = np.diagonal(
        np.linalg.inv(dense_kernel(BASE_X, BASE_X, lengthscale=0.2) + 1e-11 * np.eye(300))
    )
    assert (np.abs(estimate - truth) <= error).all()
    with pytest.raises(sr.NotConverged, match="rounding"):
        nearly_singular.inverse_diagonal()
