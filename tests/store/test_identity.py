"""No run takes another's work: every option and input is changed in turn, for every checkpoint."""

import inspect
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import srinv_mpi as sr
from srinv_mpi.cli.main import load_command
from srinv_mpi.files.store.identity import HARMLESS, run_identity
from srinv_mpi.inverse.settings import Settings
from tests.released.samples import X, Y, command
from tests.support import WORLD, on_root, request_stop, write_table

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
KERNEL = sr.Matern(1.5, 0.5)
K, NOISES = sr.KernelMatrix(X, KERNEL), 0.1 + X[:, 0]
MOVED = X + 1e-9 * (np.arange(60) == 17)[:, None]
STORED = KERNEL(X)
FLIPPED = STORED * np.outer(*2 * [np.where(np.arange(60) < 2, -1, 1)])


def bent(amount):
    def kernel(a, b):
        weights = [1 + amount * (points[:, 0] == X[17, 0]) for points in (a, b)]
        return KERNEL(a, b) * np.outer(*weights)

    return sr.KernelMatrix(X, kernel)


# For each argument: pairs of what the first run has beside its base, and the second's value.
METHOD = {
    "method": [({}, "iterative")],
    "sketch": [({}, "gaussian")],
    "rank": [({}, 13)],
    "rank_tol": [({"rank": None, "rank_tol": 0.1}, 0.2)],
    "norm": [({"rank": None, "rank_tol": 0.1}, "frobenius")],
    "tree": [({}, "binary")],
    "approx": [({}, True)],
    "neighbours": [({}, 3)],
    "product": [({}, "fast")],
    "seed": [({}, 1)],
    "tol": [({}, 1e-4)],
    "logdet_tol": [({}, 50.0)],
    "comm": [({}, MPI.COMM_WORLD)],
    "threads": [({}, 2)],
    "memory": [({}, "3G")],
    "checkpoint": [({}, Path("state"))],
    "checkpoint_every": [({}, 5)],
    "progress": [({}, True)],
    "noise": [({}, 0.2)],
}
OF_COVARIANCE = METHOD | {
    "K": [
        ({}, sr.KernelMatrix(MOVED, KERNEL)),
        ({}, sr.KernelMatrix(X, KERNEL, lonlat=True)),
        ({}, sr.KernelMatrix(X, sr.Matern(2.5, 0.5))),
        ({}, sr.KernelMatrix(X, sr.Matern(1.5, 0.51))),
        ({}, sr.KernelMatrix(X, sr.Matern(1.5, 0.5, 2.0))),
        ({}, STORED),
        ({"K": STORED}, FLIPPED),
        ({"K": K + STORED}, K + FLIPPED),
        ({"K": 2 * K + STORED}, 0.5 * (2 * K + 4 * STORED)),
        ({"K": sr.OperatorMatrix(STORED)}, sr.OperatorMatrix(FLIPPED)),
        ({"K": bent(0)}, bent(0.01)),
        (
            {"K": sr.KernelMatrix(X, KERNEL + sr.Matern(0.5, 1.0, 0.5))},
            sr.KernelMatrix(X, KERNEL + sr.Matern(0.5, 1.0, 0.6)),
        ),
    ],
    "noise": [({}, 0.2), ({"noise": NOISES}, NOISES[::-1])],
    "variance": [({}, 2.0)],
    "precision": [({}, "float64")],
    "estimated_from": [({"noise": 0}, 500)],
    "factor": [({}, "F0.h5"), ({"factor": "F0.h5"}, "F1.h5")],
}
WHOLE = np.round(NOISES * 5) + 1
OF_FAMILIES = {
    "family": [({"y": WHOLE, "noise": 0}, "poisson")],
    "trials": [({"y": WHOLE, "noise": 0, "family": "binomial", "trials": 9}, 10)],
    "exposure": [({"y": WHOLE, "noise": 0, "family": "poisson"}, NOISES)],
    "shape": [({"y": WHOLE, "noise": 0, "family": "gamma", "shape": 2}, 3)],
    "df": [({"family": "student-t", "df": 4}, 5)],
}
OF_CALLS = OF_FAMILIES | {
    "b": [({}, Y[::-1])],
    "y": [({}, Y[::-1])],
    "B": [({}, Y[::-1])],
    "X": [({}, MOVED)],
    "pseudo": [({"noise": 0}, True)],
    "rcond": [({"noise": 0, "pseudo": True}, 1e-3)],
    "per_column": [({}, True)],
    "return_chi2": [({}, True)],
    "mean": [({}, 1.0)],
    "count": [({}, 2)],
    "vectors": [({}, True)],
    "seed": [({}, 4)],
    "probes": [({}, 5)],
    "tol": [({}, 50.0)],
    "logdet_tol": [({}, 50.0)],
    "return_info": [({}, True)],
    "in_blocks": [({}, True)],
}
CALLS = {
    "solve": {"b": Y},
    "logdet": {},
    "loglik": {"y": Y},
    "quadratic": {"B": Y},
    "gls": {"y": Y, "X": X},
    "loglik_gradient": {"y": Y},
    "whiten": {"B": Y},
    "sample": {"seed": 3},
    "inverse": {},
    "inverse_diagonal": {"probes": 4},
    "spectrum": {},
    "preconditioner": {},
}
OF_FITS = (
    METHOD
    | OF_FAMILIES
    | {
        "noise_model": [({}, "varying")],
        "transform": [({"y": WHOLE}, "log")],
        "joint": [({"y": np.column_stack([Y, WHOLE])}, True)],
        "kernel": [
            ({}, sr.Matern(2.5)),
            ({}, sr.Matern(1.5, None, 1.0)),
            ({}, sr.SquaredExponential()),
        ],
        "trend": [({}, "linear")],
        "refine": [({}, 3)],
        "sample_weight": [({}, NOISES)],
        "ard": [({}, True)],
        "objective": [({}, "loo")],
        "mean": [({"trend": "none"}, 1.0)],
        "lonlat": [({}, True)],
        "grid": [({}, "theta2=1:3:3"), ({}, "theta2=1:2.5:2")],
        "iterations": [({}, 50)],
        "burn_in": [({}, 3)],
        "fitc": [({}, True)],
        "standardize": [({}, True)],
        "X": [({}, MOVED)],
        "y": [({}, Y[::-1])],
        "covariates": [({}, NOISES)],
        "known_noise": [({}, NOISES)],
        "similar_labels": [({"covariates": [*"aAb"] * 20, "similar_labels": "same"}, "different")],
    }
)


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def check_each(work, changes, names, base):
    """`work(options)` is stopped, then run again with one change."""
    assert set(names) <= changes.keys(), "a new option needs a changed value here"
    for name in names:
        for extra, value in changes[name]:
            on_root(lambda: shutil.rmtree("state", ignore_errors=True))
            request_stop()
            with pytest.raises(sr.Checkpointed):
                work(base | extra)
            if name in HARMLESS:
                work(base | extra | {name: value})
                continue
            with pytest.raises(sr.InputError, match="is of another run"):
                work(base | extra | {name: value})
                pytest.fail(f"{name} is neither in the identity nor declared harmless")


