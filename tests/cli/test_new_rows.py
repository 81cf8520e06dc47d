"""What predict says of new rows: their noise, their scores, their averages, and how many fit."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.data.queries import Queries
from srinv_mpi.data.selection import Selection
from srinv_mpi.parallel import ProcessGroup
from tests.support import dense_kernel, read_table, write_table

RANDOM = np.random.default_rng(0)
X, ERROR, WEIGHT = RANDOM.uniform([0, 0.1, 20], [3, 0.3, 50], (40, 3)).T
Y = np.sin(2 * X) + ERROR * RANDOM.normal(size=40)
OLD, NEW = slice(30), slice(30, None)
HELD = "--y y --nu 1.5 --lengthscale 1 --variance 1 --noise 0.5"


def posterior(noise):
    """At the new rows, with no trend: the means and the latent variances."""
    a = dense_kernel(X[OLD], X[OLD], 1.5) + np.diag(noise[OLD])
    cross = dense_kernel(X[OLD], X[NEW], 1.5)
    return cross.T @ np.linalg.solve(a, Y[OLD]), 1 - np.sum(cross * np.linalg.solve(a, cross), 0)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("flag", "column", "noise"),
    [("--noise-sd-column", ERROR, 0.5 + ERROR**2), ("--weight", WEIGHT, 0.5 / WEIGHT)],
)
def test_a_new_observation_has_its_own_noise_or_no_sd(srinv, flag, column, noise):
    write_table("t.csv", x=X[OLD], y=Y[OLD], own=column[OLD])
    srinv(f"fit t.csv --x x {HELD} --trend none {flag} own -o m.h5")
    mean, latent = posterior(noise)
    write_table("same.csv", x=X[NEW], y=Y[NEW], own=column[NEW])
    write_table("other.csv", x=X[NEW], y=Y[NEW], other=column[NEW])
    for words in ("same.csv --plot p.png", f"other.csv {flag} other"):
        report = srinv(f"predict m.h5 {words} --y y -o p.csv")
        assert_allclose(read_table("p.csv")["sd"] ** 2, latent + noise[NEW])
        assert report["crps"] and report["sd_unknown"] is None
    report = srinv("predict m.h5 other.csv --y y -o p.npy --plot p.png")
    assert report["crps"] is report["coverage95"] is None and flag in report["sd_unknown"]
    assert report["rmse"] == pytest.approx(np.sqrt(np.mean((mean - Y[NEW]) ** 2)))
    assert_allclose(np.load("p.npy"), np.c_[mean, np.full(10, np.nan), np.sqrt(latent)])
    gp, frame = sr.GaussianProcess.load("m.h5"), pd.DataFrame({"own": column, "x": X})[NEW]
    assert_allclose(gp.predict(frame, return_std=True)[1] ** 2, latent + noise[NEW])


def test_python_refuses_an_sd_without_the_noise_of_its_row():
    gp, new = sr.GaussianProcess(sr.Matern(1.5, 1, 1), 0.5, "none"), X[NEW, None]
    gp.fit(X[OLD, None], Y[OLD], known_noise=ERROR[OLD] ** 2, sample_weight=WEIGHT[OLD])
    noise = 0.5 / WEIGHT + ERROR**2
    for refused in (
        lambda: gp.predict(new, return_std=True),
        lambda: gp.predict(new, return_cov=True, known_noise=0.1),
        lambda: gp.sample_y(new, latent=False),
    ):
        with pytest.raises(sr.InputError, match=r"sample_weight=.*latent=True"):
            refused()
    latent = posterior(noise)[1]
    assert_allclose(gp.predict(new, return_std=True, latent=True)[1] ** 2, latent)
    assert np.isnan(gp.predict_columns(new)["sd"]).all()
    own = {"known_noise": ERROR[NEW] ** 2, "sample_weight": WEIGHT[NEW]}
    assert_allclose(gp.predict(new, return_std=True, **own)[1] ** 2, latent + noise[NEW])
    assert_allclose(np.diagonal(gp.predict(new, return_cov=True, **own)[1]), latent + noise[NEW])


@pytest.mark.mpi
@pytest.mark.parametrize(
    "fit",
    [
        f"fit t.csv --x x,z {HELD} --covariates kind --trend linear",
        f"fit t.csv --x x,z {HELD} --lonlat",
        "mcmc t.csv --x x,z --y y --rank 8 --iterations 20 --grid theta2=0.5:1:2",
    ],
)
def test_training_rows_are_not_scored(srinv, fit):
    x = np.append(X[:-1], X[0])  # a second observation at one point is held out
    columns = {"x": x, "z": np.cos(x), "kind": np.where(x > 1, "p", "q"), "y": Y}
    write_table("t.csv", **{name: values[OLD] for name, values in columns.items()})
    write_table("all.csv", **columns)
    fitted = srinv(f"{fit} -o m.h5")
    report = srinv("predict m.h5 all.csv --y y -o p.csv")
    errors = (read_table("p.csv")["mean"] - Y)[NEW]
    assert report["training_rows"] == 30 and report["mae"] == pytest.approx(np.abs(errors).mean())
    report = srinv("predict m.h5 t.csv --y y")
    assert report["coverage95"] is None and report["rmse"] == fitted.get("loo_rmse")
    assert srinv("predict m.h5 t.csv --y y --rows 0:5")["rmse"] is None


@pytest.mark.parametrize(
    "words",
    [
        "--grid x=0:1:1e6,z=0:1:1e6 -o p.npy",
        "--grid x=0:1:1e6,z=0:1:1e6 --plot p.png",
        "--grid x=0:1:1e6,z=0:1:1e6 --average-by z -o p.csv",
        "--grid x=0:1:2,z=0 --draws 1000000000 -o p.npy",
        "t.csv --draws 1000000000 -o p.npy",
    ],
)
def test_what_cannot_be_held_is_refused_before_the_work(srinv, monkeypatch, words):
    write_table("t.csv", x=X, z=ERROR, y=Y)
    srinv(f"fit t.csv --x x,z {HELD} -o m.h5")
    if "--grid" in words:
        monkeypatch.setattr("srinv_mpi.data.query_reader.QueryReader.blocks", None)
    assert "needs" in srinv(f"predict m.h5 {words} --memory 8G", 2)["message"]


def test_blocks_shrink_with_memory_levels_and_draws():
    frame = pd.DataFrame({"x": X, "site": [f"s{row // 2}" for row in range(40)]})
    gp = sr.GaussianProcess(sr.Matern(1.5, 1, 1), 0.5, covariates=["site"]).fit(frame, Y)
    for draws in (0, 100):
        grid = Selection(grid="x=0:1:50000,site=s1")
        block = next(Queries(ProcessGroup(None, memory="200M"), grid, gp, draws)._blocks())
        assert 2**20 < 8 * len(block.given) * (20 + draws) < 2**23


def test_python_makes_the_indicators_of_many_levels_in_batches():
    frame = pd.DataFrame({"x": np.arange(400.0), "site": [f"s{row // 2}" for row in range(400)]})
    gp = sr.GaussianProcess(sr.Matern(1.5, 1, 1), 0.5, covariates=["site"], memory="300M")
    expected = gp.fit(frame, np.tile(Y, 10)).predict(frame)
    many = pd.concat([frame] * 150)
    tracemalloc.start()
    found, peak = gp.predict(many), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found[-400:], expected, atol=1e-8)
    assert peak < 8 * len(many) * 199


def test_an_averaged_axis_keeps_its_numbers_and_unit(srinv):
    days = np.datetime64("2022-01-01") + np.arange(40) % 20
    written = pd.to_datetime(days).strftime("%d/%m/%Y")
    write_table("t.csv", day=written, y=Y)
    srinv(f"fit t.csv --x day {HELD} -o m.h5")
    srinv("predict m.h5 t.csv --average-by day -o days.nc")
    assert (xr.load_dataset("days.nc")["day"] == days[:20]).all()
    write_table("t.csv", x=["[km]", *X], z=["[m]", *ERROR], y=["[K]", *Y])
    srinv(f"fit t.csv --x x,z {HELD} -o m.h5")
    for output in ("zonal.nc", "zonal.npy"):
        srinv(f"predict m.h5 --grid x=0:1:4,z=0:1:3 --average-by x -o {output}")
    found = xr.load_dataset("zonal.nc")
    assert found["x"].units == "km" and found["mean"].dims == ("x",)
    assert_allclose(np.load("zonal.npy")[:, :2], np.c_[np.linspace(0, 1, 4), found["mean"]])
