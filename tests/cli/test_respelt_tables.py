"""A table with its columns and rows in another order, further columns, ids spelt otherwise and
other stated units gives the clean table's result, or a refusal."""

import csv
import json
from contextlib import redirect_stdout, suppress
from io import StringIO

import numpy as np
import pytest

from srinv_mpi.cli.main import main
from tests.support import dense_answers, dense_kernel

N, SEEDS = 24, 25
_random = np.random.default_rng(0)
IDS = np.array([f"{3 * at + 1:03}" for at in range(N)])
CLEAN = {"east": _random.random(N), "north": _random.random(N), "load": _random.normal(size=N)}
CLEAN |= {"err": _random.uniform(0.1, 0.3, N), "site": np.resize(["Genève", "Bern", "Zürich"], N)}
POINTS = np.c_[CLEAN["east"], CLEAN["north"]]
K = dense_kernel(POINTS, POINTS, 1.5, (0.3, 0.6))
CLEAN["y"] = np.linalg.cholesky(K + 0.2 * np.eye(N)) @ _random.normal(size=N) + CLEAN["load"]
UNITS = {"east": "km", "north": "km", "load": "kg", "err": "m", "y": "m"}
OTHER_UNITS = {"km": ("m", 1e3), "m": ("cm", 1e2), "kg": ("g", 1e3)}
KERNEL = "--kernel matern --nu 1.5 --lengthscale 0.3,0.6 --noise 0.1"
FIT = f"fit t.csv --x east,north --y y --covariates site,load --noise-sd-column err {KERNEL}"


def report(line):
    with redirect_stdout(StringIO()) as out, suppress(SystemExit):
        main([*line.split(), "--json", "--quiet"])
    found = json.loads(out.getvalue())
    assert found["status"] in (0, 2), found
    return None if found["status"] else found


def save(path, names, random=None, convertible=(), columns=CLEAN):
    """As it is, or else respelt at random."""
    columns = {"id": IDS} | {name: columns[name] for name in names}
    units, rows = {name: UNITS.get(name) for name in columns}, np.arange(N)
    if random:
        rows = random.permutation(N) if random.random() < 0.8 else rows
        spelling = random.choice(["{:03}", "{}", "{}.0", " {:05} ", "{:.4e}"])
        columns["id"] = np.array([spelling.format(int(each)) for each in IDS])
        columns[random.choice(["id", "id", "IID", "ID", "animal"])] = columns.pop("id")
        unrelated = {
            "dam": np.roll(IDS, 1),
            "mate": np.roll(IDS, 2),
            "": np.argsort(rows),
            "row": 1 + np.argsort(rows),
            "date": np.datetime64("2022-01-01") + 2 * np.arange(N),
            "note": np.resize(["ok", "", 'a "b", c'], N),
        }
        columns |= {name: cells for name, cells in unrelated.items() if random.random() < 0.2}
        for name in (name for name in convertible if random.random() < 0.5):
            units[name], factor = OTHER_UNITS[units[name]]
            columns[name] = factor * columns[name]
        columns = {name: columns[name] for name in random.permutation(list(columns))}
    with open(path, "w", newline="", encoding="utf-8") as file:
        stated = [f"[{units[name]}]" if units.get(name) else "" for name in columns]
        cells = zip(*(each[rows].tolist() for each in columns.values()), strict=True)
        csv.writer(file).writerows([list(columns), stated, *cells])


def loglik(random):
    save("t.csv", ["east", "north", "err"], random, ["err"])
    save("y.csv", ["y"], random)
    by_id = "--id id" if random and random.random() < 0.8 else ""
    found = report(
        f"loglik t.csv --x east,north --rhs y.csv --y y --noise-sd-column err {KERNEL} {by_id}"
    )
    return found and [found["loglik"]["value"]]


def fit(random):
    save("t.csv", list(CLEAN), random, ["err"])
    found = report(FIT)
    return found and [found["loglik"]["value"], found["coefficients"]["load"]["value"]]


def predict(random):
    if not random:
        save("t.csv", list(CLEAN))
        assert report(f"{FIT} --variance 1 -o m.h5")
    save("new.csv", list(CLEAN), random, UNITS, CLEAN | {"east": 1 - CLEAN["east"]})
    columns = ["", "--x rest", "--x north,east --covariates load,site"]
    found = report(f"predict m.h5 new.csv --y y {random.choice(columns) if random else ''}")
    return found and [found["rmse"], found["crps"]]


def reml(random):
    if not random:
        K[np.tril_indices(N)].astype("<f4").tofile("g.grm.bin")
        np.savetxt("g.grm.id", np.c_[IDS, IDS], "%s")
    save("t.csv", ["y", "load"], random)
    found = report("reml g.grm.bin --rhs t.csv --y y --covariates load")
    return found and [found["restricted_loglik"]["value"], found["n"]]


@pytest.mark.parametrize("job", [loglik, fit, predict, reml])
def test_the_clean_result_or_a_refusal(folder, job):
    clean = job(None)
    if job is loglik:
        assert clean == pytest.approx(
            [dense_answers(K + np.diag(0.1 + CLEAN["err"] ** 2), CLEAN["y"])[1]]
        )
    results = {seed: job(np.random.default_rng(seed)) for seed in range(SEEDS)}
    for seed, found in results.items():
        assert found is None or found == pytest.approx(clean, rel=1e-3 if job is fit else 1e-7), (
            seed
        )
    assert sum(map(bool, results.values())) >= SEEDS / 3, "refusing everything is no answer"
