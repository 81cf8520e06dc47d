"""The trend: its coefficients for close regressors, and its error in every kind of prediction."""

import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular

import srinv_mpi as sr
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.predict import predictor
from srinv_mpi.inverse.choice import method
from tests.support import WORLD, assert_holds, dense_kernel, uneven_rows, warnings_given

RANDOM = np.random.default_rng(0)
N, NOISE, KERNEL = 300, 0.01, sr.Matern(1.5, 0.3, 1.0)
X, NEW = RANDOM.random((N, 2)), 1.6 * RANDOM.random((20, 2))
K = dense_kernel(X, X, 1.5, 0.3)
FIELD = np.linalg.cholesky(K + NOISE * np.eye(N)) @ RANDOM.normal(size=N)
pytestmark = pytest.mark.filterwarnings("ignore:the (rank-.* is coarse|estimate of noise)")
one_process = pytest.mark.skipif(WORLD.size > 1, reason="it is the same on any number of processes")


def gls(design, y, noise=NOISE):
    """The coefficients, their covariance, the log-likelihood, and the mean and covariance at NEW,
    whose regressors are the last rows of `design`. That must be well conditioned."""
    lower = cholesky(K + noise * np.eye(N), lower=True)
    h, z, k = (
        solve_triangular(lower, each, lower=True)
        for each in (design[:N], y, dense_kernel(X, NEW, 1.5, 0.3))
    )
    beta, spread = np.linalg.lstsq(h, z, rcond=None)[0], np.linalg.inv(h.T @ h)
    left, errors = design[N:] - k.T @ h, z - h @ beta
    loglik = -errors @ errors / 2 - np.log(np.diagonal(lower)).sum() - N / 2 * np.log(2 * np.pi)
    covariance = dense_kernel(NEW, NEW, 1.5, 0.3) - k.T @ k + left @ spread @ left.T
    return beta, spread, loglik, design[N:] @ beta + k.T @ errors, covariance


def close_covariates(name):
    """They and a well-conditioned basis of their span, for X and then NEW. The last coefficient
    is the same in both, but for the factor that is given last."""
    if name == "two sensors":  # with few enough bits that the sum is exact
        first, drift = (
            np.round(2**20 * each) / 2**20
            for each in (np.cos(40.0 * np.arange(N + 20)), np.sin(9 * np.r_[X, NEW][:, 0]))
        )
        return np.c_[first, first + drift / 2**24], np.c_[first, drift], 2.0**24
    year, degree = 1990.0 + np.arange(N + 20) * 7 % 31, {"cubic": 3, "quartic": 4}[name]
    powers = np.arange(1, degree + 1)
    assert Fraction(year.max() ** degree) == Fraction(year.max()) ** degree
    return year[:, None] ** powers, ((year[:, None] - 2005) / 16) ** powers, 16.0**-degree


@pytest.mark.mpi
@pytest.mark.parametrize("way", ["dense", "iterative"])
@pytest.mark.parametrize("name", ["two sensors", "cubic", "quartic"])
def test_close_covariates_keep_their_accuracy(name, way):
    given, plain, factor = close_covariates(name)
    y, rows = FIELD + 3 * plain[:N, -1], uneven_rows(N, 2)
    beta, spread, loglik, mean, covariance = gls(np.c_[np.ones(N + 20), plain], y)
    gp = sr.GaussianProcess(KERNEL, NOISE, method=way)
    gp.fit(*(sr.RowBlocks(each[rows]) for each in (X, y, given[:N])))
    assert_holds(gp.loglik_, loglik, 1e-5)
    last = list(gp.coefficient_table_.values())[-1]
    expected = factor * np.array([beta[-1], np.sqrt(spread[-1, -1])])
    assert_allclose([last["value"], last["se"]], expected, rtol=1e-5)
    found = gp.predict(NEW, latent=True, covariates=given[N:], return_cov=True)
    assert_allclose(found[0], mean, atol=1e-5)
    assert_allclose(found[1], covariance, atol=1e-6)


@pytest.mark.parametrize("is_by_neighbours", [False, True])
def test_estimates_depend_only_on_the_span_of_the_covariates(monkeypatch, is_by_neighbours):
    if is_by_neighbours:
        monkeypatch.setattr(samples, "EXACT_LIMIT", 0)
        monkeypatch.setattr(samples, "MOST_NEIGHBOURS", 20)
    given, plain, _ = close_covariates("quartic")
    y, fits = FIELD + 3 * plain[:N, -1], []
    for each in (given[:N], plain[:N]):
        with warnings_given() as said:
            gp = sr.GaussianProcess(sr.Matern(1.5), refine=0 if is_by_neighbours else 8)
            gp.fit(X, y, each)
        assert not any("depend on each other" in message for message in said)
        fits.append([gp.kernel_.lengthscale, gp.noise_, gp.loglik_.value])
    assert_allclose(*fits, rtol=1e-3)


