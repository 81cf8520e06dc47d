import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.predict import local
from srinv_mpi.inverse.choice import method
from srinv_mpi.inverse.precond import vecchia
from tests.support import (
    BASE_LOGLIK,
    BASE_X,
    BASE_Y,
    assert_holds,
    dense_answers,
    dense_kernel,
    uneven_rows,
    warnings_given,
)

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.random((500, 2)), RANDOM.random((60, 2))
Y = np.linalg.cholesky(
    dense_kernel(X, X, 1.5, [0.2, 0.5], 2.0) + 0.05 * np.eye(500)
) @ RANDOM.normal(size=500)


@pytest.fixture(params=["small", "as if large"])
def path(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr(method, "DENSE_LIMIT", 0)
        monkeypatch.setattr(method.memory, "dense_fits", lambda _: False)
        monkeypatch.setattr(samples, "EXACT_LIMIT", 0)
        monkeypatch.setattr(samples, "MOST_NEIGHBOURS", 30)
        for module in (vecchia, method):
            monkeypatch.setattr(module, "KNOTS", 40)
        monkeypatch.setattr(local, "NEIGHBOURS", 50)
    return request.param


@pytest.mark.parametrize("sketch", ["auto", "dct"])
@pytest.mark.mpi
def test_base_case(path, sketch):
    gp = sr.GaussianProcess(sr.SquaredExponential(0.2, 1.0), 0.01, "none", sketch=sketch).fit(
        BASE_X[:, None], BASE_Y
    )
    mean, sd = gp.predict([[0.5], [1.2]], return_std=True, latent=True)
    assert_allclose(mean, [0.1411274178, 0.3807712513], atol=1e-7)
    assert_allclose(sd**2, [2.367168258e-4, 0.2797588762], rtol=1e-6)
    assert_holds(gp.loglik_, BASE_LOGLIK, 1e-8)


@pytest.mark.parametrize("rank", [None, 3, 12])
@pytest.mark.mpi
def test_tiny_variances_together_or_singly(path, rank):
    x, at = np.linspace(0, 1, 500)[:, None], np.array([[0.5], [1.2], [50]])
    gp = sr.GaussianProcess(sr.SquaredExponential(0.2, 1.0), 1e-6, "none", rank=rank).fit(
        x, np.sin(6 * x[:, 0])
    )
    together = gp.predict(at, return_std=True, latent=True)[1] ** 2
    assert_allclose(together, [2.07e-8, 0.0266769, 1], rtol=0.01)
    assert_allclose([gp.predict([row], True, True)[1][0] ** 2 for row in at], together, rtol=1e-5)


@pytest.mark.parametrize("approx", [False, True])
@pytest.mark.mpi
def test_trend_covariates_and_known_noise_agree_with_a_dense_process(path, approx):
    covariate, known = np.cos(9 * X[:, :1]), np.geomspace(0.01, 0.3, 500)
    y, rows = Y + 100 + 3 * X[:, 0] + 2 * covariate[:, 0], uneven_rows(500, 3)
    gp = sr.GaussianProcess(sr.Matern(1.5, [0.2, 0.5], 2.0), 0.05, "linear", approx=approx)
    gp.fit(sr.RowBlocks(X[rows]), sr.RowBlocks(y[rows]), covariates=covariate, known_noise=known)
    a = dense_kernel(X, X, 1.5, [0.2, 0.5], 2.0) + np.diag(0.05 + known)
    k = dense_kernel(X, NEW, 1.5, [0.2, 0.5], 2.0)
    design, new_design = (
        np.column_stack([np.ones(len(p)), p, np.cos(9 * p[:, 0])]) for p in (X, NEW)
    )
    beta = np.linalg.solve(design.T @ np.linalg.solve(a, design), design.T @ np.linalg.solve(a, y))
    mean, sd = gp.predict(NEW, return_std=True, covariates=new_design[:, 3], known_noise=0)
    left = new_design.T - design.T @ np.linalg.solve(a, k)
    of_trend = left * np.linalg.solve(design.T @ np.linalg.solve(a, design), left)
    exact_sd = np.sqrt(2.05 - np.sum(k * np.linalg.solve(a, k), axis=0) + of_trend.sum(axis=0))
    assert_allclose(gp.coefficients_, beta, atol=0.1 if approx else 1e-6)
    assert_allclose(
        mean,
        new_design @ beta + k.T @ np.linalg.solve(a, y - design @ beta),
        atol=0.03 if approx else 1e-6,
    )
    assert_allclose(sd, exact_sd, rtol=0.02)
    assert_holds(gp.loglik_, dense_answers(a, y - design @ gp.coefficients_)[1], 1e-7)
    assert gp.sd_gap(NEW[:5]) == pytest.approx(np.abs(sd / exact_sd - 1)[:5].max(), abs=5e-4)


@pytest.mark.parametrize("objective", ["likelihood", "loo"])
def test_estimates_follow_the_users_units(path, objective):
    first, second = (
        sr.GaussianProcess(sr.Matern(1.5), ard=True, objective=objective).fit(
            X[:300] * a, b * Y[:300] + c
        )
        for a, b, c in ((1, 1, 0), (1e5, 1000, 273.15))
    )
    assert first.converged_ and first.noise_ == pytest.approx(0.05, rel=0.35)
    assert_allclose(
        second.kernel_.lengthscale, 1e5 * np.array(first.kernel_.lengthscale), rtol=0.01
    )
    assert_allclose(
        [second.kernel_.variance, second.noise_],
        [1e6 * first.kernel_.variance, 1e6 * first.noise_],
        rtol=0.01,
    )
    assert_allclose(second.predict(1e5 * NEW), 1000 * first.predict(NEW) + 273.15, atol=1)
    inverse = np.linalg.inv(first.kernel_(X[:300]) + first.noise_ * np.eye(300))
    errors = inverse @ (Y[:300] - first.coefficients_) / np.diagonal(inverse)
    assert first.loo_rmse_ == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.02)


