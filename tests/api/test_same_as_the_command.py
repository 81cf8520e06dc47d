"""Every command that computes, and its Python call, give the same numbers and warnings."""

import io
import pickle
from dataclasses import asdict

import h5py
import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import srinv_mpi as sr
from srinv_mpi.cli.main import COMMANDS
from srinv_mpi.data.generated import DEMO_LENGTHSCALE, DEMO_NOISE, demo_data
from srinv_mpi.reporting.report import jsonable
from tests.support import (
    WORLD,
    assert_holds,
    dense_answers,
    dense_kernel,
    on_root,
    warnings_given,
    write_table,
)

pytestmark = pytest.mark.mpi
RANDOM = np.random.default_rng(0)
X, E = RANDOM.random((90, 2)), RANDOM.uniform(0.01, 0.02, 90)
Y = np.sin(5 * X[:, 0]) + 0.1 * RANDOM.normal(size=90)
IDS = [f"s{row}" for row in range(90)]
POINTS = "t.csv --x a,b --kernel matern --nu 0.5 --lengthscale 0.5 --variance 2"
KERNEL = sr.Matern(0.5, 0.5, 2.0)
METHODS = {
    "": {},
    "--rank 20 --seed 3 --tree binary": {"rank": 20, "seed": 3, "tree": "binary"},
    "--sketch pivoted --rank 8 --approx": {"sketch": "pivoted", "rank": 8, "approx": True},
}


@pytest.fixture(autouse=True)
def files(folder):
    write_table("t.csv", id=IDS, a=X[:, 0], b=X[:, 1], y=Y, e=E, unused=[-9999, *E[1:]])
    write_table("traits.csv", id=IDS[::-1], y=[*Y[:0:-1], "NA"])
    on_root(lambda: pd.DataFrame(KERNEL(X), IDS, IDS).to_csv("K.csv"))


def table(*names):
    return sr.read_table("t.csv", names)


def covariance(**options):
    t = table("a", "b", "y", "e")
    return sr.Covariance(sr.KernelMatrix(t[["a", "b"]], KERNEL), 0.1 + t["e"], **options), t["y"]


def of_factor(**options):
    a, _ = covariance(**{"sketch": "dct"} | options)
    return {"eigenvalues": a.factor.eigenvalues, "trace_gap": a.factor.trace_gap, **a.info}


def of_solve(**options):
    a, y = covariance(**options)
    x, info = a.solve(y, return_info=True, mean=0.5)
    return {"output": x, **asdict(info), **a.info}


def of_logdet(**options):
    a, _ = covariance(**options)
    return {"logdet": a.logdet(), **a.info}


def of_loglik(**options):
    a, y = covariance(**options)
    return {"loglik": a.loglik(y), "logdet": a.logdet(), **a.info}


def of_invert(**options):
    a, _ = covariance(**options)
    return {"output": a.inverse(), **a.info}


def of_sample(seed=0, **options):
    a, _ = covariance(**options)
    return {"output": a.sample(2, seed), **a.info}


def of_spectrum(**options):
    a = sr.Covariance(sr.KernelMatrix(table("a", "b"), KERNEL), **options)
    return {**{k: v for k, v in asdict(a.spectrum()).items() if v is not None}, **a.info}


def of_fit(**options):
    t = table("a", "b", "y", "e")
    gp = sr.GaussianProcess(sr.Matern(1.5), trend="linear", **options)
    gp.fit(t[["a", "b"]], t[["y"]], known_noise=t["e"])
    found = {"loglik": gp.loglik_, "loo_rmse": gp.loo_rmse_, "at_bound": gp.at_bound_}
    return {"model": gp.describe(), **found, **gp.info_}


def of_plan(**options):
    t = table("a", "b", "y", "e")
    matrix = sr.KernelMatrix(t[["a", "b"]], KERNEL)
    found = sr.plan(matrix, 0.1 + t["e"], "loglik", 8, 2, **options)
    keys = ("method", "sketch", "rank", "passes", "nodes", "available_bytes", "low_rank", "verdict")
    return {key: getattr(found, key) for key in keys}


NOISY = f"{POINTS} --noise 0.1 --noise-column e"
PAIRS = {
    "factor": (NOISY, of_factor),
    "solve": (f"{NOISY} --y y --mean 0.5 -o out.npy", of_solve),
    "logdet": (NOISY, of_logdet),
    "loglik": (f"{NOISY} --y y", of_loglik),
    "invert": (f"{NOISY} -o out.npy", of_invert),
    "sample": (f"{NOISY} --count 2 --seed 0 -o out.npy", of_sample),
    "spectrum": (POINTS, of_spectrum),
    "fit": ("t.csv --x a,b --y y --nu 1.5 --trend linear --noise-column e", of_fit),
    "plan": (f"loglik {NOISY} --y y --processes 8 --per-node 2", of_plan),
}


