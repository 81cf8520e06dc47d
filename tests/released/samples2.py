"""The further samples that begin with format 2: kernel trees, labels, units, dates and weights,
and checkpoints of the stages that format 1 did not have.

`write(FOLDER, request_stop)` adds them to a folder that `samples.write` has made."""

import json
import pickle
import unicodedata
from contextlib import chdir
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import srinv_mpi as sr
from tests.released import samples
from tests.released.samples import KERNEL, NOISE, QUERIES, STORED, X, Y, command, saving

ROWS = np.arange(len(X))
FRAME, NEW = (pd.DataFrame(points, columns=["a", "b"]) for points in (X, QUERIES))
OWN_NOISE, WEIGHTS = 1 / 16 + X[:, 1] / 8, 1.0 + ROWS % 4
COVARIATE, NEW_COVARIATE = X[:, :1] ** 2, QUERIES[:, :1] ** 2
HOURS, NEW_HOURS = (
    np.datetime64("2022-05-01T00") + np.array(hours)[:, None].astype("m8[h]")
    for hours in (ROWS * 23 % 64 * 5, [7, 100, 400])
)
TOWNS = ["Zürich", "Genève", "Bern"]
COMPOSED, DECOMPOSED = ([unicodedata.normalize(f, town) for town in TOWNS] for f in ("NFC", "NFD"))
SPELLINGS = {"nfc": COMPOSED, "nfd": DECOMPOSED, "both": [COMPOSED[0], DECOMPOSED[0], "Bern"]}
Y_BY_TOWN = Y + ROWS % 3 / 2
TREE = "se(lengthscale=0.5, variance=2) * periodic(period=0.75, lengthscale=1.5, on=a) + "
TREE += "rq(lengthscale=[0.5,2], alpha=1.5, angle=30, variance=0.25) + linear(variance=0.125)"
BY_TOWN = "matern(nu=1.5, lengthscale=0.5, variance=2, on=[a,b]) + group(on=town, variance=0.5)"
ATTRIBUTES = [
    *("noise_", "loglik_", "loo_rmse_", "coefficients_", "parameters_", "coefficient_table_"),
    *("aic_", "gain_left_", "restricted_loglik_", "converged_", "at_bound_", "n_features_in_"),
    *("feature_names_in_", "posterior_", "ess_", "visited_"),
]


@dataclass
class Case:
    """An estimator, with the arguments of its `fit` and of its `predict`."""

    estimator: Any
    X: Any
    queries: Any
    y: Any = field(default_factory=lambda: Y)
    fit: dict = field(default_factory=dict)
    predict: dict = field(default_factory=dict)


def _held(kernel=KERNEL, *trend, **options):
    return sr.GaussianProcess(kernel, NOISE, *trend, **options)


def _towns(spelling):
    towns = SPELLINGS[spelling]
    return FRAME.assign(town=[towns[row % 3] for row in ROWS]), NEW.assign(town=towns), Y_BY_TOWN


def _on_globe(points):
    return points % 1 * [40, 20] + [-10, 35]


def _in_metres(points, unit, size):
    return sr.Table(points * [size, 1], ["a", "b"], units={"a": unit})


def _covariates(**arguments):
    return {"fit": {"covariates": COVARIATE}, "predict": {"covariates": NEW_COVARIATE}} | arguments


