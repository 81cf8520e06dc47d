from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import (
    BASE_LOGDET,
    BASE_LOGLIK,
    BASE_X,
    BASE_Y,
    WORLD,
    assert_holds,
    dense_answers,
    dense_kernel,
    on_root,
    read_table,
    write_table,
)

pytestmark = pytest.mark.mpi
BASE = "base.csv --x x --kernel se --lengthscale 0.2 --noise 0.01"
K = dense_kernel(BASE_X, BASE_X, lengthscale=0.2)
A = K + 0.01 * np.eye(300)
COMMON_KEYS = {
    *(
        "status",
        "version",
        "n",
        "dropped",
        "model",
        "warnings",
        "method",
        "sketch",
        "rank",
        "tree",
        "seed",
    ),
    *(
        "passes",
        "processes",
        "nodes",
        "threads",
        "backend",
        "bytes_sent",
        "messages",
        "peak_memory_bytes",
        "seconds",
    ),
}


@pytest.fixture(autouse=True)
def base(folder):
    write_table("base.csv", x=BASE_X, y=BASE_Y, e=0.1 + BASE_X)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("demo --size 200", "residual"),
        (f"factor {BASE}", "eigenvalues trace_gap"),
        (f"solve {BASE} --y y", "residual iterations"),
        (f"logdet {BASE}", "logdet"),
        (f"loglik {BASE} --y y", "loglik logdet"),
        (f"invert {BASE} -o out.npy", ""),
        (f"sample {BASE} -o out.npy", ""),
        (f"spectrum {BASE.removesuffix(' --noise 0.01')} --rank 20", "eigenvalues"),
        (f"fit {BASE} --y y", "loglik converged at_bound"),
        (
            (
                "mcmc base.csv --x x --y y --grid theta2=1:9:3 --iterations 50 --plot "
                "out.png --chain c.csv"
            ),
            "ess visited",
        ),
    ],
)
def test_every_report_has_its_keys(srinv, line, keys):
    report = srinv(line)
    assert report.keys() >= COMMON_KEYS | set(keys.split())
    assert report["model"].keys() >= {
        "x",
        "kernel",
        "lengthscale",
        "nu",
        "variance",
        "noise",
        "trend",
    }
    assert report["seconds"].keys() >= {
        "read",
        "sketch",
        "tsqr",
        "core",
        "neighbours",
        "iterate",
        "write",
        "total",
    }
    assert report["processes"] == WORLD.size


@pytest.mark.parametrize(
    "method",
    [
        "",
        "--sketch dct",
        "--rank 30 --approx",
        "--rank-tol 1e-9 --tree binary",
        "--rank 12 --tol 1e-9",
    ],
)
def test_base_case(srinv, method):
    report = srinv(f"loglik {BASE} --y y {method}")
    assert (report["method"], report["sketch"]) == (
        ("lowrank", "dct") if method else ("dense", None)
    )
    assert_holds(report["logdet"], BASE_LOGDET, 1e-8)
    assert_holds(report["loglik"], BASE_LOGLIK, 1e-8)


def test_factor_then_solve(srinv):
    srinv(f"factor {BASE} --rank 30 -o F.h5")
    report = srinv(f"solve {BASE} --y y,e --mean 2 --variance 3 --factor F.h5 -o x.csv")
    x = np.loadtxt("x.csv", delimiter=",", skiprows=1)
    assert_allclose(
        (3 * K + 0.01 * np.eye(300)) @ x, np.stack([BASE_Y, 0.1 + BASE_X], axis=1) - 2, atol=1e-7
    )
    assert len(report["residual"]) == 2 and report["passes"] == report["iterations"] + 1
    assert srinv(f"solve {BASE} --y y --factor F.h5 --approx")["residual"] is None
    assert "another matrix" in srinv(f"logdet {BASE} --lengthscale 0.3 --factor F.h5", 2)["message"]
    assert srinv("factor base.csv --x x --kernel se --lengthscale 0.2 --factor F.h5")["rank"] == 30


def test_rows_noise_and_other_files(srinv):
    on_root(
        lambda: (np.save("K.npy", K), np.savetxt("b.txt", BASE_Y), np.savetxt("noise.txt", BASE_X))
    )
    part, variances = slice(40, 200), 0.01 + BASE_X + (0.1 + BASE_X) ** 2
    truth = dense_answers((K + np.diag(variances))[part, part], BASE_Y[part])[1]
    common = "--rows 40:200 --noise-file noise.txt --noise-sd-column e"
    assert_holds(srinv(f"loglik {BASE} --rhs b.txt {common}")["loglik"], truth)
    for method in ("", "--rank 30"):
        assert_holds(
            srinv(f"loglik K.npy --noise 0.01 --rhs base.csv --y y {common} {method}")["loglik"],
            truth,
        )