def test_reml_depends_only_on_the_span_of_the_covariates():
    given, plain, factor = close_covariates("quartic")
    y = FIELD + 3 * plain[:N, -1]
    found, expected = (sr.VarianceComponents([K]).fit(y, each[:N]) for each in (given, plain))
    assert found.restricted_loglik_.value == pytest.approx(expected.restricted_loglik_.value)
    for name, entry in expected.parameters_.items():
        assert found.parameters_[name] == pytest.approx(entry, rel=1e-5)
    ours, theirs = (list(each.coefficient_table_.values())[-1] for each in (found, expected))
    assert ours == pytest.approx({key: factor * value for key, value in theirs.items()}, rel=1e-5)


def test_covariates_that_differ_only_by_rounding_are_dependent():
    celsius = np.sin(np.arange(N + 20.0))
    both, y = np.c_[celsius, celsius + 273.15], FIELD + celsius[:N]
    with warnings_given():
        gp = sr.GaussianProcess(KERNEL, NOISE).fit(X, y, both[:N])
    *_, loglik, mean, covariance = gls(np.c_[np.ones(N + 20), celsius], y)
    assert_holds(gp.loglik_, loglik, 1e-7)
    assert [entry["se"] for entry in gp.coefficient_table_.values()] == [None] * 3
    found = gp.predict(NEW, True, True, both[N:])
    assert_allclose(found, [mean, np.sqrt(np.diagonal(covariance))], atol=1e-8)