_TIME = sr.Matern(1.5, 100.0, 2.0)
_ON_GLOBE = sr.Matern(0.5, 900.0, 2.0)
MODELS = {
    "trend": Case(_held(KERNEL, "linear"), X, QUERIES),
    "tree": Case(_held(TREE, "linear"), FRAME, NEW),
    "estimated-tree": Case(
        sr.GaussianProcess("se(lengthscale=free(0.5, 0.1, 4)) + linear(on=b)", objective="reml"),
        FRAME,
        NEW,
    ),
    "weighted": Case(_held(), X, QUERIES, fit={"sample_weight": WEIGHTS}),
    "row-noise": Case(
        _held(),
        X,
        QUERIES,
        fit={"known_noise": OWN_NOISE},
        predict={"known_noise": OWN_NOISE[:3]},
    ),
    "covariates": Case(_held(), X, QUERIES, **_covariates()),
    "approximate-covariates": Case(
        _held(KERNEL, "linear", approx=True, rank=8), X, QUERIES, **_covariates()
    ),
    "approximate-weighted": Case(
        _held(approx=True, rank=8), X, QUERIES, fit={"sample_weight": WEIGHTS}
    ),
    "two-responses": Case(_held(), X, QUERIES, np.column_stack([Y, Y_BY_TOWN])),
    **{f"group-{each}": Case(_held(BY_TOWN), *_towns(each)) for each in SPELLINGS},
    **{f"levels-{each}": Case(_held(covariates=["town"]), *_towns(each)) for each in SPELLINGS},
    "units": Case(_held(), _in_metres(X, "m", 1), _in_metres(QUERIES, "cm", 100)),
    "lonlat": Case(_held(_ON_GLOBE, lonlat=True), _on_globe(X), _on_globe(QUERIES)),
    "hours": Case(_held(_TIME, "linear"), HOURS, NEW_HOURS),
    "hours-asked-in-seconds": Case(_held(_TIME), HOURS, NEW_HOURS.astype("M8[s]")),
    "durations": Case(_held(_TIME), HOURS - HOURS[0], NEW_HOURS - HOURS[0]),
    "dates": Case(
        _held(sr.Matern(1.5, (4.0, 0.75), 2.0), "linear"),
        pd.DataFrame({"when": HOURS[:, 0].astype("M8[ns]"), "b": X[:, 1]}),
        pd.DataFrame({"when": NEW_HOURS[:, 0].astype("M8[ns]"), "b": QUERIES[:, 1]}),
    ),
    "sampled-matern": Case(
        sr.GaussianProcessMCMC(
            sr.Matern(1.5), "theta2=0.4:0.8:2", iterations=40, rank=6, standardize=True
        ),
        FRAME,
        NEW,
    ),
    "sampled-hours": Case(
        sr.GaussianProcessMCMC(sr.Matern(1.5), "theta2=80:120:2", iterations=40, rank=6),
        HOURS,
        NEW_HOURS,
    ),
}
VALUES = {
    "tree": sr.parse_kernel(TREE),
    "group": sr.parse_kernel(BY_TOWN),
    "free": sr.Matern(1.5, sr.Free(0.5, 0.1, 4.0)),
    "table": _in_metres(X, "m", 1),
    "covariance": sr.Covariance(samples.K, NOISE, rank=9),
    "sum": 0.5 * samples.K + STORED,
}

# The arguments of `fit`, and those of `predict`, on the files of `write_inputs`.
_HELD = "--nu 1.5 --variance 2 --noise 0.0625 --y y"
_GROUPED = "--kernel 'se(on=[a,b], lengthscale=0.5) + group(on=town)' --y y"
COMMAND_MODELS = {
    "command-labels": (f"rich.csv {_GROUPED} --covariates sex,c", "new.csv"),
    "command-dates": (f"rich.csv --x when,b --lengthscale 4,1 {_HELD} --trend linear", "new.csv"),
    "command-units": (f"m.csv --x a,b --lengthscale 0.5 {_HELD}", "cm.csv"),
    "command-weighted": (f"rich.csv --x a,b --lengthscale 0.5 {_HELD} --weight w", "new.csv"),
    "command-noise": (
        f"rich.csv --x lon,lat --lonlat --lengthscale 900 {_HELD} --noise-sd-column e",
        "new.csv --noise-sd-column e",
    ),
    "command-approximate": (
        f"rich.csv --x a,b --lengthscale 0.5 {_HELD} --covariates town,c --approx --rank 8",
        "new.csv",
    ),
}


def write_inputs():
    """Those of `samples.write_inputs`, and tables with labels, dates and units."""
    samples.write_inputs()
    table = _towns("nfd")[0].assign(y=Y_BY_TOWN, c=COVARIATE, e=OWN_NOISE, w=WEIGHTS)
    table["sex"] = np.where(ROWS % 2, "male", "female")
    table["when"] = HOURS[:, 0].astype("M8[m]").astype(str)
    table[["lon", "lat"]] = _on_globe(X)
    table.to_csv("rich.csv", index=False)
    table[:4].assign(a=[0.1, 0.2, 0.7, 1.5], b=0.3).to_csv("new.csv", index=False)
    plain = {"delimiter": ",", "comments": ""}
    np.savetxt("m.csv", np.column_stack([X, Y]), header="a,b,y\n[m],[m],[K]", **plain)
    np.savetxt("cm.csv", QUERIES * [100, 1], header="a,b\n[cm],[m]", **plain)


def _plain(value):
    """As it comes back from JSON."""
    return json.loads(
        json.dumps(
            value, default=lambda item: asdict(item) if is_dataclass(item) else item.tolist()
        )
    )


