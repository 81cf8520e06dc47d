"""Real and made-up data on which fits are apt to go wrong, with their dense answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import srinv_mpi as sr
from tests.support import assert_holds, dense_answers, dense_kernel, on_root, write_table

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")


def test_eight_dimensions_reach_the_maximum_and_their_own_loo(shared_data, srinv):
    report = srinv(f"fit {shared_data}/kin40k.csv.gz --rows 0:2501 --x rest --y y --kernel se")
    assert report["loglik"]["value"] == pytest.approx(-806.22, abs=0.05) and report["converged"]
    table, model = (
        np.loadtxt(shared_data / "kin40k.csv.gz", delimiter=",", skiprows=1, max_rows=2501),
        report["model"],
    )
    k = dense_kernel(table[:, :8], table[:, :8], np.inf, model["lengthscale"], model["variance"])
    inverse = np.linalg.inv(k + model["noise"] * np.eye(2501))
    errors = inverse @ (table[:, 8] - model["coefficients"][0]) / np.diagonal(inverse)
    assert report["loo_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-6)


def generalised_least_squares(a, design, y):
    """The coefficients, and the log-likelihood at them."""
    weighted = np.linalg.solve(a, design)
    coefficients = np.linalg.solve(design.T @ weighted, weighted.T @ y)
    return coefficients, dense_answers(a, y - design @ coefficients)[1]


def dense_maximum(covariance, y, start):
    """The local maximum over positive parameters, with a constant mean, and those parameters."""

    def cost(logs):
        return -generalised_least_squares(covariance(*np.exp(logs)), np.ones((len(y), 1)), y)[1]

    found = minimize(cost, np.log(start), method="Nelder-Mead", options={"xatol": 1e-6})
    return -found.fun, np.exp(found.x)


@pytest.mark.mpi
def test_the_higher_of_two_maxima(srinv):
    """A ripple is noise to a long lengthscale, and signal to a short one."""
    random = np.random.default_rng(1)
    t = random.random(100)
    y = np.sin(4 * t) + 0.15 * np.sin(60 * t) + 0.05 * random.normal(size=100)
    write_table("t.csv", t=t, y=y)

    def covariance(lengthscale, variance, noise):
        return dense_kernel(t, t, np.inf, lengthscale, variance) + noise * np.eye(100)

    long, short = (dense_maximum(covariance, y, [scale, 0.5, 0.01])[0] for scale in (0.5, 0.04))
    assert short > long + 3
    report = srinv("fit t.csv --x t --y y --kernel se")
    assert report["loglik"]["value"] == pytest.approx(short, abs=0.01)


@pytest.mark.mpi
def test_a_simulator_without_noise(srinv):
    a = np.linspace(0, 1, 15)
    write_table("runs.csv", a=a, out=np.sin(6 * a))
    assert srinv("fit runs.csv --x a --y out --noise 0 -o m.h5")["at_bound"]
    srinv("predict m.h5 runs.csv -o out.npy")
    assert_allclose(np.load("out.npy")[:, 0], np.sin(6 * a), atol=1e-6)


@pytest.mark.mpi
def test_a_kinship_matrix_goes_to_reml(srinv):
    random = np.random.default_rng(2)
    markers = random.normal(size=(30, 40)) / np.sqrt(40)
    kinship, y = markers @ markers.T, markers @ random.normal(size=40) + random.normal(size=30)
    on_root(lambda: (np.savetxt("kin.sXX.txt", kinship, delimiter="\t"), np.savetxt("y.txt", y)))
    assert "reml" in srinv("fit kin.sXX.txt --rhs y.txt", 2)["message"]
    report = srinv("reml kin.sXX.txt --rhs y.txt --objective likelihood")
    height, best = dense_maximum(lambda v, noise: v * kinship + noise * np.eye(30), y, [1, 1])
    assert_allclose([each["value"] for each in report["parameters"].values()], best, rtol=1e-3)
    assert_holds(report["loglik"], height, 1e-6)


@pytest.mark.mpi
def test_groups_as_text_and_as_numbered_categories(srinv):
    random, places = np.random.default_rng(3), np.arange(12) % 3
    frame = pd.DataFrame(random.random((12, 2)), columns=["x", "z"])
    y = np.array([1.0, 6.0, 2.0])[places] + 0.3 * random.normal(size=12)
    write_table("t.csv", **frame, group=np.array(["clay", "loam", "sand"])[places], y=y)
    k, design = dense_kernel(frame.values, frame.values, 1.5, 0.5), np.eye(3)[places]
    levels, truth = generalised_least_squares(a := k + 0.1 * np.eye(12), design, y)
    held = "--nu 1.5 --lengthscale 0.5 --variance 1 --noise 0.1"
    report = srinv(f"fit t.csv --x x,z --y y --covariates group {held} -o m.h5")
    codes = pd.Series(np.array([10, 20, 70])[places], dtype="category")
    gp = sr.GaussianProcess(sr.Matern(1.5, 0.5, 1.0), 0.1).fit(frame, y, codes)
    for table, loglik in (
        (report["coefficients"], report["loglik"]),
        (gp.coefficient_table_, gp.loglik_),
    ):
        first, *others = (each["value"] for each in table.values())
        assert_allclose([first, *np.add(first, others)], levels, rtol=1e-7)
        assert_holds(loglik, truth, 1e-9)
    means = design @ levels + k @ np.linalg.solve(a, y - design @ levels)
    srinv("predict m.h5 t.csv -o out.npy")
    assert_allclose(np.load("out.npy")[:, 0], means, rtol=1e-7)
    assert_allclose(gp.predict(frame, covariates=codes), means, rtol=1e-7)


def test_a_small_sampler_has_the_exact_posterior(shared_data, srinv):
    line = f"mcmc {shared_data}/argo.csv.gz --rows 0:1100 --x lon,lat --lonlat --y temp100 --nu 0.5"
    report = srinv(f"{line} --grid theta2=4000:40000:5 --noise 1 --variance 60 --iterations 4000")
    table = np.loadtxt(shared_data / "argo.csv.gz", delimiter=",", skiprows=1, max_rows=1100)
    grid, y = np.linspace(4000, 40000, 5), table[:, 3] - table[:, 3].mean()
    kernels = (sr.Matern(0.5, scale, 60.0, lonlat=True) for scale in grid)
    logs = np.array([dense_answers(k(table[:, :2]) + np.eye(1100), y)[1] for k in kernels])
    shares = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    assert report["method"] == "dense"
    assert report["posterior"]["theta2"]["mean"] == pytest.approx(shares @ grid, rel=0.03)
