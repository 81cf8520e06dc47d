"""A table meets a kernel or a model by its names, units and labels, or is refused."""

import unicodedata
from dataclasses import replace

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.gp.test_true_maximum import profile
from tests.support import dense_answers, dense_kernel, read_table, uneven_rows, write_table

N, RANDOM = 24, np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.random((N, 4)), columns=list("abcd"))
Y = (np.sin(5 * FRAME.a) + FRAME.b + 2 * FRAME.c - FRAME.d).to_numpy()
KERNEL, HELD = sr.Matern(1.5, 0.5, 1.0), "--nu 1.5 --lengthscale 0.5 --variance 1 --noise 0.1"
EYE = np.eye(N)


def fitted_means(k, design, y=Y):
    trend = design @ profile(k + 0.1 * EYE, y, design)[1]
    return trend + k @ np.linalg.solve(k + 0.1 * EYE, y - trend)


K_AB = dense_kernel(*[FRAME[["a", "b"]].to_numpy()] * 2, 1.5, 0.5)
MEANS = fitted_means(K_AB, np.c_[np.ones(N), FRAME.c, FRAME.d])


def test_the_command_matches_columns_by_name(srinv):
    write_table("t.csv", **FRAME, y=Y)
    srinv(f"fit t.csv --x a,b --covariates c,d --y y {HELD} -o m.h5")
    write_table("new.csv", **FRAME[list("dbca")], e=FRAME.a, f=FRAME.b)
    for words in ("", "--x rest", "--x b,a --covariates d,c", "--x e,f", "--x A,f"):
        srinv(f"predict m.h5 new.csv {words} -o p.csv")
        assert_allclose(read_table("p.csv")["mean"], MEANS, atol=1e-8)
    for words in ("--x b,e", "--x f,a", "--x c,b --covariates a,d", "--covariates d,e"):
        srinv(f"predict m.h5 new.csv {words} -o p.csv", 2)


def test_numbered_columns_go_by_position(srinv):
    np.save("t.npy", np.c_[FRAME.a, FRAME.b, Y])
    np.save("new.npy", np.c_[FRAME.b, FRAME.a])
    srinv(f"fit t.npy --x 0,1 --y 2 {HELD} -o m.h5")
    srinv("predict m.h5 new.npy --x 1,0 -o p.csv")
    assert_allclose(read_table("p.csv")["mean"], fitted_means(K_AB, np.ones((N, 1))), atol=1e-8)


def test_python_matches_columns_by_name():
    wide = FRAME[list("dbca")].assign(note="text")
    table = sr.Table(FRAME[list("cbda")].to_numpy(), list("cbda"))
    apart = sr.GaussianProcess(KERNEL, 0.1).fit(FRAME[["a", "b"]], Y, FRAME[["c", "d"]])
    by_position = sr.GaussianProcess(KERNEL, 0.1, covariates=[2, 3]).fit(FRAME, Y)
    for gp in (apart, by_position):
        for found in (gp.predict(wide), gp.predict(table), gp.predict(wide, covariates=table)):
            assert_allclose(found, MEANS, atol=1e-8)
        for refused in (FRAME.rename(columns={"a": "e"}), FRAME[list("abbcd")], FRAME[list("abc")]):
            with pytest.raises(sr.InputError, match="the model's co"):
                gp.predict(refused)
    with pytest.raises(sr.InputError, match="columns of a"):
        KERNEL(FRAME[["a", "b"]], FRAME[["b", "c"]])


@pytest.mark.parametrize("is_named", [True, False])
def test_a_kernel_may_name_a_covariate(folder, is_named):
    X, (a, b, c) = (FRAME[list("abc")], "abc") if is_named else (FRAME.to_numpy()[:, :3], (0, 1, 2))
    kernel = sr.Matern(1.5, 0.5, 1.0, on=[a, b]) + sr.SquaredExponential(0.3, 2.0)
    sr.GaussianProcess(kernel, 0.1, covariates=[b, c]).fit(X, Y).save("m.h5")
    gp = sr.GaussianProcess.load("m.h5")
    k = K_AB + dense_kernel(*[FRAME.a.to_numpy()] * 2, np.inf, 0.3, 2)
    assert_allclose(gp.predict(X), fitted_means(k, np.c_[np.ones(N), FRAME.b, FRAME.c]), atol=1e-8)
    assert gp.kernel_columns_ == [str(a), str(b)]


