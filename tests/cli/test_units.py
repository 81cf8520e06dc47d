"""A model keeps the units of its fit, and later data is converted to them or refused."""

from datetime import timedelta
from pathlib import Path

import astropy.units as u
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.base.conversion import convert, with_calendar
from tests.support import (
    dense_answers,
    dense_kernel,
    on_root,
    read_table,
    uneven_rows,
    write_table,
)

DAY, NEW = np.arange(14.0), np.array([3.0, 6, 16])
Y = np.sin(DAY / 2) + 0.1 * np.cos(7 * DAY)
A = dense_kernel(DAY, DAY, 1.5, 3) + 0.04 * np.eye(14)
MEANS, LOGLIK = dense_kernel(NEW, DAY, 1.5, 3) @ np.linalg.solve(A, Y), dense_answers(A, Y)[1]
HELD = "--y y --nu 1.5 --variance 1 --noise 0.04 --trend none --lengthscale"


def dates(days, unit="D"):
    return (np.datetime64("2022-05-01") + days.astype("m8[D]")).astype(f"M8[{unit}]")


def model(lengthscale, **options):
    return sr.GaussianProcess(sr.Matern(1.5, lengthscale, 1), 0.04, "none", **options)


def save_times(path, values, units, calendar="standard", **others):
    times = {"t": ("t", values, {"units": units, "calendar": calendar})}
    on_root(lambda: xr.Dataset({k: ("t", v) for k, v in others.items()}, times).to_netcdf(path))


@pytest.mark.parametrize(
    ("given", "wanted", "calendar"),
    [
        ("hours since 1-1-1 00:00:0.0", "days since 1800-01-01", "standard"),
        ("hours since 1-1-1", "days since 1800-01-01", "proleptic_gregorian"),
        ("seconds since 1992-10-8 15:15:42.5 -06:00", "hours since 1992-10-08T00:00Z", "gregorian"),
        ("days since 1850-01-01", "minutes since 2000-03-01 06:00", "noleap"),
        ("days since 1850-02-30", "days since 2000-01-01", "360_day"),
    ],
)
def test_epochs_agree_with_the_netcdf_library(given, wanted, calendar):
    values = np.array([0.0, 1000.5])
    expected = netCDF4.date2num(netCDF4.num2date(values, given, calendar), wanted, calendar)
    found = convert(values, with_calendar(given, calendar), with_calendar(wanted, calendar))
    assert_allclose(found, expected, rtol=1e-13)


def test_other_units_agree_with_astropy():
    for pair in ("km m", "ft mi", "Mpc pc", "rad arcsec", "hPa bar", "h min", "kg g", "week ms"):
        with u.imperial.enable():
            expected = u.Unit(pair.split()[0]).to(pair.split()[1])
        assert convert(np.ones(1), *pair.split()) == pytest.approx(expected, rel=1e-14)
    assert convert(np.array([212.0]), "degF", "degrees_Celsius") == pytest.approx(100)
    assert convert(np.ones(1), "PSU", "psu") == convert(np.ones(1), "degrees_east", "deg") == 1


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("m", "s"),
        ("mJy", "MJy"),
        ("ms", "m"),
        ("days", "days since 2000-01-01"),
        ("months since 2000-01-01", "days since 2000-01-01"),
        ("months since 2000-01-01", "months since 2001-01-01"),
        ("days since 2000-01-01 (noleap calendar)", "days since 2000-01-01"),
        ("days since 2000-01-01 00:00 EST", "days since 2000-01-01"),
    ],
)
def test_what_cannot_be_converted(given, wanted):
    assert convert(np.ones(1), given, wanted) is None


