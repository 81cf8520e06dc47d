"""A checkpoint folder has one owner, and holds the files of one run."""

import errno
import fcntl
import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import srinv_mpi as sr
from srinv_mpi.inverse.lowrank.pivoted import pivoted_factor
from tests.released.samples import X, Y
from tests.support import (
    SRINV,
    assert_holds,
    dense_answers,
    dense_kernel,
    finish,
    launch,
    on_root,
    request_stop,
    start,
)

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
LINE = "logdet x.npy --kernel se --noise 0.1 --rank 20 --checkpoint state --json"
HOLDER = """
import sys, time, numpy as np, srinv_mpi as sr
def kernel(a, b):
    if list(__import__("pathlib").Path("state").glob("*run.h5")):
        print("holding", flush=True), time.sleep(100)
    return np.exp(-((a[:, None] - b) ** 2).sum(axis=2))
sr.Covariance(sr.KernelMatrix(np.load("x.npy"), kernel), 0.1, 20, checkpoint="state").logdet()
"""


def covariance(lengthscale=0.5, folder="state", **options):
    matrix = sr.KernelMatrix(X, sr.SquaredExponential(lengthscale))
    return sr.Covariance(
        matrix, 0.1, **{"rank": 20} | options, checkpoint=folder, checkpoint_every=0
    )


def truth(lengthscale, points=X):
    a = dense_kernel(points, points, lengthscale=lengthscale) + 0.1 * np.eye(len(points))
    return dense_answers(a, points)[0]


def stopped(work):
    request_stop()
    with pytest.raises(sr.Checkpointed):
        work()


@pytest.mark.launches
@pytest.mark.parametrize("processes", [1, 3])
def test_a_second_job_is_refused_and_a_dead_one_blocks_nothing(folder, processes):
    np.save("x.npy", X)
    holder, line = (
        start([sys.executable, "-c", HOLDER]),
        [*SRINV, *LINE.split(), "--lengthscale", 1],
    )
    try:
        assert holder.stdout.readline() == "holding\n"
        second = launch(line, processes)
    finally:
        holder.kill(), finish(holder)
    assert second.returncode == 2 and "in use" in second.stderr
    assert Path("state/srinv-checkpoint.lock").exists()
    assert "of another run" in launch(line, processes).stderr
    Path("state/srinv-checkpoint-run.h5").unlink()
    assert_holds(json.loads(launch(line, processes).stdout)["logdet"], truth(1))


@pytest.mark.launches
def test_jobs_that_start_together_never_swap_answers(folder):
    np.save("x.npy", points := np.random.default_rng(0).random((1500, 2)))
    for _ in range(4):
        shutil.rmtree("state", ignore_errors=True)
        line = [*SRINV, *LINE.split(), "--checkpoint-every", 0, "--lengthscale"]
        jobs = {scale: start([*line, scale]) for scale in (0.3, 0.6)}
        reports = {scale: json.loads(finish(job).stdout) for scale, job in jobs.items()}
        assert any(report["status"] == 0 for report in reports.values())
        for scale, report in reports.items():
            if report["status"]:
                assert "in use" in report["message"]
            else:
                assert_holds(report["logdet"], truth(scale, points))


@pytest.mark.mpi
@pytest.mark.parametrize("pattern", ["*sketch-20-0.h5", "*sketch-20-0_*.h5"])
def test_a_file_of_another_run_is_refused(folder, pattern):
    stopped(covariance(0.5, "state").logdet), stopped(covariance(0.6, "other").logdet)

    def swap():
        shutil.copy(next(Path("other").glob(pattern)), next(Path("state").glob(pattern)))

    on_root(swap)
    with pytest.raises(sr.InputError, match="of another run than its folder"):
        covariance(0.5).logdet()


@pytest.mark.mpi
def test_without_locks_a_run_that_was_taken_over_stops(folder, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    stopped(covariance(0.6, "other").logdet)
    blocks = covariance(0.5).inverse_blocks()
    monkeypatch.setattr("srinv_mpi.inverse.solvers.contract._BLOCK_COLUMNS", 30)
    next(blocks)
    on_root(lambda: shutil.copy("other/srinv-checkpoint-run.h5", "state"))
    with pytest.raises(sr.InputError, match="in use"):
        next(blocks)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "call", "too_tight", "loose"),
    [
        ({}, lambda a, tol: a.solve(Y, tol), 1e-19, 1e-8),
        ({"rank": 5}, lambda a, tol: a.logdet(tol), 1e-14, 50),
        ({"rank": 5}, lambda a, tol: a.loglik(Y, logdet_tol=tol), 1e-14, 50),
    ],
)
def test_a_loosened_tolerance_goes_on(folder, options, call, too_tight, loose):
    with pytest.raises(sr.NotConverged, match="loosen"):
        call(covariance(**options), too_tight)
    resumed, fresh = covariance(**options), covariance(folder="fresh", **options)
    found, expected = call(resumed, loose), call(fresh, loose)
    assert np.asarray(found, float) == pytest.approx(np.asarray(expected, float), abs=1e-6)
    assert resumed.info["passes"] < fresh.info["passes"]


@pytest.mark.mpi
def test_a_loosened_rank_tolerance_goes_on(folder):
    with pytest.raises(sr.NotConverged, match="loosen"):
        _ = covariance(rank=None, rank_tol=1e-18).factor
    resumed = covariance(rank=None, rank_tol=1e-3)
    assert resumed.factor.trace_gap <= 1e-3 * len(X) and resumed.info["passes"] == 0


@pytest.mark.mpi
def test_the_users_signal_handler_comes_back(folder):
    def mine(*_):
        pass

    seen = []
    before = signal.signal(signal.SIGUSR1, mine)
    try:
        made = covariance()
        seen.append(signal.getsignal(signal.SIGUSR1))
        for work in (made.logdet, lambda: stopped(covariance().logdet)):
            work()
            seen.append(signal.getsignal(signal.SIGUSR1))
        sr.GaussianProcess(sr.Matern(1.5), checkpoint="fit").fit(X, Y)
        seen.append(signal.getsignal(signal.SIGUSR1))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert seen == [mine] * 4


@pytest.mark.mpi
def test_pivots_saved_behind_other_columns_are_passed_over(folder):
    made = covariance()
    with made._work.task("factor", {}):
        for seed in (1, 2):
            begun = covariance(
                folder="starts", sketch="pivoted", rank=5, seed=seed
            )._work.low_rank()
            factor = pivoted_factor(made._problem, made._settings, lambda _: 12, 12, begun)
            assert factor.rank == 12 and factor.residual_diagonal().min(initial=0) > -1e-12