def assert_same(report, found):
    if isinstance(found, dict):
        for key, value in found.items():
            assert_same(np.load("out.npy") if key == "output" else report[key], value)
    elif np.asarray(found).dtype.kind == "f":
        assert_allclose(report, found, rtol=1e-9, atol=1e-13)
    else:
        assert report == found


def check(srinv, line, work):
    report = srinv(line)
    with warnings_given() as messages:
        found = jsonable(work())
    assert_same(report, found)
    assert report["warnings"] == list(dict.fromkeys(messages))
    return report


def test_every_command_is_here():
    others = {"predict", "reml", "mcmc", "demo", "scale", "doctor", "validate", "variogram"}
    assert set(COMMANDS) == {*PAIRS, *others, "example"}  # that one is in cli/test_examples.py


@pytest.mark.parametrize("flags", METHODS)
@pytest.mark.parametrize("name", PAIRS)
def test_commands_on_points(srinv, name, flags):
    (line, work), options = PAIRS[name], dict(METHODS[flags])
    if name in ("factor", "spectrum"):
        flags, _ = flags.removesuffix("--approx"), options.pop("approx", None)
    warned = check(srinv, f"{name} {line} {flags}", lambda: work(**options))["warnings"]
    assert "-9999" in warned[0]
    assert any("coarse" in each for each in warned) == ("approx" in flags and name != "plan")


def test_a_stored_matrix_matched_by_id(srinv):
    def work():
        traits = sr.read_table("traits.csv", "y", drop_missing=True, id="id")
        matrix = sr.open_matrix("K.csv").subset(traits.ids)
        assert matrix.ids == IDS[:0:-1] and traits.dropped.tolist() == [89]
        return {"loglik": {"value": sr.Covariance(matrix, 0.1).loglik(traits).value}}

    report = check(srinv, "loglik K.csv --rhs traits.csv --y y --drop-missing --noise 0.1", work)
    a = dense_kernel(X[1:], X[1:], 0.5, 0.5, 2.0) + 0.1 * np.eye(89)
    assert_holds(report["loglik"], dense_answers(a, Y[1:])[1])


@pytest.mark.parametrize("flag", ["", "--noise-column e"])
def test_predict(srinv, flag):
    srinv(
        "fit t.csv --x a,b --y y --nu 1.5 --noise-column e --covariates e --approx --rank 9 -o M.h5"
    )

    def work():
        gp, t = sr.GaussianProcess.load("M.h5"), table("a", "b", "e")
        mean, sd = gp.predict(t[["a", "b"]], True, covariates=t[["e"]], known_noise=t["e"])
        latent = gp.predict(t[["a", "b"]], True, True, t[["e"]])[1]
        found = {"output": np.column_stack([mean, sd, latent]), "model": gp.describe()}
        return found | {"sd_gap": gp.sd_gap(t[["a", "b"]])}

    check(srinv, f"predict M.h5 t.csv -o out.npy --check-points 90 {flag}", work)


def test_reml_with_traits_in_another_order(srinv):
    def work():
        y = pd.Series([*Y[:0:-1], np.nan], IDS[::-1])
        model = sr.VarianceComponents([sr.open_matrix("K.csv")]).fit(y)
        found = {"loglik": model.loglik_, "aic": model.aic_, "gain_left": model.gain_left_}
        return {"parameters": model.parameters_, "shares": model.shares_, **found, **model.info_}

    assert check(srinv, "reml K.csv --rhs traits.csv --y y", work)["dropped"] == 1


def test_mcmc_with_its_defaults(srinv):
    def work():
        t = table("a", "y")
        chain = sr.GaussianProcessMCMC(iterations=200).fit(t[["a"]], t[["y"]])
        found = {"posterior": chain.posterior_, "ess": chain.ess_, "visited": chain.visited_}
        return {"model": chain.describe(), **found, **chain.info_}

    assert check(srinv, "mcmc t.csv --x a --y y --iterations 200", work)["model"]["kernel"] == "se"


