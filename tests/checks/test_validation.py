"""Validation against really refitting the coefficients without each set."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import kstest, norm

import srinv_mpi as sr
from srinv_mpi.gp.validation import ways
from tests.checks.dense import refitted
from tests.support import dense_kernel, uneven_rows, warnings_given

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
SCHEMES = [{}, {"folds": 4}, {"folds": 40}, {"blocks": 0.5}, {"blocks": 0.15}]


def problem(n, dim=2, seed=0, noise=0.05):
    random = np.random.default_rng(seed)
    X, covariate = random.random((n, dim)), random.normal(size=n)
    noises = noise * random.uniform(0.5, 2, n)
    A = dense_kernel(X, X, 1.5, 0.2, 2.0) + np.diag(noises)
    y = 30 + 2 * covariate + np.linalg.cholesky(A) @ random.normal(size=n)
    return X, covariate, noises, A, y


def assert_near(found, truth, share):
    """Within this share of an sd."""
    (mean, sd), is_known = truth, ~np.isnan(truth[0])
    assert np.abs((found.mean - mean) / sd)[is_known].max() < 3 * share
    assert np.abs(found.sd / sd - 1)[is_known].max() < share


@pytest.mark.parametrize("how", SCHEMES, ids=str)
def test_small_models_are_exact(how):
    X, covariate, noises, A, y = problem(120)
    ours = uneven_rows(120)
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.2, 2.0), 0.05, "linear")
    gp.fit(*(sr.RowBlocks(v[ours]) for v in (X, y, covariate)), sample_weight=0.05 / noises)
    found = gp.validate(**how)
    mean, sd = refitted(A, np.column_stack([np.ones(120), X, covariate]), y, found.fold)
    assert_near(found, (mean, sd), 1e-7)
    assert_allclose([found.y, found.z], [y, (y - mean) / sd], atol=1e-6)
    assert found.scores["log_score"] == pytest.approx(-norm.logpdf(y, mean, sd).mean())
    assert found.scores["rmse"] == pytest.approx(np.sqrt(np.mean((y - mean) ** 2)))
    assert found.scores["bias"] == pytest.approx(np.mean(y - mean), abs=1e-7)
    plain = refitted(np.eye(120), np.column_stack([np.ones(120), X, covariate]), y, found.fold)[0]
    assert found.info["trend_rmse"] == pytest.approx(np.sqrt(np.mean((y - plain) ** 2)))
    if size := how.get("blocks"):
        assert len({*zip(found.fold, *(X // size).T, strict=True)}) == found.info["sets"]
    elif how:
        assert np.ptp(np.bincount(found.fold)) <= 1 and found.info["sets"] == how["folds"]


def test_a_model_worse_than_its_trend_is_told_so():
    X, covariate, _, _, y = problem(120)
    y = np.random.default_rng(1).permutation(y)
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.2, 2.0), 1e-3).fit(X, y, covariate)
    with warnings_given() as messages:
        gp.validate(folds=4)
        gp.set_params(noise=50.0).fit(X, y, covariate).validate(folds=4)
    assert sum("the trend alone predicts" in each for each in messages) == 1


@pytest.mark.parametrize("how", SCHEMES, ids=str)
@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"product": "fast"}),
        (5, {"method": "iterative"}),
        (1, {}),
        (2, {"approx": True, "rank": 50}),
    ],
    ids=["fast", "iterative", "statespace", "approx"],
)
def test_the_ways_of_large_models(monkeypatch, how, dim, options):
    monkeypatch.setattr(ways, "EXACT_UP_TO", 0)
    X, covariate, noises, A, y = problem(700, dim)
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.2, 2.0), noises, **options).fit(X, y, covariate)
    found = gp.validate(**how)
    truth = refitted(A, np.column_stack([np.ones(700), covariate]), y, found.fold, slice(12))
    assert_near(found, truth, max(3 * found.info["sd_gap"], 1e-5))
    assert found.info["sd_gap"] < 0.05 and not np.isnan(found.z).any()


@pytest.mark.parametrize("limit", [0, 5000])
@pytest.mark.parametrize("how", [{}, {"folds": 3}, {"by": "site"}, {"by": "soil"}], ids=str)
def test_labels_and_rows_that_cannot_be_predicted(monkeypatch, limit, how):
    monkeypatch.setattr(ways, "EXACT_UP_TO", limit)
    X, _, _, _, y = problem(400)
    sites, soil = np.arange(400) % 25, np.array([*"ab"] * 199 + ["a", "rare"])
    y += 3 * np.sin(sites)
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": sites, "soil": soil})
    kernel = "matern(nu=1.5, lengthscale=0.2, variance=2) + group(on=site, variance=4)"
    gp = sr.GaussianProcess(kernel, 0.05, covariates=["soil"]).fit(table, y)
    if how.get("by") == "soil":
        with pytest.raises(sr.InputError, match="no row can be predicted"):
            gp.validate(**how)
        return
    found = gp.validate(**how)
    A = dense_kernel(X, X, 1.5, 0.2, 2.0) + 4 * (sites[:, None] == sites) + 0.05 * np.eye(400)
    truth = refitted(
        A,
        np.column_stack([np.ones(400), soil == "b", soil == "rare"]),
        y,
        found.fold,
        slice(-9, None),
    )
    truth[0][-1] = np.nan
    assert_near(found, truth, 0.03 if limit == 0 else 1e-6)
    assert np.flatnonzero(np.isnan(found.mean)).tolist() == [399]
    assert found.info["unpredictable"] == 1


def test_rows_that_the_fit_left_out_keep_their_places(folder):
    X, _, _, A, y = problem(60)
    weights = 1.0 * (np.arange(60) % 7 > 0)
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.2, 2.0), 0.05).fit(X, y, sample_weight=weights)
    gp.save("m.h5")
    found, kept = sr.GaussianProcess.load("m.h5").validate(by=np.arange(60) // 10), weights > 0
    A = dense_kernel(X[kept], X[kept], 1.5, 0.2, 2.0) + 0.05 * np.eye(kept.sum())
    mean = refitted(A, np.ones((kept.sum(), 1)), y[kept], np.arange(60)[kept] // 10)[0]
    assert_allclose(found.mean[kept], mean)
    assert np.isnan(found.mean[~kept]).all() and (found.fold[~kept] == -1).all()


def test_blocks_on_the_sphere_are_about_square_and_have_no_seam():
    random = np.random.default_rng(0)
    X = np.column_stack(
        [random.uniform(20, 380, 900), np.degrees(np.arcsin(random.uniform(-1, 1, 900)))]
    )
    gp = sr.GaussianProcess(sr.Matern(0.5, 2000.0, 1.0), 0.1, lonlat=True)
    folds = gp.fit(X, random.normal(size=900)).validate(blocks=3000).fold
    assert folds.max() + 1 == pytest.approx(4 * np.pi * 6371**2 / 3000**2, rel=0.25)
    apart = -2000 * np.log(sr.KernelMatrix(X, gp.kernel, lonlat=True).entries(*[slice(None)] * 2))
    assert apart[folds[:, None] == folds].max() < 2 * 3000


@pytest.mark.parametrize("how", [{}, {"folds": 5}], ids=str)
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "student-t"])
def test_other_families_are_near_a_refit(family, how):
    random, n = np.random.default_rng(0), 200
    X = random.random((n, 2))
    f = np.linalg.cholesky(dense_kernel(X, X, 0.5, 0.3)) @ random.normal(size=n)
    y = {
        "bernoulli": 1.0 * (random.random(n) < expit(f)),
        "poisson": random.poisson(np.exp(1 + f)),
        "student-t": f + 0.4 * random.standard_t(4, n),
    }[family]
    own = {"noise": 0.16, "df": 4} if family == "student-t" else {}
    options = {"kernel": sr.Matern(0.5, 0.3, 1.0), "family": family, **own}
    found = sr.GaussianProcess(**options).fit(X, y).validate(**how)
    for fold in range(4):
        out = found.fold == fold
        refit = sr.GaussianProcess(**options).fit(X[~out], y[~out]).predict_distribution(X[out])
        ours = found.predictive[out]
        assert np.abs((ours.mean_latent - refit.mean_latent) / refit.sd_latent).mean() < 0.08
        assert_allclose(ours.sd_latent, refit.sd_latent, rtol=0.12)
    assert kstest(found.z, "norm").pvalue > 0.01
    assert (found.scores["auc"] is not None) == (family == "bernoulli")


def test_a_difference_is_paired_and_counts_blocks_as_one():
    X, _, _, _, y = problem(150)
    good, poor = (
        sr.GaussianProcess(sr.Matern(1.5, scale, 2.0), 4.0).fit(X, y) for scale in (0.2, 9.0)
    )
    for how in ({}, {"blocks": 0.25}):
        first, second = good.validate(**how), poor.validate(**how)
        gaps = np.abs(y - second.mean) - np.abs(y - first.mean)
        totals = np.bincount(first.fold, gaps - gaps.mean())
        expected = {"value": gaps.mean(), "se": np.std(totals, ddof=1) * len(totals) ** 0.5 / 150}
        assert second.difference(first)["mae"] == pytest.approx(expected)
    with pytest.raises(sr.InputError, match="different sets"):
        first.difference(poor.validate(folds=3))
    with pytest.raises(sr.InputError, match="different rows"):
        first.difference(poor.fit(X, -y).validate(blocks=0.25))


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"folds": 1}, "folds"),
        ({"folds": 31}, "too few"),
        ({"blocks": 5}, "one block"),
        ({"blocks": -1}, "size of blocks"),
        ({"folds": 2, "blocks": 0.5}, "one of"),
        ({"by": "site"}, "no column"),
        ({"by": [1, 2]}, "each of the 30"),
        ({"by": [None] * 30}, "no label"),
    ],
)
def test_refusals(how, cause):
    X, *_, y = problem(30)
    with pytest.raises(sr.InputError, match=cause):
        sr.GaussianProcess(sr.Matern(1.5, 0.2, 2.0), 0.1).fit(X, y).validate(**how)
