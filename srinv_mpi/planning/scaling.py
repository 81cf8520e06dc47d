"""Scaling experiments: one factorisation or solve, on generated points, for each launch."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np

from srinv_mpi.base import InputError, one_of, randomness, whole_number
from srinv_mpi.base.choices import DENSE, DIRECT, FAST, PIVOTED, SCALING_MODES, SKETCH, WAYS
from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.inverse.choice.solver import SolveRequest
from srinv_mpi.inverse.costs.messages import Traffic
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.lowrank.build import build_factor
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.inverse.solvers.iterative import IterativeSolver
from srinv_mpi.kernels.matern import Matern, SquaredExponential
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel import Layout, ProcessGroup
from srinv_mpi.parallel.launch import fresh_environment
from srinv_mpi.parallel.library import find_launcher
from srinv_mpi.planning.cost_model import FACTOR_PHASES, NEIGHBOURS, CostModel, Record, operations
from srinv_mpi.planning.network import Network

SERIES = ("mode", "way", "sketch", "tree", "size", "rank", "threads")
PROJECTED_SIZES = dict.fromkeys(WAYS, (10**6, 10**7, 10**8)) | {DENSE: (10**5, 3 * 10**5, 10**6)}
PROJECTED_PROCESSES = (64, 256, 1024, 4096)
_DIM, _LENGTHSCALE = 5, 0.4
# For a solve, a rough field in the plane, with this many points in a square lengthscale.
_DENSITY, _NOISE = 1000, 0.05
# What a report from before there were other ways lacks.
_OF_A_SKETCH = {"way": SKETCH, "passes": 1, "solve_seconds": 0.0, "nodes": None, "held_rank": 0}


def _problem(group: ProcessGroup, n: int, way: str) -> Problem:
    layout, dim = Layout.even(n, group), _DIM if way == SKETCH else 2
    group.require_memory(32 * dim * layout.longest, f"making {n:,} points", "take a smaller size")
    points = np.stack(
        [randomness.uniforms(0, "points", layout.my_rows, at) for at in range(dim)], 1
    )
    if way == SKETCH:
        return Problem(KernelRows(group, points, layout, SquaredExponential(_LENGTHSCALE)), 0.0)
    matrix = KernelRows(group, points, layout, Matern(0.5, math.sqrt(_DENSITY / n)))
    return Problem(matrix, _NOISE, product=FAST if way == FAST else DIRECT)


def _work(problem: Problem, way: str, settings: Settings) -> Record:
    found = {"sketch": settings.sketch, "rank": settings.rank, "largest_eigenvalue": math.nan}
    found["held_rank"] = 0
    if way == SKETCH:
        factor = Factor._of(build_factor(problem, settings))
        largest = problem.group.decide(lambda: float(factor.eigenvalues[0]))
        return found | {"sketch": factor.sketch, "rank": factor.rank, "largest_eigenvalue": largest}
    solving = Settings(method=DENSE) if way == DENSE else replace(settings, neighbours=NEIGHBOURS)
    b = randomness.normal_columns(0, "scale", problem.layout.mine, range(1))
    dispatcher = Dispatcher(problem, solving)
    dispatcher.run(SolveRequest(1), lambda solver: answers.solve(solver, b, DEFAULT_TOL))
    if isinstance(dispatcher.solver, IterativeSolver):
        found["held_rank"] = dispatcher.solver.method.held_rank
    return found


def measure(group: ProcessGroup, mode: str, size: int, way: str, settings: Settings) -> Record:
    """Collective. Weak scaling gives each process `size` rows, or as many entries as `size` rows
    have alone if the way is dense."""
    costs, n = group.costs, _rows(way, size, group.size if mode == "weak" else 1)
    with costs.phase("read"):
        problem = _problem(group, n, way)
    start, before = time.perf_counter(), Traffic(costs.messages, costs.bytes_sent)
    found = _work(problem, way, settings)
    seconds, phases = time.perf_counter() - start, {p: costs.seconds[p] for p in FACTOR_PHASES}
    phases["solve"] = (seconds - sum(phases.values())) * (way != SKETCH)
    costs_here = {
        "seconds": seconds,
        **{f"{phase}_seconds": taken for phase, taken in phases.items()},
        "bytes_sent": costs.bytes_sent - before.bytes_sent,
        "messages": costs.messages - before.messages,
        "peak_memory_bytes": peak_memory_bytes(),
        "oversubscribed": group.is_oversubscribed,
    }
    record = {"mode": mode, "way": way, "sketch": found["sketch"], "tree": settings.tree}
    record |= {"size": size, "n": n, "rank": found["rank"], "passes": costs.passes}
    record |= {"processes": group.size, "nodes": group.nodes, "threads": group.threads}
    return record | group.max_by_name(costs_here) | found


def _rows(way: str, size: int, processes: int) -> int:
    return round(size * math.sqrt(processes)) if way == DENSE else size * processes


def _cause(stderr: str) -> str:
    """Our own last message, or else the launcher's first paragraph."""
    lines = [text.strip("- ") for text in stderr.splitlines()]
    ours = [text for text in lines if text.startswith("srinv: ")]
    paragraph = "\n".join(lines).strip().partition("\n\n")[0]
    return ours[-1] if ours else shorten(paragraph, 200) or "no message"


