"""Answers on real data, against exact references and the best published scores.

These are not timed against anything; their seconds are only noted."""

import tempfile
from collections.abc import Iterator
from typing import Any

from harness import SDSS_MODEL, Row, data_file, srinv

GALAXIES = "--x u,g,r,i,z --y redshift"
T30_MODEL = (
    "--x lon,lat --y temp --kernel exponential --lengthscale 0.125 --variance 6.75 "
    "--noise 0.01 --mean 45"
)
S_MODEL = f"{' '.join(SDSS_MODEL)} --y redshift --noise 0.003"
M_MODEL = f"{GALAXIES} --kernel matern --nu 1.3 --lengthscale 1.8 --variance 0.12 --noise 0.003"
A_MODEL = (
    "--x lon,lat --y temp100 --lonlat --kernel matern --nu 0.8 --lengthscale 3000 "
    "--variance 50 --noise 1 --mean 16"
)
# File, rows and model; logdet and loglik, their accuracy; the error of loglik to stay within.
REFERENCES = {
    "S20": ("sdss.csv.gz", 20_000, S_MODEL, -115434.39626, 28202.68287, 1e-5, 1),
    "S150": ("sdss.csv.gz", 150_000, S_MODEL, -869710.630, 221675.20, 0.01, 5),
    "M20": ("sdss.csv.gz", 20_000, M_MODEL, -109711.85489, 30105.27309, 1e-5, 20),
    "T30": ("modis_train.csv.gz", 30_000, T30_MODEL, -15624.30385, -39915.65182, 1e-5, 5),
    "A12": ("argo.csv.gz", 12_000, A_MODEL, 5454.35091, -20474.72622, 1e-5, 20),
}


def checked_loglik(name: str, *options: Any) -> dict[str, Any]:
    """The command's report, once the truth has been found within its bounds and its error."""
    file, rows, model, logdet, loglik, accuracy, _ = REFERENCES[name]
    report = srinv("loglik", data_file(file), "--rows", f"0:{rows}", *model.split(), *options)
    for found, truth in ((report["logdet"], logdet), (report["loglik"], loglik)):
        is_bounded = found["lower"] - accuracy <= truth <= found["upper"] + accuracy
        if not is_bounded or abs(found["value"] - truth) > found["error"] + accuracy:
            raise SystemExit(f"{name}: {found} does not hold {truth}")
    return report | {"actual_error": abs(report["loglik"]["value"] - loglik)}


def how(report: dict[str, Any]) -> str:
    return (
        f"{report['method']}, rank {report['rank']}, {report['passes']} passes, "
        f"{report['wall']:.0f} s"
    )


def references(_: dict[str, Any]) -> Iterator[Row]:
    for name, (*_rest, goal) in REFERENCES.items():
        report = checked_loglik(name)
        note = f"actual error {report['actual_error']:.2g}; {how(report)}"
        yield Row(
            f"Stated error of loglik, {name}",
            "the goal",
            report["loglik"]["error"],
            goal,
            "nats",
            1,
            True,
            note,
        )
    line = ["solve", data_file("modis_train.csv.gz"), *T30_MODEL.split()]
    report = srinv(*line)
    note = f"residual {report['residual'][0]:.1g}; {how(report)}"
    yield Row(
        "Solve to 1e-8, 105,569 MODIS points",
        "the goal",
        report["passes"],
        20,
        "passes",
        1,
        True,
        note,
    )
    line += [
        "--sketch",
        "pivoted",
        "--rank",
        1000,
        "--tol",
        0.01,
    ]  # further passes take no more memory
    four, one = srinv(*line, processes=4), srinv(*line, processes=1, threads=2)
    peaks = (report["peak_memory_bytes"] / 1e6 for report in (four, one))
    yield Row(
        "Its peak memory at rank 1,000, on four processes",
        "on one",
        *peaks,
        "MB",
        0.6,
        True,
        how(four),
    )


