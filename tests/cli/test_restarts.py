"""Real signals: SIGUSR1 stops at a checkpoint, and SIGKILL at any moment loses nothing."""

import json
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.genetics import plink
from tests.support import SRINV, dense_kernel, finish, held_after, launch, start

pytestmark = pytest.mark.launches
N = 2000
X = np.random.default_rng(0).random((N, 2))
SOLVE = "solve x.npy --rhs b.npy --kernel se --lengthscale 0.3 --noise 0.1 --rank 45 -o out.txt"
LINE = [*SRINV, *SOLVE.split(), "--checkpoint", "state", "--checkpoint-every", "0", "--json"]


@pytest.fixture
def check_output(folder):
    b = np.cos(np.arange(N)[:, None] * np.arange(1, 9))
    np.save("x.npy", X), np.save("b.npy", b)
    a = dense_kernel(X, X, lengthscale=0.3) + 0.1 * np.eye(N)

    def check():
        assert (
            np.linalg.norm(a @ np.loadtxt("out.txt") - b, axis=0)
            <= 1.1e-8 * np.linalg.norm(b, axis=0)
        ).all()

    return check


def wait_for(process, pattern):
    while process.poll() is None and not any(Path().glob(pattern)):
        time.sleep(0.0005)


def workers(process):
    return [
        p
        for p in psutil.Process(process.pid).children(recursive=True)
        if "srinv_mpi" in p.cmdline()[1:3]
    ]


def test_usr1_stops_with_status_75_and_another_count_resumes(check_output):
    process = start([*held_after("*run.h5"), *LINE[len(SRINV) :]], 2)
    wait_for(process, "state/*run.h5")
    process.send_signal(signal.SIGUSR1)
    stopped = finish(process)
    assert (
        stopped.returncode == json.loads(stopped.stdout)["status"] == 75
        and not Path("out.txt").exists()
    )
    assert "differs in noise" in launch([*LINE, "--noise", "0.2"]).stderr
    assert launch(LINE, 3).returncode == 0
    check_output()


@pytest.mark.parametrize("seed", range(20))
def test_a_killed_run_resumes(check_output, seed):
    # Odd seeds strike while a temporary file exists: of a checkpoint, or of the output.
    moments = [
        "state/*rank-0.h5",
        "state/.*sketch*.part",
        "state/*iteration-????????.h5",
        "state/.*iteration*.part",
    ]
    random, process = np.random.default_rng(seed), start(LINE, 2)
    wait_for(process, "state/*run.h5")
    victim = workers(process)[random.integers(2)]
    if seed % 10 == 9:
        wait_for(process, "state/*iteration-????????.h5")
    wait_for(process, ".out.txt*.part" if seed % 10 == 9 else moments[seed % 4])
    time.sleep(0 if seed % 2 else random.uniform(0, 0.05))
    victim.kill()
    assert finish(process).returncode != 0
    if Path("out.txt").exists():
        check_output()
    done = launch(LINE, 2 if seed % 5 == 0 else 1)
    assert done.returncode == 0, done.stderr
    check_output()


def test_the_fast_product_resumes_on_another_count(folder):
    random = np.random.default_rng(1)
    x, b = random.random((25_000, 2)), random.normal(size=(25_000, 8))
    np.save("x.npy", x), np.save("b.npy", b)
    line = [*SRINV, "solve", "x.npy", "--rhs", "b.npy", "-o", "out.npy", *LINE[-5:]]
    line += ["--kernel", "exponential", "--lengthscale", "0.1", "--noise", "0.05"]
    process = start([*held_after("*iteration*.h5"), *line[len(SRINV) :]], 2)
    wait_for(process, "state/*iteration*.h5")
    process.send_signal(signal.SIGUSR1)
    assert finish(process).returncode == 75
    resumed = launch(line, 3)
    assert "resuming the iteration" in resumed.stderr
    assert json.loads(resumed.stdout)["product"] == "fast"
    found, rows = np.load("out.npy"), random.choice(len(x), 300, replace=False)
    residual = b[rows] - dense_kernel(x[rows], x, 0.5, 0.1) @ found - 0.05 * found[rows]
    assert np.linalg.norm(residual) <= 1.5e-8 * np.linalg.norm(b[rows])


@pytest.mark.parametrize("counts", [(2, 3), (3, 1)])
def test_a_killed_reml_of_genotypes_resumes_on_another_count(folder, counts):
    random, calls = np.random.default_rng(2), plink.simulated(901, 1500)
    K = 0.5 * plink.kinship(calls) + 0.5 * np.eye(901)
    bed = plink.write(calls, traits=np.linalg.cholesky(K) @ random.normal(size=901))
    Path("some.txt").write_text("".join(f"v{at}\n" for at in range(1000)))
    plain = ["reml", bed, "--method", "iterative", "--json"]
    line = [*plain, "--checkpoint", "state", "--checkpoint-every", "0"]
    process = start([*held_after("*reduction.h5"), *line], counts[0])
    wait_for(process, "state/*reduction.h5")
    psutil.Process(process.pid).children(recursive=True)[-1].kill()
    assert finish(process).returncode != 0
    for flag in ("--maf=0.2", "--variants=some.txt"):
        assert "is of another run" in launch([*SRINV, *line, flag]).stderr
    resumed, whole = launch([*SRINV, *line], counts[1]), launch([*SRINV, *plain])
    assert "resuming" in resumed.stderr
    ours, truth = (json.loads(each.stdout)["shares"]["total"] for each in (resumed, whole))
    assert ours == pytest.approx(truth, abs=1e-5)