SAVING = {"noise": 0.1, "rank": 12, "checkpoint": "state"}


@pytest.mark.parametrize("call", ["solve", "factor"])
def test_options_of_a_covariance(folder, call):
    for seed in range(2):
        sr.Covariance(K, rank=12, seed=seed).factor.save(f"F{seed}.h5")

    def work(options):
        covariance = sr.Covariance(**options)
        return covariance.solve(Y) if call == "solve" else covariance.factor

    names = [n for n in arguments(sr.Covariance) if n != "factor" or call == "solve"]
    check_each(work, OF_COVARIANCE, names, SAVING | {"K": K})


@pytest.mark.parametrize("call", CALLS)
def test_arguments_of_each_call(folder, call):
    def work(options):
        covariance = sr.Covariance(K, **SAVING | {"noise": options.pop("noise", 0.1)})
        return getattr(covariance, options.pop("call"))(**options)

    others = [({}, other) for other in ("logdet", "spectrum") if other != call]
    names = arguments(getattr(sr.Covariance, call)) + ["call"] * (not CALLS[call])
    own = {"call": others} | ({"tol": [({"vectors": True}, 0.1)]} if call == "spectrum" else {})
    check_each(work, OF_CALLS | own, names, CALLS[call] | {"call": call})


def test_every_call_of_a_covariance_is_listed():
    public = {name for name, _ in inspect.getmembers(sr.Covariance, inspect.isfunction)}
    assert {name for name in public if name[0] != "_"} == {*CALLS, "inverse_blocks", "with_values"}


@pytest.mark.parametrize(
    ("kind", "base"),
    [
        (sr.GaussianProcess, {}),
        (sr.GaussianProcessMCMC, {"grid": "theta2=1:2:2", "iterations": 40}),
    ],
)
def test_options_and_inputs_of_a_fit(folder, kind, base):
    def work(options):
        data = {name: options.pop(name) for name in arguments(kind.fit) if name in options}
        return kind(**options).fit(**data)

    base = SAVING | base | {"kernel": sr.Matern(1.5), "X": X, "y": Y}
    check_each(work, OF_FITS, arguments(kind) + arguments(kind.fit), base)


