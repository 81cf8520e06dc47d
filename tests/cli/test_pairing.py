"""Traits go to the rows that their ids name, and errors are in the unit of y, or it is refused."""

from pathlib import Path

import numpy as np
import pytest

import srinv_mpi as sr
from tests.support import dense_answers, dense_kernel, on_root, write_table

N = 12
X, Y = np.linspace(0, 1, N) ** 2, np.cos(1 + np.arange(N))
K, ORDER = dense_kernel(X, X, 1.5, 0.5), np.random.default_rng(0).permutation(N)
NAMES, NUMBERS = np.array([f"A{at}" for at in range(N)]), 1 + np.arange(N)
KERNEL = "--y y --kernel matern --nu 1.5 --lengthscale 0.5 --noise 0.1"


def truth(rows=slice(None), noise=0.0):
    a = K + np.diag(np.broadcast_to(0.1 + noise, N))
    return pytest.approx(dense_answers(a[rows][:, rows], Y[rows])[1])


@pytest.fixture
def beside(srinv):
    """The report for a matrix with these ids, and a table of these columns."""

    def run(ids, flags="", status=0, **columns):
        write_table("K.csv", **{"": ids}, **dict(zip(map(str, ids), K, strict=True)))
        write_table("t.csv", **columns)
        line = f"loglik K.csv --rhs t.csv --y y --noise 0.1 --drop-missing {flags}"
        return srinv(line, status)

    return run


@pytest.mark.parametrize(("own", "other"), [("id", "mate"), ("IID", "x"), ("animal", "dam")])
def test_the_column_that_says_it_is_the_id(beside, own, other):
    for columns in ({own: NAMES[6:], other: NAMES[:6]}, {other: NAMES[:6], own: NAMES[6:]}):
        assert beside(NAMES, y=Y[6:], **columns)["loglik"]["value"] == truth(slice(6, None))


def test_several_columns_that_could_be_the_id(beside):
    columns = {"animal": NAMES[6:], "mate": NAMES[:6], "y": Y[6:]}
    assert "animal, mate" in beside(NAMES, status=2, **columns)["message"]
    assert beside(NAMES, "--id animal", **columns)["loglik"]["value"] == truth(slice(6, None))
    respelt = columns | {"animal": [f"a-{at}" for at in range(6, N)]}
    assert "mate, animal" in beside(NAMES, status=2, **respelt)["message"]
    assert "--id" in beside(NAMES, status=2, animal_id=["2.76E+14"] * N, y=Y)["message"]
    strangers = [f"B{at}" for at in range(6)]
    for own in ("id", "animal"):
        assert (
            "--id" in beside(NAMES, status=2, **{own: strangers}, dam=NAMES[:6], y=Y[6:])["message"]
        )


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{:05}", "{:.6e}"])
def test_numbers_match_however_they_are_written(beside, spelling):
    written = [spelling.format(number) for number in NUMBERS[ORDER]]
    report = beside([f"{number:02}" for number in NUMBERS], id=written, y=Y[ORDER])
    assert (report["n"], report["loglik"]["value"]) == (N, truth())


@pytest.mark.parametrize("typed", ["a3", "A-3", "A 03"])
def test_an_id_that_nearly_matches_is_refused(beside, typed):
    message = beside(NAMES, status=2, id=[*NAMES[:3], typed, *NAMES[4:]], y=Y)["message"]
    assert typed in message and "nearly 'A3'" in message


@pytest.mark.parametrize(
    "strangers", [500 + 3 * NUMBERS, NUMBERS, 5000 + ORDER, [f"B{at % 11}" for at in range(N)]]
)
def test_two_sets_of_ids_are_paired_by_position_only_on_request(beside, srinv, strangers):
    assert "--id none" in beside(NAMES, status=2, animal=strangers, y=Y)["message"]
    assert beside(NAMES, "--id none", animal=strangers, y=Y)["loglik"]["value"] == truth()
    write_table("points.csv", name=NAMES, x=X)
    write_table("t.csv", sample_id=strangers, y=Y)
    line = f"loglik points.csv --x x --rhs t.csv {KERNEL}"
    assert "--id none" in srinv(line, 2)["message"]
    assert srinv(f"{line} --id none")["loglik"]["value"] == truth()


def test_an_index_from_zero_does_not_pass_for_ids_from_one(beside):
    report = beside(NUMBERS, **{"": NUMBERS - 1}, y=Y)
    assert (report["n"], report["loglik"]["value"]) == (N, truth())


def test_unused_rows_are_counted(beside):
    report = beside(NAMES, id=[*NAMES[2:], "B1", "B2", "B3"], y=[*Y[2:], 1, 2, 3])
    assert (report["n"], report["dropped"], report["unused"]) == (N - 2, 2, 3)


