"""A check of the installation, and of how these processes were started."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_info

from srinv_mpi.base import format_bytes, install_line
from srinv_mpi.native import core
from srinv_mpi.parallel import ProcessGroup, launch, library, resources
from srinv_mpi.planning.network import measured

SHARED_MEMORY, _SHARED_BYTES = "/dev/shm", 10 * 2**20  # for each process
_OLD_BLAS_KERNELS = ("prescott", "katmai", "core2", "nehalem", "sandybridge")


@dataclass(frozen=True)
class Finding:
    check: str
    found: str
    problem: str | None = None
    cure: str | None = None


def _mpi() -> list[Finding]:
    version, launcher = library.library_version(), shutil.which("mpiexec")
    if version is None:
        cure = f"load your site's MPI module, or run {install_line('mpich')}"
        return [Finding("MPI library", "none", "only one process can run", cure)]
    findings = [
        Finding("MPI library", f"{version}; with srun, use --mpi={library.srun_mpi_type()}")
    ]
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        return [*findings, Finding("launcher", "srun")]
    cure = f"put the mpiexec of {library.mpi_family(version)} first on the PATH"
    if own := shutil.which("mpiexec", path=os.path.dirname(sys.executable)):
        cure += f": it is {own}"
    if launcher is None:
        return [*findings, Finding("launcher", "none", "mpiexec is not on the PATH", cure)]
    asked = subprocess.run(
        [launcher, "--version"], capture_output=True, text=True, env=launch.fresh_environment()
    )
    family = library.mpi_family(asked.stdout + asked.stderr)
    if family != library.mpi_family(version):
        problem = "it belongs to another MPI, so its processes would not see each other"
        return [*findings, Finding("launcher", f"{launcher} ({family})", problem, cure)]
    return [*findings, Finding("launcher", f"{launcher} ({family})")]


def _placement(group: ProcessGroup) -> list[Finding]:
    on_node, usable = group.cores_on_node, len(frozenset().union(*group.cores_on_node))
    crowd = (
        f"{group.size} on {group.nodes} node(s); {len(on_node)} here, on {usable} usable core(s)"
    )
    processes = Finding("processes", crowd)
    if len(on_node) > usable:
        cure = f"start at most {usable} on this node, or ask the launcher not to pin them together"
        processes = Finding("processes", crowd, "there are more processes than cores", cure)
    is_pinned = len(set(on_node)) > 1 or usable < (os.cpu_count() or 1)
    pinning = Finding(
        "pinning", f"to {len(resources.usable_cores())} core(s)" if is_pinned else "none"
    )
    if (
        len(set(on_node)) > 1
        and 2 * usable < (os.cpu_count() or 1)
        and "SLURM_JOB_ID" not in os.environ
    ):
        cure = "start more processes, or pass --bind-to none to mpiexec"
        pinning = Finding("pinning", pinning.found, "it leaves most of the node idle", cure)
    variables = [name for name in resources.THREAD_VARIABLES if os.environ.get(name)]
    found = f"{group.threads} for each process" + (
        f", with {variables[0]} set" if variables else ""
    )
    threads = Finding("threads", found)
    if group.threads > 1 and group.is_oversubscribed:
        cure = f"use --threads {max(1, usable // len(on_node))}, or unset the thread variables"
        threads = Finding("threads", found, "there are more threads than cores", cure)
    return [processes, pinning, threads]


def _shared_memory(group: ProcessGroup) -> list[Finding]:
    """MPI keeps its messages there, and dies with no word of the cause when it is full."""
    if not os.path.isdir(SHARED_MEMORY):
        return [Finding("shared memory", f"there is no {SHARED_MEMORY}")]
    free, processes = shutil.disk_usage(SHARED_MEMORY).free, len(group.cores_on_node)
    # One process that asks alone is about to start one for each core.
    coming = max(2, len(resources.usable_cores())) if processes == 1 else processes
    found = Finding("shared memory", f"{format_bytes(free)} free in {SHARED_MEMORY}")
    if free >= (needed := _SHARED_BYTES * coming):
        return [found]
    problem = (
        f"MPI needs about {format_bytes(needed)} there for {coming} processes, and without it ends "
        'in a bus error or "BAD TERMINATION"'
    )
    return [replace(found, problem=problem, cure="enlarge it, as with Docker's --shm-size=1g")]


def _arithmetic() -> list[Finding]:
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    kernels = sorted({str(each.get("architecture") or each["internal_api"]) for each in libraries})
    blas = Finding("BLAS kernel", ", ".join(kernels) or "unknown")
    widest, loops = core.backends()[0], core.loops()
    too_old = {"avx2": _OLD_BLAS_KERNELS, "avx512": (*_OLD_BLAS_KERNELS, "haswell")}.get(widest, ())
    if any(kernel.lower() in too_old for kernel in kernels):
        is_forced = "OPENBLAS_CORETYPE" in os.environ
        cure = "unset OPENBLAS_CORETYPE" if is_forced else "upgrade NumPy and SciPy"
        blas = Finding(blas.check, blas.found, f"this processor can run {widest}", cure)
    backend = Finding("C backend", loops.name if loops else "numpy")
    if widest == "numpy":
        cure = "install a C compiler, then reinstall"
        backend = Finding(backend.check, "numpy", "the C core did not load", cure)
    elif backend.found != widest:
        backend = replace(backend, problem=f"{widest} is faster", cure="unset SRINV_BACKEND")
    return [blas, backend]


def _network(group: ProcessGroup) -> Finding:
    if group.size == 1 or group.max(int(group.is_oversubscribed)):
        return Finding("network", "not measured: that takes several processes, each with a core")
    where = "between nodes" if group.nodes > 1 else "within this node"
    return Finding("network", f"{measured(group).as_flags()}, {where}")


def doctor(comm: Any = None, threads: int | None = None) -> list[Finding]:
    """Collective: checks of the installation and the launch, each with its `check`, what was
    `found`, and any `problem` with its `cure`. A problem on any process shows.

    comm: an mpi4py communicator; by default the world under a launcher.
    threads: those that each process is to use; by default its share of the cores.
    """
    group = ProcessGroup.of(comm, threads=threads)
    findings = group.decide(_mpi)
    with group.together():
        ours = _placement(group) + _shared_memory(group) + _arithmetic()
    everyone = group.allgather(ours)
    for place, first in enumerate(everyone[0]):
        problems = (theirs[place] for theirs in everyone if theirs[place].problem)
        findings.append(next(problems, first))
    return [*findings, _network(group)]
