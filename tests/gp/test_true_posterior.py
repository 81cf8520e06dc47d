"""The sampler's default against brute force with the true matrix."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.mcmc import bounded, subsample, true_posterior
from srinv_mpi.gp.mcmc.interpolation import InterpolatedDensity
from srinv_mpi.gp.mcmc.solved import SolvedLikelihood
from tests.support import dense_kernel, request_stop, warnings_given

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
RANDOM, SE = np.random.default_rng(0), sr.SquaredExponential()
X = RANDOM.random((260, 2))
SMOOTH = 5 + np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]) + 0.1 * RANDOM.normal(size=len(X))
ROUGH = np.linalg.cholesky(dense_kernel(X, X, 0.5, 0.1) + 0.3 * np.eye(len(X))) @ RANDOM.normal(
    size=len(X)
)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(subsample, "ROWS", 220)


def brute_force(x, y, kernels, values, queries):
    """The mean and sd of the grid value, the variance and the noise, and then those of the function
    at the queries, without and with the error of the mean. The priors are uniform in logarithms."""
    n, centred = len(y), y - y.mean()
    ratios, parts = np.geomspace(1e-11 * n, 1e5, 1200), []
    for nu, lengthscale in kernels:
        eigenvalues, modes = scipy.linalg.eigh(dense_kernel(x, x, nu, lengthscale))
        inverse = 1 / (np.maximum(eigenvalues, 0)[:, None] + ratios)
        z, ones = centred @ modes, modes.sum(axis=0)
        k = dense_kernel(queries, x, nu, lengthscale) @ modes
        form, precision, unexplained = z**2 @ inverse, ones**2 @ inverse, 1 - k * ones @ inverse
        means = y.mean() + k * z @ inverse + unexplained * (ones * z @ inverse) / precision
        logs, variance = np.log(inverse).sum(axis=0) / 2 - n / 2 * np.log(form), form / (n - 2)
        known = variance * (1 - k**2 @ inverse)
        parts.append((logs, variance, means, known, known + variance * unexplained**2 / precision))
    logs, variances, means, *spreads = map(np.array, zip(*parts, strict=True))
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()

    def moments(each, further=0.0):
        mean = np.sum(weights * each)
        return mean, np.sqrt(np.sum(weights * ((each - mean) ** 2 + further * each**2)))

    parameters = [moments(values[:, None])]
    parameters += [moments(each, 2 / (n - 4)) for each in (variances, variances * ratios)]
    mean = np.einsum("gt,gqt->q", weights, means)
    sds = [
        np.einsum("gt,gqt->q", weights, (means - mean[:, None]) ** 2 + s) ** 0.5 for s in spreads
    ]
    return parameters, mean, sds


def check(chain, x, y):
    """The promise is half an sd, but all of these should be far closer."""
    grid, kernel, queries = chain.info_["grid"], chain.kernel or SE, np.vstack([x[:4], 3 * x[:4]])
    values = np.linspace(grid["low"], grid["high"], grid["count"])
    if grid["spacing"] == "log":  # the midpoints of 24 cells
        values = np.geomspace(grid["low"], grid["high"], 49)[1::2]
    kernels = [
        (value, kernel.lengthscale)
        if grid["name"] == "nu"
        else (kernel.nu, (2 * value) ** -0.5 if kernel == SE else value)
        for value in values
    ]
    parameters, mean, sds = brute_force(x, y, kernels, values, queries)
    allowed = min(chain.info_["posterior_error"], 0.5) + 0.06  # for the draws' own error
    for found, (centre, sd) in zip(chain.posterior_.values(), parameters, strict=True):
        assert abs(found["mean"] - centre) <= allowed * sd
        assert found["sd"] == pytest.approx(sd, rel=0.25)
    for trend_error, sd in zip((False, True), sds, strict=True):
        found = chain.predict(queries, return_std=True, latent=True, trend_error=trend_error)
        assert_allclose(found[0] / sd, mean / sd, atol=0.08, rtol=0)
        assert_allclose(found[1], sd, rtol=0.05)
    assert not chain.info_["approximate"] and "true matrix" in chain.info_["reason"]


@pytest.mark.parametrize(
    ("kernel", "unit"), [(SE, 1.0), (SE, 1e-7), (sr.Matern(2.5), 3e4)], ids=["fast", "tiny", "vast"]
)
def test_the_default_grid_suits_the_units_of_the_data(kernel, unit):
    x = unit * X[:, :1]
    y = np.sin(30 * X[:, 0]) + 0.1 * np.random.default_rng(1).normal(size=len(x))
    with warnings_given() as messages:
        chain = sr.GaussianProcessMCMC(kernel).fit(x[:100], y[:100])
    assert np.sqrt(np.mean((chain.predict(x[100:]) - y[100:]) ** 2)) < 0.16 and not messages
    check(chain, x[:100], y[:100])


def test_an_approximation_takes_its_grid_from_the_data_too():
    y = np.sin(30 * X[:, 0]) + 0.1 * np.random.default_rng(1).normal(size=len(X))
    chain = sr.GaussianProcessMCMC(rank="pilot", iterations=500).fit(900 * X[:100, :1], y[:100])
    assert np.sqrt(np.mean((chain.predict(900 * X[100:, :1]) - y[100:]) ** 2)) < 0.16
    assert chain.info_["approximate"] and "approximation" in chain.info_["reason"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kernel", "grid", "y", "how"),
    [
        (SE, None, SMOOTH, "certain bounds"),
        (sr.Matern(0.5), "theta2=0.02:0.5:25", ROUGH, "dense"),
        (sr.Matern(lengthscale=0.1), "nu=0.2:2:19", ROUGH, "dense"),
    ],
    ids=["se", "exponential", "nu"],
)
def test_more_rows_than_the_subsample(folder, as_if_large, monkeypatch, kernel, grid, y, how):
    if kernel == SE:
        monkeypatch.setattr(true_posterior, "_THINNED_ABOVE", 200)
    chain = sr.GaussianProcessMCMC(kernel, grid).fit(X, y)
    assert how in chain.info_["reason"]
    check(chain, X, y)
    chain.save("model.h5")
    loaded = sr.GaussianProcess.load("model.h5")
    assert_allclose(loaded.predict(2 * X[:5], True), chain.predict(2 * X[:5], True), rtol=1e-9)
    assert loaded.posterior_ == chain.posterior_


def test_the_papers_sketch_preconditions_the_true_likelihood(as_if_large):
    chain = sr.GaussianProcessMCMC(sr.Matern(0.5), "theta2=0.02:0.5:25", sketch="dct").fit(X, ROUGH)
    assert chain.info_["sketch"] == "dct"
    check(chain, X, ROUGH)


def test_the_bounds_of_a_coarse_factor_hold_the_true_likelihood(as_if_large, monkeypatch):
    monkeypatch.setattr(bounded, "_FIRST_RANK", 4)
    seen, conditional = [], bounded.BoundedLikelihood.conditional
    monkeypatch.setattr(
        bounded.BoundedLikelihood,
        "conditional",
        lambda self, allowed: seen.append(conditional(self, allowed)) or seen[-1],
    )
    y = SMOOTH + 3 * (np.arange(len(X)) % 50 == 0)  # outliers weigh on what the factor lacks
    kernel = sr.SquaredExponential(variance=1.0)
    sr.GaussianProcessMCMC(kernel, "theta2=2:2:1", 0.02, iterations=10).fit(X, y)
    matrix, centred = dense_kernel(X, X, lengthscale=0.5) + 0.02 * np.eye(len(X)), y - y.mean()
    truth = -(np.linalg.slogdet(matrix)[1] + centred @ np.linalg.solve(matrix, centred)) / 2
    assert seen[0].error > 1e-3 and all(abs(each.evidence - truth) <= each.error for each in seen)


def test_likelihoods_that_are_too_noisy_are_refused(as_if_large, monkeypatch):
    solve = SolvedLikelihood._solve

    def noisy(self, place):
        found = solve(self, place)
        return type(found)(**vars(found) | {"error": 3.0})

    monkeypatch.setattr(SolvedLikelihood, "_solve", noisy)
    with pytest.raises(sr.NotConverged, match="could move the posterior"):
        sr.GaussianProcessMCMC(sr.Matern(0.5), "theta2=0.02:0.5:25").fit(X, ROUGH)


def test_other_seeds_take_out_the_tilt_of_the_first_probes(as_if_large, monkeypatch):
    solve, tilts = SolvedLikelihood._solve, [0.8, -0.3, -0.1, -0.4, *[0.0] * 6]

    def tilted(self, place):
        found = solve(self, place)
        error = -2 * tilts[self._settings.seed] * self.coordinates(place)[0] / 0.35
        return type(found)(**vars(found) | {"logdet": found.logdet + error, "source": "probed"})

    monkeypatch.setattr(SolvedLikelihood, "_solve", tilted)
    chain = sr.GaussianProcessMCMC(sr.Matern(0.5), "theta2=0.02:0.5:25").fit(X, ROUGH)
    assert "seeds" in chain.info_["reason"]
    check(chain, X, ROUGH)


def test_data_without_noise_are_interpolated_and_the_bound_is_named(as_if_large):
    with warnings_given() as messages:
        chain = sr.GaussianProcessMCMC(iterations=100).fit(X[:240], np.sin(X[:240] @ [3, 2]))
    assert_allclose(chain.predict(X[240:]), np.sin(X[240:] @ [3, 2]), atol=1e-3)
    assert any("the least that rounding allows" in message for message in messages)


def test_a_plane_whose_variance_is_huge_is_still_predicted(as_if_large):
    y = X[:, 0] + 0.01 * np.random.default_rng(4).normal(size=len(X))
    mean, sd = sr.GaussianProcessMCMC(iterations=100).fit(X, y).predict(X[:9], True, latent=True)
    assert (np.abs(mean - X[:9, 0]) < 4 * sd).all() and sd.max() < 0.004


def test_a_posterior_beyond_our_own_range_is_refused():
    y = np.random.default_rng(2).normal(size=len(X))  # rougher than any kernel without noise
    with pytest.raises(sr.NotConverged, match=r"piles up at nu = 0\.2.*--grid nu="):
        sr.GaussianProcessMCMC(sr.Matern(lengthscale=50.0), noise=1e-6).fit(X[:, :1], y)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"standardize": True}, "end of the grid"), ({"grid": "theta2=1:301:4"}, "too coarse")],
)
def test_a_given_grid_that_hides_the_posterior_shows_no_certainty(options, words):
    y = np.sin(30 * X[:, 0]) + 0.01 * np.random.default_rng(1).normal(size=len(X))
    with warnings_given() as messages:
        chain = sr.GaussianProcessMCMC(iterations=500, **options).fit(X[:, :1], y)
    grid, found = chain.info_["grid"], chain.posterior_["theta2"]
    step = (grid["high"] - grid["low"]) / (grid["count"] - 1)
    assert found["sd"] > step / 4 and found["upper95"] - found["lower95"] > 0.99 * step
    assert any(words in message and "--grid theta2" in message for message in messages)


@pytest.mark.mpi
def test_a_stopped_run_resumes_with_the_likelihoods_that_it_has(folder, as_if_large, monkeypatch):
    solved, solve = [], SolvedLikelihood._solve

    def counted(self, place):
        solved.append(place)
        if len(solved) == 12:
            request_stop()
        return solve(self, place)

    monkeypatch.setattr(SolvedLikelihood, "_solve", counted)
    chain = sr.GaussianProcessMCMC(sr.Matern(0.5), "theta2=0.05:0.15:3", 0.3, checkpoint="state")
    with pytest.raises(sr.Checkpointed):
        chain.fit(X, ROUGH)
    resumed = chain.fit(X, ROUGH).posterior_
    assert len(solved) == len(set(solved)) + 1  # the first is repeated, to tell the matrix by
    assert resumed == chain.fit(X, ROUGH).posterior_


@pytest.mark.parametrize("upgrade", [{}, {"rank": "pilot", "grid": "theta2=0.05:1:100"}])
def test_a_checkpoint_with_the_earlier_defaults_is_finished(folder, monkeypatch, upgrade):
    x, y, options = 4 * X[:40], SMOOTH[:40], {"iterations": 50, "checkpoint": "state"}
    with monkeypatch.context() as patch, warnings_given():
        patch.setattr(Checkpoint, "holds", lambda *_: True)  # so that it runs as they did
        expected = sr.GaussianProcessMCMC(**options).fit(x, y)
        request_stop()
        with pytest.raises(sr.Checkpointed):
            sr.GaussianProcessMCMC(**options).fit(x, y)
    with warnings_given() as messages:
        chain = sr.GaussianProcessMCMC(**options, **upgrade).fit(x, y)
    assert chain.posterior_ == expected.posterior_ and chain.info_["approximate"]
    assert any("earlier version" in message for message in messages) == (not upgrade)


def test_both_of_two_distant_peaks_are_followed_up():
    curve = np.maximum(-((np.arange(60) - 10) ** 2), -5 - (np.arange(60) - 45.0) ** 2)
    scouted = type("Scouted", (), {})()
    scouted.density = InterpolatedDensity(np.arange(60) / 10, dict(enumerate(curve)))
    assert true_posterior._peaks(scouted, 15) == [10, 45]


@pytest.mark.parametrize("height", [3.0, 300.0, 3e4])
@pytest.mark.parametrize("start", [0, 1500, 3999])
def test_few_evaluations_settle_a_skewed_density(height, start):
    lattice = np.linspace(-4, 4, 4000)
    truth = -height * (np.exp(lattice - 1) - lattice)
    known = {start: truth[start]}
    while (at := InterpolatedDensity(lattice, known).next_index(0.1, 0.3)) is not None:
        known[at] = truth[at]
    density, shares = InterpolatedDensity(lattice, known), np.exp(truth - truth.max())
    shares /= shares.sum()
    assert np.abs(density.shares - shares[density.indices]).sum() < 0.05 and len(known) <= 16
