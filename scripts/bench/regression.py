"""Predictions on real data, against the best published scores, a dense process and GPBoost."""

import shlex
import tempfile
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from harness import Row, data_file, how, peer, quoted_file, srinv, within, worker

Report = dict[str, Any]
TRAINING_GALAXIES, TEST_GALAXIES = "--rows 0:150000 --y redshift", "--rows 150000:180000"


def fit_and_score(train: str, test: str) -> tuple[Report, Report]:
    with tempfile.TemporaryDirectory() as folder:
        model = shlex.quote(f"{folder}/model.h5")
        return srinv(f"{train} -o {model}"), srinv(f"predict {model} {test}")


@cache
def gpboost_on_modis() -> Report:
    """Suites that are asked for together share one run."""
    return peer("gpboost_modis", data_file("modis_train.csv.gz"), data_file("modis_test.csv.gz"))


def _scores(fitted: Report, scored: Report) -> str:
    gap = "" if scored["sd_gap"] is None else f", sd_gap {scored['sd_gap']:.1g}"
    return f"coverage {scored['coverage95']:.3f}{gap}; fit: {how(fitted)}"


def _galaxies(table: str, x: str, goal: float) -> Row:
    fitted, scored = fit_and_score(
        f"fit {table} {TRAINING_GALAXIES} --x {x} --nu 1.5 --ard --objective loo",
        f"{table} {TEST_GALAXIES} --y redshift",
    )
    return within(f"Redshifts from {x}", "", scored["rmse"], goal, "RMSE", _scores(fitted, scored))


def bands(_: Report) -> Iterator[Row]:
    yield _galaxies(quoted_file("sdss.csv.gz"), "u,g,r,i,z", 0.0555)


def colours(_: Report) -> Iterator[Row]:
    values = np.loadtxt(data_file("sdss.csv.gz"), delimiter=",", skiprows=1)
    columns = np.column_stack([values[:, 2], -np.diff(values[:, :5]), values[:, 5]])
    x = "r,u-g,g-r,r-i,i-z"
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        np.savetxt(table.name, columns, "%.10g", ",", header=f"{x},redshift", comments="")
        yield _galaxies(shlex.quote(table.name), x, 0.0545)


def protein(_: Report) -> Iterator[Row]:
    table = quoted_file("protein.csv.gz")
    fitted, scored = fit_and_score(
        f"fit {table} --rows 0:29267 --x rest --y y --nu 1.5 --ard",
        f"{table} --rows 36584:45730 --y y",
    )
    spread = np.loadtxt(data_file("protein.csv.gz"), delimiter=",", skiprows=1)[:29267, -1].std()
    yield within("Protein", "", scored["rmse"] / spread, 0.530, "RMSE/sd", _scores(fitted, scored))


def mcmc(_: Report) -> Iterator[Row]:
    table = quoted_file("sdss.csv.gz")
    fitted, scored = fit_and_score(
        f"mcmc {table} {TRAINING_GALAXIES} --x u,g,r,i,z --standardize --kernel se --sketch dct "
        "--rank pilot --grid theta2=0.05:1:100 --iterations 10000",
        f"{table} {TEST_GALAXIES} --y redshift",
    )
    visited = ", ".join(f"{value:.3g}" for value in fitted["visited"])
    note = f"visited θ₂ = {visited}; {_scores(fitted, scored)}"
    yield within("Redshifts by `mcmc`, 10,000 iterations", "", scored["rmse"], 0.060, "RMSE", note)


def dense(_: Report) -> Iterator[Row]:
    for name, file in (("SDSS", "sdss.csv.gz"), ("MODIS", "modis_train.csv.gz")):
        found, work = worker("dense_process", name, data_file(file)), f"{name}, 10,000 rows"
        yield within(f"{work}: error of the means", "", found["mean"], 1e-6, "of y's spread")
        yield within(f"{work}: median error of sd", "", 100 * found["sd_median"], 2, "%")
        yield within(f"{work}: its 99th percentile", "", 100 * found["sd_99"], 10, "%")
        work = f"{name}, 2,000 rows: fitted loglik below scikit-learn's"
        yield within(work, "", found["shortfall"], 0.5, "nats")
