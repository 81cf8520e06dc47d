"""What only separate launches can show."""

import json
import os
import platform
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from srinv_mpi.native import core
from srinv_mpi.parallel import resources
from tests.support import SRINV, launch

pytestmark = pytest.mark.launches
AGREEMENT = Path(__file__).with_name("agreement.py")
NO_THREAD_SETTING = dict.fromkeys(resources.THREAD_VARIABLES, "")


@cache
def approximate_answers(processes, *kernels):
    done = launch([sys.executable, AGREEMENT, *kernels], processes, timeout=250)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_as_serial(found):
    serial = approximate_answers(1)["answers"]
    for name, (values, eigenvalues) in found["answers"].items():
        expected = serial[name.rpartition(" ")[0] + " butterfly"]
        assert_allclose(values, expected[0], rtol=1e-9, err_msg=name)
        assert_allclose(eigenvalues, expected[1], rtol=0, atol=1e-12 * eigenvalues[0], err_msg=name)


@pytest.mark.parametrize("processes", [2, 3, 4, 5, 7])
def test_any_process_count_and_tree_gives_the_same_answer(processes):
    assert_same_as_serial(approximate_answers(processes))


@pytest.mark.skipif(
    platform.machine() != "x86_64" or "avx2" not in core.backends(), reason="needs AVX2"
)
def test_mixed_blas_kernels_give_the_same_answer():
    found = approximate_answers(4, "Sandybridge", "Haswell", "Prescott", "Nehalem")
    assert len(set(found["kernels"])) == 4
    assert_same_as_serial(found)


@pytest.mark.parametrize("processes", [5, 7])
def test_known_cases_on_more_processes(processes):
    tests = [
        "tests/parallel/test_tsqr.py",
        "tests/inverse/test_cases.py",
        "-k",
        "known_diagonal or fewer_rows",
    ]
    pytest_line = [
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-xq",
        "--with-mpi",
        "-p",
        "no:cacheprovider",
    ]
    done = launch([*pytest_line, *tests], processes, timeout=250)
    assert done.returncode == 0, done.stdout


SCRIPT = """
import sys
import numpy as np
import srinv_mpi as sr
from srinv_mpi.parallel.launch import launched_index
is_culprit = launched_index() == {culprit}

def kernel(a, b):
    if is_culprit and {inside}:
        raise RuntimeError("the " + "cause")
    return np.exp(-(a - b.T) ** 2)

if is_culprit:
    {before}
covariance = sr.Covariance(sr.KernelMatrix(np.arange(50.0), kernel), noise={noise}, rank=5)
if is_culprit:
    {between}
covariance.logdet()
"""
RAISE, EXIT = 'raise RuntimeError("the " + "cause")', 'sys.exit("the " + "cause")'


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"inside": True}, "the cause"),
        ({"before": RAISE}, "the cause"),
        ({"before": EXIT}, "the cause"),
        ({"between": RAISE, "culprit": 0}, "the cause"),
        ({"between": "raise SystemExit(0)"}, "process 1 ended"),
        ({"noise": -1}, "cannot be negative (-1)"),
    ],
)
def test_one_failure_ends_a_script_with_one_message(tmp_path, fault, message):
    healthy = {"culprit": 1, "inside": False, "before": "pass", "between": "pass", "noise": 1}
    (tmp_path / "user.py").write_text(SCRIPT.format(**healthy | fault))
    done = launch([sys.executable, tmp_path / "user.py"], 3, timeout=40)
    assert done.returncode != 0
    assert done.stderr.count(message) == 1, done.stderr


def test_a_caught_exit_does_not_abort_the_job(tmp_path):
    caught = "exec('try: sys.exit(2)\\nexcept SystemExit: pass')"
    (tmp_path / "user.py").write_text(
        SCRIPT.format(culprit=1, inside=False, before=caught, between="pass", noise=1)
    )
    done = launch([sys.executable, tmp_path / "user.py"], 2)
    assert done.returncode == 0, done.stderr


def test_tasks_that_mpi_does_not_see_are_refused():
    done = launch([*SRINV, "demo"], SLURM_STEP_NUM_TASKS="4")
    assert done.returncode == 2
    assert "started 4 tasks" in done.stderr and "MPI sees 1" in done.stderr


def test_a_serial_run_needs_no_mpi_library_and_no_scikit_learn(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    (tmp_path / "sklearn.py").write_text("raise RuntimeError('too slow to import')")
    done = launch(
        [*SRINV, "demo", "--size", "300", "--json"], PYTHONPATH=str(tmp_path), SLURM_NTASKS="4"
    )
    assert json.loads(done.stdout)["processes"] == 1


def test_processes_share_the_cores_unless_told_otherwise():
    line = [*SRINV, "demo", "--size", "200", "--json"]
    threads = json.loads(launch(line, 2, **NO_THREAD_SETTING).stdout)["threads"]
    assert 1 <= threads <= max(1, len(os.sched_getaffinity(0)) // 2)
    assert json.loads(launch(line, 2, OMP_NUM_THREADS="3").stdout)["threads"] == 3


def test_a_fallback_to_numpy_is_announced(monkeypatch, srinv):
    monkeypatch.setattr(core, "_library", lambda: None)
    report = srinv("demo --size 400 --rank 90")
    assert report["backend"] == "numpy" and "C core did not load" in report["warnings"][0]
    assert np.max(report["residual"]) <= 1e-8