POINTS = "t.csv --x a,b --kernel matern --nu 1.5 --noise 0.1 --rank 12"
LINES = {
    "factor": f"{POINTS} --lengthscale 0.5",
    "solve": f"{POINTS} --lengthscale 0.5 --y y",
    "logdet": f"{POINTS} --lengthscale 0.5",
    "loglik": f"{POINTS} --lengthscale 0.5 --y y",
    "invert": f"{POINTS} --lengthscale 0.5 -o out.npy",
    "sample": f"{POINTS} --lengthscale 0.5 -o out.npy --seed 3",
    "spectrum": f"{POINTS.replace('--noise 0.1', '')} --lengthscale 0.5",
    "fit": f"{POINTS} --y y",
    "mcmc": f"{POINTS} --y y --grid theta2=1:2:2 --iterations 40",
}
# Flags that choose data, and so reach the identity through it.
DATA_FLAGS = {
    "x": "--x a,c",
    "rows": "--rows 1:",
    "y": "--y c",
    "rhs": "--rhs other.csv",
    "noise_column": "--noise-column c",
    "noise_sd_column": "--noise-sd-column c",
    "noise_file": "--noise-file noise.txt",
    "covariates": "--covariates c",
    "add": "--add K.npy",
    "weight": "--weight c",
    "missing": "--missing=0.5 --drop-missing",
}
OTHER_FLAGS = {
    **dict.fromkeys(("lonlat", "approx", "ard", "fitc", "standardize", "diagonal"), ""),
    "nu": 2.5,
    "lengthscale": 0.6,
    "variance": 2,
    "noise": 0.2,
    "mean": 1,
    "sketch": "sparse",
    "rank": 13,
    "tree": "flat",
    "seed": 1,
    "neighbours": 3,
    "product": "fast",
    "precision": "float64",
    "method": "iterative",
    "count": 2,
    "trend": "linear",
    "objective": "loo",
    "noise_model": "varying",
    "grid": "theta2=1:3:2",
    "iterations": 50,
    "burn_in": 3,
}
# They only show or write results, or need another flag changed with them, as the calls above do.
NOT_CHANGED_ALONE = {
    *("quiet", "as_json", "output", "plot", "chain", "verbatim", "overwrite", "encoding", "units"),
    "real",  # it can change only the data, whose digest is compared
    *("header", "similar_labels", "transform", "joint", "estimated_from", *OF_FAMILIES),
    *("input_path", "kernel", "ids", "drop_missing", "norm", "factor", "probes", "pseudo", "rcond"),
    *("maf", "variants", "autosomes", "vectors"),  # a .bed's are in cli/test_restarts.py
}


@pytest.mark.parametrize("name", LINES)
def test_flags_of_each_command(folder, srinv, name):
    write_table("t.csv", a=X[:, 0], b=X[:, 1], y=Y, c=NOISES**2)
    write_table("other.csv", y=Y[::-1])
    on_root(lambda: (np.savetxt("noise.txt", NOISES), np.save("K.npy", STORED)))
    flags = {each.name for each in load_command(name).params} - HARMLESS - NOT_CHANGED_ALONE
    assert flags <= DATA_FLAGS.keys() | OTHER_FLAGS.keys(), "a new flag needs a changed value here"
    line = f"{name} {LINES[name]} --checkpoint state"
    request_stop()
    srinv(line, 75)
    for flag in sorted(flags - ({"lengthscale"} if name == "mcmc" else set())):
        change = DATA_FLAGS.get(flag) or f"--{flag.replace('_', '-')} {OTHER_FLAGS[flag]}"
        change = "--trend constant" if (name, flag) == ("loglik", "trend") else change
        assert "is of another run" in srinv(f"{line} {change}", 2)["message"], flag
    srinv(line)


def test_a_new_option_at_its_default_changes_no_identity():
    @dataclass(frozen=True)
    class Later(Settings):
        novelty: str = "auto"

    before = run_identity("solve", Settings(rank=5))
    assert run_identity("solve", Later(rank=5), further_input=None) == before
    assert run_identity("solve", Later(rank=5, novelty="on")) != before


@pytest.mark.skipif(WORLD.size > 1, reason="only the root gets the report")
def test_python_resumes_what_the_command_began(folder):
    write_table("t.csv", a=X[:, 0], b=X[:, 1], y=Y)
    request_stop()
    with pytest.raises(sr.Checkpointed):
        command(f"solve {LINES['solve']} --checkpoint state")
    x = sr.Covariance(K, **SAVING).solve(Y)
    np.testing.assert_allclose((STORED + 0.1 * np.eye(60)) @ x, Y, atol=1e-7)