LON, LAT = 30 * FRAME.a.to_numpy(), 50 + 20 * FRAME.b.to_numpy()
ACROSS, UP = np.radians([LON, LAT])
SPACE = 6371 * np.c_[np.cos(UP) * np.cos(ACROSS), np.cos(UP) * np.sin(ACROSS), np.sin(UP)]
K_SPHERE, ROUND = dense_kernel(SPACE, SPACE, 1.5, 800), sr.Matern(1.5, 800.0, 1.0)


@pytest.mark.parametrize(
    ("names", "units"),
    [
        (["lat", "lon"], {}),
        (["decimalLatitude", "x"], {}),
        (["DEC", "RA"], {}),
        (["depth", "lng"], {}),
        (["p", "q"], {"p": "degrees_north"}),
        (["p", "q"], {"p": "km", "q": "km"}),
    ],
)
def test_columns_that_are_no_longitude_and_latitude_are_refused(names, units):
    table = sr.Table(np.c_[LAT, LON], names, units=units)
    for refused in (
        lambda: sr.Covariance(sr.KernelMatrix(table, ROUND, lonlat=True), 0.1),
        lambda: replace(ROUND, lonlat=True, on=names)(table),
        lambda: sr.GaussianProcess(ROUND, 0.1, lonlat=True).fit(table, Y),
        lambda: sr.GaussianProcessMCMC(lonlat=True, rank=4).fit(table, Y),
    ):
        with pytest.raises(sr.InputError, match="lonlat takes"):
            refused()


def test_radians_are_converted(srinv):
    radians, truth = np.c_[ACROSS, UP] * u.rad, dense_answers(K_SPHERE + 0.1 * EYE, Y)[1]
    K = sr.KernelMatrix(radians, ROUND, lonlat=True)
    assert sr.Covariance(K, 0.1).loglik(Y).value == pytest.approx(truth, abs=1e-8)
    assert_allclose(replace(ROUND, lonlat=True)(radians), K_SPHERE, atol=1e-12)
    write_table("rad.csv", lon_dec=["[rad]", *ACROSS], lat_dec=["[rad]", *UP], y=["[K]", *Y])
    write_table("deg.csv", lon_dec=LON, lat_dec=LAT, y=Y, east=LON, latitude=LAT)
    means = fitted_means(K_SPHERE, np.ones((N, 1)))
    fit = f"--x lon_dec,lat_dec --y y --lonlat {HELD.replace('0.5', '800')} -o m.h5"
    for training in ("rad.csv", "deg.csv"):
        srinv(f"fit {training} {fit}")
        srinv("predict m.h5 rad.csv -o p.csv")
        assert_allclose(read_table("p.csv")["mean"], means, atol=1e-8)
        srinv("predict m.h5 deg.csv -o p.csv", 2 * (training == "rad.csv"))
    assert "latitude" in srinv("predict m.h5 deg.csv --x latitude,east -o p.csv", 2)["message"]


SITE = np.arange(N) % 3
PLAIN = np.array(["Genève", "St Gall.", "Bern"], object)[SITE]
DECOMPOSED = np.array([unicodedata.normalize("NFD", each) for each in PLAIN], object)
ACCENTS = np.where(np.arange(N) < 15, PLAIN, DECOMPOSED)
CASES = np.where(np.arange(N) < 15, PLAIN, [each.upper().rstrip(".") for each in PLAIN])
K_SITES, GROUPED = 1.0 * (SITE[:, None] == SITE), sr.Group(1.0, on="site")
K_CASES = 1.0 * (CASES[:, None] == CASES)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("labels", "similar", "k"),
    [(ACCENTS, None, K_SITES), (CASES, "same", K_SITES), (CASES, "different", K_CASES)],
)
def test_spellings_of_a_label(labels, similar, k):
    rows = uneven_rows(N, 3)
    frame = sr.RowBlocks(pd.DataFrame({"site": labels, "a": 1e3 * np.arange(N)})[rows])
    y = sr.RowBlocks(Y[rows])
    found = sr.Covariance(sr.KernelMatrix(frame, GROUPED, similar_labels=similar), 0.1).loglik(y)
    assert found.value == pytest.approx(dense_answers(k + 0.1 * EYE, Y)[1], abs=1e-8)
    gp = sr.GaussianProcess(GROUPED, 0.1, similar_labels=similar).fit(frame, y)
    assert_allclose(gp.predict(frame), fitted_means(k, np.ones((N, 1)))[rows], atol=1e-8)
    gp = sr.GaussianProcess(KERNEL, 0.1, covariates=["site"], similar_labels=similar).fit(frame, y)
    truth = fitted_means(EYE, np.unique(k, axis=1))
    assert_allclose(gp.predict(frame), truth[rows], atol=1e-8)


