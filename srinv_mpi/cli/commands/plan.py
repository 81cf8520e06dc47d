from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.commands.predict import check_line, model_of
from srinv_mpi.cli.commands.reml import inputs_of
from srinv_mpi.cli.job import (
    Job,
    fit_options,
    matrices_of,
    method_of,
    sampler_options,
    selection_of,
    sizes_of,
)
from srinv_mpi.cli.main import load_command
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import choice
from srinv_mpi.cli.run import reported
from srinv_mpi.data.kernel_columns import read_for_kernel
from srinv_mpi.data.queries import Queries
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

_TIMED_QUERIES = 512
# A plan leaves out the search and the chain, which are all that these change.
_FREE_OF_COST = ("trend", "mean", "objective", "refine", "iterations", "burn_in")
# The arguments of `plan`, and the keys that the report takes from the line.
Described = tuple[dict[str, Any], Report]


def _of_matrix(run: Run, line: Options) -> Described:
    job = Job(run, line)
    arguments = job.options | job.pseudo | line.picked("tol", "logdet_tol", "probes", "count")
    arguments |= {"K": job.K, "noise": job.noise, "columns": len(job.data.names.get("y") or [1])}
    arguments["columns"] += len(job.data.names.get("covariates") or []) + bool(line.trend)
    arguments |= {"vectors": bool(line.output)}
    if line.family:
        arguments |= line.picked("family", "shape", "df") | sizes_of(job.data)
        arguments |= {"y": job.data.table("y")}
    return arguments, {**job.data.counts(), "model": job.model}


def _of_regression(run: Run, line: Options, given: dict[str, Any]) -> Described:
    data, kernel = read_for_kernel(run.group, selection_of(line), given.pop("kernel"))
    K = sr.KernelMatrix(
        data.table("x"), kernel, given.pop("lonlat"), given.pop("similar_labels", None)
    )
    regressors = {"none": 0, "linear": 1 + len(data.names["x"])}.get(given.get("trend", ""), 1)
    arguments: Any = {"K": K, "noise": None, "y": data.response(), "known_noise": data.noise()}
    arguments |= {name: value for name, value in given.items() if name not in _FREE_OF_COST}
    columns = (regressors + len(data.names["covariates"])) * len(data.names["y"])
    arguments |= {"columns": columns, **sizes_of(data)}
    return arguments, {**data.counts(), "model": {"x": data.names["x"]}}


def _of_fit(run: Run, line: Options) -> Described:
    return _of_regression(run, line, fit_options(line))


def _of_sampler(run: Run, line: Options) -> Described:
    return _of_regression(run, line, sampler_options(line))


def _of_components(run: Run, line: Options) -> Described:
    """Without any option on the traits, it is for all the rows."""
    paths = [line.input_path, *line.further]
    if line.given("group", "family") or (line.y or [])[1:]:
        raise click.UsageError("a plan of reml is for one Gaussian trait, without groups")
    arguments: Any = {"K": sum(matrices_of(line, paths))} | method_of(line)
    if line.given("rhs", "y", "covariates", "covar", "qcovar"):
        traits = inputs_of(run, line)[2]
        if not len(rows := traits.rows_with_records()):
            raise sr.InputError("no row has its y")
        arguments["K"] = arguments["K"].subset(rows)
        arguments["columns"] = 1 + (traits.covariates.shape[1] if traits.covariates else 0)
    return arguments | line.picked("tol", "logdet_tol"), {"model": {"matrices": paths}}


def _of_predictions(run: Run, line: Options) -> Described:
    check_line(line)
    model = model_of(run, line)
    queries = Queries(run.group, selection_of(line), model, line.draws or 0)
    arguments = {"K": model, "queries": queries.first_rows(_TIMED_QUERIES), "count": queries.n}
    return arguments, {"dropped": queries.dropped, "model": model.describe()}


@click.command("plan", context_settings={"ignore_unknown_options": True})
@click.argument("name", metavar="COMMAND", type=choice("task"))
@click.argument("words", metavar="INPUT [OPTIONS OF COMMAND]", nargs=-1, type=click.UNPROCESSED)
@click.option("--processes", type=click.IntRange(1, 2**20), default=1, show_default=True)
@click.option("--per-node", type=click.IntRange(1), help="[default: all on one node]")
@options.network
@options.as_json
@reported
def command(run: Run, line: Options) -> Report:
    """What a command line would need, on nodes like this one."""
    task = line.name
    planned = Options(load_command(task).make_context(task, list(line.words)).params)
    describe = {
        "fit": _of_fit,
        "mcmc": _of_sampler,
        "predict": _of_predictions,
        "reml": _of_components,
    }.get(task, _of_matrix)
    arguments, report = describe(run, planned)
    arguments |= planned.picked("threads", "memory") | line.picked(
        "processes", "per_node", "latency", "bandwidth"
    )
    found = vars(sr.plan(task=task, comm=run.group, **arguments)).copy()
    kernel, noise = found.pop("kernel"), found.pop("noise")
    if kernel is not None and not planned.joint:
        report["model"] |= kernel.describe() | {"noise": noise, "trend": None, "mean": planned.mean}
    return report | found
