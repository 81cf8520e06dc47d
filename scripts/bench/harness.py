"""Running contenders side by side, and recording what was measured."""

import json
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
PROCESSES = 2
SDSS_MODEL = "--x u,g,r,i,z --kernel se --lengthscale 2 --variance 0.05"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass
class Row:
    """`ratio` is the other's cost over ours, and should reach `target`; with `at_most`, it is our
    cost over the other's, and should stay below."""

    work: str
    against: str
    ours: float
    theirs: float
    unit: str
    target: float | None = None
    at_most: bool = False
    note: str = ""
    is_plotted: bool = True

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.at_most else self.theirs / self.ours

    @property
    def holds(self) -> bool | None:
        if self.target is None:
            return None
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def within(
    work: str, against: str, ours: float, limit: float, unit: str, note: str = "", times: float = 1
) -> Row:
    """A figure of ours that should be at most `times` the limit."""
    return Row(work, against, ours, limit, unit, times, at_most=True, note=note)


def data_file(name: str) -> str:
    folder = os.environ.get("SRINV_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise SystemExit(f"set SRINV_TEST_DATA to a folder that holds {name}")
    return str(Path(folder) / name)


def quoted_file(name: str) -> str:
    return shlex.quote(data_file(name))


def environment(threads: int) -> dict[str, str]:
    """The same for all contenders. Some machines set OpenBLAS variables that slow it down, or make
    Python compile a checkout at every start, which an installed package is spared."""
    dropped = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE"
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    path = f"{Path(sys.executable).parent}{os.pathsep}{kept['PATH']}"
    kept["THP_MEM_ALLOC_ENABLE"] = "1"  # gives PyTorch the huge pages that NumPy takes by default
    return {**kept, "PATH": path, **dict.fromkeys(THREAD_VARIABLES, str(threads))}


def launch(
    words: list[Any], processes: int, threads: int, limit: float | None = None
) -> dict[str, Any]:
    """The JSON object that a command prints last, and its `wall` time. One that passes the `limit`
    of seconds gives only that time, and `is_stopped`."""
    launcher = ["mpiexec", "-n", str(processes)] if processes > 1 else []
    # With more processes than cores, those that wait must sleep.
    variables = environment(threads) | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(processes > 2))}
    start = time.perf_counter()
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*launcher, *map(str, words)], env=variables, **pipes) as process:
        try:
            out, err = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            process.terminate()  # which a launcher passes on
            process.communicate()
            return {"wall": limit, "is_stopped": True}
    wall = time.perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed:\n{err[-3000:]}")
    return {**json.loads(out.splitlines()[-1]), "wall": wall}


def srinv(
    line: str, processes: int = PROCESSES, sum_memory: bool = False, limit: float | None = None
) -> dict[str, Any]:
    """The report of a command line, run with one thread in each process. `sum_memory` adds
    `total_memory_bytes`, the sum of the processes' peaks."""
    words = shlex.split(line)
    with tempfile.TemporaryDirectory() as folder:
        program = [HERE / "workers" / "command.py", folder] if sum_memory else ["-m", "srinv_mpi"]
        report = launch([sys.executable, *program, *words, "--json"], processes, 1, limit)
        if sum_memory:
            peaks = [int(path.read_text()) for path in Path(folder).iterdir()]
            if len(peaks) != processes:
                raise SystemExit(f"{len(peaks)} of {processes} processes left their peak memory")
            report["total_memory_bytes"] = sum(peaks)
    brief = {key: value for key, value in report.items() if key != "eigenvalues"}
    print("srinv", *words, "\n ", json.dumps(brief), file=sys.stderr, flush=True)
    return report


def worker(
    name: str,
    *words: Any,
    processes: int = PROCESSES,
    python: Any = sys.executable,
    limit: float | None = None,
) -> dict[str, Any]:
    """Runs a script of workers/ on all cores: as processes, or as the threads of fewer."""
    script = HERE / "workers" / f"{name}.py"
    found = launch([python, script, *words], processes, PROCESSES // processes, limit)
    print(name, *words, "\n ", json.dumps(found), file=sys.stderr, flush=True)
    return found


def peer(name: str, *words: Any, processes: int = 1, limit: float | None = None) -> dict[str, Any]:
    """The same, in the peers' own venv."""
    if not (venv := os.environ.get("SRINV_PEERS")):
        raise SystemExit("the peers need their venv: start this with scripts/bench/run")
    return worker(
        name, *words, processes=processes, python=Path(venv, "bin", "python"), limit=limit
    )


def how(report: dict[str, Any]) -> str:
    passes = f"{report['passes']} pass{'es' * (report['passes'] != 1)}"
    return f"{report['method']}, rank {report['rank']:,}, {passes}, {report['wall']:.0f} s"


def hardware() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {"processor": next(names, platform.processor()), **worker("machine")}


def wide_target(machine: dict[str, Any], target: float) -> float:
    """Targets of the vector loops are set for AVX-512, and halved without it."""
    return target if machine["backend"] == "avx512" else target / 2
