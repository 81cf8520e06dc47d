"""The further samples that begin with format 2 still open, whole, and their checkpoints resume."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.released import samples2
from tests.released.samples import NOISE, STORED, X, Y
from tests.released.samples2 import CHECKPOINTS, COMMAND_MODELS, MODELS, VALUES
from tests.support import WORLD, dense_kernel, on_root

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
RELEASED = [path.parent for path in sorted(Path(__file__).parent.glob("format*/answers.json"))]


@pytest.fixture(params=RELEASED, ids=lambda path: path.name)
def stored(request):
    return request.param


def recorded(stored, name):
    return json.loads((stored / "answers.json").read_text())[name]


def assert_same(found, expected, where=""):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_same(ours, theirs, where)
    elif isinstance(expected, float):
        tolerance = 1e-6 if where.startswith("/sd") else 1e-9
        assert found == pytest.approx(expected, rel=tolerance, abs=1e-12, nan_ok=True), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_and_reports_as_it_did(stored, name):
    case, pickled = MODELS[name], pickle.loads((stored / f"{name}.pickle").read_bytes())
    for model in (sr.GaussianProcess.load(stored / f"{name}.h5"), pickled):
        assert_same(samples2.answers(model, case), recorded(stored, name))
    # A pickle keeps the limit on the steps that was the default when it was made.
    assert pickled.get_params() | {"refine": None} == case.estimator.get_params() | {"refine": None}


@pytest.mark.parametrize("name", ["hours", "sampled-hours", "group-both", "levels-nfd", "weighted"])
def test_a_model_that_is_stored_again_keeps_its_meaning(stored, name, folder):
    model = sr.GaussianProcess.load(stored / f"{name}.h5")
    model.save("again.h5")
    for again in (sr.GaussianProcess.load("again.h5"), pickle.loads(pickle.dumps(model))):
        assert_same(samples2.answers(again, MODELS[name]), recorded(stored, name))


@pytest.mark.parametrize("name", COMMAND_MODELS)
def test_a_model_of_the_command_predicts_as_it_did(stored, name, srinv):
    on_root(samples2.write_inputs)
    assert_same(samples2.command_answers(stored, name, srinv), recorded(stored, name))


def test_pickled_values(stored):
    values = pickle.loads((stored / "values2.pickle").read_bytes())
    assert all(values[name] == VALUES[name] for name in ("tree", "group", "free"))
    table = values["table"]
    assert (table.values == X).all() and (table.columns, table.units) == (["a", "b"], {"a": "m"})
    dense, noise = dense_kernel(X, X, 1.5, (0.5, 0.75), 2.0), NOISE * np.eye(len(X))
    assert_allclose((dense + noise) @ values["covariance"].solve(Y), Y, atol=1e-7)
    solution = sr.Covariance(values["sum"], NOISE).solve(Y)
    assert_allclose((dense / 2 + STORED + noise) @ solution, Y, atol=1e-7)
    components = {name: getattr(values["components"], name) for name in ("parameters_", "blup_")}
    assert_same(components, recorded(stored, "components"))


@pytest.mark.mpi
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(stored, name, folder, capsys):
    on_root(lambda: (samples2.write_inputs(), shutil.copytree(stored / name, "state")))
    work, _, resumed = CHECKPOINTS[name]
    answer, slack = np.loadtxt(stored / f"{name}-answer.txt"), 1e-6
    if name in ("in-newton-step", "in-reml"):  # their parameters are a start, and the probes differ
        resumed, slack = "search from its saved parameters", 0.003 * np.abs(answer).max()
    assert_allclose(work("state"), answer, rtol=1e-4, atol=slack)
    if resumed:
        assert f"resuming the {resumed}" in WORLD.bcast(capsys.readouterr().err)
    assert not list(Path("state").iterdir())
