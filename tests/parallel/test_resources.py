import pytest

from srinv_mpi.parallel import resources


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "usable_cores", lambda: frozenset(range(8)))
    for name in resources.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def test_threads_follow_pinning_quota_and_slurm(cgroup, monkeypatch):
    ours, others = frozenset(range(8)), frozenset(range(8, 16))
    assert resources.default_threads([ours, others]) == 8
    assert resources.default_threads([ours] * 3) == 2
    assert resources.default_threads([ours] * 20) == 1
    (cgroup / "job/cpu.max").write_text("600000 100000\n")
    assert resources.default_threads([ours, others]) == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert resources.default_threads([ours]) == 2


def test_memory_is_the_tightest_limit(cgroup, monkeypatch):
    (cgroup / "job/step/memory.max").write_text("max\n")
    (cgroup / "job/memory.max").write_text(f"{2**28}\n")
    assert resources.node_memory() == (2**28, "the cgroup's limit")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert resources.node_memory()[0] == 40 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert resources.node_memory() == (100 * 2**20, "SLURM's --mem")