@pytest.mark.parametrize("held", [{"noise": 0.05}, {"variance": 2.0}, {}])
def test_held_parameters_stay_and_the_rest_is_a_maximum(held):
    x, y = X[:150], Y[:150]
    gp = sr.GaussianProcess(
        sr.Matern(variance=held.get("variance")), held.get("noise"), "none"
    ).fit(x, y)
    found = {
        "nu": gp.kernel_.nu,
        "lengthscale": gp.kernel_.lengthscale,
        "variance": gp.kernel_.variance,
        "noise": gp.noise_,
    }
    assert all(found[name] == value for name, value in held.items())
    for name in found.keys() - held.keys() - set(gp.at_bound_):
        for change in (0.9, 1.1):
            *kernel, noise = (found | {name: change * found[name]}).values()
            assert (
                dense_answers(dense_kernel(x, x, *kernel) + noise * np.eye(150), y)[1]
                < gp.loglik_.value + 0.01
            )


@pytest.mark.mpi
def test_constant_data_and_constant_columns():
    assert_allclose(
        sr.GaussianProcess().fit(X[:50], np.full(50, 0.1)).predict(NEW), 0.1, rtol=1e-14
    )
    for options in ({"ard": True}, {"trend": "linear"}):
        plain, padded = (
            sr.GaussianProcess(sr.Matern(1.5), **options)
            .fit(np.pad(X[:50], pad, constant_values=0.1), Y[:50])
            .predict(np.pad(NEW, pad, constant_values=0.1))
            for pad in (0, ((0, 0), (0, 1)))
        )
        assert_allclose(padded, plain, atol=1e-4)


def test_an_estimate_at_a_bound_is_flagged():
    with warnings_given() as messages:
        gp = sr.GaussianProcess(sr.Matern(2.5)).fit(BASE_X[::5, None], BASE_Y[::5])
    assert "noise" in gp.at_bound_ and "at a bound" in messages[0]


