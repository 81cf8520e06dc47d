"""Factors, models, checkpoints and pickles of every format version still open, whole."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.released import samples
from tests.released.samples import CHECKPOINTS, FACTORS, MODELS, NOISE, K, X, Y
from tests.support import WORLD, assert_holds, dense_answers, dense_kernel, on_root, request_stop

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
RELEASED = sorted(Path(__file__).parent.glob("format*"))
DENSE = dense_kernel(X, X, 1.5, (0.5, 0.75), 2.0)


@pytest.fixture(scope="module", params=[*RELEASED, None], ids=lambda p: p.name if p else "today")
def stored(request, tmp_path_factory):
    if request.param:
        return request.param
    if WORLD.size > 1:
        pytest.skip("the samples are written by one process")
    folder = tmp_path_factory.mktemp("samples") / "today"
    samples.write(folder, request_stop)
    return folder


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_did(stored, name):
    pickled = pickle.loads((stored / f"{name}.pickle").read_bytes())
    for model in (sr.GaussianProcess.load(stored / f"{name}.h5"), pickled):
        assert_allclose(samples.mean_and_sd(model), np.loadtxt(stored / f"{name}.txt"), rtol=1e-8)
    # A pickle keeps the limit on the steps that was the default when it was made.
    assert pickled.get_params() | {"refine": None} == MODELS[name].get_params() | {"refine": None}


def test_a_model_of_the_command_keeps_its_columns(stored, srinv):
    on_root(samples.write_inputs)
    asked = f"{samples.FULL_PREDICTION} {samples.WITHOUT_TREND_ERROR}"
    model = srinv(f"predict {stored}/command.h5 {asked} -o found.txt")["model"]
    assert_allclose(np.loadtxt("found.txt"), np.loadtxt(stored / "command.txt"), rtol=1e-7)
    assert (model["x"], model["covariates"], model["lonlat"]) == (["a", "b"], ["c"], True)


def test_pickled_values(stored):
    values = pickle.loads((stored / "values.pickle").read_bytes())
    assert all(values[name] == samples.VALUES[name] for name in ("matern", "se", "estimate"))
    assert_allclose(values["matern"](X), DENSE, atol=1e-13)
    truth = dense_answers(DENSE + NOISE * np.eye(len(X)), Y)[1]
    assert_holds(sr.Covariance(values["matrix"], NOISE).loglik(Y), truth)
    assert values["unfitted"].fit(X, Y).info_["rank"] == 7


@pytest.mark.parametrize("name", FACTORS)
def test_a_factor_is_still_of_its_matrix(stored, name):
    factor, (matrix, _) = sr.Factor.load(stored / f"{name}.h5"), FACTORS[name]
    dense = DENSE if matrix is K else matrix if name.startswith("stored") else samples.STORED
    rounding = 1e-10 if dense.dtype == np.float64 else 1e-3
    vectors, a = factor.eigenvectors(), dense + NOISE * np.eye(len(X))
    left = np.linalg.eigvalsh(dense - vectors * factor.eigenvalues @ vectors.T)
    assert left.min() > -rounding and left.sum() == pytest.approx(factor.trace_gap, abs=rounding)
    reused = sr.Covariance(matrix, NOISE, factor=factor)
    assert_allclose(reused.solve(Y), np.linalg.solve(a, Y), atol=1e-6)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(stored, name, folder, capsys):
    on_root(lambda: (samples.write_inputs(), shutil.copytree(stored / name, "state")))
    work, stage = CHECKPOINTS[name]
    answer = np.loadtxt(stored / f"{name}-answer.txt")
    if name == "command-loglik":  # a stored matrix's probes now run on, which moves it within ±4.2
        released, answer = answer, work("afresh")
        assert abs(answer - released) < 0.2
    # An earlier release's search gives only a start, and it stopped elsewhere near the maximum.
    slack = 0.02 * np.abs(answer).max() if stage == "search" and stored in RELEASED else 1e-6
    assert_allclose(work("state"), answer, rtol=1e-4, atol=slack)
    assert f"resuming the {stage}" in WORLD.bcast(capsys.readouterr().err)
    assert not list(Path("state").iterdir())


def test_a_loaded_model_keeps_its_options(stored):
    approximate, estimated = (
        sr.GaussianProcess.load(stored / f"{name}.h5") for name in ("approximate", "estimated")
    )
    assert (approximate.approx, approximate.rank, approximate.trend) == (True, 8, "linear")
    assert (estimated.approx, estimated.ard, estimated.objective) == (False, True, "loo")


def test_a_checkpoint_is_refused_for_other_work(stored, folder):
    on_root(lambda: shutil.copytree(stored / "dct", "state"))
    with pytest.raises(sr.InputError, match="differs in b"):
        sr.Covariance(K, NOISE, 20, sketch="dct", checkpoint="state").solve(-Y)
