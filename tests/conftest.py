import json
import os
from pathlib import Path

import pytest
from mpi4py import MPI

from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.cli.main import main

WORLD = MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--problems", type=int, help="how many the seeded property tests try")


@pytest.fixture(autouse=True)
def no_stop_left_over():
    yield
    stop_requested.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    item.has_failed = report.failed or getattr(item, "has_failed", False)
    return report


@pytest.fixture
def folder(request, tmp_path_factory, monkeypatch):
    """An empty working folder, the same on every process."""
    path = WORLD.bcast(tmp_path_factory.mktemp("work") if WORLD.rank == 0 else None)
    monkeypatch.chdir(path)
    yield path
    if not request.node.has_failed:  # the others may never come
        WORLD.Barrier()


@pytest.fixture
def shared_data():
    if not (path := os.environ.get("SRINV_TEST_DATA")):
        pytest.skip("SRINV_TEST_DATA is not set")
    return Path(path)


@pytest.fixture
def srinv(capsys, folder):
    """Runs a command line on these processes, and gives its JSON, after checking the status."""

    def run(line, status=0):
        WORLD.Barrier()
        capsys.readouterr()
        try:
            main([*line.split(), "--json"])
            code = 0
        except SystemExit as stop:
            code = stop.code
        outputs = WORLD.allgather(tuple(capsys.readouterr()))
        assert all(not out and not err for out, err in outputs[1:]), "only the root may speak"
        out, err = outputs[0]
        assert code == status, err
        report = json.loads(out)
        assert report["status"] == status
        assert "Traceback" not in err
        if status:
            assert err.count(report["message"]) == 1
        return report

    return run
