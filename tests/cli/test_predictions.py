"""Grids, netCDF, draws and averages on the command line, and the files on which sd once misled."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from sklearn.model_selection import KFold, cross_val_score

import srinv_mpi as sr
from srinv_mpi.data import grid, query_reader
from tests.support import WORLD, dense_kernel, on_root, read_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore:X does not have")
RANDOM = np.random.default_rng(0)
A, B = RANDOM.random((2, 80))
HELD = "--nu 1.5 --lengthscale 0.5 --variance 1 --noise 0.1"
KERNEL = sr.Matern(nu=1.5, lengthscale=0.5, variance=1)


@pytest.fixture
def gp(srinv, monkeypatch):
    monkeypatch.setattr(query_reader, "_BLOCK_ROWS", 7)
    monkeypatch.setattr(grid, "_BATCH_ROWS", 23)
    write_table("t.csv", a=["[km]", *A], b=["[m]", *B], temp=["[K]", *np.sin(5 * A) + B])
    srinv(f"fit t.csv --x a,b --y temp {HELD} -o m.h5")
    return sr.GaussianProcess.load("m.h5")


def opened(path):
    return on_root(lambda: xr.load_dataset(path))


@pytest.mark.mpi
def test_a_grid_as_netcdf_and_as_a_table(srinv, gp):
    line = "predict m.h5 --grid a=0:1:5,b=2:-1:9 --draws 2 --seed 4"
    assert srinv(f"{line} -o map.nc --units b=metre")["n"] == 45
    srinv(f"{line} -o map.csv")
    found, table = opened("map.nc"), read_table("map.csv")
    assert found["mean"].dims == ("b", "a") and found.attrs["Conventions"].startswith("CF-")
    assert [found[name].units for name in ("a", "b", "mean", "sd", "draw2")] == [
        "km",
        "metre",
        *"KKK",
    ]
    points = np.array([[a, b] for b in np.linspace(2, -1, 9) for a in np.linspace(0, 1, 5)])
    expected = gp.predict_columns(points) | {"a": points[:, 0], "b": points[:, 1]}
    expected |= dict(zip(("draw1", "draw2"), gp.sample_y(points, 2, 4).T, strict=True))
    assert table.dtype.names == ("a", "b", "mean", "sd", "sd_latent", "draw1", "draw2")
    for name, values in expected.items():
        assert_allclose(table[name], values, atol=1e-9)
        assert_allclose(found[name].broadcast_like(found["mean"]).values.ravel(), values, atol=1e-9)


@pytest.mark.mpi
def test_a_grid_on_the_sphere_with_a_held_time_and_level(srinv):
    day, kind = RANDOM.random(80).round(1), np.tile(["x", "y/z"], 40)
    write_table("t.csv", day=day, lat=40 * B, lon=90 * A, kind=kind, y=A + (kind == "x"))
    kernel = "se(on=[lon,lat],lonlat=true,lengthscale=3000,variance=1)*se(on=day,lengthscale=1)"
    srinv(f"fit t.csv --kernel {kernel} --y y --covariates kind --noise 0.1 -o m.h5")
    srinv("predict m.h5 --grid lat=0:40:3,lon=0:90:4,day=0.5,kind=y/z -o map.nc")
    found = opened("map.nc")
    assert (found.lon.units, found.lat.standard_name) == ("degrees_east", "latitude")
    assert found["sd"].shape == (4, 3) and found["sd"].day == 0.5 and found["sd"].kind == "y/z"
    write_table("one.csv", day=[0.5], lat=[20], lon=[30], kind=["y/z"])
    srinv("predict m.h5 one.csv -o one_out.csv")
    assert found["mean"].sel(lon=30, lat=20) == pytest.approx(read_table("one_out.csv")["mean"])


@pytest.mark.mpi
def test_a_table_as_netcdf_keeps_its_gaps_coordinates_and_text(srinv, gp):
    write_table("new.csv", **{"a": [0.1, "NA", *A[:9]], "b": B[:11], "my/id": list("=bcdefghijk")})
    srinv("predict m.h5 new.csv --drop-missing --keep my/id,b --draws 1 -o out.nc")
    found = opened("out.nc")
    assert set(found["mean"].coords) == {"a", "b", "my_id"} and found["my_id"][0] == "="
    assert np.isnan(found["draw1"]).values.tolist() == [False, True] + [False] * 9
    assert_allclose(found["mean"][2:], gp.predict(np.column_stack([A[:9], B[2:11]])))


def test_units_come_from_the_training_file(srinv):
    with h5py.File("t.h5", "w") as file:
        for name, values, units in (("depth", A, "m"), ("salt", B, np.bytes_("1e-3"))):
            file.create_dataset(name, data=values).attrs["units"] = units
    report = srinv(f"fit t.h5 --x depth --y salt {HELD}")
    assert report["model"]["units"] == {"depth": "m", "salt": "1e-3"}
    write_table("t.csv", **{"depth (m)": A, "log(x)": A, "T[K]": A, "v[0]": A})
    assert sr.read_table("t.csv").units == {"depth (m)": "m", "T[K]": "K"}


@pytest.mark.mpi
def test_averages(srinv, gp):
    zone, area = np.array(["10", "9", "9.0", "north", "NA"] * 4), np.arange(1.0, 21)
    write_table("new.csv", a=A[:20], b=B[:20], zone=zone, area=area)
    line = "predict m.h5 new.csv --average-by zone --weight area --drop-missing"
    assert srinv(f"{line} -o out.csv")["groups"] == 3
    mean, covariance = gp.predict(np.c_[A, B][:20], latent=True, return_cov=True)
    shares = np.array([np.isin(zone, each) for each in (["9", "9.0"], "10", "north")]) * area
    shares /= shares.sum(axis=1, keepdims=True)
    found = read_table("out.csv")
    assert found.dtype.names == ("zone", "mean", "sd_latent") and found["zone"][2] == "north"
    assert_allclose(found["mean"], shares @ mean)
    assert_allclose(found["sd_latent"] ** 2, np.diagonal(shares @ covariance @ shares.T))
    srinv("predict m.h5 --grid a=0:1:4,b=0:1:3 --average-by b -o zonal.nc")
    row = np.column_stack([np.linspace(0, 1, 4), np.ones(4)])
    assert opened("zonal.nc")["mean"][2] == pytest.approx(gp.predict(row).mean())


@pytest.mark.mpi
def test_a_tolerance_that_is_missed_gives_the_results_and_status_3(srinv, gp):
    report = srinv("predict m.h5 t.csv --sd-tol 1e-30 -o out.csv", status=3)
    assert 0 < report["sd_gap"] < 1e-10 and len(read_table("out.csv")) == 80


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "as TABLE, or with --grid"),
        ("t.csv --grid a=0:1:2,b=1", "as TABLE, or with --grid"),
        ("--grid a=0:1:5", "no column 'b'"),
        ("--grid a=0:1:5,b=1,c=2", "'c', which is no column"),
        ("--grid a=0:1:0.1,b=1", "not their spacing"),
        ("--grid a=0:1,b=1", "FIRST:LAST:COUNT"),
        ("--grid a=0:inf:3,b=1", "FIRST:LAST:COUNT"),
        ("--grid a=1:1:3,b=1", "two different ends"),
        ("--grid a=1,a=2", "twice"),
        ("--grid a=1,b=high", "high"),
        ("--grid a=0:1:1e7,b=0:1:1e7", "too many"),
        ("--grid a=1,b=1 --y temp", "--y does not apply to a grid"),
        ("t.csv --seed 1", "without --draws"),
        ("t.csv --weight a", "without --average-by"),
        ("t.csv --average-by a --draws 2", "with --average-by"),
        ("t.csv --sd-tol 5", "not below 1"),
        ("t.csv --units depth=m", "no column 'depth'"),
    ],
)
def test_refusals(srinv, gp, words, message):
    assert message in srinv(f"predict m.h5 {words} -o out.csv", status=2)["message"]


def dense_kriging(x, y, new, design, new_design, noise):
    """The mean under KERNEL, the latent covariance, and what the trend's error adds to it."""
    cross, a = (dense_kernel(x, each, 1.5, 0.5) for each in (new, x))
    weights, solved = (np.linalg.solve(a + noise * np.eye(len(x)), b) for b in (cross, design))
    left, inverse = new_design - weights.T @ design, np.linalg.inv(design.T @ solved)
    mean = weights.T @ y + left @ inverse @ solved.T @ y
    return mean, dense_kernel(new, new, 1.5, 0.5) - cross.T @ weights, left @ inverse @ left.T


