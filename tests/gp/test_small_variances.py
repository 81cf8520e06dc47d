"""Variances that the data leave little of, and those in rare groups, against dense solves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular

import srinv_mpi as sr
from srinv_mpi.gp.model import Knots
from srinv_mpi.gp.predict import draws, features, local, variances
from srinv_mpi.inverse.choice import memory
from srinv_mpi.matrices import nearest
from srinv_mpi.parallel import ProcessGroup
from tests.gp.test_posterior import as_if_large, poor_neighbours  # noqa: F401
from tests.support import dense_kernel, uneven_rows

pytestmark = pytest.mark.mpi
RANDOM = np.random.default_rng(0)
X, NEW, GROUPS = RANDOM.random((600, 2)), RANDOM.random((300, 2)), np.arange(300) % 3
SHARES = np.eye(3)[GROUPS].T / 100


def dense_covariance(k, x, new, noise):
    lower = cholesky(k(x, x) + noise * np.eye(len(x)), lower=True)
    whitened = solve_triangular(lower, k(x, new), lower=True)
    return k(new, new) - whitened.T @ whitened


def smooth(nu, noise, **options):
    """An iterative model, and its posterior covariance at NEW."""
    gp = sr.GaussianProcess(sr.Matern(nu, 2.0, 3.0), noise, "none", method="iterative", **options)
    exact = dense_covariance(lambda a, b: dense_kernel(a, b, nu, 2.0, 3.0), X, NEW, noise)
    return gp.fit(X, np.zeros(600) + X[:, 0] / 10), exact


@pytest.mark.parametrize(("nu", "noise", "product"), [(2.5, 1e-8, "fast"), (np.inf, 1e-7, "auto")])
def test_averages_with_little_noise(nu, noise, product):
    gp, exact = smooth(nu, noise, product=product)
    sds = gp.predict_average(NEW, GROUPS)[1]
    assert_allclose(sds, np.sqrt(np.diagonal(SHARES @ exact @ SHARES.T)), rtol=0.01)


def test_a_covariance_with_little_noise_in_several_batches(monkeypatch):
    monkeypatch.setattr(memory, "MOST_COLUMNS", 8)
    gp, exact = smooth(np.inf, 1e-7, rank=8)
    found, sds = (
        gp.predict(NEW[:20], latent=True, return_cov=True)[1],
        np.diagonal(exact)[:20] ** 0.5,
    )
    assert (np.abs(found - exact[:20, :20]) < 0.01 * np.outer(sds, sds)).all()


def test_an_average_that_rounding_hides_is_an_error():
    gp = sr.GaussianProcess(sr.Matern(0.5, 0.3, 1.0), 1e-15, "none").fit(X[:50], X[:50, 0])
    with pytest.raises(sr.NotConverged, match="cannot be found within 1%"):
        gp.predict_average(X[:50], np.zeros(50))
    assert gp.set_params(noise=0).fit(X[:50], X[:50, 0]).predict_average(X[:9], [0] * 9)[1] < 1e-6


def test_draws_that_rounding_would_narrow(monkeypatch):
    monkeypatch.setattr(draws, "is_by_covariance", lambda *_: False)
    gp = sr.GaussianProcess(sr.SquaredExponential(2.0, 3.0), 3e-10, "none").fit(X, X[:, 0])
    exact = dense_covariance(lambda a, b: dense_kernel(a, b, np.inf, 2.0, 3.0), X, NEW, 3e-10)
    drawn = gp.sample_y(NEW, 128, 0) - gp.predict(NEW)[:, None]
    assert np.mean(drawn.T**2 / np.diagonal(exact)) == pytest.approx(1, abs=0.1)
    monkeypatch.setattr(draws, "_SMALL_COVARIANCE", 100)
    with pytest.raises(sr.NotConverged, match="draw at 100 points or fewer"):
        gp.sample_y(NEW, 4, 0)


def in_groups(count):
    """Points whose last two columns are labels. The first has levels of very uneven sizes."""
    sizes = 1 / np.arange(1, 31) ** 1.5
    random = np.random.default_rng(count)
    labels = random.choice(30, count, p=sizes / sizes.sum()), random.integers(3, size=count)
    return np.column_stack([random.random((count, 2)), *labels])


def grouped(monkeypatch, terms):
    """A model with that many group terms, its queries, and the exact sd there."""
    monkeypatch.setattr(local, "NEIGHBOURS", 40)
    monkeypatch.setattr(variances, "_SHARED_SIZES", (60,))
    monkeypatch.setattr(
        variances.ExactPosterior, "variance_flops", lambda _, count: 1e13 * (count == 400)
    )
    monkeypatch.setattr(variances, "_MOST_FLOPS_FOR_A_CORE", 1e10)
    x, new = in_groups(700), in_groups(400)
    new[0, 2] = 99  # a level that the fit did not have

    def k(a, b):
        same = sum(0.5 * (a[:, [at]] == b[:, at]) for at in (2, 3)[:terms])
        return dense_kernel(a[:, :2], b[:, :2], 1.5, 0.2) + same

    groups = "".join(f" + group(on={at}, variance=0.5)" for at in (2, 3)[:terms])
    kernel = f"matern(on=[0,1], nu=1.5, lengthscale=0.2, variance=1){groups}"
    x, new = x[:, : 2 + terms], new[:, : 2 + terms]
    gp = sr.GaussianProcess(kernel, 0.02, "none").fit(x, x[:, 0])
    return gp, new, np.sqrt(0.02 + np.diagonal(dense_covariance(k, x, new, 0.02)))


@pytest.mark.parametrize("terms", [1, 2])
def test_sd_is_right_in_rare_groups(as_if_large, monkeypatch, terms):  # noqa: F811
    gp, new, exact = grouped(monkeypatch, terms)
    rows = uneven_rows(400, 1)
    assert_allclose(gp.predict(sr.RowBlocks(new[rows]), True)[1], exact[rows], rtol=0.05)
    assert gp.info_["sd_method"] == "neighbours"


def test_the_check_looks_at_rare_groups_that_are_too_many_to_carry(as_if_large, monkeypatch):  # noqa: F811
    monkeypatch.setattr(features, "MOST_LEVELS", 5)
    gp, new, exact = grouped(monkeypatch, 1)
    with pytest.raises(sr.NotConverged, match="from its exact value") as raised:
        gp.predict(new, True)
    assert gp.info_["sd_gap"] > 0.7 * np.abs(raised.value.results["sd"] / exact - 1).max()


def test_a_latent_sd_beside_sd_has_a_tolerance_too(poor_neighbours):  # noqa: F811
    gp = sr.GaussianProcess(sr.Matern(2.5, 1.0, 0.05), 1.0, "none").fit(X, X[:, 0])
    k = lambda a, b: dense_kernel(a, b, 2.5, 1.0, 0.05)  # noqa: E731
    exact = np.sqrt(np.diagonal(dense_covariance(k, X, NEW, 1.0)))
    gp._adopt([replace(gp._models[0], knots=Knots())], True)
    gp.predict(NEW, True)
    assert gp.info_["sd_latent_gap"] > 0.25
    assert np.quantile(np.abs(gp.predict_columns(NEW)["sd_latent"] / exact - 1), 0.95) < 0.25


@pytest.mark.parametrize("most_held_whole", [0, nearest.MOST_HELD_WHOLE])
def test_a_lone_point_beside_a_crowd_is_among_its_cells_neighbours(monkeypatch, most_held_whole):
    monkeypatch.setattr(nearest, "MOST_HELD_WHOLE", most_held_whole)
    random, group = np.random.default_rng(1), ProcessGroup()
    lone = np.column_stack([random.uniform(1.2, 4, 30), random.uniform(-2, 3, 30)])
    x, kernel = (
        np.vstack([0.3 * random.random((1500, 2)) + [0.7, 0.35], lone]),
        sr.Matern(0.5, 0.3, 1),
    )
    new = np.repeat(lone, 4, axis=0) + 0.02 * random.normal(size=(120, 2))
    kriging = local.LocalKriging(
        group, sr.GaussianProcess(kernel, 0.01, "none").fit(x, x[:, 0])._models[0]
    )
    found = kriging.variances(kriging.kernel.prepare(new), local.Neighbourhood(100, True, False))
    assert_allclose(found**0.5, np.diagonal(dense_covariance(kernel, x, new, 0.01)) ** 0.5, 0.05)