def test_a_misled_likelihood_brings_the_advice_to_use_the_other_objective():
    random = np.random.default_rng(2)
    x = random.random((180, 1))
    y = np.sin(6 * x[:, 0]) + 0.3 * random.normal(size=180)
    for noise, is_misled in ((0.003, True), (0.09, False)):
        with warnings_given() as messages:
            sr.GaussianProcess(sr.Matern(1.5, variance=1.0), noise).fit(x, y)
        assert any("loo would predict better" in message for message in messages) == is_misled


@pytest.mark.mpi
def test_shapes_are_kept_also_through_a_file(folder):
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.3), 0.05)
    for columns in [(), (1,), (3,)]:
        y = np.multiply.outer(Y[:40], np.arange(1.0, 4)[: columns[0]] if columns else 1)
        gp.fit(X[:40], y).save("model.h5")
        mean, sd = sr.GaussianProcess.load("model.h5").predict(NEW, return_std=True)
        assert mean.shape == sd.shape == (60, *columns)
        assert_allclose(mean, gp.predict(NEW), rtol=1e-12)
    with pytest.raises(ValueError, match=r"39.*40"):
        gp.fit(X[:40], Y[:39])


@pytest.mark.parametrize("sd", [0.05, 1e-3])
@pytest.mark.mpi
def test_the_leave_one_out_score_is_that_of_the_saved_model(sd):
    x = BASE_X[::2, None]
    y = x[:, 0] ** 2 + sd * np.random.default_rng(0).normal(size=150)
    gp = sr.GaussianProcess(sr.Matern(1.5), objective="loo").fit(x, y)
    assert np.sqrt(np.mean((gp.predict(x) - y) ** 2)) < gp.loo_rmse_ < 1.2 * sd


def noisy_surface(n=400):
    random = np.random.default_rng(0)
    x, known = random.random((n, 2)), random.uniform(0.001, 0.02, n)
    y = np.sin(4 * x[:, 0]) * x[:, 1] + np.sqrt(0.03 + known) * random.normal(size=n)
    return x, y, known


def test_leave_one_out_error_bars_are_calibrated_beside_known_noise():
    x, y, known = noisy_surface()
    gp = sr.GaussianProcess(sr.Matern(2.5), objective="loo")
    gp.fit(x[:200], y[:200], known_noise=known[:200])
    mean, sd = gp.predict(x[200:], return_std=True, known_noise=known[200:])
    assert np.mean((y[200:] - mean) ** 2 / sd**2) == pytest.approx(1, abs=0.25)
    with warnings_given() as messages:
        sr.GaussianProcess(sr.Matern(2.5), 5.0, objective="loo").fit(x[:100], y[:100])
    assert any("error bars will mislead" in message for message in messages)


def test_each_column_of_y_has_its_own_known_noise():
    (x, y, known), gp = noisy_surface(40), sr.GaussianProcess(sr.Matern(1.5, 0.3, 1.0), 0.0, "none")
    noises = np.stack([known, 50 * known], axis=1)
    found = gp.fit(x, np.stack([y, y], axis=1), known_noise=noises).loglik_
    for loglik, noise in zip(found, noises.T, strict=True):
        assert_holds(loglik, dense_answers(dense_kernel(x, x, 1.5, 0.3) + np.diag(noise), y)[1])
    with pytest.raises(sr.InputError, match="2 columns, but y has 1"):
        gp.fit(x, y, known_noise=noises)


def test_covariates_are_matched_by_name():
    x, y, known = noisy_surface(40)
    table = pd.DataFrame({"c": known, "e": np.cos(9 * x[:, 1])})
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.3, 1.0), 0.1).fit(x, y + 99 * known, covariates=table)
    assert_allclose(gp.predict(x, covariates=table[["e", "c"]]), gp.predict(x, covariates=table))
    with pytest.raises(sr.InputError, match="covariates are"):
        gp.predict(x, covariates=table.rename(columns={"e": "f"}))


def test_a_model_keeps_its_own_points(folder):
    (x, y, _), queries = noisy_surface(40), np.array([[0.5, 0.5]])
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.3, 1.0), 0.1).fit(x, y)
    x *= 2
    gp.save("model.h5")
    assert_allclose(sr.GaussianProcess.load("model.h5").predict(queries), gp.predict(queries))