def test_demo_scale_and_doctor(srinv):
    def demo():
        points, y = demo_data(400, 0)
        matrix = sr.KernelMatrix(points, sr.SquaredExponential(DEMO_LENGTHSCALE))
        a = sr.Covariance(matrix, DEMO_NOISE, 300)
        return {**asdict(a.solve(y, return_info=True)[1]), "logdet": a.logdet()}

    def scale():
        run = sr.scale(sizes=300, rank=20, here=True)["run"]
        return {"run": {key: run[key] for key in ("n", "rank", "largest_eigenvalue")}}

    check(srinv, "demo --size 400", demo)
    check(srinv, "scale --here --sizes 300 --rank 20", scale)
    (*printed, network), (*found, measured) = srinv("doctor")["checks"], sr.doctor()
    assert printed == list(map(asdict, found)) and network["check"] == measured.check == "network"


def test_an_approximate_model_has_the_rank_that_it_reports():
    x = RANDOM.random((700, 2))
    with warnings_given():
        gp = sr.GaussianProcess(KERNEL, 0.1, approx=True, rank_tol=0.03).fit(x, x[:, 0])
    assert 256 < gp.info_["rank"] == len(gp._models[0].knots.rows)


def test_a_loaded_estimator_keeps_its_options():
    options = {
        "approx": True,
        "rank": 9,
        "objective": "loo",
        "ard": True,
        "seed": 4,
        "tree": "flat",
    }
    chain = {"grid": "theta2=1:2:2", "iterations": 40, "fitc": True, "rank": 9, "standardize": True}
    with warnings_given():
        for made in (
            sr.GaussianProcess(sr.Matern(1.5), **options),
            sr.GaussianProcessMCMC(**chain),
        ):
            made.fit(X, Y).save("M.h5")
            loaded, kept = made.load("M.h5"), chain if hasattr(made, "grid") else options
            assert loaded.get_params().items() >= kept.items()
            assert_allclose(loaded.fit(X, Y).predict(X), made.predict(X), atol=1e-9)


def test_fresh_draws_can_be_repeated():
    a, _ = sr.Covariance(sr.KernelMatrix(X, KERNEL), 0.1, seed=7), None
    draws = a.sample(2)
    assert_allclose(a.sample(2, seed=a.info["seed"]), draws)
    a.logdet()
    assert a.info["seed"] == 7


def test_a_tolerance_that_approx_ignores_is_refused(srinv):
    message = "tol does not apply with approx, which does not iterate"
    with pytest.raises(sr.InputError, match=message):
        sr.Covariance(sr.KernelMatrix(X, KERNEL), 0.1, approx=True).solve(Y, tol=1e-12)
    with pytest.raises(sr.InputError, match=message):
        sr.GaussianProcess(KERNEL, 0.1, approx=True, tol=1e-12).fit(X, Y)
    refusal = srinv(f"solve {NOISY} --y y --approx --tol 1e-12", 2)["message"]
    assert refusal.replace("--", "") == message


def test_a_failed_fit_leaves_nothing_to_predict_with():
    gp = sr.GaussianProcess(KERNEL, 0.1)
    for _ in range(2):  # before any fit, and after one
        with pytest.raises(sr.InputError, match="rows"):
            gp.fit(X, Y[:-1])
        with pytest.raises(NotFittedError):
            gp.predict(X)
        gp.fit(X, Y)


def test_mistakes_in_python_get_clear_messages():
    with pytest.raises(sr.InputError, match="mean must be one number"):
        sr.GaussianProcess(KERNEL, 0.1, "none", mean=Y).fit(X, Y)
    with pytest.raises(sr.InputError, match=r"missing=\[-9999\], drop_missing=True"):
        table("unused")
    if WORLD.size > 1:
        with pytest.raises(sr.InputError, match="same on every process"):
            sr.GaussianProcessMCMC(seed=WORLD.rank).fit(X, Y)


@pytest.mark.parametrize("comm", [None, MPI.COMM_SELF])
def test_a_covariance_can_be_pickled(comm):
    points = X.copy()
    a = sr.Covariance(sr.KernelMatrix(points, KERNEL), 0.1, comm=comm)
    a.logdet()
    points *= 2
    truth = dense_answers(dense_kernel(X, X, 0.5, 0.5, 2.0) + 0.1 * np.eye(90), Y)[1]
    assert_holds(pickle.loads(pickle.dumps(a)).loglik(Y), truth)


def test_points_and_noise_may_be_hdf5_datasets():
    with h5py.File(io.BytesIO(), "w") as file:
        file["X"], file["E"] = X, E
        found = sr.Covariance(sr.KernelMatrix(file["X"], KERNEL), file["E"]).logdet()
    assert_holds(found, dense_answers(dense_kernel(X, X, 0.5, 0.5, 2.0) + np.diag(E), Y)[0])
