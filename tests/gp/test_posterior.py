"""Variances, covariances, averages and draws, against a dense Gaussian process."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy import stats

import srinv_mpi as sr
from srinv_mpi.gp.predict import draws, local, variances
from srinv_mpi.inverse.choice import method
from srinv_mpi.inverse.precond import vecchia
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.parallel import ProcessGroup
from tests.support import WORLD, dense_kernel, uneven_rows, warnings_given

pytestmark = pytest.mark.mpi
RANDOM = np.random.default_rng(0)
N = 700
X, NEW = RANDOM.random((N, 2)), 1.3 * RANDOM.random((60, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * RANDOM.normal(size=N)
# The kernel, the same by other code, and the noise.
MODELS = {
    "smooth": (
        sr.SquaredExponential(0.12, 2.0),
        lambda a, b: dense_kernel(a, b, np.inf, 0.12, 2),
        1e-3,
    ),
    "rough": (sr.Matern(0.5, 0.3, 1.5), lambda a, b: dense_kernel(a, b, 0.5, 0.3, 1.5), 0.01),
    "with a linear term": (
        sr.Matern(1.5, 0.2, 1.0) + sr.Linear(3.0),
        lambda a, b: dense_kernel(a, b, 1.5, 0.2) + 3 * a @ b.T,
        0.02,
    ),
    "noise per point": (
        sr.Matern(1.5, 0.2, 1.0),
        lambda a, b: dense_kernel(a, b, 1.5, 0.2),
        np.geomspace(1e-3, 0.5, N),
    ),
}


def dense_posterior(k, noise, new, trend_error=True, x=X, y=Y):
    """With a linear trend."""
    a, cross = k(x, x) + noise * np.eye(len(x)), k(x, new)
    design, new_design = (np.column_stack([np.ones(len(p)), p]) for p in (x, new))
    weights, solved = np.linalg.solve(a, cross), np.linalg.solve(a, design)
    beta = np.linalg.solve(design.T @ solved, solved.T @ y)
    left = new_design - weights.T @ design
    covariance = k(new, new) - cross.T @ weights
    covariance += trend_error * left @ np.linalg.solve(design.T @ solved, left.T)
    return left @ beta + weights.T @ y, covariance


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(method, "DENSE_LIMIT", 0)
    monkeypatch.setattr(method.memory, "dense_fits", lambda _: False)
    monkeypatch.setattr(vecchia, "KNOTS", 30)
    monkeypatch.setattr(variances, "_QUICK_FLOPS", 0)
    monkeypatch.setattr(draws, "is_by_covariance", lambda *_: False)


def fitted(name, **options):
    kernel, _, noise = MODELS[name]
    return sr.GaussianProcess(kernel, noise, "linear", **options).fit(X, Y)


@pytest.mark.parametrize("trend_error", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_covariances_and_averages_off_the_dense_path(as_if_large, name, trend_error):
    gp, rows = fitted(name, method="iterative"), uneven_rows(len(NEW), 1)
    mean, covariance = dense_posterior(*MODELS[name][1:], NEW, trend_error)
    sds = np.sqrt(np.diagonal(covariance))
    ours = gp.predict(
        sr.RowBlocks(NEW[rows]), latent=True, return_cov=True, trend_error=trend_error
    )
    assert_allclose(ours[0], mean[rows], atol=1e-5)
    assert (np.abs(ours[1] - covariance[rows]) <= 1e-3 * np.outer(sds[rows], sds)).all()
    labels, weights = np.array(list("cab") * 20), np.geomspace(1, 30, 60)
    shares = (labels == np.array([["a"], ["b"], ["c"]])) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    blocks = (sr.RowBlocks(each[rows]) for each in (NEW, labels, weights))
    means, sds = gp.predict_average(*blocks, trend_error=trend_error)
    assert_allclose(means, shares @ mean, atol=1e-5)
    assert_allclose(sds**2, np.diagonal(shares @ covariance @ shares.T), rtol=1e-3)


def assert_standard_normal(drawn, mean, covariance):
    values, modes = np.linalg.eigh(covariance)
    whitened = (modes / np.sqrt(values)).T @ (drawn - mean[:, None])
    size, count = whitened.shape
    assert 1e-4 < stats.chi2(whitened.size).cdf(np.sum(whitened**2)) < 1 - 1e-4
    assert stats.kstest(whitened.ravel(), "norm").pvalue > 1e-4
    # No direction stands out: the edges of Marchenko and Pastur's law, and a margin.
    spread = np.linalg.svd(whitened, compute_uv=False) / np.sqrt(count)
    assert np.abs(spread - 1).max() < 1.3 * np.sqrt(size / count)


@pytest.mark.parametrize("name", MODELS)
def test_draws_off_the_dense_path(as_if_large, name):
    gp, trend_error = fitted(name, method="iterative"), name != "rough"
    mean, covariance = dense_posterior(*MODELS[name][1:], NEW, trend_error)
    drawn = gp.sample_y(NEW, 192, 5, trend_error=trend_error)
    assert_standard_normal(drawn, mean, covariance)
    assert 0 < gp.info_["draw_error"] < 1e-3 * np.median(np.diagonal(covariance))
    alone = fitted(name, method="iterative", comm=MPI.COMM_SELF)
    first = alone.sample_y(NEW, 3, 5, trend_error=trend_error)
    assert (0.01 * np.sqrt(np.diagonal(covariance)) > np.abs(first - drawn[:, :3]).T).all()


@pytest.mark.parametrize("by_covariance", [True, False])
def test_dense_draws_of_new_observations_and_of_repeated_points(monkeypatch, by_covariance):
    monkeypatch.setattr(draws, "is_by_covariance", lambda *_: by_covariance)
    gp, new = fitted("smooth"), np.vstack([NEW, NEW[:2], X[:2]])
    mean, covariance = dense_posterior(*MODELS["smooth"][1:], new)
    known = np.linspace(0, 0.1, 64)
    drawn = gp.sample_y(new, 400, 1, latent=False, known_noise=known)
    assert_standard_normal(drawn, mean, covariance + np.diag(1e-3 + known))
    latent = gp.sample_y(new, 2, 1)
    assert_allclose(latent[:2], latent[60:62], atol=1e-7)
    assert_allclose(fitted("smooth", comm=MPI.COMM_SELF).sample_y(new, 2, 1), latent, atol=1e-5)
    assert np.abs(gp.sample_y(new, 2) - latent).max() > 0.1
    assert_allclose(gp.sample_y(new, 2), gp.sample_y(new, 2, gp.info_["draw_seed"]))


def test_averages_by_the_fast_product():
    kernel, k, noise = MODELS["rough"]
    gp = sr.GaussianProcess(kernel, noise, "linear", product="fast").fit(X, Y)
    new = np.random.default_rng(1).random((500, 2))
    shares = np.array([new[:, 0] < 0.3, new[:, 0] >= 0.3])
    shares = shares / shares.sum(axis=1, keepdims=True)
    expected = np.diagonal(shares @ dense_posterior(k, noise, new)[1] @ shares.T)
    assert_allclose(gp.predict_average(new, new[:, 0] >= 0.3)[1] ** 2, expected, rtol=1e-4)


@pytest.fixture
def poor_neighbours(as_if_large, monkeypatch):
    """Small neighbourhoods, and a forecast that exact variances are out of reach."""
    monkeypatch.setattr(local, "NEIGHBOURS", 6)
    monkeypatch.setattr(variances, "_SHARED_SIZES", (12, 40, 120, 300, 900))
    monkeypatch.setattr(variances.ExactPosterior, "variance_flops", lambda _, count: 1e8 * count**3)


@pytest.mark.parametrize("tol", [None, 0.01])
@pytest.mark.parametrize("name", MODELS)
def test_sd_meets_its_tolerance_in_any_order_and_batching(poor_neighbours, name, tol):
    gp, new = fitted(name), np.random.default_rng(2).random((400, 2))
    exact = np.sqrt(np.diagonal(dense_posterior(*MODELS[name][1:], new)[1]) + gp.noise_)
    known = {"known_noise": 0.0} if name == "noise per point" else {}
    unchecked = gp.predict(new, True, check_points=0, **known)[1]
    assert np.quantile(np.abs(unchecked / exact - 1), 0.95) > 0.01 and gp.info_["sd_gap"] is None
    sd = gp.predict(new, True, sd_tol=tol, **known)[1]
    gaps = np.abs(sd / exact - 1)
    assert gp.info_["sd_method"] == "neighbours" and np.quantile(gaps, 0.95) < (tol or 0.05)
    # The median of 32 points is between these quantiles, to the accuracy of their exact solves.
    low, high = np.quantile(gaps, [0.3, 0.7])
    assert low - 1e-5 <= gp.info_["sd_gap_median"] <= high + 1e-5
    assert gp.sd_gap(new[:9]) == pytest.approx(gaps[:9].max(), rel=0.05, abs=2e-4)
    how, order = gp.choose_sd(new, sd_tol=tol), np.random.default_rng(3).permutation(400)
    for rows in (order, order[:1], order[:50]):
        assert_allclose(gp.predict_columns(new[rows], sd_method=how, **known)["sd"], sd[rows], 1e-7)


def test_few_points_are_solved_for_exactly(as_if_large):
    gp = fitted("smooth")
    sd = gp.predict(NEW[:20], True, True)[1]
    assert gp.info_["sd_method"] == "solves"
    assert_allclose(sd**2, np.diagonal(dense_posterior(*MODELS["smooth"][1:], NEW[:20])[1]), 2e-3)


def test_many_exact_variances_are_priced_at_their_arithmetic():
    """A price that is far too high leaves the dense factor unused, and the tolerance unmet."""
    (predictor,), count = fitted("rough")._predictors, 5000
    flops = predictor.exact_posterior(ProcessGroup(WORLD), Settings(), 1e-8).variance_flops(count)
    assert 1 < flops / (N**3 / 3 + count * N**2) < 2


def test_a_tolerance_out_of_reach_is_an_error_also_by_default(poor_neighbours, monkeypatch):
    monkeypatch.setattr(variances, "_SHARED_SIZES", (8,))
    gp, new = fitted("smooth"), np.random.default_rng(2).random((400, 2))
    with pytest.raises(sr.NotConverged, match="more than 5% from its exact value"):
        gp.predict(new, True)
    assert gp.info_["sd_gap"] > 0.05
    with pytest.raises(sr.NotConverged, match="more than 2% from its exact value"):
        gp.predict(new, True, sd_tol=0.02)


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_sd_is_a_number_at_the_data_and_far_from_them(poor_neighbours, noise):
    x = np.vstack([X[:300], X[: 300 * (noise > 0)]])
    gp = sr.GaussianProcess(sr.Matern(2.5, 0.2, 4.0), noise, "none").fit(x, np.sin(x[:, 0]))
    with warnings_given():
        sd = gp.predict(np.vstack([x[:200], [[1e6, 0], [-1e200, 1e200]]]), True, True)[1]
    assert (sd[:200] >= 0).all() and sd[:200].max() < 2e-3
    assert_allclose(sd[200:], 2.0)


def test_several_y_have_a_last_axis():
    gp = sr.GaussianProcess(MODELS["rough"][0], 0.01).fit(X[:40], np.column_stack([Y, -Y])[:40])
    assert gp.predict(NEW[:5], return_cov=True)[1].shape == (5, 5, 2)
    assert gp.predict_average(NEW[:5], [1, 1, 2, 3, 3])[1].shape == (3, 2)
    drawn = gp.sample_y(NEW[:5], 300, 0)
    assert drawn.shape == (5, 2, 300) and abs(np.corrcoef(drawn[0])[0, 1]) < 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: gp.predict(NEW, True, return_cov=True), "not both"),
        (lambda gp: gp.predict(NEW, True, sd_tol=5), "not below 1"),
        (lambda gp: gp.predict(NEW, True, sd_tol=0.1, check_points=0), "needs points"),
        (lambda gp: gp.sample_y(NEW, 0), "n_samples"),
        (lambda gp: gp.sample_y(NEW, 1, -1), "random_state"),
        (lambda gp: gp.predict_average(NEW, [1, 2]), "one label for each"),
        (lambda gp: gp.predict_average(NEW[:2], [1, np.nan]), "missing label"),
        (lambda gp: gp.predict_average(NEW[:2], ["a", None]), "missing label"),
        (lambda gp: gp.predict_average(NEW[:2], [1, 2], [1, -1]), "not negative"),
        (lambda gp: gp.predict_average(NEW[:2], [1, 2], [1, 0]), "is zero"),
    ],
)
def test_refusals(call, message):
    gp = sr.GaussianProcess(MODELS["rough"][0], 0.01).fit(X[:40], Y[:40])
    with pytest.raises(sr.InputError, match=message):
        call(gp)


def test_a_loose_fit_does_not_loosen_an_average(as_if_large):
    gp, everywhere = fitted("smooth", tol=1e-2, method="iterative"), X[::3]
    exact = dense_posterior(*MODELS["smooth"][1:], everywhere)[1].mean()
    assert gp.predict_average(everywhere, np.zeros(len(everywhere)))[1] ** 2 == pytest.approx(
        [exact], rel=1e-3
    )


def test_sd_gap_is_that_of_the_way_that_predictions_take():
    gp = fitted("smooth", method="dense")
    gp.set_params(product="fast").predict(NEW, return_cov=True)
    assert gp.sd_gap(NEW) == 0


def test_sd_comes_with_an_error_where_its_check_fails(as_if_large, monkeypatch):
    def stall(*_):
        raise sr.NotConverged("it stalled")

    monkeypatch.setattr(variances.ExactPosterior, "variances", stall)
    monkeypatch.setattr(variances.ExactPosterior, "variance_flops", lambda _, count: 1e8 * count**3)
    gp = fitted("rough")
    sd = gp.predict(NEW, True, check_points=0)[1]
    with pytest.raises(sr.NotConverged, match=r"could not be checked.*it stalled") as raised:
        gp.predict(NEW, True)
    assert gp.info_["sd_gap"] is None
    assert_allclose(raised.value.results["sd"], sd)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="it needs processes that differ")
def test_seeds_that_differ_between_processes_are_refused():
    with pytest.raises(sr.InputError, match="random_state must be the same"):
        fitted("rough").sample_y(NEW, 1, MPI.COMM_WORLD.rank or None)


@pytest.mark.mpi
def test_threads_may_change_on_some_processes_between_predictions():
    x = np.random.default_rng(0).random((200, 2))
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.3, 1.0), 0.01, threads=1 + WORLD.rank % 2)
    before = gp.fit(x, x[:, 0]).predict(x[:9])
    np.testing.assert_allclose(gp.set_params(threads=1).predict(x[:9]), before, rtol=1e-12)


def test_a_crowd_does_not_take_the_places_of_a_points_nearest_data():
    random = np.random.default_rng(0)
    crowds = np.repeat(random.random((6, 2)), 300, axis=0) + 0.005 * random.normal(size=(1800, 2))
    x, queries = np.vstack([crowds, random.random((60, 2))]), random.random((1500, 2))
    gp = sr.GaussianProcess(sr.Matern(0.5, 0.03, 1.0), 0.1, "none").fit(x, np.zeros(len(x)))
    shared = sr.SdMethod("neighbours", local.Neighbourhood(250, is_shared=True, has_knots=False))
    sd = gp.predict_columns(queries, sd_method=shared)["sd"]
    cross, A = dense_kernel(x, queries, 0.5, 0.03), dense_kernel(x, x, 0.5, 0.03)
    left = 1 - np.sum(cross * np.linalg.solve(A + 0.1 * np.eye(len(x)), cross), axis=0)
    assert_allclose(sd, np.sqrt(left + 0.1), rtol=0.05)
