import math
from dataclasses import asdict

import click
import numpy as np

from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.base.errors import InputError
from srinv_mpi.base.threads import limit_blas
from srinv_mpi.cli import options
from srinv_mpi.cli.columns import read_points
from srinv_mpi.cli.commands.sample import DRAW_BYTES
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.main import load_command
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.inverse.factor import stored_outline
from srinv_mpi.matrices.kernel_matrix import on_sphere
from srinv_mpi.parallel import resources
from srinv_mpi.planning.plan import Work, make_plan

_PLANNED = ("factor", "solve", "logdet", "loglik", "invert", "sample", "spectrum", "fit", "mcmc")
_TYPICAL_GRID_VALUES = 6


def _guess_parameters(run: Run, name: str) -> None:
    """A fit's parameters are not known yet, so typical ones stand in."""
    line = run.options
    line["kernel"] = line.kernel or ("se" if (line.grid or "").startswith("theta2") else "matern")

    def spread() -> float:
        points = read_points(line).values["x"]
        points = points[~np.isnan(points).any(axis=1)]
        return float(np.linalg.norm((on_sphere(points) if line.lonlat else points).std(axis=0)))

    line["lengthscale"] = line.lengthscale or [run.group.decide(spread) / 2 or 1.0]
    line["nu"] = line.nu or (1.5 if line.kernel == "matern" else None)
    if line.noise is None or line.variance is None:
        line["variance"], line["noise"] = 1.0, 0.01
    if name == "mcmc":
        line.update(
            approx=True, rank=line.rank or "pilot", sketch="uniform" if line.fitc else line.sketch
        )
    elif line.approx:
        line.update(
            sketch=line.sketch or "pivoted", rank=line.rank or (None if line.rank_tol else 256)
        )
    run.group.warn(f"{name} has yet to find its parameters: this plan is for typical ones")


def _work(name: str, line: Options, job: Job) -> Work:
    columns = {
        "solve": lambda: job.data.require_targets().shape[1],
        "invert": lambda: line.probes or job.data.n,
        "sample": lambda: line.count,
        "spectrum": lambda: 16,
        "fit": lambda: 2,
    }.get(name, lambda: 0)()
    factors = _TYPICAL_GRID_VALUES if name == "mcmc" else int(not line.factor)
    held = DRAW_BYTES * line.count if name == "sample" else 0
    return Work(columns, name in ("logdet", "loglik", "fit"), factors, held)


@click.command("plan", context_settings={"ignore_unknown_options": True})
@click.argument("name", metavar="COMMAND", type=click.Choice(_PLANNED))
@click.argument("words", metavar="INPUT [OPTIONS OF COMMAND]", nargs=-1, type=click.UNPROCESSED)
@click.option("--processes", type=click.IntRange(1, 2**20), default=1, show_default=True)
@click.option("--per-node", type=click.IntRange(1), help="[default: all on one node]")
@options.as_json
@reported
def command(run: Run) -> Report:
    """What a command line would need, on nodes like this one."""
    name, processes, group = run.options.name, run.options.processes, run.group
    per_node = min(run.options.per_node or processes, processes)
    line = Options(
        load_command(name).make_context(name, list(run.options.words)).params, is_plan=True
    )
    cores = resources.usable_cores()
    group.set_resources(line.threads, line.memory, [cores] * per_node)
    planned = Run(Options(line, checkpoint=None, checkpoint_every=None), group)
    if name in ("fit", "mcmc"):
        _guess_parameters(planned, name)
    if line.factor:
        rows, saved = group.decide(lambda: stored_outline(line.factor))
        planned.options.update(factor=None, **({} if line.rank or line.rank_tol else saved))
    job = Job(planned, sketch="dct" if name == "factor" else "auto")
    if line.factor and rows != job.data.n:
        raise InputError(f"the factor has {rows} rows, but the matrix has {job.data.n}")
    with limit_blas(group.threads):
        plan = make_plan(
            job.engine, _work(name, line, job), processes, int(group.max(peak_memory_bytes()))
        )
    crowding = max(1.0, per_node * group.threads / len(cores))
    return {
        **job.data.counts(),
        "model": job.model,
        **job.engine.describe(),
        **asdict(plan),
        **{
            name: crowding * getattr(plan, name) for name in ("factor_seconds", "estimated_seconds")
        },
        "processes": processes,
        "nodes": math.ceil(processes / per_node),
        "available_bytes": group.memory,
        "fits": plan.memory_bytes <= group.memory,
    }
