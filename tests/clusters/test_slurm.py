"""The job scripts, on a real SLURM with two nodes."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from srinv_mpi.parallel.launch import fresh_environment
from tests.support import SRINV, launch, read_table

pytestmark = pytest.mark.clusters
ROOT = Path(__file__).parents[2]
MODEL = ["points.npy", "--kernel", "se", "--lengthscale", "0.3", "--noise", "0.01", "--json"]


@pytest.fixture(params=["mpich", "openmpi"])
def library(request):
    if request.param == "mpich":
        return {}
    return {
        "PATH": f"{os.environ['SRINV_OPENMPI_BIN']}:{os.environ['PATH']}",
        # The two virtual nodes are one host, between which shared memory would clash.
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "self,tcp",
        "OMPI_MCA_btl_tcp_if_include": "lo",
    }


def submit(script, *words, options=(), **variables):
    line = ["sbatch", "--parsable", "--nodes=2", "--output=out", "--error=err", *options]
    environment = fresh_environment() | {"SRINV_CHECKOUT": str(ROOT), **variables}
    return subprocess.check_output(
        [*line, ROOT / "slurm" / script, *words], env=environment, text=True
    ).strip()


def wait_until(is_so, seconds=200):
    deadline = time.monotonic() + seconds
    while not is_so():
        assert time.monotonic() < deadline, Path("err").exists() and Path("err").read_text()
        time.sleep(0.1)


def state(job):
    shown = subprocess.check_output(["scontrol", "show", "job", job], text=True)
    return re.search(r"JobState=(\w+)", shown)[1]


def completed(job):
    wait_until(lambda: state(job) in ("COMPLETED", "FAILED"))
    if state(job) != "COMPLETED":
        raise RuntimeError(Path("err").read_text())
    return Path("out").read_text()


def test_mpi_starts_whatever_is_on_the_heap():
    code = (
        "import os, srinv_mpi as sr; junk = [os.urandom(5000) for _ in range(20_000)]; "
        "del junk[::2]; print(len(sr.gather_rows([1.0])))"
    )
    done = launch(["srun", "-K", "--mpi=pmi2", "--nodes=2", SRINV[0], "-c", code], timeout=30)
    assert done.stdout.split() == ["2", "2"], done.stderr


def test_one_hybrid_run(folder, library):
    np.save("points.npy", np.random.default_rng(0).random((60_000, 3)))  # enough to be shared
    line = ["logdet", *MODEL, "--sketch", "pivoted", "--rank", "100", "--approx"]
    job = submit(
        "run.sbatch",
        *line,
        options=["--ntasks-per-node=2", "--cpus-per-task=2"],
        OMP_NUM_THREADS="2",
        **library,
    )
    report, truth = json.loads(completed(job)), json.loads(launch([*SRINV, *line], 2).stdout)
    assert (report["processes"], report["nodes"], report["threads"]) == (4, 2, 2)
    assert report["logdet"] == pytest.approx(truth["logdet"], rel=1e-9)


def test_a_signalled_job_requeues_and_resumes(folder):
    np.save("points.npy", np.random.default_rng(0).random((24_000, 3)))
    line = ["logdet", *MODEL, "--rank", "100", "--approx"]
    job = submit("requeue.sbatch", *line, "--checkpoint-every", "0.2", SRINV_CHECKPOINT="state")
    wait_until(Path("state/srinv-checkpoint-sketch-100-0.h5").exists)
    subprocess.run(["scancel", "--signal=USR1", job], check=True)
    stopped, resumed = map(json.loads, completed(job).splitlines())
    assert (stopped["status"], resumed["status"], resumed["nodes"]) == (75, 0, 2)
    assert (
        0
        < int(re.search(r"resuming the sketch with (\d+) of", Path("err").read_text())[1])
        < 24_000
    )
    assert resumed["logdet"] == pytest.approx(
        json.loads(launch([*SRINV, *line], 2).stdout)["logdet"], rel=1e-9
    )


@pytest.mark.parametrize("mode", ["strong", "weak"])
def test_a_scaling_sweep(folder, mode):
    completed(
        submit(
            "scale.sbatch",
            mode,
            "900",
            "--rank",
            "40",
            options=["--ntasks-per-node=2"],
            SRINV_RESULTS="sweep",
        )
    )
    runs = read_table("sweep/runs.csv")
    assert runs["processes"].tolist() == [1, 2, 4] and runs["nodes"].tolist() == [1, 1, 2]
    line = [*SRINV, "scale", "--here", "--sizes", runs["n"][-1], "--rank", "40", "--json"]
    assert runs["n"][-1] == (3600 if mode == "weak" else 900)
    assert runs["largest_eigenvalue"][-1] == pytest.approx(
        json.loads(launch(line, 2).stdout)["run"]["largest_eigenvalue"], rel=1e-11
    )


def test_the_papers_job(folder):
    values = np.random.default_rng(0).normal(size=(160, 6))
    values[:, 5] = np.sin(values[:, 0]) + 0.2 * values[:, 5]
    np.savetxt("galaxies.csv", values, delimiter=",", header="u,g,r,i,z,redshift")
    words = [
        "galaxies.csv",
        "--train",
        "100",
        "--test-from",
        "100",
        "--iterations",
        "40",
        "--rank",
        "8",
    ]
    through_slurm = completed(submit("paper.sbatch", "redshifts", *words))
    direct = launch([SRINV[0], ROOT / "scripts/paper/redshifts.py", *words], 2).stdout
    errors = [
        [line.split("|")[1:5] for line in table.splitlines()] for table in (through_slurm, direct)
    ]
    assert len(errors[0]) == 10 and errors[0] == errors[1]