@pytest.mark.mpi
@pytest.mark.parametrize("approx", ["", "--approx"])
def test_the_error_of_a_trend(srinv, approx):
    y, new = 3 * A + np.sin(9 * A), np.array([1.5, 4.0])
    write_table("t.csv", x=A, y=y)
    write_table("new.csv", x=new)
    srinv(f"fit t.csv --x x --y y --trend linear {HELD} {approx} -o m.h5")
    _, known, added = dense_kriging(A, y, new, np.vander(A, 2), np.vander(new, 2), 0.1)
    for flag, covariance in (("--no-trend-error", known), ("", known + added)):
        srinv(f"predict m.h5 new.csv {flag} -o out.csv")
        assert_allclose(read_table("out.csv")["sd_latent"] ** 2, np.diagonal(covariance), rtol=1e-6)


@pytest.mark.mpi
def test_a_joint_covariance_weights_and_a_covariate_in_cross_validation():
    x, w, ones = np.c_[A, B][:12], np.cos(7.0 * np.arange(12)), np.ones((12, 1))
    y, new, weights = np.sin(5 * x[:, 0]) + 2 * w, np.c_[A, B][12:15], np.tile([1, 4], 6)
    gp = sr.GaussianProcess(KERNEL, noise=0.1, trend="none").fit(x, y)
    expected = dense_kriging(x, y, new, ones, ones[:3], 0.1)[1] + 0.1 * np.eye(3)
    assert_allclose(gp.predict(new, return_cov=True)[1], expected, rtol=1e-7)
    gp = sr.GaussianProcess(KERNEL, noise=0.1).fit(x, y, sample_weight=weights)
    assert_allclose(gp.predict(new), dense_kriging(x, y, new, ones, ones[:3], 0.1 / weights)[0])
    gp, design = sr.GaussianProcess(KERNEL, noise=0.1, covariates=["w"]), np.c_[ones, w]
    scores = cross_val_score(gp, pd.DataFrame(np.c_[x, w], columns=["x", "z", "w"]), y, cv=3)
    for score, (seen, held) in zip(scores, KFold(3).split(x), strict=True):
        mean = dense_kriging(x[seen], y[seen], x[held], design[seen], design[held], 0.1)[0]
        assert score == pytest.approx(1 - np.mean((y[held] - mean) ** 2) / y[held].var())