@pytest.mark.mpi
def test_the_command_converts_times_to_those_of_the_fit(srinv):
    save_times("train.nc", 24 * DAY, "hours since 2022-05-01", y=Y)
    srinv(f"fit train.nc --x t {HELD} 72 -o m.h5")
    save_times("new.nc", NEW - 3, "days since 2022-05-04 00:00:00", "proleptic_gregorian", y=NEW)
    write_table("new.csv", t=dates(NEW))
    write_table("plain.csv", t=24 * NEW)
    for points in ("new.nc", "new.csv"):
        assert not srinv(f"predict m.h5 {points} -o p.csv")["warnings"]
        assert_allclose(read_table("p.csv")["mean"], MEANS, atol=1e-8)
    assert "--units" in srinv("predict m.h5 plain.csv -o p.csv", 2)["message"]
    srinv("predict m.h5 --grid t=2022-05-04:2022-05-07:2 -o p.nc")
    found = on_root(lambda: xr.load_dataset("p.nc"))
    assert_allclose(found["mean"].sel(t=dates(NEW[:2])), MEANS[:2], atol=1e-8)
    assert_allclose(sr.GaussianProcess.load("m.h5").predict(sr.read_table("new.nc", "t")), MEANS)
    save_times("other.nc", NEW, "days since 2022-05-01", "360_day", y=NEW)
    assert "360_day" in srinv("predict m.h5 other.nc -o p.csv", 2)["message"]


@pytest.mark.mpi
def test_the_command_counts_dates_in_days(srinv):
    write_table("t.csv", date=dates(DAY), day=DAY, y=Y, far=1e3 * DAY)
    line = "loglik t.csv --x date --y y --kernel matern --nu 1.5 --lengthscale 3 --noise 0.04"
    assert srinv(line)["loglik"]["value"] == pytest.approx(LOGLIK, abs=1e-8)
    report = srinv("fit t.csv --x far --y y --covariates date --nu 1.5 --lengthscale 1 --noise 1")
    assert report["coefficients"]["date"]["value"] == pytest.approx(np.polyfit(DAY, Y, 1)[0])
    srinv(f"fit t.csv --x day {HELD} 3 -o m.h5")
    assert "holds dates" in srinv("predict m.h5 t.csv --x date -o p.csv", 2)["message"]
    srinv(f"fit t.csv --x date {HELD} 3 -o m.h5")
    assert "fitted on dates" in srinv("predict m.h5 t.csv --x day -o p.csv", 2)["message"]
    srinv("predict m.h5 t.csv --plot p.svg")
    assert "May" in Path("p.svg").read_text()


@pytest.mark.mpi
def test_the_command_converts_stated_units_or_refuses_them(srinv):
    write_table("t.csv", x=["[km]", *DAY], y=["[K]", *Y])
    srinv(f"fit t.csv --x x {HELD} 3 -o m.h5")
    write_table("new.csv", x=["[m]", *1e3 * NEW], y=["[degC]", *MEANS - 273.15])
    assert srinv("predict m.h5 new.csv --y y")["rmse"] < 1e-8
    write_table("new.csv", x=["[metr]", *1e3 * NEW], y=["[K]", *MEANS])
    message = srinv("predict m.h5 new.csv --y y", 2)["message"]
    assert all(word in message for word in ("metr", "km", "--units"))
    assert srinv("predict m.h5 new.csv --y y --units x=m")["rmse"] < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "unit", "value"),
    [("sd-column", *each) for each in (("K", 5), ("degC", 5), ("degF", 9), ("m", None))]
    + [("column", *each) for each in (("K2", 25), ("degF^2", 81), ("degF", None))],
)
def test_the_noise_of_new_observations_is_converted_or_refused(srinv, kind, unit, value):
    write_table("t.csv", x=["[km]", *DAY], y=["[K]", *Y])
    srinv(f"fit t.csv --x x {HELD} 3 -o m.h5")
    write_table("new.csv", x=["[km]", *NEW], e=[f"[{unit}]", *[value or 1] * 3])
    line = f"predict m.h5 new.csv --noise-{kind} e -o out.csv"
    if value is None:
        assert "cannot be converted" in srinv(line, 2)["message"]
        line += f" --units e={'K' if kind == 'sd-column' else 'K2'}"
    assert not srinv(line)["warnings"]
    found = read_table("out.csv")
    assert_allclose(found["sd"] ** 2 - found["sd_latent"] ** 2, 0.04 + (25 if value else 1))


@pytest.mark.mpi
def test_an_array_of_times_counts_in_days(folder):
    model(3).fit(dates(DAY, "h")[:, None], Y).save("m.h5")
    gp = sr.GaussianProcess.load("m.h5")
    for unit in ("D", "h", "ns"):
        assert_allclose(gp.predict(dates(NEW, unit)[:, None]), MEANS, atol=1e-8)
    with pytest.raises(sr.InputError, match="fitted on dates"):
        gp.predict(NEW[:, None])
    assert_allclose(gp.kernel_(dates(NEW, "h")), dense_kernel(NEW, NEW, 1.5, 3))
    durations = (24 * DAY).astype("m8[h]")[:, None]
    assert model(3).fit(durations, Y).loglik_.value == pytest.approx(LOGLIK, abs=1e-8)