@pytest.mark.parametrize("ids", [["+/+", "-/-", "@2", "=a"], ["-x", "+y", "=1+1", "z"]])
def test_our_own_guarded_ids_are_read_back(srinv, ids):
    write_table("t.csv", id=ids, x=X[:4], y=Y[:4])
    srinv(f"solve t.csv --x x --id id {KERNEL} -o once.csv")
    assert f"'{ids[0]}" in Path("once.csv").read_text()
    srinv(f"solve t.csv --x x --id id --rhs once.csv {KERNEL} -o twice.csv")
    inverse = np.linalg.inv(K[:4, :4] + 0.1 * np.eye(4))
    assert sr.read_table("twice.csv", "y")["y"] == pytest.approx(inverse @ inverse @ Y[:4])


def test_the_rest_leaves_out_no_date_and_takes_no_counter(srinv):
    dates = np.datetime64("2022-01-01") + 3 * NUMBERS
    for name, cells in (("date", dates), ("row", NUMBERS), ("n", NUMBERS[ORDER])):
        write_table("t.csv", x=X, **{name: cells}, y=Y)
        assert f"--x, from x, {name}" in srinv(f"loglik t.csv --x rest {KERNEL}", 2)["message"]
        assert sr.read_table("t.csv").columns == ["x", name, "y"]
    write_table("t.csv", date=dates, y=Y)
    assert srinv(f"loglik t.csv --x rest {KERNEL}")["model"]["x"] == ["date"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("flag", "unit", "factor"),
    [
        ("--noise-sd-column e", "cm", 100),
        ("--noise-column e", "mm2", 1e3),
        ("--noise-file e.csv", "km^2", 1e-3),
    ],
)
def test_errors_are_converted_to_the_unit_of_y(srinv, flag, unit, factor):
    sd = 0.2 + X
    errors = [f"[{unit}]", *(factor * sd) ** (1 if "sd" in flag else 2)]
    write_table("t.csv", x=["[s]", *X], y=["[m]", *Y], e=errors)
    write_table("e.csv", e=errors)
    on_root(lambda: np.save("K.npy", K))
    for line in (f"t.csv --x x {KERNEL}", "K.npy --rhs t.csv --y y --noise 0.1"):
        assert srinv(f"loglik {line} {flag}")["loglik"]["value"] == truth(noise=sd**2)
    line = f"fit t.csv --x x {KERNEL} --variance 1 --trend none {flag}"
    assert srinv(line)["loglik"]["value"] == truth(noise=sd**2)
    assert "--units" in srinv(f"{line} --units e=kg", 2)["message"]
    assert "no column" in srinv(f"{line} --units other=kg", 2)["message"]


@pytest.mark.parametrize(
    ("flag", "y", "e"), [("column", "%", "%"), ("column", "ppm", "ppm"), ("sd-column", "ppm", "%")]
)
def test_errors_in_a_doubtful_ratio_are_refused(srinv, flag, y, e):
    write_table("t.csv", x=X, y=Y, e=0.2 + X)
    line = f"loglik t.csv --x x {KERNEL} --noise-{flag} e --units y={y},e="
    assert "cannot be converted" in srinv(line + e, 2)["message"]
    assert srinv(line + "none")["loglik"]["value"] == truth(noise=(0.2 + X) ** (1 + ("sd" in flag)))


def test_a_model_remembers_the_unit_of_its_errors(srinv):
    write_table("t.csv", x=X, y=Y, e=20 + X)
    srinv(f"fit t.csv --x x {KERNEL} --noise-sd-column e --units y=m,e=cm -o m.h5")
    srinv("predict m.h5 t.csv -o p.csv")
    found = sr.read_table("p.csv")
    assert found["sd"] ** 2 - found["sd_latent"] ** 2 == pytest.approx(0.1 + (0.2 + X / 100) ** 2)


@pytest.mark.parametrize(
    "names",
    ["TLONG,TLAT", "rlon,rlat", "londd,latdd", "longitud,latitud", "ALPHA_J2000,DELTA_J2000"],
)
def test_latitude_first_under_other_names(srinv, names):
    write_table("t.csv", **dict(zip(names.split(","), (X, X**2), strict=True)), y=Y)
    srinv(f"loglik t.csv --lonlat {KERNEL} --x {names}")
    swapped = ",".join(names.split(",")[::-1])
    assert "latitude" in srinv(f"loglik t.csv --lonlat {KERNEL} --x {swapped}", 2)["message"]


@pytest.mark.parametrize(
    "unit", ["decimal", "NAD83", "EPSG:4326", "deg.", "dec. deg", "º", "arc_degree"]
)
def test_remarks_on_degrees_are_no_other_unit(srinv, unit):
    write_table("plain.csv", x_dec=X, y_dec=X**2, y=Y)
    write_table("t.csv", **{f"lon ({unit})": X, f"lat ({unit})": X**2}, y=Y)
    first, second = (srinv(f"loglik {t}.csv --lonlat {KERNEL} --x rest") for t in ("plain", "t"))
    assert first["loglik"] == second["loglik"]
