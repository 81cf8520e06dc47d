import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from srinv_mpi.inverse.costs.factor import factor_traffic
from srinv_mpi.inverse.costs.messages import TrafficModel
from srinv_mpi.planning import rates, scaling
from tests.support import SRINV, launch, read_table, write_table

KERNEL = "points.npy --kernel se --lengthscale 0.5"


@pytest.fixture
def points(folder):
    np.save("points.npy", np.random.default_rng(0).random((30_000, 3)))


@pytest.mark.launches
def test_planned_memory_is_what_a_run_takes(points):
    line = f"factor {KERNEL} --sketch pivoted --lengthscale 0.2 --rank 600 --json".split()
    planned = json.loads(launch([*SRINV, "plan", *line, "--processes", "2"]).stdout)
    assert planned["fits"] and planned["processes"] == 2 and planned["estimated_seconds"] > 0
    used = json.loads(launch([*SRINV, *line], 2).stdout)["peak_memory_bytes"]
    assert planned["memory_bytes"] == pytest.approx(used, rel=0.25)


def test_verdicts_and_what_does_not_fit(points, srinv):
    assert srinv(f"plan logdet {KERNEL} --noise 0.01")["low_rank"]
    rough = srinv(
        f"plan logdet {KERNEL} --kernel exponential --noise 0.001 --processes 64 --per-node 2"
    )
    assert "not low rank" in rough["verdict"] and rough["nodes"] == 32
    assert not srinv(f"plan factor {KERNEL} --rank 3000 --memory 1G")["fits"]
    assert "needs" in srinv(f"factor {KERNEL} --rank 3000 --memory 1G", 2)["message"]
    assert not srinv(f"plan sample {KERNEL} --noise 1 --count 100000000 -o x.npy")["fits"]
    assert "typical" in srinv("plan fit points.npy --y 2")["warnings"][0]
    assert "--nu" in srinv(f"plan logdet {KERNEL} --nu 1", 2)["message"]


@pytest.mark.launches
def test_a_sweep_counts_what_the_model_predicts(srinv):
    srinv(
        "scale --processes 1,3 --sizes 600,1200 --rank 100 --tree binary -o "
        "runs.csv --plot p.png --projection p.csv"
    )
    runs, projected = read_table("runs.csv"), read_table("p.csv")
    assert runs["processes"].tolist() == [1, 3, 1, 3] and runs["speed_up"][0] == 1
    assert (
        runs["bytes_sent"][1]
        == runs["bytes_sent"][3]
        == pytest.approx(runs["model_bytes_sent"][1], rel=0.02)
    )
    assert runs["largest_eigenvalue"][0] == pytest.approx(runs["largest_eigenvalue"][1], rel=1e-12)
    assert set(projected["mode"]) == {"projection"}
    assert (projected["n"][-1], projected["processes"][-1]) == (1e8, 4096)


@pytest.mark.launches
def test_a_failed_launch_keeps_the_runs_before_it(srinv, monkeypatch):
    launcher = Path("mpiexec").resolve()
    launcher.write_text("#!/bin/sh\nprintf -- '----\\nNot enough\\nslots:\\n\\nAdvice' >&2; exit 1")
    launcher.chmod(0o755)
    monkeypatch.setattr(scaling, "find_launcher", lambda: str(launcher))
    report = srinv("scale --processes 1,4 --sizes 600 --rank 50 -o runs.csv", 2)
    assert report["message"] == "the run on 4 process(es) failed: Not enough slots:"
    assert read_table("runs.csv")["processes"] == 1 and len(report["runs"]) == 1
    srinv("scale --processes 4 --sizes 600 --rank 50 -o none.csv", 2)
    assert not Path("none.csv").exists()


