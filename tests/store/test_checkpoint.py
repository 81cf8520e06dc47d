"""Stopping at every chance, and resuming, gives the uninterrupted answer."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.sketch import sketch_pass
from tests.support import WORLD, on_root, request_stop

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
X = np.random.default_rng(0).random((260, 2))
Y = np.sin(5 * X[:, 0]) + 0.1 * np.cos(77 * X[:, 1])
K = sr.KernelMatrix(X, sr.Matern(1.5, 0.5))
WORK = {
    "sketch and solve": lambda **saving: sr.Covariance(K, 0.05, rank=40, **saving).solve(Y),
    "pivots and probes": lambda **saving: (
        sr.Covariance(K, 0.05, sketch="pivoted", rank=90, **saving).loglik(Y).value
    ),
    "fit": lambda **saving: (
        sr.GaussianProcess(sr.Matern(1.5, 0.5), rank=60, **saving).fit(X[:90], Y[:90]).predict(X)
    ),
    "mcmc": lambda **saving: (
        sr.GaussianProcessMCMC(grid="theta2=1:3:2", iterations=99, rank=30, **saving)
        .fit(X[:99], Y[:99])
        .predict(X)
    ),
}


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr(sketch_pass, "_STEP_ENTRIES", 1)


def attempt(work, comm):
    request_stop()
    try:
        return work(checkpoint="state", checkpoint_every=0, comm=comm, threads=1)
    except sr.Checkpointed:
        return None


@pytest.mark.parametrize("name", WORK)
def test_resuming_on_changing_process_counts(folder, name):
    for stops in range(80):
        if stops % 2:
            result = on_root(lambda: attempt(WORK[name], MPI.COMM_SELF))
        else:
            result = attempt(WORK[name], WORLD)
        if result is not None:
            break
    assert 3 <= stops < 79
    assert_allclose(result, WORK[name](), rtol=1e-6, atol=1e-6)
    assert not list((folder / "state").iterdir())


def test_a_checkpoint_of_another_run_is_refused(folder):
    assert attempt(WORK["sketch and solve"], WORLD) is None
    others = {
        "b": lambda: sr.Covariance(K, 0.05, rank=40, checkpoint="state").solve(Y[::-1]),
        "noise": lambda: sr.Covariance(K, 0.06, rank=40, checkpoint="state").solve(Y),
        "rank": lambda: sr.Covariance(K, 0.05, rank=41, checkpoint="state").solve(Y),
        "matrix": lambda: sr.Covariance(
            sr.KernelMatrix(X + 1e-3 * Y[:, None], K.kernel), 0.05, rank=40, checkpoint="state"
        ).solve(Y),
    }
    for cause, work in others.items():
        with pytest.raises(sr.InputError, match=f"differs in {cause}"):
            work()


def test_a_script_resumes_in_its_second_call(folder):
    def script(stops):
        covariance = sr.Covariance(K, 0.05, rank=40, checkpoint="state")
        first = covariance.solve(Y)
        if stops:
            request_stop()
        return first, covariance.solve(Y**2), covariance.info["passes"]

    *truth, passes = script(stops=False)
    with pytest.raises(sr.Checkpointed):
        script(stops=True)
    *resumed, fewer_passes = script(stops=False)
    assert_allclose(resumed, truth, atol=1e-6)
    assert fewer_passes < passes and not list((folder / "state").iterdir())


@pytest.mark.parametrize("is_left", [True, False])
def test_a_call_may_follow_an_unfinished_inverse(folder, is_left):
    covariance = sr.Covariance(K, 0.05, checkpoint="state")
    blocks = covariance.inverse_blocks()
    next(blocks)
    if is_left:
        blocks.close()
    truth = np.linalg.slogdet(K.kernel(X) + 0.05 * np.eye(len(X)))[1]
    assert covariance.logdet().value == pytest.approx(truth)
    list(blocks)
    assert not on_root(lambda: list((folder / "state").iterdir()))
