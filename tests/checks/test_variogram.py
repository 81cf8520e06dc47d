"""Variograms against all the pairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import srinv_mpi as sr
from srinv_mpi.gp import pair_sums
from tests.support import uneven_rows

pytestmark = pytest.mark.mpi


def of_all_pairs(distances, values, edges):
    bins = np.maximum(np.searchsorted(edges, distances), 1) - 1
    counts, sums = (
        np.bincount(bins, each, len(edges))[: len(edges) - 1] for each in (None, values)
    )
    return counts, sums / np.where(counts, counts, np.nan)


def halves(y):
    return pdist(y[:, None], "sqeuclidean") / 2


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_few_points_use_every_pair(dim):
    random, ours = np.random.default_rng(dim), uneven_rows(300, dim)
    X, y = random.random((300, dim)), 1e6 + random.normal(size=300)
    X[:5] = X[5:10]
    found = sr.variogram(sr.RowBlocks(X[ours]), sr.RowBlocks(y[ours]))
    edges = np.linspace(0, np.linalg.norm(np.ptp(X, axis=0)) / 3, 16)
    assert_allclose([found.pairs, found.semivariance], of_all_pairs(pdist(X), halves(y), edges))
    assert_allclose(found.distance, of_all_pairs(pdist(X), pdist(X), edges)[1])
    assert not np.nansum(found.error) and found.model is None


def test_the_sphere_has_no_seam():
    X = np.array([[179.5, 0], [-179.5, 0], [0, 89.9], [180, 89.9]])
    found = sr.variogram(X, [0, 2, 0, 4.0], 4, 200, lonlat=True)
    assert_allclose([found.pairs, found.semivariance], [[1, 0, 1, 0], [8, np.nan, 2, np.nan]])
    assert found.distance[2] == pytest.approx(111.19, abs=0.01)


@pytest.mark.parametrize("least_points", [500, 5000])
def test_sampled_pairs_are_within_their_error(monkeypatch, least_points):
    for name, value in (
        ("_ALL_PAIRS_UP_TO", 0),
        ("_BAND_PAIRS", 3e4),
        ("_LEAST_POINTS", least_points),
    ):
        monkeypatch.setattr(pair_sums, name, value)
    random = np.random.default_rng(0)
    X = np.vstack([random.random((2000, 2)), 0.5 + 0.02 * random.normal(size=(1000, 2))])
    y = np.sin(9 * X[:, 0]) + 0.3 * random.normal(size=3000)
    found = sr.variogram(X, y, 12, 0.6)
    counts, truth = of_all_pairs(pdist(X), halves(y), np.linspace(0, 0.6, 13))
    assert (np.abs(found.semivariance - truth) <= found.error).all()
    assert (found.error < 0.6 * truth).all()
    assert_allclose(found.pairs, counts, rtol=0.2)


def test_a_models_curve_is_of_its_residuals():
    random = np.random.default_rng(0)
    X, w = random.random((250, 2)), random.normal(size=250)
    y = np.exp(3 * w + np.sin(5 * X[:, 0]))
    gp = sr.GaussianProcess(sr.Matern(0.5, [0.3, 0.1], 2.0), 0.1, transform="log").fit(X, y, w)
    found, edges = sr.variogram(X, y, 8, 0.4, model=gp, covariates=w), np.linspace(0, 0.4, 9)
    residuals = np.log(y) - gp.coefficients_[1] * w
    assert_allclose(found.semivariance, of_all_pairs(pdist(X), halves(residuals), edges)[1])
    curve = 2.1 - 2 * np.exp(-pdist(X / [0.3, 0.1]))
    assert_allclose(found.model, of_all_pairs(pdist(X), curve, edges)[1], rtol=0.01)


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        (np.zeros((3, 2)), {}, "lie apart"),
        (np.eye(3), {"bins": 0}, "bins"),
        (np.eye(3), {"bins": 10**9}, "at most"),
        (np.eye(3), {"max_distance": -1}, "max_distance"),
        (np.eye(3), {"lonlat": True}, "2 columns"),
        (np.eye(4), {}, "3 rows"),
    ],
)
def test_refusals(X, options, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.variogram(X, np.arange(3.0), **options)
