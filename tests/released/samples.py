"""Small problems, and the files that each format version stored for them.

`write(NEW_FOLDER)` stores them in today's formats. A release whose formats are new gets a folder,
and no earlier folder is ever changed."""

import json
import pickle
import shlex
from contextlib import chdir, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import srinv_mpi as sr
from srinv_mpi.cli.main import main

# Arithmetic alone, so that every machine has the same bits, and so the same fingerprints.
X = (np.arange(60)[:, None] * np.array([23, 37]) % 64) / 64
Y = X[:, 0] * (1 - X[:, 1]) + (np.arange(60) * 7 % 11) / 128
QUERIES = np.array([[0.25, 0.5], [0.9, 0.1], [3.0, 3.0]])
KERNEL, NOISE = sr.Matern(1.5, (0.5, 0.75), 2.0), 0.0625
K = sr.KernelMatrix(X, KERNEL)
SKETCHES = ("dct", "pivoted")


def cauchy(a, b):
    """A user's kernel."""
    return 3 / (1 + 4 * ((a[:, None] - b) ** 2).sum(axis=2))


STORED = cauchy(X, X)
MODELS = {
    "exact": sr.GaussianProcess(KERNEL, NOISE, "linear"),
    "approximate": sr.GaussianProcess(KERNEL, NOISE, "linear", approx=True, rank=8),
    "sampled": sr.GaussianProcessMCMC(grid="theta2=0.2:0.6:2", iterations=40, rank=12),
    "estimated": sr.GaussianProcess(sr.Matern(2.5), ard=True, objective="loo"),
    "fitc": sr.GaussianProcessMCMC(grid="theta2=0.2:0.6:2", iterations=40, rank=6, fitc=True),
}
VALUES = {
    "matern": KERNEL,
    "se": sr.SquaredExponential(0.5),
    "matrix": K,
    "estimate": sr.Estimate(1.0, 0.5, None, 2.0),
    "unfitted": sr.GaussianProcess(sr.Matern(0.5), rank=7),
}
# The matrix, and the options of its factor.
FACTORS = {
    "dct": (K, {"rank": 20, "sketch": "dct"}),
    "pivoted": (K, {"rank": 20, "sketch": "pivoted"}),
    "truncated": (K, {"rank_tol": 0.01}),
    "stored-dct": (STORED, {"rank": 20}),
    "stored-pivoted": (STORED.astype(np.float32), {"rank": 20, "sketch": "pivoted"}),
    "function-dct": (sr.KernelMatrix(X, cauchy), {"rank": 20}),
    "function-pivoted": (sr.KernelMatrix(X, cauchy), {"rank": 20, "sketch": "pivoted"}),
}


def write_inputs():
    table = np.column_stack([X, Y, X[:, 0] ** 2, 1 / 16 + X[:, 1] / 8])
    np.savetxt("t.csv", table, delimiter=",", header="a,b,y,c,e", comments="")
    np.save("K.npy", STORED)


def command(line):
    """The JSON of a command line on `write_inputs`' files. Only process 0 gets it."""
    with redirect_stdout(StringIO()) as out:
        try:
            main([*shlex.split(line), "--json"])
        except SystemExit as stop:
            if stop.code == sr.Checkpointed.status:
                raise sr.Checkpointed from None
            raise
    return json.loads(out.getvalue() or "null")


def saving(folder):
    return {"checkpoint": folder, "checkpoint_every": 0, "threads": 1, "progress": True}


def _solve(**options):
    return lambda folder: sr.Covariance(K, NOISE, 20, **options, **saving(folder)).solve(Y)


def _fit(estimator):
    return lambda folder: estimator.set_params(**saving(folder)).fit(X, Y).predict(QUERIES)


def _line(line):
    def run(folder):
        flags = f"--checkpoint {folder} --checkpoint-every 0 --threads 1"
        if line.startswith(("fit", "mcmc")):
            command(f"{line} {flags} -o model.h5")
            return sr.GaussianProcess.load("model.h5").predict(QUERIES)
        if line.startswith("loglik"):
            report = command(f"{line} {flags}")
            return sr.gather_rows([report["loglik"]["value"]] if report else [])
        command(f"{line} {flags} -o out.npy")
        return np.load("out.npy")

    return run


POINTS = "t.csv --x a,b --kernel matern --nu 1.5 --lengthscale 0.5 --noise 0.0625 --rank 20"
CHAIN = {"grid": "theta2=0.2:0.6:2", "iterations": 2500, "rank": 12}
# The work, as a function of its checkpoint folder, and the stage in which it was stopped.
CHECKPOINTS = {
    "dct": (_solve(sketch="dct"), "iteration"),
    "pivoted": (_solve(sketch="pivoted"), "iteration"),
    "in-sketch": (_solve(sketch="dct"), "sketch"),
    "in-fit": (_fit(sr.GaussianProcess(sr.Matern(1.5), ard=True)), "search"),
    "in-chain": (_fit(sr.GaussianProcessMCMC(**CHAIN)), "chain"),
    "command-solve": (_line(f"solve {POINTS} --y y --mean 0.5 --noise-column e"), "iteration"),
    "command-loglik": (
        _line("loglik K.npy --rhs t.csv --y y --noise 0.0625 --rank 9"),
        "iteration",
    ),
    "command-invert": (_line(f"invert {POINTS} --diagonal --probes 4"), "sketch"),
    "command-sample": (_line(f"sample {POINTS} --count 2 --seed 5"), "sketch"),
    "command-fit": (_line("fit t.csv --x a,b --y y --kernel se --trend linear"), "search"),
    "command-mcmc": (
        _line("mcmc t.csv --x a,b --y y --grid theta2=0.2:0.6:2 --iterations 2500 --rank 12"),
        "chain",
    ),
}
FULL_MODEL = "fit t.csv --x a,b --y y --lonlat --nu 0.5 --covariates c --noise-column e"
FULL_PREDICTION = "t.csv --rows 0:3 --noise-column e"
WITHOUT_TREND_ERROR = "--no-trend-error"


def mean_and_sd(model):
    """Without the uncertainty of the trend, which the first releases left out by default."""
    options = {"trend_error": False} if isinstance(model, sr.GaussianProcess) else {}
    return model.predict(QUERIES, return_std=True, **options)


def write(folder, request_stop):
    """`request_stop()` makes the next run stop at its first chance."""
    folder = Path(folder).resolve()
    folder.mkdir()
    for name, model in MODELS.items():
        model.fit(X, Y).save(folder / f"{name}.h5")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        np.savetxt(folder / f"{name}.txt", mean_and_sd(model))
    (folder / "values.pickle").write_bytes(pickle.dumps(VALUES))
    for name, (matrix, options) in FACTORS.items():
        sr.Covariance(matrix, **options).factor.save(folder / f"{name}.h5")
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        command(f"{FULL_MODEL} -o {folder}/command.h5")
        asked = f"{FULL_PREDICTION} {WITHOUT_TREND_ERROR}"
        command(f"predict {folder}/command.h5 {asked} -o {folder}/command.txt")
        for name, (work, stage) in CHECKPOINTS.items():
            write_checkpoint(folder, name, work, stage, request_stop)


def write_checkpoint(folder, name, work, stage, request_stop):
    """Stops the work at every chance, until it has saved `stage`."""
    np.savetxt(folder / f"{name}-answer.txt", work("fresh"))
    while not any((folder / name).glob(f"srinv-checkpoint-{stage}*.h5")):
        request_stop()
        with suppress(sr.Checkpointed):
            work(folder / name)
            raise AssertionError(f"{name} ended without saving {stage}")
