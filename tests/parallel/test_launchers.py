"""How a process was started. Launchers that cannot run here are given by their variables."""

import json
import os
import sys
from collections import namedtuple

import pytest

import srinv_mpi as sr
from srinv_mpi.parallel import launch, library, resources
from srinv_mpi.parallel.process_group import ProcessGroup
from srinv_mpi.planning import doctor
from tests import support
from tests.support import SRINV, WORLD

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
PMI2 = STEP | {"PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "9"}
ONE_TASK = {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0", "PMI_SIZE": "1", "PMI_RANK": "0"}
TERMINAL = {"SLURM_PTY_PORT": "40000"}
serial_only = pytest.mark.skipif(WORLD.size > 1, reason="it changes the launcher's variables")


@pytest.fixture
def started_with(monkeypatch):
    def set_variables(variables):
        for name in [
            name
            for name in os.environ
            if name.startswith(("SLURM_", "PMI", "SRINV_TASK", "SRINV_LAUNCH"))
        ]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        launch._guess.cache_clear()

    yield set_variables
    launch._guess.cache_clear()


@serial_only
@pytest.mark.parametrize(
    ("variables", "is_launched", "index"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, False, 0),  # a batch script
        (STEP, True, 0),
        (STEP | TERMINAL, False, 0),
        (PMI2 | TERMINAL, False, 0),
        (PMI2 | TERMINAL | {"MPI_LOCALNRANKS": "4"}, True, 0),  # mpiexec, typed in that terminal
        (PMI2 | TERMINAL | {"SRINV_LAUNCH": "mpi"}, True, 0),
        (PMI2 | {"SRINV_LAUNCH": "serial"}, False, 0),
        (ONE_TASK, False, 0),
        (ONE_TASK | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, True, 1),
        (ONE_TASK | {"PMI_PORT": "host:1", "PMI_ID": "2"}, True, 2),
        ({"PALS_RANKID": "5", "PALS_LOCAL_SIZE": "4"}, True, 5),
        ({"PMIX_RANK": "3"}, True, 3),
    ],
)
def test_the_guess(started_with, variables, is_launched, index):
    started_with(variables)
    assert (launch.is_launched(), launch.launched_index()) == (is_launched, index)


@serial_only
def test_bad_launches_are_refused(started_with):
    started_with({"SRINV_LAUNCH": "yes"})
    with pytest.raises(sr.InputError, match="serial or mpi"):
        ProcessGroup()
    started_with({"PALS_RANKID": "1"})
    with pytest.raises(sr.InputError, match="several tasks, but MPI sees 1"):
        ProcessGroup()


@serial_only
@pytest.mark.parametrize(("node", "tasks"), [(0, 4), (2, 4), (3, 2)])
def test_tasks_that_work_alone_share_their_node(started_with, node, tasks):
    layout = {"SLURM_STEP_TASKS_PER_NODE": "4(x3),2", "SLURM_NODEID": str(node)}
    started_with(STEP | layout | {"SLURM_MEM_PER_NODE": "800"})
    assert ProcessGroup(library.load_mpi().COMM_SELF).memory == 800 * 2**20 // tasks


@serial_only
@pytest.mark.parametrize(
    ("description", "is_embedded", "default", "expected"),
    [
        ("MPICH Version: 5.0", True, "cray_shasta", "pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1", False, "cray_shasta", "cray_shasta"),
        ("MPI VERSION : CRAY MPICH version 8.1", False, "none", "none"),
        ("MPICH Version: 4.2\nMPICH configure: --with-pmix=/usr", False, "none", "pmix"),
        ("MPICH Version: 4.2\nMPICH configure: --with-pmix=/usr", False, "pmix_v4", "pmix_v4"),
        ("MPICH Version: 4.2", False, "none", "pmi2"),
        ("Open MPI v4.1", False, "none", "pmix"),
    ],
)
def test_srun_keeps_the_sites_default(
    tmp_path, monkeypatch, description, is_embedded, default, expected
):
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho 'MpiDefault              = {default}'\n")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("SLURM_MPI_TYPE", raising=False)
    monkeypatch.setattr(library, "_description", lambda: description)
    monkeypatch.setattr(library, "is_embedded", lambda: is_embedded)
    assert library.srun_mpi_type() == expected


@serial_only
def test_the_doctor_names_a_small_shared_memory(monkeypatch):
    monkeypatch.setattr(resources, "usable_cores", lambda: frozenset(range(32)))
    monkeypatch.setattr(doctor.shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(2**26))
    (found,) = (each for each in sr.doctor() if each.check == "shared memory")
    assert "BAD TERMINATION" in found.problem and "--shm-size" in found.cure


@pytest.mark.launches
def test_hydra_with_a_port():
    done = support.launch(["-pmi-port", *SRINV, "demo", "--size", "200", "--json"], 2, **ONE_TASK)
    assert json.loads(done.stdout)["processes"] == 2


WORKERS = """
import json, multiprocessing, subprocess, sys
from mpi4py import MPI
line = [sys.executable, "-m", "srinv_mpi", "demo", "--size", "200", "--json"]
found = [json.loads(subprocess.check_output(line))["processes"]]  # before srinv_mpi is imported
import joblib, srinv_mpi as sr
with multiprocessing.get_context("fork").Pool(1) as pool:
    found += map(len, pool.map(sr.gather_rows, [[1.0]]))
found += map(len, joblib.Parallel(2)([joblib.delayed(sr.gather_rows)([1.0])]))
sys.stdout.write(f"{found} {len(sr.gather_rows([1.0]))}\\n")
"""


@pytest.mark.launches
def test_the_workers_of_a_process_run_alone():
    done = support.launch([sys.executable, "-c", WORKERS], 2)
    assert done.stdout.splitlines() == ["[1, 1, 1] 2"] * 2, done.stderr