@pytest.mark.mpi
def test_similar_labels_are_refused_until_they_are_declared(srinv):
    write_table("t.csv", a=FRAME.a, site=CASES, y=Y)
    write_table("plain.csv", a=FRAME.a, site=PLAIN, y=Y)
    group = "--y y --noise 0.1 --kernel group(on=site,variance=1)"
    srinv(f"fit plain.csv {group} -o group.h5")
    srinv(f"fit plain.csv --x a --y y {HELD} --covariates site -o covariate.h5")
    srinv(f"fit plain.csv --x a --y y {HELD} -o plain.h5")
    for line in (
        f"loglik t.csv {group}",
        f"fit t.csv --x a --y y {HELD} --covariates site",
        "predict covariate.h5 t.csv -o p.csv",
        "predict plain.h5 t.csv --average-by site -o averages.csv",
        "predict group.h5 t.csv -o p.csv",
    ):
        assert "--similar-labels" in srinv(line, 2)["message"]
        srinv(f"{line} --similar-labels same")
    assert_allclose(read_table("p.csv")["mean"], fitted_means(K_SITES, np.ones((N, 1))), atol=1e-8)
    assert len(read_table("averages.csv")) == 3


@pytest.mark.parametrize(
    "typed",
    ["\uff33t Gall.", "St  Gall.", "St\xa0Gall.", "St\tGall.", "St Gall.\0", "\u200bSt Gall."],
)
def test_a_label_that_only_looks_the_same_is_no_level_of_its_own(typed):
    frame = pd.DataFrame({"site": [PLAIN[0], typed, *PLAIN[2:]]}, dtype=object)
    with pytest.raises(sr.InputError, match="similar_labels"):
        sr.GaussianProcess(GROUPED, 0.1).fit(frame, Y)
    gp = sr.GaussianProcess(GROUPED, 0.1, similar_labels="same").fit(frame, Y)
    assert_allclose(gp.predict(frame), fitted_means(K_SITES, np.ones((N, 1))), atol=1e-8)


def test_labels_keep_their_meaning_in_other_files(srinv):
    """A category of numbers is no slope, and our own guard against formulas is no new label."""
    frame = pd.DataFrame({"a": 1e3 * np.arange(N), "site": pd.Categorical(SITE), "y": Y})
    frame.to_parquet("t.parquet")
    write_table("t.csv", a=frame.a, site=np.array(["+/+", "+/-", "-/-"])[SITE], y=Y)
    for table in ("t.parquet", "t.csv"):
        srinv(f"fit {table} --x a --y y {HELD} --covariates site -o m.h5")
        srinv(f"predict m.h5 {table} --keep a,site -o kept.csv")
        srinv("predict m.h5 kept.csv -o p.csv")
        assert_allclose(read_table("p.csv")["mean"], fitted_means(EYE, np.eye(3)[SITE]), atol=1e-8)


def test_a_model_that_holds_only_codes_finds_its_labels():
    """Those of formats 1 and 2 do, and took each spelling for a group of its own."""
    gp = sr.GaussianProcess(GROUPED, 0.1).fit(pd.DataFrame({"site": DECOMPOSED}), Y)
    gp._models = [replace(model, inputs=replace(model.inputs, groups=None)) for model in gp._models]
    truth = fitted_means(K_SITES, np.ones((N, 1)))
    assert_allclose(gp.predict(pd.DataFrame({"site": ACCENTS})), truth, atol=1e-8)
    with pytest.raises(sr.InputError, match="similar_labels"):
        gp.predict(pd.DataFrame({"site": ["bern"]}))