def launch_and_measure(processes: int, options: list[str]) -> Record:
    launcher = [find_launcher() or "", "-n", str(processes)] if processes > 1 else []
    if launcher and not launcher[0]:
        raise InputError("scale needs mpiexec on the PATH; under SLURM, use slurm/scale.sbatch")
    line = [*launcher, sys.executable, "-m", "srinv_mpi", "scale", "--here", *options, "--json"]
    done = subprocess.run(
        line, env=fresh_environment(), capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if done.returncode:
        raise InputError(f"the run on {processes} process(es) failed: {_cause(done.stderr)}")
    record: Record = json.loads(done.stdout)["run"]
    return record


def _collected(folder: str) -> list[Record]:
    """The runs in a folder of reports from `scale --here --json`."""
    runs = []
    for path in sorted(Path(folder).glob("*.json")):
        try:
            operations(run := _OF_A_SKETCH | json.loads(path.read_text())["run"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is not the report of a finished `scale --here --json`"
            ) from None
        runs.append(run)
    if not runs:
        raise InputError(f"{folder} holds no .json reports")
    return runs


def _kind(record: Record) -> tuple[str, str, int]:
    return record["way"], record["sketch"], record["threads"]


def _models(runs: list[Record], network: Network) -> dict[tuple[str, str, int], CostModel]:
    return {
        kind: CostModel.calibrated([run for run in runs if _kind(run) == kind], network)
        for kind in map(_kind, runs)
    }


def analysed(runs: list[Record], network: Network) -> list[Record]:
    """Each run with its speed-up over the smallest of its series, and the model's figures.

    All but the fast way cost more than n, so in weak scaling the work of each process grows.
    The speed-up is then over the model's time of the smallest launch for the larger problem."""
    models, results = _models(runs, network), []
    for run in sorted(runs, key=lambda run: [run[key] for key in (*SERIES, "processes")]):
        series = [other for other in runs if all(other[key] == run[key] for key in SERIES)]
        first = min(series, key=lambda r: r["processes"])
        model = models[_kind(run)]
        larger, same = model.predict(first | {"n": run["n"]}), model.predict(first)
        growth = larger["model_seconds"] / same["model_seconds"]
        speed_up = growth * first["seconds"] / run["seconds"]
        efficiency = speed_up * first["processes"] / run["processes"]
        results.append(run | {"speed_up": speed_up, "efficiency": efficiency} | model.predict(run))
    return results


def projections(runs: list[Record], network: Network) -> list[Record]:
    """Of each weak series, and then for fixed sizes. Efficiency is against one process."""
    models, weak, strong = _models(runs, network), {}, {}
    for run in sorted(runs, key=lambda run: [run[key] for key in (*SERIES, "processes")]):
        shape = {key: run[key] for key in ("way", "sketch", "tree", "rank", "threads")}
        for processes in PROJECTED_PROCESSES if run["mode"] == "weak" else ():
            n = _rows(run["way"], run["size"], processes)
            weak[*shape.values(), run["size"], processes] = run, "weak projection", run["size"], n
        for n, processes in product(PROJECTED_SIZES[run["way"]], PROJECTED_PROCESSES):
            strong[*shape.values(), n, processes] = run, "projection", n, n
    records = []
    for (*_, processes), (run, mode, size, n) in [*weak.items(), *strong.items()]:
        record = {"mode": mode, **{key: run[key] for key in ("way", "sketch", "tree")}}
        record |= {"size": size, "n": n, "rank": run["rank"], "passes": run["passes"]}
        record |= {"processes": processes, "threads": run["threads"]}
        found, alone = (
            models[_kind(run)].predict(record | {"processes": p}) for p in (processes, 1)
        )
        efficiency = alone["model_seconds"] / (processes * found["model_seconds"])
        records.append(record | found | {"model_efficiency": efficiency})
    return records


def _summary(runs: list[Record], network: Network) -> dict[str, Any]:
    return {
        "runs": analysed(runs, network),
        "projections": projections(runs, network),
        "network": vars(network),
    }


def scale(
    mode: str = "strong",
    processes: Sequence[int] = (1, 2),
    sizes: Sequence[int] = (20_000,),
    sketch: Sequence[str] | str = "dct",
    tree: Sequence[str] | str = "butterfly",
    rank: int = 256,
    *,
    way: Sequence[str] | str = "sketch",
    latency: float | str | None = None,
    bandwidth: float | str | None = None,
    here: bool = False,
    collect: str | None = None,
    comm: Any = None,
    threads: int | None = None,
    memory: int | str | None = None,
) -> dict[str, Any]:
    """Times work on generated points, each run in a launch of its own, and gives the `runs`, the
    cost model's `projections` and its `network`. It is collective only with `here`. If a launch
    fails, the error's `results` has those for the runs before it.

    mode: "strong", or "weak", where sizes are for each process.
    processes, sizes, sketch, tree, way: every combination of these is run.
    rank: of each factor.
    way: "sketch" makes a factor. "direct", "fast" and "dense" solve, by that product or method.
    latency, bandwidth: of the model's network, as in `plan`.
    here: measure one `run` on the processes of `comm`, and launch nothing.
    collect: a folder of the JSON of such runs, to analyse in place of new ones.
    threads, memory: for each process; a launch has by default one thread.
    """
    group = ProcessGroup.of(comm, threads=threads, memory=memory)
    one_of(mode, SCALING_MODES, "mode")
    for each in np.ravel(way).tolist():
        one_of(each, WAYS, "way")
    kinds = product(*(np.ravel(each).tolist() for each in (sizes, way, sketch, tree)))
    cases = [
        (whole_number(size, "size"), w, Settings(s if w == SKETCH else PIVOTED, rank, tree=t))
        for size, w, s, t in kinds
    ]
    cases = [*dict.fromkeys(cases)]  # the sketch matters to one way alone
    if here:
        if len(cases) != 1:
            raise InputError("--here measures one size, one way, one sketch and one tree")
        with group.call():
            return {"run": measure(group, mode, *cases[0])}
    if group.size > 1:
        raise InputError("scale launches its own runs: start it without mpiexec, or pass --here")
    network = Network.of(group, latency, bandwidth)
    measured = _collected(collect) if collect else []
    shared = ["--mode", mode, "--rank", rank, "--threads", threads or 1]
    shared += ["--memory", memory] if memory else []
    for (size, kind, settings), count in product(
        [] if collect else cases, np.ravel(processes).tolist()
    ):
        label = f"{settings.sketch}, {settings.tree}" if kind == SKETCH else kind
        group.note(f"{label}, size {size}, on {count} process(es)")
        own = ["--way", kind, "--sizes", size, "--sketch", settings.sketch, "--tree", settings.tree]
        try:
            measured.append(launch_and_measure(count, list(map(str, shared + own))))
        except InputError as error:
            error.with_results(_summary(measured, network) if measured else {})
            raise
    if any(record["oversubscribed"] for record in measured):
        group.warn(
            "some runs had more processes than cores: their traffic counts, but not their times"
        )
    return _summary(measured, network)
