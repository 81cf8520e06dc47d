"""Fits end at the maximum of the true likelihood, and report what a statistician would."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import cross_val_score

import srinv_mpi as sr
from srinv_mpi.gp.fit import samples
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood
from tests.support import (
    assert_holds,
    dense_answers,
    dense_kernel,
    on_root,
    read_table,
    request_stop,
    warnings_given,
    write_table,
)
from tests.trees import NAMES, matrix_of, random_points

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")


def profile(a, y, design, is_restricted=False):
    """The log-likelihood at the best coefficients, those, and their covariance."""
    inverse = np.linalg.inv(a)
    covariance = np.linalg.inv(design.T @ inverse @ design)
    coefficients = covariance @ design.T @ inverse @ y
    loglik = dense_answers(a, y - design @ coefficients)[1]
    if is_restricted:
        logdets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ design)[1]
        loglik += (logdets + design.shape[1] * np.log(2 * np.pi)) / 2
    return loglik, coefficients, covariance


def dense_maximum(loglik, start):
    found = scipy.optimize.minimize(
        lambda logs: -loglik(np.exp(logs)), np.log(start), method="BFGS"
    )
    return -found.fun, np.exp(found.x)


@pytest.fixture
def poor_search(monkeypatch):
    """The cheap search sees so few neighbours that it ends far from the maximum."""
    monkeypatch.setattr(samples, "EXACT_LIMIT", 0)
    for name in ("SCREENING", "ROUGH"):
        monkeypatch.setattr(samples, name, samples.Effort(0, 6000, 4))
    monkeypatch.setattr(samples, "MOST_NEIGHBOURS", 4)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["dense", "iterative"])
def test_newton_steps_make_up_for_a_poor_search(poor_search, method):
    random, n = np.random.default_rng(0), 400
    x = random.normal(size=(n, 5))

    def a(values):
        return dense_kernel(x, x, np.inf, values[0], values[1]) + values[2] * np.eye(n)

    y = on_root(lambda: np.linalg.cholesky(a([2, 1.5, 0.01])) @ random.normal(size=n))
    best, _ = dense_maximum(
        lambda values: profile(a(values), y, np.ones((n, 1)))[0], [2, 1.5, 0.01]
    )
    checked, refined = (
        sr.GaussianProcess(sr.SquaredExponential(), method=method, refine=steps).fit(x, y)
        for steps in (0, 8)
    )
    assert best - checked.loglik_.value > 5 and checked.gain_left_ > 3 and not checked.converged_
    fitted = a([refined.kernel_.lengthscale, refined.kernel_.variance, refined.noise_])
    loglik, (mean,), _ = profile(fitted, y, np.ones((n, 1)))
    assert_holds(refined.loglik_, loglik)
    assert best - loglik < (0.05 if method == "dense" else 1) and refined.converged_
    inverse = np.linalg.inv(fitted)
    loo = np.sqrt(np.mean((inverse @ (y - mean) / np.diagonal(inverse)) ** 2))
    assert refined.loo_rmse_ == pytest.approx(loo, rel=1e-6 if method == "dense" else 0.05)


@pytest.mark.mpi
@pytest.mark.parametrize("objective", ["likelihood", "reml"])
def test_errors_coefficients_weights_and_levels_match_dense_algebra(objective):
    random, n = np.random.default_rng(1), 90
    x, weights = random.uniform(0, 50, (n, 1)), random.uniform(0.3, 3, n)
    soil = random.choice(["sand", "clay", "loam"], n)
    design = np.column_stack([np.ones(n), x, soil == "loam", soil == "sand"])

    def a(values):
        return dense_kernel(x, x, 1.5, values[0], values[1]) + np.diag(values[2] / weights)

    y = on_root(
        lambda: (
            design @ [100, 0.2, 3, -1] + np.linalg.cholesky(a([4, 9, 1])) @ random.normal(size=n)
        )
    )
    frame = pd.DataFrame({"t": x[:, 0], "soil": soil})
    gp = sr.GaussianProcess(
        sr.Matern(1.5), None, "linear", objective=objective, covariates=["soil"]
    )
    gp.fit(frame, y, sample_weight=weights)
    best, _ = dense_maximum(
        lambda values: profile(a(values), y, design, objective == "reml")[0], [4, 9, 1]
    )
    assert [*gp.parameters_] == ["nu", "lengthscale", "variance", "noise"]
    assert gp.parameters_["nu"] == {"value": 1.5, "se": None, "held": True}
    values, errors = (
        np.array([each[key] for each in gp.parameters_.values()][1:]) for key in ("value", "se")
    )
    loglik, coefficients, covariance = profile(a(values), y, design)
    assert_holds(gp.loglik_, loglik)
    assert (gp.restricted_loglik_ or gp.loglik_).value == pytest.approx(best, abs=0.01)
    assert gp.aic_ == pytest.approx(2 * 7 - 2 * loglik)
    assert [*gp.coefficient_table_] == ["intercept", "t", "soil[loam]", "soil[sand]"]
    table = [[each["value"], each["se"]] for each in gp.coefficient_table_.values()]
    assert_allclose(
        table, np.column_stack([coefficients, np.sqrt(np.diagonal(covariance))]), rtol=1e-6
    )
    inverse = np.linalg.inv(a(values))
    p = inverse - inverse @ design @ covariance @ design.T @ inverse
    changes = np.array([(a(values + h) - a(values - h)) @ p @ y / 2e-5 for h in 1e-5 * np.eye(3)])
    assert_allclose(
        errors, np.sqrt(np.diagonal(np.linalg.inv(changes @ p @ changes.T / 2))), rtol=1e-4
    )
    means = design @ coefficients + dense_kernel(x, x, 1.5, *values[:2]) @ p @ y
    assert_allclose(gp.predict(frame), means, rtol=1e-8)
    with pytest.raises(sr.InputError, match="level that the fit did not have"):
        gp.predict(frame.replace("clay", "peat"))


def test_intervals_cover_the_noise_and_a_slope():
    random, n, covered = np.random.default_rng(2), 200, []
    x = random.uniform(0, 30, (n, 1))
    root = np.linalg.cholesky(dense_kernel(x, x, 1.5, 3.0) + 0.25 * np.eye(n))
    for _ in range(200):
        z = random.normal(size=n)
        gp = sr.GaussianProcess(sr.Matern(1.5, sr.Free(2.0))).fit(
            x, 2 * z + root @ random.normal(size=n), z
        )
        pairs = (gp.parameters_["noise"], 0.25), (gp.coefficient_table_["covariate0"], 2)
        covered.append([abs(each["value"] - truth) <= 1.96 * each["se"] for each, truth in pairs])
    print("covered", shares := np.mean(covered, axis=0))
    assert (shares >= 0.9).all() and (shares <= 0.99).all()


@pytest.mark.mpi
def test_a_model_of_named_columns_by_the_command_is_saved_and_predicts(srinv):
    random, n = np.random.default_rng(3), 150
    x = random_points(random, n + 20)
    truth = sr.Matern(1.5, 5000.0, 2.0, on=[0, 1], lonlat=True) * sr.Matern(
        0.5, 2.0, 1.0, on=2
    ) + sr.Group(1.0, on=3)
    y = on_root(
        lambda: (
            np.linalg.cholesky(matrix_of(truth, x) + 0.1 * np.eye(n + 20))
            @ random.normal(size=n + 20)
        )
    )
    write_table(
        "t.csv", lon=x[:, 0], lat=x[:, 1], day=x[:, 2], site=[f"s{s:g}" for s in x[:, 3]], y=y
    )
    expression = "matern(on=[lon,LAT],lonlat=true,nu=1.5)*exponential(on=day)+group(on=site)"
    report = srinv(f"fit t.csv --rows 0:{n} --y y --kernel {expression} --trend none -o m.h5")
    assert [*report["parameters"]] == [
        *("matern1.nu", "matern1.lengthscale", "matern1.variance"),
        *("matern2.nu", "matern2.lengthscale", "group1.variance", "noise"),
    ]
    assert report["converged"] and report["gain_left"] < 0.05 and report["model"]["nu"] is None
    fitted, noise = report["model"]["expression"], report["model"]["noise"]
    kernel = sr.parse_kernel(fitted.replace("site", repr(NAMES[3]))).with_values(
        {"matern2.variance": 1.0}
    )
    k = matrix_of(kernel, x)
    a = k[:n, :n] + noise * np.eye(n)
    assert_holds(report["loglik"], loglik := dense_answers(a, y[:n])[1])
    assert loglik > dense_answers(matrix_of(truth, x[:n]) + 0.1 * np.eye(n), y[:n])[1]
    again = srinv(
        f"loglik t.csv --rows 0:{n} --y y --kernel {fitted.replace(' ', '')} --noise {noise}"
    )
    assert_holds(again["loglik"], loglik)
    srinv(f"predict m.h5 t.csv --rows {n}: -o p.csv")
    weights, found = np.linalg.solve(a, k[:n, n:]), read_table("p.csv")
    assert_allclose(found["mean"], y[:n] @ weights, atol=1e-8)
    assert_allclose(
        found["sd_latent"] ** 2, np.diagonal(k[n:, n:] - k[n:, :n] @ weights), atol=1e-8
    )


def test_an_angle_a_period_and_bounds_are_found_and_lonlat_gives_its_own_kernel():
    random = np.random.default_rng(4)
    x = random_points(random, 300)
    truth = sr.SquaredExponential([120.0, 25.0], 1.0, on=[0, 1], angle=35.0) + sr.Periodic(
        0.4, 1.0, 1.0, on=2
    )
    y = np.linalg.cholesky(matrix_of(truth, x) + 0.01 * np.eye(300)) @ random.normal(size=300)
    asked = "se(on=[lon,lat], angle=free(0)) + "
    asked += "periodic(on=day, period=free(0.41), variance=free(0.01, 0.001, 0.02))"
    gp = sr.GaussianProcess(asked).fit(pd.DataFrame(x, columns=NAMES), y)
    found = gp.parameters_
    is_turned = found["se1.lengthscale[lon]"]["value"] < found["se1.lengthscale[lat]"]["value"]
    assert (found["se1.angle"]["value"] + 90 * is_turned) % 180 == pytest.approx(35, abs=4)
    assert (
        abs(found["periodic1.period"]["value"] - 0.4) < 4 * found["periodic1.period"]["se"] < 0.004
    )
    assert gp.at_bound_ == ["periodic1.variance"] and found["periodic1.variance"]["se"] is None
    for columns, scales in ((2, 3000.0), (3, [3000.0, 2.0])):
        gp = sr.GaussianProcess(sr.Matern(1.5, scales, 2.0), 0.1, lonlat=True).fit(
            x[:40, :columns], y[:40]
        )
        own = sr.Matern(1.5, scales, 2.0, on=range(columns), lonlat=True)
        assert_allclose(
            gp.kernel_(x[:9, :columns], x[:9, :columns]), matrix_of(own, x[:9]), atol=1e-12
        )


def test_scikit_learns_kernels_and_cross_validation_with_covariates():
    random = np.random.default_rng(5)
    x = random.random((60, 2))
    y = np.sin(5 * x[:, 0]) + 4 * x[:, 1] + 0.05 * random.normal(size=60)
    gp = sr.GaussianProcess(1.0 * sk.RBF(0.5), covariates=[1])
    assert cross_val_score(gp, x, y, cv=3).min() > 0.99
    assert [*gp.fit(x, y).parameters_] == ["lengthscale", "variance", "noise"]


@pytest.mark.mpi
def test_too_few_rows_and_a_matrix_in_place_of_points(srinv):
    write_table("few.csv", x=[0.157, 0.413, 0.472], z=[0.57, 0.245, 0.065], y=[1.16, 1.24, 1.02])
    assert "too few rows" in srinv("fit few.csv --x x,z --y y --trend linear", 2)["message"]
    on_root(
        lambda: (np.savetxt("k.txt", np.eye(6) + 0.5), np.savetxt("y.txt", np.cos(np.arange(6))))
    )
    assert "srinv reml" in srinv("fit k.txt --rhs y.txt", 2)["message"]


@pytest.mark.mpi
@pytest.mark.parametrize("kernel", ["se", "matern"])
def test_without_noise_a_smooth_function_is_interpolated_and_the_limit_flagged(srinv, kernel):
    a = np.linspace(0, 1, 15)
    write_table("t.csv", a=a, out=np.sin(6 * a))
    report = srinv(f"fit t.csv --x a --y out --noise 0 --kernel {kernel} -o m.h5")
    assert report["at_bound"] and "bound" in report["warnings"][0]
    write_table("new.csv", a=(between := np.linspace(0, 1, 29)), out=np.sin(6 * between))
    assert srinv("predict m.h5 new.csv --y out")["rmse"] < 1e-3


def test_a_held_method_makes_the_likelihood_smooth():
    x = np.random.default_rng(6).random((700, 2))
    y, scales = np.sin(9 * x[:, 0]), 0.2 + 1e-5 * np.arange(9)
    held = {"sketch": "dct", "rank": 100, "neighbours": 0}
    values = [
        sr.Covariance(sr.KernelMatrix(x, sr.Matern(0.8, s)), 0.1, **held).loglik(y).value
        for s in scales
    ]
    assert np.abs(np.diff(values, 2)).max() < 1e-3 * np.abs(np.diff(values)).min()


@pytest.mark.mpi
def test_a_stopped_refinement_resumes(folder, poor_search, monkeypatch):

    x = np.random.default_rng(7).normal(size=(150, 3))
    y, solved, solve = (
        np.sin(x).sum(axis=1) + np.cos(1e5 * x[:, 0]) / 20,
        [],
        GaussianLikelihood.solve,
    )

    def fit(**options):
        with warnings_given():
            return sr.GaussianProcess(sr.SquaredExponential(), **options).fit(x, y)

    def counted(*given, **options):
        solved.append(1)
        if stops and len(solved) == 3:
            request_stop()
        return solve(*given, **options)

    monkeypatch.setattr(GaussianLikelihood, "solve", counted)
    stops = False
    whole, count, stops = fit(), len(solved), True
    solved.clear()
    with pytest.raises(sr.Checkpointed):
        fit(checkpoint="state")
    assert fit(checkpoint="state").noise_ == pytest.approx(whole.noise_, rel=1e-6)
    assert len(solved) == count + 1
