"""The dense method on processes of its own: larger grids, kills, and budgets of memory."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.cli.test_restarts import workers
from tests.support import SRINV, assert_holds, dense_answers, dense_kernel, finish, launch, start

pytestmark = pytest.mark.launches
TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("processes", "tests"),
    [
        (
            5,
            [
                "test_dense.py::test_every_answer_agrees_with_scipy",
                "test_pseudo.py::test_q_and_r_of_a_factor_beyond_the_rank",
            ],
        ),
        (6, ["test_dense.py::test_every_answer_agrees_with_scipy"]),
    ],
)
def test_on_five_and_six_processes(processes, tests):
    chosen = [TESTS / "inverse" / each for each in tests]
    words = [
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-qx",
        "--with-mpi",
        "-p",
        "no:cacheprovider",
    ]
    done = launch([*words, *chosen], processes, timeout=280)
    assert done.returncode == 0 and done.stdout.count(" passed") == processes, done.stdout


def test_killed_at_twenty_random_moments_it_resumes_to_the_same_answer(folder):
    """Each run goes on from the last, on one to three processes, and is begun again once done."""
    random = np.random.default_rng(0)
    x, y = random.random((2100, 2)), random.normal(size=2100)
    np.save("x.npy", x), np.save("y.npy", y)
    truth = dense_answers(dense_kernel(x, x, 0.5, 0.3) + 0.1 * np.eye(len(x)), y)[1]
    line = "loglik x.npy --rhs y.npy --kernel exponential --lengthscale 0.3 --noise 0.1 --json"
    line = [*SRINV, *line.split(), "--checkpoint", "state", "--checkpoint-every", "0"]
    kills = resumed = 0
    while True:
        began, process = time.time(), start(line, int(random.integers(1, 4)))
        if kills < 20:
            while process.poll() is None and not _is_saving_since(began):
                time.sleep(0.0005)
            time.sleep(random.uniform(0, 0.25))
            with suppress(psutil.Error):  # it may have finished
                victims = workers(process) or [process]
                victims[random.integers(len(victims))].kill()
        done = finish(process)
        resumed += "resuming the factorisation" in done.stderr
        if done.returncode:
            assert "srinv: the" not in done.stderr and "Traceback" not in done.stderr, done.stderr
            kills += 1
            continue
        found = json.loads(done.stdout)["loglik"]
        assert_holds(found, truth)
        assert found["error"] < 1e-5
        if kills >= 20:
            break
    assert resumed >= 10


def _is_saving_since(moment):
    with suppress(FileNotFoundError):
        return any(path.stat().st_mtime >= moment for path in Path().glob("state/.*cholesky*.part"))


@pytest.mark.parametrize(
    ("line", "short"),
    [
        ("loglik {model} --rows 0:6000 --method dense", "150M"),
        ("loglik {model} --neighbours 300 --rows 0:2000", "100M"),
        ("fit t.npy --x 0,1 --y 2 --kernel exponential --lengthscale 0.1 --variance 1", "100M"),
        ("predict model.h5 t.npy --rows 5000:7000 -o out.npy", "150M"),
    ],
)
def test_a_budget_is_refused_first_or_kept(folder, line, short):
    x = np.random.default_rng(0).random((20_000, 2))
    np.save("t.npy", np.column_stack([x, np.sin(6 * x[:, 0]) + np.cos(1e6 * x[:, 1]) / 9]))
    model = "t.npy --x 0,1 --y 2 --kernel exponential --lengthscale 0.1 --variance 1 --noise 0.01"
    if line.startswith("predict"):
        assert not launch([*SRINV, *f"fit {model} --rows 0:5000 -o model.h5".split()]).returncode
    words = [*SRINV, *line.format(model=model).split(), "--json", "--memory"]
    refused = json.loads(launch([*words, short]).stdout)
    assert refused["status"] == 2
    needed = int(refused["message"].split(" needs ")[1].split(" MiB")[0]) + 3
    kept = json.loads(launch([*words, f"{needed}M"]).stdout)
    assert needed / 2 < kept["peak_memory_bytes"] / 2**20 <= needed