# Every process has at least `rank` rows. With fewer, its triangles are short and it sends less.
TRAFFIC = """
import itertools, json, time, numpy as np, srinv_mpi as sr
from mpi4py import MPI
world, found = MPI.COMM_WORLD, []
for size in (1, 4, 16, world.size):
    comm = world.Split(0 if world.rank < size else MPI.UNDEFINED)
    for tree, n in itertools.product(["butterfly", "binary"], [3840, 6000] if comm else []):
        points = np.random.default_rng(0).random((n, 3))
        matrix = sr.KernelMatrix(points, sr.SquaredExponential(0.5))
        covariance = sr.Covariance(matrix, 0.1, rank=60, tree=tree, approx=True, comm=comm)
        before = covariance._group.costs.bytes_sent
        largest = covariance.factor.eigenvalues[0]
        sent = covariance._group.costs.bytes_sent - before
        found.append([size, n, comm.allreduce(sent, MPI.MAX), largest])
    waiting = world.Ibarrier()
    while not waiting.Test():  # idle processes must not spin
        time.sleep(0.2)
if world.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.launches
def test_sixty_four_processes_agree_with_one_and_send_log_p_blocks():
    done = launch([sys.executable, "-c", TRAFFIC], 64, timeout=280, OMP_NUM_THREADS="1")
    assert done.returncode == 0, done.stderr
    # Process count, tree, n
    sizes, _, sent, largest = np.array(json.loads(done.stdout)).T.reshape(4, 4, 2, 2)
    assert largest == pytest.approx(np.broadcast_to(largest[0], largest.shape), rel=1e-12)
    for size, counted in zip(sizes.flat, sent.flat, strict=True):
        assert counted == pytest.approx(
            factor_traffic(TrafficModel(6000, 3, int(size)), "dct", 60).bytes_sent, rel=0.03
        )
    assert np.array_equal(sent[..., 0], sent[..., 1])


@pytest.mark.launches
def test_the_other_ways_are_measured_and_projected_on_a_given_network(srinv):
    line = "scale --mode weak --processes 1,2 --sizes 1500 --rank 20 --way direct,fast,dense"
    found = srinv(f"{line} --latency 1ms --bandwidth 1GB/s")
    assert found["network"] == {"latency": 1e-3, "bandwidth": 1e9}
    assert [(run["way"], run["n"]) for run in found["runs"][1::2]] == [
        *(("dense", 2121), ("direct", 3000), ("fast", 3000))
    ]
    for run in found["runs"][1::2]:
        assert run["model_messages"] == pytest.approx(run["messages"], rel=0.25)
        network = 1e-3 * run["model_messages"] + run["model_bytes_sent"] / 1e9
        assert run["model_network_seconds"] == pytest.approx(network, rel=0.01)
    weak = [each for each in found["projections"] if each["mode"] == "weak projection"]
    assert (weak[-1]["way"], weak[-1]["n"], weak[-1]["processes"]) == ("fast", 1500 * 4096, 4096)


@pytest.mark.launches
def test_the_model_counts_a_factor_that_lies_under_grouped_neighbours(srinv):
    for run in srinv("scale --processes 2 --sizes 21000 --rank 200 --way direct,fast")["runs"]:
        assert run["held_rank"] == 200
        assert run["model_bytes_sent"] == pytest.approx(run["bytes_sent"], rel=0.15)


@pytest.mark.parametrize(("together", "slowing"), [(0.9, 1), (1.4, 1.4), (5, 2)])
def test_cores_that_slow_each_other_lengthen_the_plan(monkeypatch, together, slowing):
    """The clock is simulated: two cores take `together` seconds for what takes one a second."""
    clock = [0.0]

    def run(work, tasks, cores):
        clock[0] += together if cores == 2 else 1

    monkeypatch.setattr(rates, "map_threads", run)
    monkeypatch.setattr(rates, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    assert rates.contention(1, 2) == pytest.approx(slowing) and rates.contention(2, 2) == 1


def test_a_slower_network_ends_the_gain_sooner(points, srinv):
    line = f"plan logdet {KERNEL} --noise 0.01 --method dense --processes 64 --per-node 1"
    quick, slow = (srinv(f"{line} {flags}") for flags in ("--latency 0", "--bandwidth 30M"))
    assert (
        slow["bytes_sent"] == quick["bytes_sent"] and slow["efficiency"] < 0.5 * quick["efficiency"]
    )
    assert quick["network_seconds"] == pytest.approx(quick["bytes_sent"] / quick["bandwidth"])
    assert 2 < slow["half_efficiency_processes"] < 64 < quick["half_efficiency_processes"]
    assert "like 5us" in srinv(f"{line} --latency 5parsecs", 2)["message"]


@pytest.mark.launches
def test_doctor_measures_a_network_in_the_words_of_plan(points, srinv):
    checks = json.loads(launch([*SRINV, "doctor", "--json"], 2, OMP_NUM_THREADS="1").stdout)[
        "checks"
    ]
    flags, where = checks[-1]["found"].split(", ")
    planned = srinv(f"plan factor {KERNEL} --rank 10 {flags}")
    assert where == "within this node" and f"{1e6 * planned['latency']:.3g}us" in flags


@pytest.mark.launches
def test_doctor_names_each_problem_with_its_cure(tmp_path):
    def problems(processes=1, **variables):
        report = json.loads(launch([*SRINV, "doctor", "--json"], processes, **variables).stdout)
        return {check["check"]: check["cure"] for check in report["checks"] if check["problem"]}

    assert not problems().keys() & {"MPI library", "launcher", "C backend", "threads"}
    found = problems(2, OMP_NUM_THREADS="4096", SRINV_BACKEND="numpy")
    assert "--threads" in found["threads"] and "SRINV_BACKEND" in found["C backend"]
    (tmp_path / "mpiexec").write_text("#!/bin/sh\necho 'mpiexec (OpenRTE) 4.1'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    assert "first on the PATH" in problems(PATH=str(tmp_path))["launcher"]
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    assert "srinv_mpi[mpich]" in problems(PYTHONPATH=str(tmp_path))["MPI library"]


@pytest.fixture
def table(folder):
    x = np.random.default_rng(0).random((6000, 3))
    write_table("t.csv", a=x[:, 0], b=x[:, 1], y=np.sin(5 * x[:, 0]) + x[:, 2])


@pytest.mark.mpi
def test_a_plan_takes_every_line_that_runs(table, srinv):
    data = "t.csv --x a,b --y y"
    sampler = srinv(f"plan mcmc {data} --grid theta2=0.1:0.5:3 --nu 1.5")
    assert (sampler["model"]["nu"], sampler["model"]["lengthscale"]) == (1.5, pytest.approx(0.3))
    assert "50 likelihoods" in sampler["verdict"] and sampler["passes"] >= 50
    assert srinv(f"plan mcmc {data}")["model"]["kernel"] == "se"
    assert srinv(f"plan mcmc {data} --rank pilot")["sketch"] == "dct"
    assert srinv(f"plan mcmc {data} --fitc --standardize --rank 9")["sketch"] == "uniform"
    assert srinv(f"plan fit {data} --ard --approx --trend linear --objective loo")["rank"] == 256
    srinv(f"fit {data} --rows 0:200 --nu 1.5 -o M.h5")
    predictions = srinv("plan predict M.h5 t.csv -o p.csv")
    assert predictions["n"] == 6000 and predictions["estimated_seconds"] > 0


@pytest.mark.mpi
def test_a_plan_honours_all_of_its_line(table, srinv):
    noisy, quiet = (srinv(f"plan fit t.csv --x a,b --y y --noise {noise}") for noise in (5, 1e-4))
    assert noisy["model"]["noise"] == 5 and noisy["low_rank"] and not quiet["low_rank"]
    line = "t.csv --x a,b --kernel exponential --lengthscale 0.3 --noise 0.01"
    for plain, demand in (
        (f"logdet {line} --rank 50 --neighbours 0", "--logdet-tol 1"),
        (f"solve {line} --y y", "--tol 1e-14"),
        (f"loglik {line} --y y", "--tol 1e-8"),
    ):
        assert srinv(f"plan {plain} {demand}")["passes"] > srinv(f"plan {plain}")["passes"]
    smooth = f"logdet {line} --kernel se --sketch pivoted --approx"
    assert srinv(f"plan {smooth} --logdet-tol 1e-4")["rank"] > srinv(f"plan {smooth}")["rank"]
