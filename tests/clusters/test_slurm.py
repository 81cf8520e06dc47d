"""The job scripts, on a real SLURM with two nodes."""

import json
import os
import pty
import re
import shlex
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from srinv_mpi.parallel.launch import fresh_environment
from tests.support import SRINV, held_after, launch, read_table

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


def path_with_held_command(pattern, task=""):
    """A PATH whose `srinv` waits for the signal at a checkpoint, in this task of an array."""
    held, plain = shlex.join(held_after(pattern)), shlex.join(SRINV)
    choice = f'[ "$SLURM_ARRAY_TASK_ID" = "{task}" ] && exec {held} "$@"\nexec {plain} "$@"'
    Path("srinv").write_text(f"#!/bin/sh\n{choice}\n")
    Path("srinv").chmod(0o755)
    return f"{Path.cwd()}:{os.environ['PATH']}"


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


def test_one_task_of_an_array_requeues_alone(folder):
    """The last task has the job id of the whole array."""
    np.save("points1.npy", np.random.default_rng(0).random((300, 3)))
    np.save("points2.npy", np.random.default_rng(0).random((9000, 3)))
    path = path_with_held_command("*sketch-100-0.h5", task=2)
    line = ["logdet", "points%a.npy", *MODEL[1:], "--rank", "100", "--approx"]
    options = ["--array=1-2", "--output=out%a", "--error=err%a"]
    job = submit("requeue.sbatch", *line, "--checkpoint-every", "0", options=options, PATH=path)
    wait_until(Path(f"checkpoint-{job}/task-2/srinv-checkpoint-sketch-100-0.h5").exists)
    subprocess.run(["scancel", "--signal=USR1", f"{job}_2"], check=True)
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]))
    (other,), (stopped, resumed) = (
        map(json.loads, Path(name).read_text().splitlines()) for name in ("out1", "out2")
    )
    assert (other["n"], stopped["status"], resumed["status"], resumed["nodes"]) == (300, 75, 0, 2)
    done = re.search(r"resuming the sketch with (\d+) of", Path("err2").read_text())
    truth = json.loads(launch([*SRINV, line[0], "points2.npy", *line[2:]], 2).stdout)
    assert 0 < int(done[1]) < 9000
    assert resumed["logdet"] == pytest.approx(truth["logdet"], rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "words", "saved"),
    [
        (3000, "fit --product fast --refine 1", "srinv-checkpoint-at*.iteration-*"),
        (
            2500,
            "loglik --method dense --lengthscale 0.1 --noise 0.1",
            "srinv-checkpoint-cholesky.h5",
        ),
    ],
)
def test_a_signalled_job_resumes_on_other_processes(folder, rows, words, saved):
    random = np.random.default_rng(0)
    np.save("x.npy", x := random.random((rows, 2)))
    np.save("y.npy", np.sin(30 * x[:, 0]) * np.sin(20 * x[:, 1]) + 0.3 * random.normal(size=rows))
    line = [*words.split(), "x.npy", "--rhs", "y.npy", "--kernel", "exponential", "--json"]
    often, options = ["--checkpoint-every", "0"], ["--nodes=1"]
    variables = {"SRINV_CHECKPOINT": "state", "PATH": path_with_held_command(saved)}
    job = submit("requeue.sbatch", *line, *often, options=options, **variables)
    wait_until(lambda: any(Path("state").glob(saved)))
    subprocess.run(["scancel", "--signal=USR1", job], check=True)
    wait_until(lambda: state(job) == "PENDING", 30)
    subprocess.run(["scontrol", "update", f"JobId={job}", "NumNodes=2-2"], check=True)
    truth = json.loads(launch([*SRINV, *line]).stdout)
    stopped, resumed = map(json.loads, completed(job).splitlines())
    assert (stopped["status"], resumed["processes"]) == (75, 2)
    assert "resuming" in Path("err").read_text()
    assert resumed["loglik"]["value"] == pytest.approx(truth["loglik"]["value"], abs=1e-3)


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_a_command_typed_into_a_terminal_runs_alone(folder, plugin):
    demo = f"{SRINV[0]} -m srinv_mpi demo --size 200 --json"
    further = f"srun --overlap -K --mpi=pmi2 {demo} >further </dev/null\n" * (plugin == "none")
    terminal, its_end = pty.openpty()
    line = ["srun", "-n", "2", f"--mpi={plugin}", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), its_end)
    with subprocess.Popen(line, env=fresh_environment(), **streams) as shell:
        os.write(terminal, f"{demo} >typed\n{further}exit\n".encode())
        try:
            shell.wait(60)
        finally:
            shell.terminate()
    assert json.loads(Path("typed").read_text())["processes"] == 1
    assert not further or json.loads(Path("further").read_text())["processes"] == 2


def test_open_mpis_mpiexec_within_a_step_of_one_task():
    folder = os.environ["SRINV_OPENMPI_BIN"]
    # It would not know this host by the name of its virtual node, nor use the loopback unasked.
    alone = {"OMPI_MCA_ras": "^slurm", "OMPI_MCA_plm": "rsh", "OMPI_MCA_oob_tcp_if_include": "lo"}
    inner = [f"{folder}/mpiexec", "-n", "2", f"{folder}/srinv", "demo", "--size", "200", "--json"]
    done = launch(
        ["srun", "-n", "1", "-c", "2", "--mpi=pmi2", *inner],
        timeout=60,
        **alone,
    )
    assert [json.loads(line)["processes"] for line in done.stdout.splitlines()] == [2], done.stderr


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
    direct = launch(
        [SRINV[0], ROOT / "scripts/paper/redshifts.py", *words, "--output", "again"], 2
    ).stdout
    errors = [
        [line.split("|")[1:5] for line in table.splitlines()] for table in (through_slurm, direct)
    ]
    assert len(errors[0]) == 12 and errors[0] == errors[1]