def answers(model, case):
    """What a fitted model predicts and reports. A weighted one has no `sd` without new weights."""
    ways = {"": {}}
    if isinstance(model, sr.GaussianProcess):
        ways = {"": {"trend_error": False}, " with trend_error": {"trend_error": True}}
        if model.approx and "covariates" in case.fit:  # it did not keep what that needs
            del ways[" with trend_error"]
    found = {"mean": model.predict(case.queries, **case.predict)}
    for way, options in ways.items():
        for name in ("sd_latent",) if "sample_weight" in case.fit else ("sd_latent", "sd"):
            latent = name == "sd_latent"
            found[name + way] = model.predict(
                case.queries, True, latent, **case.predict, **options
            )[1]
    found |= {name: getattr(model, name) for name in ATTRIBUTES if hasattr(model, name)}
    if hasattr(model, "kernel_"):
        found["kernel_"] = [kernel.parameters() for kernel in np.ravel(model.kernel_)]
    return _plain(found)


def command_answers(folder, name, run):
    """The same for a model of the command. `run` gives the report of a line."""
    (fitting, asking), found = COMMAND_MODELS[name], {}
    ways = {"": samples.WITHOUT_TREND_ERROR, " with trend_error": "--trend-error"}
    for way, flag in list(ways.items())[: 1 if "--approx" in fitting else 2]:
        report = run(f"predict {folder}/{name}.h5 {asking} {flag} -o out.csv")
        columns = pd.read_csv("out.csv").to_dict("list")
        found |= {key + way: values for key, values in columns.items()}
    if "--weight" in fitting:  # the first release took each new weight for 1
        found = {key: values for key, values in found.items() if key.split()[0] != "sd"}
    return found | {"model": report["model"]}


def _larger(count):
    rows = np.arange(count)
    points = (rows[:, None] * np.array([389, 619]) % 1024) / 1024
    return points, 4 * points[:, 0] * (1 - points[:, 0]) + points[:, 1] ** 2 + (rows**2 % 13) / 32


def _saving(folder):
    """Only when asked to stop, since these take many steps."""
    return saving(folder) | {"checkpoint_every": None}


def _solve(count, lengthscale, **options):
    points, y = _larger(count)
    matrix = sr.KernelMatrix(points, sr.Matern(1.5, lengthscale, 2.0))
    return lambda folder: sr.Covariance(matrix, NOISE, **options, **_saving(folder)).solve(y)[::10]


def _newton(folder):
    options = {"objective": "reml", "method": "iterative", "rank": 4, **_saving(folder)}
    estimator = sr.GaussianProcess("se(on=0) + se(on=1)", **options)
    return estimator.fit(*_larger(210)).predict(QUERIES[:2])


def _reml(folder):
    model = sr.VarianceComponents([STORED], method="iterative", rank=20, **_saving(folder))
    return model.fit(np.where(ROWS % 10, 4 * Y + Y_BY_TOWN, np.nan)).blup_


def _reml_command(folder):
    line = "reml K.npy --rhs rich.csv --y y --covariates sex -o blups.csv"
    command(f"{line} --checkpoint {folder} --threads 1")
    return pd.read_csv("blups.csv")["blup"].to_numpy()


# The work, the stage in which it was stopped, and what it says that it resumes.
CHECKPOINTS = {
    "in-cholesky": (_solve(140, 0.5, method="dense"), "cholesky", "factorisation"),
    "in-fast-solve": (
        _solve(400, 0.05, method="iterative", product="fast", neighbours=4, rank=2),
        "iteration",
        "iteration",
    ),
    "in-newton-step": (_newton, "step0.iteration", "iteration"),
    "in-reml": (_reml, "step0.iteration", "iteration"),
    "command-reml": (_reml_command, "step1.inverse", None),
}


def write(folder, request_stop):
    folder, recorded = Path(folder).resolve(), {}
    for name, case in MODELS.items():
        model = case.estimator.fit(case.X, case.y, **case.fit)
        model.save(folder / f"{name}.h5")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        recorded[name] = answers(model, case)
    components = sr.VarianceComponents([STORED]).fit(Y)
    (folder / "values2.pickle").write_bytes(pickle.dumps(VALUES | {"components": components}))
    recorded["components"] = _plain({n: getattr(components, n) for n in ("parameters_", "blup_")})
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        for name, (fitting, _) in COMMAND_MODELS.items():
            command(f"fit {fitting} -o {folder}/{name}.h5")
            recorded[name] = command_answers(folder, name, command)
        for name, (work, stage, _) in CHECKPOINTS.items():
            samples.write_checkpoint(folder, name, work, stage, request_stop)
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in recorded.items())
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