def fit_and_score(train: list[Any], test: list[Any], command: str = "fit") -> tuple[Any, Any]:
    with tempfile.TemporaryDirectory() as folder:
        fitted = srinv(command, *train, "-o", f"{folder}/model.h5")
        return fitted, srinv("predict", f"{folder}/model.h5", *test)


def _scores(fitted: dict[str, Any], scored: dict[str, Any]) -> str:
    gap = "" if scored["sd_gap"] is None else f", sd_gap {scored['sd_gap']:.1g}"
    return (
        f"coverage {scored['coverage95']:.3f}{gap}; fit: {how(fitted)}; predict: "
        f"{scored['wall']:.0f} s"
    )


def _galaxies(table: str, x: str, goal: float) -> Row:
    train = [
        table,
        "--rows",
        "0:150000",
        "--x",
        x,
        "--y",
        "redshift",
        "--nu",
        1.5,
        "--ard",
        "--objective",
        "loo",
    ]
    fitted, scored = fit_and_score(train, [table, "--rows", "150000:180000", "--y", "redshift"])
    return Row(
        f"Redshifts from {x}",
        "the goal",
        scored["rmse"],
        goal,
        "RMSE",
        1,
        True,
        _scores(fitted, scored),
    )


def bands(_: dict[str, Any]) -> Iterator[Row]:
    yield _galaxies(data_file("sdss.csv.gz"), "u,g,r,i,z", 0.0555)


def colours(_: dict[str, Any]) -> Iterator[Row]:
    import numpy as np

    values = np.loadtxt(data_file("sdss.csv.gz"), delimiter=",", skiprows=1)
    columns, x = (
        np.column_stack([values[:, 2], -np.diff(values[:, :5]), values[:, 5]]),
        "r,u-g,g-r,r-i,i-z",
    )
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        np.savetxt(table.name, columns, "%.10g", ",", header=f"{x},redshift", comments="")
        yield _galaxies(table.name, x, 0.0545)


def modis(_: dict[str, Any]) -> Iterator[Row]:
    train = [data_file("modis_train.csv.gz"), "--x", "lon,lat", "--y", "temp"]
    train += ["--kernel", "exponential", "--trend", "linear"]
    fitted, scored = fit_and_score(train, [data_file("modis_test.csv.gz"), "--y", "temp"])
    yield Row(
        "MODIS temperatures",
        "the goal",
        scored["rmse"],
        1.58,
        "RMSE",
        1,
        True,
        _scores(fitted, scored),
    )
    yield Row("MODIS temperatures", "the goal", scored["crps"], 0.82, "CRPS", 1, True)


def protein(_: dict[str, Any]) -> Iterator[Row]:
    import numpy as np

    table = data_file("protein.csv.gz")
    train = [table, "--rows", "0:29267", "--x", "rest", "--y", "y", "--nu", 1.5, "--ard"]
    fitted, scored = fit_and_score(train, [table, "--rows", "36584:45730", "--y", "y"])
    spread = np.loadtxt(table, delimiter=",", skiprows=1)[:29267, -1].std()
    yield Row(
        "Protein",
        "the goal",
        scored["rmse"] / spread,
        0.530,
        "RMSE/sd",
        1,
        True,
        _scores(fitted, scored),
    )


def mcmc(_: dict[str, Any]) -> Iterator[Row]:
    table = data_file("sdss.csv.gz")
    train = [table, "--rows", "0:150000", *GALAXIES.split(), "--kernel", "se", "--sketch", "dct"]
    train += ["--grid", "theta2=0.05:1:100", "--iterations", 10_000, "--standardize"]
    fitted, scored = fit_and_score(
        train, [table, "--rows", "150000:180000", "--y", "redshift"], "mcmc"
    )
    note = (
        f"visited θ₂ = {', '.join(f'{v:.3g}' for v in fitted['visited'])}; "
        f"{_scores(fitted, scored)}"
    )
    yield Row(
        "Redshifts by `mcmc`, 10,000 iterations",
        "the goal",
        scored["rmse"],
        0.060,
        "RMSE",
        1,
        True,
        note,
    )