@pytest.mark.parametrize("form", ["periods", "text", "months as text"])
def test_periods_and_iso_strings_are_dates(form):
    months = pd.period_range("2021-01", periods=14, freq="M")
    days = (months.to_timestamp() - pd.Timestamp("2021-01-01")).days.to_numpy()
    texts = {"text": months.strftime("%Y-%m-01T00:00"), "months as text": months.astype(str)}
    frame = pd.DataFrame({"t": texts.get(form, months)})
    truth = dense_answers(dense_kernel(days, days, 1.5, 90) + 0.04 * np.eye(14), Y)[1]
    assert model(90).fit(frame, Y).loglik_.value == pytest.approx(truth, abs=1e-8)
    K = sr.KernelMatrix(frame, sr.Matern(1.5, 90))
    assert sr.Covariance(K, 0.04).loglik(Y).value == pytest.approx(truth, abs=1e-8)
    gp = sr.GaussianProcess(sr.Matern(1.5, 1, 1), 1).fit(1e3 * DAY[:, None], Y, frame)
    assert gp.coefficients_[1] == pytest.approx(np.polyfit(days, Y, 1)[0])
    assert_allclose(sr.Group(1.0, on="t")(frame), np.eye(14))


def test_seasons_are_no_months():
    seasons = pd.Series(["2010-11", "2012-13"] * 7, name="season")
    assert "season[2012-13]" in model(3).fit(DAY[:, None], Y, seasons).coefficient_table_


def test_a_data_frames_dates_in_digits_are_refused():
    frame = pd.DataFrame({"date": 20220101 + np.arange(14), "x": DAY})
    for refused in (
        lambda: model(3).fit(frame, Y),
        lambda: model(3).fit(frame[["x"]], Y, frame["date"]),
        lambda: sr.Covariance(sr.KernelMatrix(frame, sr.Matern(1.5, 3)), 1),
    ):
        with pytest.raises(sr.InputError, match="to_datetime"):
            refused()
    assert_allclose(sr.Group(1.0, on="date")(frame), np.eye(14))


def test_numbers_and_dates_do_not_stand_in_for_each_other(srinv):
    write_table("t.csv", date=dates(DAY), day=24 * DAY, y=Y)
    srinv(f"fit t.csv --x date {HELD} 3 -o m.h5")
    assert "on dates" in srinv("predict m.h5 --grid date=2022:2023:2 -o p.csv", 2)["message"]
    srinv(f"fit t.csv --x day {HELD} 72 -o m.h5")
    save_times("new.nc", 24 * NEW, "hours since 2022-05-01", y=NEW)
    line = "predict m.h5 new.nc --x t -o p.csv"
    assert "plain numbers" in srinv(line, 2)["message"]
    srinv(f"{line} --units t=none")
    assert_allclose(read_table("p.csv")["mean"], MEANS, atol=1e-8)


def test_a_grid_takes_times_of_day(srinv):
    write_table("t.csv", date=dates(DAY), y=Y)
    srinv(f"fit t.csv --x date {HELD} 3 -o m.h5")
    for axis, days in [
        ("2022-05-04T06:00", [3.25]),
        ("2022-05-04T08:00:00+02:00", [3.25]),
        ("2022-05-04T06:00:2022-05-04T18:00:00Z:3", [3.25, 3.5, 3.75]),
    ]:
        srinv(f"predict m.h5 --grid date={axis} -o p.csv")
        truth = dense_kernel(np.array(days), DAY, 1.5, 3) @ np.linalg.solve(A, Y)
        assert_allclose(read_table("p.csv")["mean"], truth, atol=1e-8)


