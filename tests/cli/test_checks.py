"""validate, variogram, joint models and least squares, from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import srinv_mpi as sr
from tests.checks import dense
from tests.support import assert_holds, dense_kernel, on_root, write_table

pytestmark = pytest.mark.mpi
RANDOM, N = np.random.default_rng(0), 120
X, DAY = RANDOM.uniform(-40, 40, (N, 2)), RANDOM.uniform(0, 700, N)
FIELDS = np.linalg.cholesky(dense_kernel(X, X, 1.5, 25.0)) @ RANDOM.normal(size=(N, 2))
U, V = (FIELDS @ [[1, 0.9], [0, 0.3]] + 0.1 * RANDOM.normal(size=(N, 2))).T + np.sin(DAY / 58)
SHIP, FIT = [f"s{at % 6}" for at in range(N)], "fit t.csv --x lon,lat --nu 1.5"


@pytest.fixture
def table(folder):
    gaps = ["" if at % 4 == 0 else value for at, value in enumerate(U)]
    write_table("t.csv", lon=X[:, 0], lat=X[:, 1], day=DAY, u=U, v=V, gappy=gaps, ship=SHIP)


def test_a_seasonal_model_is_ranked_first_and_can_be_mapped(srinv, table):
    srinv(f"{FIT} --y u --lonlat -o plain.h5")
    srinv(f"{FIT} --y u --lonlat --covariates Harmonics(DAY,365.25,1),poly(lat,2) -o seasons.h5")
    report = srinv("validate plain.h5 seasons.h5 --blocks 2500 -o rows.csv --plot check.png")
    best, other = report["ranking"]
    assert best["model"] == "seasons.h5" and best["difference"]["crps"]["value"] == 0
    gap = other["difference"]["crps"]
    assert (
        gap["value"] == pytest.approx(other["crps"] - best["crps"]) and gap["value"] > 2 * gap["se"]
    )
    rows = pd.read_csv("rows.csv")
    assert_allclose([rows.y, rows.z2], [U, (U - rows.mean2) / rows.sd2], atol=1e-9)
    assert srinv("validate seasons.h5 --blocks 2500")["rmse"] == pytest.approx(best["rmse"])
    grid = "lon=-60:60:9,lat=-40:40:8,day=100"
    srinv(f"predict seasons.h5 --grid {grid} --terms -o map.csv --plot map.png")
    mapped = pd.read_csv("map.csv")
    assert_allclose(mapped["mean"], mapped.trend + mapped.term1, atol=1e-9)
    assert Path("check.png").exists() and Path("map.png").exists()


def test_labels_come_from_the_table_in_any_order(srinv, table):
    srinv(f"{FIT} --y u --rows 0:100 -o m.h5")
    assert "--table" in srinv("validate m.h5 --by ship", 2)["message"]
    on_root(
        lambda: (
            pd.read_csv("t.csv", dtype=str)
            .sample(frac=1, random_state=0)
            .to_csv("o.csv", index=False)
        )
    )
    assert srinv("validate m.h5 --by ship --table o.csv -o rows.csv")["sets"] == 6
    assert_allclose(
        pd.read_csv("rows.csv")["mean"],
        sr.GaussianProcess.load("m.h5").validate(by=SHIP[:100]).mean,
    )
    assert (
        "table of the fit" in srinv("validate m.h5 --by ship --table t.csv --rows 5:", 2)["message"]
    )
    srinv(f"{FIT} --y u -o all.h5")
    assert "different rows" in srinv("validate m.h5 all.h5", 2)["message"]
    srinv(f"{FIT} --y v -o v.h5")
    assert "different rows or responses" in srinv("validate v.h5 all.h5", 2)["message"]


def test_a_joint_model_with_empty_cells(srinv, table):
    fitted = srinv(f"{FIT} --y gappy,v --joint --covariates harmonics(day,365.25) -o m.h5")
    assert fitted["n"] == N and fitted["correlations"]["variance"]["gappy,v"]["value"] > 0.8
    write_table("new.csv", lon=X[::4, 0], lat=X[::4, 1], day=DAY[::4], gappy=U[::4], v=V[::4])
    scored = srinv(
        "predict m.h5 new.csv --y gappy --quantiles 0.9 --terms --draws 2 -o p.csv --plot p.png"
    )
    found, gp = pd.read_csv("p.csv"), sr.GaussianProcess.load("m.h5")
    mean, sd = gp.predict(pd.read_csv("new.csv"), return_std=True)
    assert_allclose(found[["gappy_mean", "v_mean", "gappy_sd", "v_sd"]], np.hstack([mean, sd]))
    assert_allclose(found.v_trend + found.v_term1, found.v_mean)
    assert (np.abs(found.v_draw2 - found.v_mean) < 5 * found.v_sd_latent).all()
    assert (
        scored["rmse"] == pytest.approx(np.sqrt(np.mean((mean[:, 0] - U[::4]) ** 2)))
        and scored["rmse"] < 0.3
    )
    both = srinv("predict m.h5 t.csv --y v,gappy")["responses"]
    assert [both[name]["training_rows"] for name in ("gappy", "v")] == [90, N]
    srinv("predict m.h5 t.csv --average-by ship -o a.csv --plot a.png")
    assert_allclose(
        pd.read_csv("a.csv").v_mean, gp.predict_average(pd.read_csv("t.csv"), SHIP)[0][:, 1]
    )
    assert srinv("validate m.h5 -o rows.csv")["responses"]["gappy"]["n"] == 90
    assert pd.read_csv("rows.csv").gappy_z.isna().tolist() == [at % 4 == 0 for at in range(N)]
    srinv(f"{FIT} --y v -o v.h5")
    assert [each["y"] for each in srinv("validate m.h5 v.h5 --folds 3")["ranking"]] == ["v", "v"]
    assert "--joint" in srinv(f"{FIT} --y u,v", 2)["message"]
    assert "missing value" in srinv("fit t.csv --x lon,gappy --y u,v --joint", 2)["message"]


def test_a_joint_plan_counts_the_observed_cells(srinv, table):
    assert srinv(f"plan {FIT} --y gappy,v --joint --lonlat")["n"] == N + 90


def test_a_variogram_with_a_model(srinv, table):
    plain = srinv("variogram t.csv --x lon,lat --y u --lonlat --bins 6 -o bins.csv")
    assert_allclose(
        pd.read_csv("bins.csv").semivariance, sr.variogram(X, U, 6, lonlat=True).semivariance
    )
    srinv(f"{FIT} --y u --lonlat --kernel matern()+group(on=ship) -o m.h5".replace("--nu 1.5", ""))
    for named in ("", "--x lon,lat --y u --lonlat"):
        bins = srinv(f"variogram t.csv --model m.h5 --bins 6 {named} --plot v.png")["bins"]
        assert [each["semivariance"] for each in bins] == pytest.approx(
            [e["semivariance"] for e in plain["bins"]]
        )
        assert all(0.4 < each["model"] / each["semivariance"] < 2.5 for each in bins)


def test_least_squares_beside_a_stored_matrix(srinv, table):
    A = dense_kernel(X, X, 1.5, 25.0) + 0.1 * np.eye(N)
    on_root(lambda: np.save("A.npy", A))
    line = "loglik A.npy --rhs t.csv --y u --id none"
    report = srinv(f"{line} --covariates poly(lat,2),ship")
    H = np.column_stack([np.vander(X[:, 1], 3, True), np.arange(N)[:, None] % 6 == range(1, 6)])
    assert_holds(report["restricted_loglik"], dense.loglik(A, H, U, True), 1e-8)
    assert_allclose(
        report["coefficient_covariance"], np.linalg.inv(H.T @ np.linalg.solve(A, H)), atol=1e-12
    )
    assert [*report["coefficients"]][:4] == ["intercept", "lat", "lat^2", "ship[s1]"]
    assert_holds(
        srinv(f"{line} --covariates lat --mean 2")["loglik"], dense.loglik(A, X[:, 1:], U - 2), 1e-8
    )
    assert "Gaussian" in srinv(f"{line} --trend constant --family poisson", 2)["message"]


def test_the_published_inverse_of_boss(srinv, shared_data):
    srinv(f"invert {shared_data}/matrices/boss_wedges_cov.txt --estimated-from 2048 -o inverse.npy")
    theirs = np.loadtxt(shared_data / "matrices/boss_wedges_inv_cov.txt")
    sizes = np.sqrt(np.outer(theirs.diagonal(), theirs.diagonal()))
    assert_allclose(np.load("inverse.npy") / sizes, theirs / sizes, atol=1e-5)


def test_the_offset_of_pantheon(srinv, shared_data):
    _, zcmb, zhel, _, mb, dmb = np.loadtxt(shared_data / "matrices/lcparam_DS17f.txt").T[:6]
    distances = [quad(lambda z: (0.3 * (1 + z) ** 3 + 0.7) ** -0.5, 0, end)[0] for end in zcmb]
    write_table("r.csv", r=mb - 5 * np.log10((1 + zhel) * distances), dmb=dmb)
    line = f"loglik {shared_data}/matrices/sys_DS17f.txt --rhs r.csv --y r"
    report = srinv(f"{line} --noise-sd-column dmb --trend constant")
    assert report["coefficients"]["intercept"]["value"] == pytest.approx(23.8091081, abs=1e-6)
    assert_holds(report["chi2"], 39.327476, 1e-6)
