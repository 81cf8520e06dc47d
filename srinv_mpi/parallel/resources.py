"""The cores and the memory that this process may use."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
# Address space that is mapped but hardly used: by the libraries that load later, and by each
# thread for its stack, its allocator's arena and its BLAS buffers.
_LIBRARY_SPACE, _THREAD_SPACE, _SPACE_STEP = 2**28, 136 * 2**20, 2**26


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _environment_count(name: str) -> int | None:
    first = os.environ.get(name, "").split(",")[0].strip()
    return int(first) if first.isdigit() and int(first) > 0 else None


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """The words of a control file in our cgroup and each one above it. Version 2 has no
    controller."""
    with suppress(OSError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError):
                        yield (CGROUP_ROOT / controller / folder / name).read_text().split()


def _core_quotas() -> list[int]:
    pairs = list(_cgroup_values("", "cpu.max"))
    quotas, periods = (_cgroup_values("cpu", f"cpu.cfs_{x}_us") for x in ("quota", "period"))
    pairs += [quota + period for quota, period in zip(quotas, periods, strict=False)]
    return [int(quota) // int(period) for quota, period in pairs if quota.isdigit()]


def default_threads(cores_on_node: list[frozenset[int]]) -> int:
    """The user's own setting, or else this process's share of the cores that it may run on.

    `cores_on_node` has the usable cores of every process of the node, this one included."""
    for name in THREAD_VARIABLES:
        if count := _environment_count(name):
            return count
    mine = usable_cores()
    limits = [len(mine) // max(1, sum(bool(mine & cores) for cores in cores_on_node))]
    limits += [quota // len(cores_on_node) for quota in _core_quotas()]
    if per_task := _environment_count("SLURM_CPUS_PER_TASK"):
        limits.append(per_task)
    return max(1, min(limits))


def resident_bytes() -> int:
    import psutil

    return int(psutil.Process().memory_info().rss)


def fit_address_space(threads: int) -> tuple[int, str] | None:
    """The memory that `ulimit -v` or `ulimit -d` leaves to this process, and which of them does.

    Under such a limit, this also stops Arrow's allocator from reserving 1 GiB at its first use."""
    import psutil

    kinds = {"ulimit -v": resource.RLIMIT_AS, "ulimit -d": resource.RLIMIT_DATA}
    limits = [(resource.getrlimit(kind)[0], name) for name, kind in kinds.items()]
    if not (limits := [each for each in limits if each[0] != resource.RLIM_INFINITY]):
        return None
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    (limit, name), used = min(limits), psutil.Process().memory_info()
    left = limit - (used.vms - used.rss) - _LIBRARY_SPACE - threads * _THREAD_SPACE
    # Whole steps keep the choice of a method the same from run to run.
    return max(left // _SPACE_STEP * _SPACE_STEP, limit // 4), f"what {name} leaves"


def node_memory() -> tuple[int, str]:
    """The bytes that all our processes on this node may use together, and who says so."""
    import psutil

    limits = [(psutil.virtual_memory().total, "this node's memory")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for words in _cgroup_values(controller, name):
            if words and words[0].isdigit():
                limits.append((int(words[0]), "the cgroup's limit"))
    if per_node := _environment_count("SLURM_MEM_PER_NODE"):
        limits.append((per_node * 2**20, "SLURM's --mem"))
    elif per_core := _environment_count("SLURM_MEM_PER_CPU"):
        cores = _environment_count("SLURM_CPUS_ON_NODE") or len(usable_cores())
        limits.append((per_core * cores * 2**20, "SLURM's --mem-per-cpu"))
    return min(limits)
