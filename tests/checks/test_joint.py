"""Joint models against dense algebra."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import srinv_mpi as sr
from tests.checks import dense
from tests.support import assert_holds, dense_kernel, request_stop, uneven_rows

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("problems") or 6))


def problem(seed, n=50, count=None):
    """Every third has correlations of ±1, and every fourth two responses that never meet."""
    random = np.random.default_rng(seed)
    count = count or 2 + seed % 4
    X, loadings = random.random((n, 2)), random.normal(size=(count, 1 if seed % 3 == 2 else count))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    fields = np.linalg.cholesky(dense_kernel(X, X, 1.5, 0.3) + 1e-10 * np.eye(n))
    Y = fields @ random.normal(size=(n, loadings.shape[1])) @ loadings.T
    Y += 5 + random.uniform(0.1, 0.5, count) * random.normal(size=Y.shape)
    Y[random.random(Y.shape) < random.uniform(0, 0.4, count)] = np.nan
    if seed % 4 == 1:
        Y[: n // 2, 0] = Y[n // 2 :, 1] = np.nan
    return X, Y * 10.0 ** random.uniform(-6, 6, count)


def as_dense(gp, X, Y, new=None):
    """In units of each response's spread: A, H, y, those units, and the terms' B and K."""
    units, both = np.nanstd(Y, axis=0), X if new is None else np.vstack([X, new])
    lengthscale = gp.parameters_["lengthscale"]["value"]
    terms = [
        (
            gp.covariances_["variance"] / np.outer(units, units),
            dense_kernel(both, both, 1.5, lengthscale),
        )
    ]
    *at, y, H = dense.cells(Y / units, np.ones((len(X), 1)))
    return (
        dense.coupled(terms, at, at) + np.diag((gp.noise_ / units**2)[at[1]]),
        H,
        y,
        units,
        terms,
        at,
    )


def check_against_dense(gp, X, Y, accuracy=1e-5):
    count, new = Y.shape[1], np.random.default_rng(9).random((7, 2))
    A, H, y, units, terms, at = as_dense(gp, X, Y, new)
    assert_holds(gp.loglik_, dense.loglik(A, H, y) - np.log(units)[at[1]].sum(), 1e-5)
    asked = np.repeat(len(X) + np.arange(7), count), np.tile(range(count), 7)
    prior = dense.coupled(terms, asked, asked).diagonal()
    mean, variance = dense.kriged(
        A, H, y, dense.coupled(terms, at, asked), prior, np.eye(count)[asked[1]]
    )
    found = gp.predict_columns(new)
    assert_allclose((found["mean"] / units).ravel(), mean, atol=accuracy)
    assert_allclose((found["sd_latent"] / units).ravel(), variance**0.5, atol=accuracy)
    assert_allclose(found["sd"] ** 2, found["sd_latent"] ** 2 + gp.noise_)
    covariance = np.linalg.inv(H.T @ np.linalg.solve(A, H))
    table = [gp.coefficient_table_[f"intercept[{j}]"] for j in range(count)]
    assert_allclose(
        [e["value"] for e in table] / units, covariance @ H.T @ np.linalg.solve(A, y), atol=accuracy
    )
    assert_allclose([e["se"] for e in table] / units, covariance.diagonal() ** 0.5, rtol=1e-4)


def dense_gain(gp, X, Y):
    """What a separate optimiser finds, from just off the fit's own maximum."""
    (A, H, y, units, ((B, _),), at), count = as_dense(gp, X, Y), Y.shape[1]
    lower = np.tril_indices(count)

    def cost(p):
        L = np.zeros((count, count))
        L[lower] = p[1 + count :]
        K = dense.coupled([(L @ L.T, dense_kernel(X, X, 1.5, np.exp(p[0])))], at, at)
        return -dense.loglik(K + np.diag(p[1 : 1 + count][at[1]] ** 2 + 1e-10), H, y)

    start = [np.log(gp.parameters_["lengthscale"]["value"]), *(np.sqrt(gp.noise_) / units + 0.02)]
    start += [*np.linalg.cholesky(B + 0.02 * np.eye(count))[lower]]
    return -minimize(cost, start, method="L-BFGS-B", options={"maxiter": 60}).fun - dense.loglik(
        A, H, y
    )