LEVELS = np.arange(N + 20) * 5 % 12
DESIGN = np.c_[np.ones(N + 20), np.r_[X, NEW], np.eye(12)[LEVELS, 1:]]
LABELS = np.array([f"s{level:02}" for level in LEVELS])


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"approx": True, "rank": 30}, {"tol": 0.01, "rank": 30}])
def test_the_error_of_a_wide_trend_in_batches_from_a_stored_model(monkeypatch, folder, options):
    monkeypatch.setattr(predictor, "_entries_at_once", lambda _: 1)
    weights, rows = np.tile([0.5, 4], N // 2), uneven_rows(20, 1)
    fitted = sr.GaussianProcess(KERNEL, NOISE, "linear", **options)
    fitted.fit(X, FIELD, LABELS[:N], sample_weight=weights).save("m.h5")
    gp, covariance = sr.GaussianProcess.load("m.h5"), gls(DESIGN, FIELD, NOISE / weights)[-1]
    new, labels = sr.RowBlocks(NEW[rows]), {"covariates": sr.RowBlocks(LABELS[N:][rows])}
    sd = gp.predict(new, True, True, **labels)[1]
    assert_allclose(sd**2, np.diagonal(covariance)[rows], rtol=0.03 if options else 1e-7)
    found = gp.predict(new, latent=True, return_cov=True, **labels)[1]
    assert_allclose(found, covariance[rows], atol=1e-7)
    shares = np.kron(np.eye(2), np.full(10, 0.1))
    sds = gp.predict_average(new, sr.RowBlocks(np.repeat([0, 1], 10)[rows]), **labels)[1]
    assert_allclose(sds**2, np.diagonal(shares @ covariance @ shares.T), rtol=1e-6)
    # One seed gives the same draws but for the trend's part.
    with_it, without = (
        gp.sample_y(NEW, 400, 0, covariates=LABELS[N:], trend_error=each) for each in (True, False)
    )
    known = gp.predict(NEW, True, True, LABELS[N:], trend_error=False, sd_tol=1e-3)[1] ** 2
    added = np.mean((with_it - without) ** 2, axis=1)
    assert_allclose(added, np.diagonal(covariance) - known, rtol=0.25)


@pytest.mark.mpi
def test_a_large_approximate_model_has_the_error_of_its_trend_without_solves(monkeypatch):
    monkeypatch.setattr(method, "DENSE_LIMIT", 0)
    monkeypatch.setattr(predictor, "_entries_at_once", lambda _: 100)
    monkeypatch.setattr(predictor, "ExactPosterior", None)
    gp = sr.GaussianProcess(KERNEL, NOISE, "linear", approx=True, rank=30).fit(X, FIELD, LABELS[:N])
    rows, exact = uneven_rows(20, 1), np.sqrt(np.diagonal(gls(DESIGN, FIELD)[-1]))
    given = sr.RowBlocks(NEW[rows]), True, True, sr.RowBlocks(LABELS[N:][rows])
    assert_allclose(gp.predict(*given, check_points=0)[1], exact[rows], rtol=0.02)
    without = gp.predict(NEW, True, True, LABELS[N:], check_points=0, trend_error=False)[1]
    assert (without / exact).min() < 0.8


@pytest.mark.parametrize("approx", [False, True])
def test_a_model_that_did_not_keep_the_error_of_its_trend(approx):
    def as_stored(covariates):
        gp = sr.GaussianProcess(KERNEL, NOISE, "linear", approx=approx).fit(X, FIELD, covariates)
        gp._adopt([replace(gp._models[0], trend_error=None)], True)
        return gp

    exact = np.sqrt(np.diagonal(gls(DESIGN[:, :3], FIELD)[-1]))
    assert_allclose(as_stored(None).predict(NEW, True, True)[1], exact, rtol=0.01)
    gp = as_stored(LABELS[:N])
    with pytest.raises(sr.InputError, match=r"fit it again, or .* --no-trend-error"):
        gp.predict(NEW, True, covariates=LABELS[N:])
    means = gp.predict(NEW, True, covariates=LABELS[N:], trend_error=False)[0]
    assert_allclose(gp.predict(NEW, covariates=LABELS[N:]), means)


@one_process
def test_default_intervals_cover_within_the_data_and_beyond():
    """Over 200 data sets, at 25 points or regions of each kind. With held parameters the means are
    linear in y, so fits to the columns of the identity give those of every data set."""
    random, count = np.random.default_rng(1), 200
    x, side = random.random((20, 2)), np.linspace(0, 1, 5)
    cells = np.stack(np.meshgrid(side, side), -1).reshape(25, 2)
    # Beyond the data, the points lie all around them, so that they test every coefficient.
    angles = 2 * np.pi * np.arange(25) / 25
    around = 0.5 + 2 * np.c_[np.cos(angles), np.sin(angles)]
    region = 0.1 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    new = np.vstack([cells, around, *(centre + region for centre in (*cells, *around))])
    points = np.vstack([x, new])
    root = np.linalg.cholesky(dense_kernel(points, points, 0.5, 0.3) + 1e-12 * np.eye(len(points)))
    truth = (2 + points @ [3, -1])[:, None] + root @ random.normal(size=(len(points), count))
    y = truth + 0.2 * random.normal(size=truth.shape)
    gp = sr.GaussianProcess(sr.Matern(0.5, 0.3, 1.0), 0.04, "linear").fit(x, np.eye(20))
    mean, sd = gp.predict(new[:50], return_std=True)
    averages, sds = gp.predict_average(new[50:], np.arange(200) // 4)
    errors = (
        (y[20:70] - mean @ y[:20]) / sd[:, :1],
        (truth[70:].reshape(50, 4, -1).mean(axis=1) - averages @ y[:20]) / sds[:, :1],
    )
    shares = np.mean(np.abs(np.reshape(errors, (4, -1))) < 1.96, axis=1)
    assert ((shares > 0.92) & (shares < 0.98)).all(), shares


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@one_process
def test_many_regressors_are_not_copied_for_each_neighbour(monkeypatch):
    monkeypatch.setattr(samples, "EXACT_LIMIT", 0)
    gp, covariates = sr.GaussianProcess(KERNEL, NOISE), np.eye(150)[np.arange(N) % 150, 1:]
    gp = gp.set_params(noise=None, refine=0)
    assert peak_bytes(lambda: gp.fit(X, FIELD, covariates)) < 40 * covariates.nbytes


@one_process
def test_the_error_of_many_regressors_keeps_to_the_memory(monkeypatch):
    covariates, new = np.eye(100)[np.arange(N) % 100, 1:], np.tile(NEW, (1000, 1))
    gp = sr.GaussianProcess(KERNEL, NOISE).fit(X, FIELD, covariates)
    (ours,), asked = gp._predictors, np.tile(covariates[:20], (1000, 1))
    monkeypatch.setattr(predictor, "_BLOCK_ENTRIES", 2**14)
    group, request = gp.set_params(memory="160M")._group(), predictor.PredictionOptions()
    peak = peak_bytes(lambda: ours._means(group, new, asked, request, ours.model.trend_error))
    assert peak < asked.nbytes / 2
