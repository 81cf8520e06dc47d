"""This checkout beside an earlier commit, which SRINV_EARLIER names."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from factorisations import Report, in_a_folder
from harness import HERE, SDSS_MODEL, Row, quoted_file, srinv
from regression import fit_and_score

RELEASE, ROWS = "46a74ef", 150_000
MATERN = "--x u,g,r,i,z --y redshift --kernel matern --nu 1.5"


@contextmanager
def _earlier() -> Iterator[None]:
    """Commands in here run that commit's code."""
    commit = os.environ.get("SRINV_EARLIER", RELEASE)
    with tempfile.TemporaryDirectory() as folder:
        source = f"git+{HERE.parents[1].as_uri()}@{commit}"
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, folder, source], check=True)
        with patch.dict(os.environ, PYTHONPATH=folder):
            yield


def _galaxies(machine: Report) -> str:
    return f"{quoted_file('sdss.csv.gz')} --rows 0:{round(ROWS * machine['scale'])}"


def earlier_factor(machine: Report) -> Iterator[Row]:
    line = f"factor {_galaxies(machine)} {SDSS_MODEL} --sketch dct --rank 1024"
    with in_a_folder():
        with _earlier():
            theirs = srinv(line)
        ours = srinv(line)
    yield Row(
        "DCT factor of the galaxies", "the earlier commit", ours["wall"], theirs["wall"], "s", 1.25
    )


def earlier_matern(machine: Report) -> Iterator[Row]:
    def runs() -> list[Report]:
        given = "--lengthscale 1.8 --variance 0.12 --noise 0.003"
        fitting = f"fit {_galaxies(machine)} {MATERN} --ard --objective loo"
        testing = f"{quoted_file('sdss.csv.gz')} --rows 150000:180000 --y redshift"
        return [
            srinv(f"loglik {_galaxies(machine)} {MATERN} {given}"),
            *fit_and_score(fitting, testing),
        ]

    with in_a_folder():
        with _earlier():
            theirs = runs()
        both = runs(), theirs
    note = "errors {:.3g} and {:.3g}".format(*(each[0]["loglik"]["error"] for each in both))
    times = (each[0]["wall"] for each in both)
    yield Row("Matérn loglik of the galaxies", "the earlier commit", *times, "s", 2.5, note=note)
    note = "RMSE {:.5f} and {:.5f}".format(*(each[2]["rmse"] for each in both))
    times = (each[1]["wall"] + each[2]["wall"] for each in both)
    yield Row("Their fit and prediction", "the earlier commit", *times, "s", 2.5, note=note)


SUITES = (earlier_factor, earlier_matern)