def test_fits_agree_with_dense_algebra(seed):
    X, Y = problem(seed)
    ours = uneven_rows(len(X), seed)
    gp = sr.GaussianProcess(sr.Matern(1.5), joint=True).fit(
        sr.RowBlocks(X[ours]), sr.RowBlocks(Y[ours])
    )
    check_against_dense(gp, X, Y)
    assert gp.converged_ and dense_gain(gp, X, Y) < 0.1
    B = np.array(gp.covariances_["variance"])
    assert gp.correlations_["variance"]["0,1"]["value"] == pytest.approx(
        B[0, 1] / (B[0, 0] * B[1, 1]) ** 0.5
    )
    found, (A, H, y, units, _, (rows, responses)) = gp.validate(folds=7), as_dense(gp, X, Y)
    truth = dense.refitted(A, H, y, found[0].fold[rows])
    ours = [[getattr(each, key) for each in found] for key in ("mean", "sd")]
    assert_allclose(np.array(ours)[:, responses, rows] / units[responses], truth, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"method": "iterative"}, {"product": "fast"}, {"sketch": "dct", "rank": 80}],
    ids=str,
)
def test_every_method(options):
    X, Y = problem(0, 150, 3)
    exact, gp = (
        sr.GaussianProcess(sr.Matern(1.5), joint=True, **own).fit(X, Y) for own in ({}, options)
    )
    check_against_dense(gp, X, Y)
    assert gp.info_["product"] == options.get("product", gp.info_["product"])
    for pair, entry in exact.correlations_["variance"].items():
        assert abs(gp.correlations_["variance"][pair]["value"] - entry["value"]) < 0.7 * entry["se"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_a_correlation_of_one(sign, noise):
    random = np.random.default_rng(3)
    X = random.random((80, 2))
    f = np.linalg.cholesky(dense_kernel(X, X, 1.5, 0.3)) @ random.normal(size=80)
    Y = (f[:, None] + noise * random.normal(size=(80, 2))) * [1e-3, sign * 1e4]
    Y[:20, 0] = np.nan
    gp = sr.GaussianProcess(sr.Matern(1.5), joint=True).fit(X, Y)
    assert 0.995 < sign * gp.correlations_["variance"]["0,1"]["value"] <= 1
    assert np.abs(gp.predict(X[:20])[:, 0] / 1e-3 - f[:20]).max() < 3 * noise + 1e-3


def test_the_standard_error_of_a_correlation_is_its_spread():
    random, scores = np.random.default_rng(0), []
    root = np.linalg.cholesky(dense_kernel(X := random.random((90, 2)), X, 0.5, 0.05))
    for _ in range(25):
        Y = root @ random.normal(size=(90, 2)) @ [[1, 0.5], [0, 0.75**0.5]] + 0.2 * random.normal(
            size=(90, 2)
        )
        gp = sr.GaussianProcess(sr.Matern(0.5, 0.05), 0.04, joint=True).fit(X, Y)
        entry = gp.correlations_["variance"]["0,1"]
        scores.append((entry["value"] - 0.5) / entry["se"])
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.45


@dataclass(frozen=True)
class Cauchy(sr.Kernel):
    variance: float | None = None

    def __call__(self, a, b):
        return self.variance / (1 + 25 * (a[:, :1] - b[:, 0]) ** 2)


@pytest.mark.parametrize("second", [sr.Group(on="site"), Cauchy()], ids=["group", "a user's"])
def test_a_sum_with_covariates_weights_and_logarithms(folder, second):
    X, Y = problem(3, 90, 2)
    sites, weights, w = np.arange(90) % 9, 1 + X[:, 0], np.cos(np.arange(90))
    Y = Y / np.nanstd(Y, axis=0) + np.column_stack([np.sin(sites), np.cos(sites) + w])
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": sites})
    gp = sr.GaussianProcess(
        sr.Matern(1.5, on=["a", "b"]) + second, joint=True, transform="log", objective="reml"
    )
    gp.fit(table, pd.DataFrame(np.exp(Y), columns=["u", "v"]), w, sample_weight=weights)
    gp.save("m.h5")
    K = dense_kernel(X, X, 1.5, gp.parameters_["matern1.lengthscale"]["value"])
    other = Cauchy(1.0)(X, X) if isinstance(second, Cauchy) else sites[:, None] == sites
    terms = [*zip(map(np.array, gp.covariances_.values()), (K, other), strict=True)]
    *at, y, H = dense.cells(Y, np.column_stack([np.ones(90), w]))
    A = dense.coupled(terms, at, at) + np.diag(np.array(gp.noise_)[at[1]] / weights[at[0]])
    assert_holds(gp.restricted_loglik_, dense.loglik(A, H, y, True) - y.sum(), 1e-6)
    coefficients = np.linalg.solve(H.T @ np.linalg.solve(A, H), H.T @ np.linalg.solve(A, y))
    first = dense.coupled(terms[:1], at, at) @ np.linalg.solve(A, y - H @ coefficients)
    for each in (gp, sr.GaussianProcess.load("m.h5"), pickle.loads(pickle.dumps(gp))):
        parts = each.predict_terms(table, w)
        assert_allclose(
            [parts["trend"][*at], parts["term1"][*at]], [H @ coefficients, first], atol=1e-6
        )
        assert_allclose(np.exp(sum(parts.values())), each.predict_columns(table, w)["median"])
        assert (
            each.correlations_ == gp.correlations_
            and "u,v" in each.correlations_["matern1.variance"]
        )


def test_draws_are_joint_and_averages_exact():
    X, Y = problem(2, 40, 2)
    gp, new = (
        sr.GaussianProcess(sr.Matern(1.5), joint=True).fit(X, Y),
        np.array([[3.0, 3], [3, 3.1]]),
    )
    draws = gp.sample_y(new, 3000, random_state=0)
    mean, covariance = gp.predict(new, return_cov=True, latent=True)
    sds = np.sqrt(np.einsum("iij->ij", covariance))
    assert np.abs((draws.mean(axis=2) - mean) / sds).max() < 0.08
    assert_allclose(draws.std(axis=2), sds, rtol=0.05)
    assert np.corrcoef(draws[0])[0, 1] == pytest.approx(
        gp.correlations_["variance"]["0,1"]["value"], abs=0.1
    )
    average, sd = gp.predict_average(new, [0, 0])
    assert_allclose(
        [average[0], sd[0] ** 2], [mean.mean(axis=0), covariance.mean(axis=(0, 1))], rtol=1e-6
    )


def test_a_stopped_fit_resumes(folder):
    X, Y = problem(0, 60)
    whole = sr.GaussianProcess(sr.Matern(1.5), joint=True).fit(X, Y)
    gp = sr.GaussianProcess(sr.Matern(1.5), joint=True, checkpoint="state")
    for stops in range(60):
        request_stop()
        try:
            gp.fit(X, Y)
            break
        except sr.Checkpointed:
            if not stops:
                with pytest.raises(sr.InputError, match="another run"):
                    gp.fit(X, Y[::-1])
    assert stops > 2 and gp.loglik_.value == pytest.approx(whole.loglik_.value, abs=0.01)


@pytest.mark.parametrize(
    ("options", "change", "cause"),
    [
        ({}, lambda Y: Y[:, 0], "2 to 20 responses"),
        ({}, lambda Y: Y * [1, np.nan], "not observed in any row"),
        ({}, lambda Y: Y * [1, 0], "do not vary"),
        ({}, lambda Y: Y * [1, np.inf], "infinite"),
        ({"kernel": sr.Matern(1.5, None, 1.0)}, np.asarray, "leave it open"),
        ({"family": "poisson"}, np.zeros_like, "joint model is Gaussian"),
        ({"approx": True, "rank": 5}, np.asarray, "approx"),
    ],
)
def test_refusals(options, change, cause):
    X, Y = problem(0, 20)
    with pytest.raises(sr.InputError, match=cause):
        sr.GaussianProcess(joint=True, **options).fit(X, change(Y))