def test_noise_that_is_a_quantity_is_converted():
    X, y, variances = DAY[:, None], Y * u.m, np.full(14, 400.0) * u.cm**2
    kernel = sr.Matern(1.5, 3, 1)
    for noise, known in ((400 * u.cm**2, None), (variances, None), (0.02, variances / 2)):
        gp = sr.GaussianProcess(kernel, noise, "none").fit(X, y, known_noise=known)
        assert gp.loglik_.value == pytest.approx(LOGLIK, abs=1e-8)
    found = gp.predict_columns(NEW[:, None], known_noise=3e4 * u.mm**2)
    assert_allclose(found["sd"] ** 2 - found["sd_latent"] ** 2, 0.02 + 0.03)
    with pytest.raises(sr.InputError, match="square of"):
        model(3).fit(X, y, known_noise=np.sqrt(variances))


@pytest.mark.mpi
def test_the_dates_of_a_data_frame_count_in_days():
    frame, ours = pd.DataFrame({"t": dates(DAY, "ns")}), uneven_rows(14)
    K = sr.KernelMatrix(frame, sr.Matern(1.5, timedelta(hours=72)))
    assert sr.Covariance(K, 0.04).loglik(Y).value == pytest.approx(LOGLIK, abs=1e-8)
    gp, new = model(3).fit(sr.RowBlocks(frame[ours]), sr.RowBlocks(Y[ours])), pd.Series(dates(NEW))
    for column in (new, new.dt.date, new.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")):
        assert_allclose(gp.predict(column.to_frame("t")), MEANS, atol=1e-8)
    with pytest.raises(sr.InputError, match="holds dates"):
        model(3).fit(pd.DataFrame({"t": DAY}), Y).predict(new.to_frame("t"))


@pytest.mark.mpi
def test_covariates_are_converted_too():
    far, kernel = 1e3 * DAY[:, None], sr.Matern(1.5, 1, 1)
    line = np.polyval(np.polyfit(DAY, Y, 1), NEW)
    gp = sr.GaussianProcess(kernel, 1, covariates=["t"])
    gp.fit(pd.DataFrame({"x": far[:, 0], "t": dates(DAY, "ns")}), Y)
    assert_allclose(gp.predict(pd.DataFrame({"x": -500.0, "t": dates(NEW, "s")})), line)
    gp = sr.GaussianProcess(kernel, 1).fit(far, Y, covariates=DAY * u.km)
    assert_allclose(gp.predict(np.full((3, 1), -500), covariates=1e3 * NEW * u.m), line)


@pytest.mark.parametrize(
    ("lengthscale", "unit"),
    [(5 * u.deg_C, u.K), (5 * u.K, u.deg_C), (9 * u.imperial.deg_F, u.deg_C)],
)
def test_a_lengthscale_is_a_difference_of_temperatures(lengthscale, unit):
    entries = sr.SquaredExponential(lengthscale)(np.array([20.0, 25.0]) * unit)
    assert entries[0, 1] == pytest.approx(np.exp(-0.5))


@pytest.mark.mpi
def test_quantities():
    X = DAY[:, None] * u.km
    for lengthscale in (3000 * u.m, [3000] * u.m, [3 * u.km], 3):
        K = sr.KernelMatrix(X, sr.Matern(1.5, lengthscale))
        assert sr.Covariance(K, 0.04).loglik(Y).value == pytest.approx(LOGLIK, abs=1e-8)
    gp = model(3000 * u.m).fit(X, Y)
    assert_allclose(gp.predict(1e3 * NEW[:, None] * u.m), MEANS, atol=1e-8)
    assert gp.kernel_.lengthscale == 3
    assert sr.Periodic(2000 * u.m, 1)(X[:1], X[2:3]) == pytest.approx(1)
    for refused, phrase in [
        (lambda: gp.predict(NEW[:, None] * u.s), "in s, .* km"),
        (lambda: model(3 * u.s).fit(X, Y), "3 s, .* in km"),
        (
            lambda: sr.Covariance(sr.KernelMatrix(DAY, sr.Matern(1.5, 3 * u.m)), 1).logdet(),
            "no unit",
        ),
        (lambda: gp.kernel_(X, X.to(u.m)), "a is in km, but b is in m"),
        (lambda: sr.Periodic(1, 2 * u.m), "plain number"),
        (lambda: sr.GaussianProcessMCMC(sr.Matern(lengthscale=3 * u.m), rank=4).fit(X, Y), "3 m"),
    ]:
        with pytest.raises(sr.InputError, match=phrase):
            refused()
