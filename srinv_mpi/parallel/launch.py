"""How this process was started, read without touching MPI."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import Any

from srinv_mpi.base import InputError

# SLURM_NTASKS is left out on purpose: it describes the allocation, not this step.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_INDEX_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")
_LAUNCH_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "PRTE_", "HYDRA_", "OPAL_")
_USER_PREFIXES = ("OMPI_ALLOW_", "OMPI_MCA_", "PRTE_MCA_")


def launched_size() -> tuple[str, int] | None:
    """The variable in which a launcher told how many tasks it started, and that count."""
    for name in _SIZE_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def launched_index() -> int:
    values = (os.environ.get(name, "") for name in _INDEX_VARIABLES)
    return next((int(value) for value in values if value.isdigit()), 0)


def local_size() -> int:
    """The processes that the launcher put on this node, as far as it tells."""
    values = (os.environ.get(n, "") for n in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"))
    return next((int(value) for value in values if value.isdigit()), 1)


def is_launched() -> bool:
    """Whether there may be other processes. On some login nodes, starting MPI at all is fatal."""
    size = launched_size()
    return size[1] > 1 if size else "PMIX_RANK" in os.environ


def steady_srun_start() -> None:
    """Under srun, have the embedded MPICH use OFI unless told otherwise. Call before MPI starts.

    With UCX it publishes its address padded with whatever is on the heap. If that does not
    compress, the line is too long for SLURM's PMI, and the start hangs."""
    is_srun = {"SLURM_STEP_NUM_TASKS", "PMI_FD"} <= os.environ.keys()
    if is_srun and "MPI_LOCALNRANKS" not in os.environ:  # mpiexec sets that one
        from importlib.metadata import distributions

        if any(distributions(name="mpich")):  # a site's own build may lack OFI
            os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def load_mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"no MPI library could be loaded ({cause}): load your site's MPI module, or install "
            "the mpich extra"
        ) from None
    return MPI


def running_mpi() -> Any:
    """mpi4py's MPI module if MPI is already running, and otherwise None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def default_communicator() -> Any:
    """The world under a launcher, and otherwise None: one process and no MPI library."""
    mpi = load_mpi() if is_launched() else running_mpi()
    if mpi is None:
        return None
    told, seen = launched_size(), mpi.COMM_WORLD.size
    if told and told[1] != seen:
        raise InputError(
            f"the launcher started {told[1]} tasks ({told[0]}), but MPI sees {seen}: use the "
            "mpiexec of the MPI that mpi4py loads, or srun --mpi=pmi2 (MPICH) or --mpi=pmix "
            "(Open MPI)"
        )
    return mpi.COMM_WORLD


@cache
def library_version() -> str | None:
    """The MPI library that mpi4py loads, if any. Another process asks, without starting MPI."""
    code = (
        "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
        "print(MPI.Get_library_version())"
    )
    asked = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    return None if asked.returncode else " ".join(re.split(r"[,\n\0]", asked.stdout)[0].split())


def mpi_family(description: str) -> str:
    is_open_mpi = any(word in description for word in ("Open MPI", "OpenRTE", "open-mpi"))
    return "Open MPI" if is_open_mpi else "MPICH"


def srun_mpi_type() -> str:
    """What srun's --mpi must be for the library that mpi4py loads."""
    return "pmix" if mpi_family(library_version() or "") == "Open MPI" else "pmi2"


def find_launcher() -> str | None:
    """The environment's own mpiexec, if it has one, goes with the library that mpi4py loads."""
    return shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")


def fresh_environment() -> dict[str, str]:
    """This environment without the marks of a launch, for starting a launcher of our own."""
    keep_settings = not any(name in os.environ for name in _INDEX_VARIABLES[:3])
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCH_PREFIXES)
        or (keep_settings and name.startswith(_USER_PREFIXES))
    }


def stderr_is_terminal() -> bool:
    """Launchers give us a pipe, so what counts is where the launcher's own stderr goes."""
    if sys.stderr.isatty() or not is_launched():
        return sys.stderr.isatty()
    import psutil

    with suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return False
