"""Derived covariates, the transform, the terms' means, and generalised least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import lognorm

import srinv_mpi as sr
from tests.checks import dense
from tests.support import assert_holds, dense_kernel, uneven_rows, with_spectrum

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
RANDOM, N = np.random.default_rng(0), 90
T = pd.DataFrame({"lat": RANDOM.uniform(-3, 3, N), "day": RANDOM.integers(19000, 19400, N) * 1.0})
T = T.assign(**{"sex": [*"fm"] * 45, "a*b": RANDOM.random(N), "it's (m)": RANDOM.uniform(1, 9, N)})
Y = np.sin(T.lat.to_numpy()) + RANDOM.normal(size=N)
KERNEL, PHASE, MALE = sr.Matern(1.5, 1.0, 1.0, on="lat"), 2 * np.pi * T.day / 365.25, T.sex == "m"
A = dense_kernel(T.lat, T.lat, 1.5) + 0.5 * np.eye(N)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("poly(lat,2), lat", {"lat": T.lat, "lat^2": T.lat**2}),
        (
            ["harmonics(day, 365.25, 2)"],
            {
                f"{f.__name__}{k}(day,365.25)": f(k * PHASE)
                for k in (1, 2)
                for f in (np.sin, np.cos)
            },
        ),
        ("lat * day, a*b", None),
        (["a*b", "lat*day"], {"a*b": T["a*b"], "lat*day": T.lat * T.day}),
        ("log(it's (m))*'a*b'", {"log(it's (m))*a*b": np.log(T["it's (m)"]) * T["a*b"]}),
        ("sex*lat", {"sex[f]*lat": ~MALE * T.lat, "sex[m]*lat": MALE * T.lat}),
        ("lat, sex*lat", {"lat": T.lat, "sex[m]*lat": MALE * T.lat}),
        (
            "poly(day,2,19000)",
            {"(day-19000)": T.day - 19000, "(day-19000)^2": (T.day - 19000) ** 2},
        ),
    ],
)
def test_formulas_give_their_regressors(folder, formula, columns):
    columns = columns or {"lat*day": T.lat * T.day, "a*b": T["a*b"]}
    gp = sr.GaussianProcess(KERNEL, 0.5, covariates=formula).fit(T[:80], Y[:80])
    H = np.column_stack([np.ones(N), *columns.values()])
    H /= (sizes := np.abs(H).max(axis=0))
    solved = np.linalg.solve(A[:80, :80], H[:80])
    assert [*gp.coefficient_table_] == ["intercept", *columns]
    assert_allclose(
        gp.coefficients_ * sizes, np.linalg.solve(H[:80].T @ solved, solved.T @ Y[:80]), 1e-6
    )
    gp.save("m.h5")
    mean, sd = sr.GaussianProcess.load("m.h5").predict(T[80:], return_std=True)
    assert_allclose(
        [mean, sd**2], dense.kriged(A[:80, :80], H[:80], Y[:80], A[:80, 80:], 1.5, H[80:]), 1e-6
    )


def test_high_powers_of_dates_and_aliased_harmonics_stay_exact():
    gp = sr.GaussianProcess(KERNEL, 0.5, covariates="poly(day,7)").fit(T, Y)
    assert_holds(gp.loglik_, dense.loglik(A, np.vander((T.day - 19200) / 200, 8), Y), 1e-7)
    gp = sr.GaussianProcess(KERNEL, 0.5, covariates="harmonics(day,2)").fit(T, Y)
    assert_holds(gp.loglik_, dense.loglik(A, np.vander(T.day % 2, 2), Y), 1e-7)


def test_a_column_of_a_formula_stays_a_coordinate():
    X = T[["lat", "a*b", "day"]].to_numpy()
    gp = sr.GaussianProcess(sr.Matern(1.5, 1.0, 1.0), 0.5, covariates=["poly(0,2)", 2]).fit(X, Y)
    plain = sr.GaussianProcess(gp.kernel, 0.5).fit(
        X[:, :2], Y, extra := X[:, [0, 0, 2]] ** [1, 2, 1]
    )
    assert_allclose(gp.predict(X), plain.predict(X[:, :2], covariates=extra))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("__import__('os')", "no derived one"),
        ("poly(lat)", "must have the form"),
        ("poly(lat,2.5)", "must have the form"),
        ("harmonics(day,0)", "must have the form"),
        ("harmonics(day,nan,1)", "must have the form"),
        ("lat**2", "use poly"),
        ("poly(depth,2)", "no column 'depth'"),
        ("poly(sex,2)", "has labels"),
        ("log(lat)", "positive"),
        ("harmonics(day,9,100)*harmonics(lat,1,100)", "over 2000"),
    ],
)
def test_bad_formulas(formula, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.GaussianProcess(KERNEL, 0.5, covariates=formula).fit(T, Y)


def test_variance_components_take_formulas():
    K = dense_kernel(T.day, T.day, 0.5, 30.0)
    derived = sr.VarianceComponents([K], covariates="poly(lat,2), sex").fit(Y, T[["sex", "lat"]])
    plain = sr.VarianceComponents([K]).fit(Y, np.column_stack([T.lat, T.lat**2, MALE]))
    assert derived.coefficient_table_["lat^2"] == pytest.approx(
        plain.coefficient_table_["covariate1"]
    )


def test_the_transform_predicts_y_itself():
    X, y, new = T[["lat"]], np.exp(Y), T[["lat"]][:3] + 0.1
    gp, of_logs = (
        sr.GaussianProcess(sr.Matern(1.5), transform=t).fit(X, v)
        for t, v in (("log", y), ("none", Y))
    )
    assert gp.aic_ == pytest.approx(of_logs.aic_ + 2 * Y.sum())
    mean, sd = of_logs.predict(new, return_std=True)
    truth, found = (
        lognorm(sd, scale=np.exp(mean)),
        gp.predict_columns(new, quantiles=[0.1], exceed=2),
    )
    expected = [truth.mean(), truth.std(), truth.median(), truth.ppf(0.1), truth.sf(2)]
    assert_allclose(
        [found[key] for key in ("mean", "sd", "median", "q0.1", "exceed")], expected, 1e-6
    )
    assert_allclose(gp.predict(new), truth.mean(), 1e-6)
    predicted = gp.predict_distribution(new)
    assert_allclose(predicted.log_density(3.0), truth.logpdf(3.0), 1e-6)
    crps = (
        quad(lambda t: truth.cdf(t)[0] ** 2, 0, 3)[0]
        + quad(lambda t: truth.sf(t)[0] ** 2, 3, np.inf)[0]
    )
    assert predicted.crps(3.0)[0] == pytest.approx(crps, 1e-5)
    assert gp.predict_average(new, [0, 0, 0])[0] == pytest.approx(truth.mean().mean(), 1e-5)
    assert_allclose(
        np.log(gp.sample_y(new, 2, 0, latent=False)),
        of_logs.sample_y(new, 2, 0, latent=False),
        1e-6,
    )
    assert gp.loo_rmse_ == pytest.approx(gp.validate().scores["rmse"], 0.03)
    assert_allclose(gp.validate().z, of_logs.validate().z, atol=1e-6)
    for arguments, cause in (((Y,), "positive y"), ((y, None, 0.1), "known error")):
        with pytest.raises(sr.InputError, match=cause):
            gp.fit(X, *arguments)


@pytest.mark.parametrize("options", [{}, {"product": "fast"}, {"method": "dense"}], ids=str)
def test_the_means_of_the_terms(options):
    x, new = T.lat.to_numpy(), np.linspace(-4, 4, 150)
    kernel = sr.Matern(0.5, 0.2, 0.3) + sr.Matern(2.5, 2.0, 5.0)
    gp = sr.GaussianProcess(kernel, 0.5, "linear", **options).fit(x[:, None], Y)
    parts, trend = gp.predict_terms(new[:, None]), np.polynomial.Polynomial(gp.coefficients_)
    weights = np.linalg.solve(kernel(x) + 0.5 * np.eye(N), Y - trend(x))
    expected = [
        trend(new),
        dense_kernel(new, x, 0.5, 0.2, 0.3) @ weights,
        dense_kernel(new, x, 2.5, 2, 5) @ weights,
    ]
    assert [*parts] == ["trend", "term1", "term2"]
    assert_allclose([*parts.values()], expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "iterative"}], ids=str)
def test_least_squares_with_a_given_covariance(options):
    C, ours, H = (
        with_spectrum(np.geomspace(1, 100, N)),
        uneven_rows(N),
        np.vander((T.day - 19200) / 200, 3),
    )
    X = np.vander(T.day, 3)
    found = sr.Covariance(C, 0.1, **options).gls(sr.RowBlocks(Y[ours] + 1e6), sr.RowBlocks(X[ours]))
    solved = np.linalg.solve(C := C + 0.1 * np.eye(N), H)
    covariance = np.linalg.inv(H.T @ solved)
    r = Y - H @ covariance @ solved.T @ Y
    assert_allclose(X @ found.coefficients - 1e6, Y - r, atol=1e-5)
    assert found.covariance[0, 0] == pytest.approx(covariance[0, 0] / 200**4, 1e-6)
    assert_holds(found.chi2, r @ np.linalg.solve(C, r), 1e-5)
    assert_holds(found.restricted_loglik, dense.loglik(C, H, Y, True), 1e-5)
    assert found.freedom == N - 3
    with pytest.raises(sr.InputError, match="regressor 3 is zero, or a combination"):
        sr.Covariance(C).gls(Y, np.column_stack([H, H[:, 0] - H[:, 1]]))


def test_a_covariance_estimated_from_draws():
    C, H, share = with_spectrum(np.geomspace(1, 100, N)), np.vander(T.lat, 2), (200 - N - 2) / 199
    ours, inverse = sr.Covariance(C, estimated_from=200), share * np.linalg.inv(C)
    assert_allclose(ours.inverse(), inverse, atol=1e-12)
    assert_allclose(
        [ours.inverse_diagonal(), ours.solve(Y)], [inverse.diagonal(), inverse @ Y], atol=1e-12
    )
    chi2 = [
        ours.quadratic(Y),
        np.sum(ours.whiten(Y) ** 2),
        ours.loglik(Y, return_chi2=True)[1].value,
    ]
    assert_allclose(chi2, Y @ inverse @ Y)
    assert_holds(ours.logdet(), np.linalg.slogdet(C)[1])
    assert_allclose(ours.gls(Y, H).covariance, np.linalg.inv(H.T @ inverse @ H))
    for options, cause in (
        ({"estimated_from": N + 2}, "needs over"),
        ({"estimated_from": 200, "noise": 1}, "no noise"),
    ):
        with pytest.raises(sr.InputError, match=cause):
            sr.Covariance(C, **options)