@pytest.mark.parametrize("method", ["", "--rank 20"])
def test_invert_and_sample(srinv, method):
    srinv(f"invert {BASE} -o inverse.txt {method}")
    assert_allclose(np.loadtxt("inverse.txt"), np.linalg.inv(A), atol=1e-6)
    srinv(f"invert {BASE} -o d.csv --diagonal --probes 16 {method}")
    diagonal = read_table("d.csv")
    assert (
        np.abs(diagonal["diagonal"] - np.diagonal(np.linalg.inv(A))) <= diagonal["error"]
    ).mean() > 0.97
    seed = srinv(f"sample {BASE} -o first.npy --count 3 {method}")["seed"]
    assert srinv(f"sample {BASE} -o other.npy --count 3 {method}")["seed"] != seed
    srinv(f"sample {BASE} -o again.npy --count 3 --seed {seed} --mean 7 {method}")
    assert_allclose(np.load("again.npy"), np.load("first.npy") + 7)


def test_longitude_and_latitude(srinv):
    write_table("globe.csv", lon=[179.9, 540.1], lat=[0, 0])
    line = "logdet globe.csv --lonlat --kernel exponential --lengthscale 100"
    assert_holds(srinv(f"{line} --x lon,lat")["logdet"], np.log(1 - 0.8006032761**2), 1e-9)
    assert "column order" in srinv(f"{line} --x lat,lon", 2)["message"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"logdet {BASE} --lenghtscale 1", "--lenghtscale"),
        (f"logdet {BASE} --nu 1.5", "--nu does not apply"),
        (f"logdet {BASE} --y y", "--y"),
        (f"logdet {BASE} --norm spectral", "--norm does not apply"),
        (f"logdet {BASE} --rank 5 --rank-tol 0.1", "not both"),
        (f"logdet {BASE} --rank 0", "rank"),
        (f"logdet {BASE} --noise nan", "--noise"),
        (f"logdet {BASE} --rows 0:301", "300 data rows"),
        (f"logdet {BASE} --x z", "x, y, e"),
        (f"logdet {BASE} --lengthscale 1,2", "2 lengthscales for 1"),
        (f"logdet {BASE} --kernel matern", "needs --nu"),
        (f"logdet {BASE} --kernel matern --nu 0", "nu must be"),
        (f"logdet {BASE} --noise-column y", "negative"),
        (f"logdet {BASE} --noise 0", "singular"),
        (f"logdet {BASE} --rank 200 --memory 1M", "needs"),
        (f"logdet {BASE} --memory 8", "no unit"),
        (f"solve {BASE}", "--y or --rhs"),
        (f"solve {BASE} --y y --approx --tol 1e-3", "--tol does not apply"),
        (f"solve {BASE} --y y -o x.docx", "format"),
        (f"solve {BASE} --y y -o nowhere/x.csv", "does not exist"),
        (f"solve {BASE} --y y -o base.csv", "overwrite the input"),
        ("logdet base.csv --kernel se --lengthscale 1", "--x"),
        ("logdet base.csv --lengthscale 1", "without --kernel"),
        ("logdet absent.npy", "absent.npy"),
        ("fit base.csv --x x --y y,e", "one y"),
        ("mcmc base.csv --x x --y y --grid theta2=1:2", "not like"),
        ("slove", "slove"),
    ],
)
def test_bad_lines_get_one_message(srinv, line, cause):
    before = Path("base.csv").read_bytes()
    assert cause in srinv(line, 2)["message"]
    assert Path("base.csv").read_bytes() == before


def test_a_solve_that_falls_short_writes_nothing(srinv):
    assert "reached" in srinv(f"solve {BASE} --y e --rank 5 --tol 1e-19 -o x.csv", 3)["message"]
    assert sorted(path.name for path in Path().iterdir()) == ["base.csv"]


@pytest.mark.parametrize(
    ("flag", "value", "wanted"),
    [
        ("--noise", "-1", "zero or a positive number"),
        ("--variance", "0", "a positive number"),
        ("--rank", "many", "a whole number or pilot"),
    ],
)
def test_a_bad_value_is_refused_in_plain_words(srinv, flag, value, wanted):
    message = srinv(f"logdet K.npy {flag} {value}", 2)["message"]
    assert flag in message and f"must be {wanted}, not '{value}'" in message