@pytest.mark.parametrize("data", ["little noise", "kin40k"])
@pytest.mark.skipif(WORLD.size > 1, reason="it is the same on any number of processes, and slow")
def test_sd_where_neighbours_alone_mislead(request, srinv, data):
    if data == "kin40k":
        path = request.getfixturevalue("shared_data") / "kin40k.csv.gz"
        table = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=7500)
        (x, new), scale, noise = np.split(table[:, :8], [5600]), 1.6, 0.005
    else:
        (x, new), scale, noise = np.split(RANDOM.random((7500, 2)), [5600]), 0.05, 1e-5
    gp = sr.GaussianProcess(sr.SquaredExponential(scale, 1.0), noise, "none").fit(x, x[:, 0])
    sd, cross = gp.predict(new, return_std=True)[1], dense_kernel(x, new[:300], np.inf, scale)
    lower = np.linalg.cholesky(dense_kernel(x, x, np.inf, scale) + noise * np.eye(len(x)))
    exact = np.sqrt(1 + noise - np.sum(solve_triangular(lower, cross, lower=True) ** 2, axis=0))
    gaps = np.abs(sd[:300] / exact - 1)
    assert np.quantile(gaps, 0.95) < 0.05
    assert gp.info_["sd_gap_median"] == pytest.approx(np.median(gaps), rel=0.6, abs=1e-6)


def test_a_grid_keeps_a_label_with_leading_zeros(srinv):
    write_table("t.csv", a=A, station=["007", "7"] * 40, y=np.tile([5.0, -5.0], 40))
    kernel = "se(on=a,lengthscale=1,variance=0.01)+group(on=station,variance=25)"
    srinv(f"fit t.csv --kernel {kernel} --y y --noise 0.1 -o m.h5")
    srinv("predict m.h5 --grid a=0:1:2,station=007 -o out.csv")
    assert_allclose(read_table("out.csv")["mean"], 5, atol=0.01)
