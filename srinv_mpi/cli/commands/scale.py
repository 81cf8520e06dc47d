from collections.abc import Callable
from itertools import product

import click
import numpy as np

from srinv_mpi.base.errors import InputError
from srinv_mpi.base.units import format_bytes, format_seconds
from srinv_mpi.cli import options
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.plots import plot_scaling
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.files.outputs import open_output
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.planning import scaling
from srinv_mpi.planning.cost_model import Record

_DEFAULTS = {
    "mode": "strong",
    "processes": [1, 2],
    "sizes": [20_000],
    "sketch": ["dct"],
    "tree": ["butterfly"],
    "rank": 256,
}
_TEXT = ("mode", "sketch", "tree")


def _write(path: str, records: list[Record]) -> None:
    names = [name for name in records[0] if name not in _TEXT]
    with open_output(path, names, text_names=_TEXT) as writer:
        values = np.array([[record[name] for name in names] for record in records], float)
        writer.write(values, {name: [record[name] for record in records] for name in _TEXT})


def _launch_all(run: Run, chosen: Options, cases: list[tuple[int, Settings]]) -> list[Record]:
    runs = []
    shared = ["--mode", chosen.mode, "--rank", chosen.rank, "--threads", chosen.threads or 1]
    shared += ["--memory", chosen.memory] if chosen.memory else []
    for (size, settings), processes in product(cases, chosen.processes):
        run.group.note(
            f"{settings.sketch}, {settings.tree}, size {size}, on {processes} process(es)"
        )
        own = ["--sizes", size, "--sketch", settings.sketch, "--tree", settings.tree]
        runs.append(scaling.launch_and_measure(processes, list(map(str, shared + own))))
    return runs


def _table(runs: list[Record], projected: list[Record]) -> dict[str, str]:
    def label(record: Record) -> str:
        return (
            f"{record['sketch']}, {record['tree']}, n = {record['n']:,}, P = {record['processes']}"
        )

    def beside_model(run: Record, key: str, show: Callable[[float], str]) -> str:
        return f"{show(run[key])} (model {show(run[f'model_{key}'])})"

    lines = {
        label(run): f"{beside_model(run, 'seconds', format_seconds)}, "
        f"speed-up {run['speed_up']:.2f}, efficiency {run['efficiency']:.0%}; "
        f"sent {beside_model(run, 'bytes_sent', format_bytes)}"
        for run in runs
    }
    farthest = scaling.PROJECTED_SIZES[-1], scaling.PROJECTED_PROCESSES[-1]
    for record in (r for r in projected if (r["n"], r["processes"]) == farthest):
        lines[label(record)] = (
            f"{format_seconds(record['model_seconds'])}: a projection, not measured"
        )
    return lines


@click.command("scale")
@click.option(
    "--mode", type=click.Choice(scaling.MODES), help="In weak scaling, sizes are for each process."
)
@click.option("--processes", type=options.COUNTS, help="[default: 1,2]")
@click.option("--sizes", type=options.COUNTS, help="Numbers of points.  [default: 20000]")
@click.option("--sketch", type=options.NAMES, help="One or several.  [default: dct]")
@click.option("--tree", type=options.NAMES, help="One or several.  [default: butterfly]")
@click.option("--rank", type=int, help="[default: 256]")
@click.option("--here", is_flag=True, help="Measure one run, on the processes of this launch.")
@click.option("--collect", metavar="DIR", help="Gather the reports of `--here --json` in DIR.")
@click.option("--projection", metavar="FILE", help="The cost model's figures for large clusters.")
@options.bundle(options.plot, options.resources)
@options.output("A table with a row for each run.")
@reported
def command(run: Run) -> Report:
    """Scaling experiments on generated points.

    Each run is launched here with mpiexec, at a fixed rank and, by default, one thread.
    """
    if run.options.collect:
        run.options.refuse("with --collect", *_DEFAULTS, "here", "threads", "memory")
    if run.options.here:
        run.options.refuse("with --here", "processes", "output", "plot", "projection")
    chosen = Options(run.options | _DEFAULTS | run.options.picked(*_DEFAULTS))
    kinds = [
        Settings(sketch, chosen.rank, tree=tree)
        for sketch, tree in product(chosen.sketch, chosen.tree)
    ]
    cases = list(product(chosen.sizes, kinds))
    if chosen.here:
        if len(cases) > 1:
            raise click.UsageError("--here measures one size, one sketch and one tree")
        return {"run": scaling.measure(run.group, chosen.mode, *cases[0])}
    if run.group.size > 1:
        raise InputError("scale launches its own runs: start it without mpiexec, or pass --here")
    run.check_outputs(has_text=True)
    measured = (
        scaling.collect(chosen.collect) if chosen.collect else _launch_all(run, chosen, cases)
    )
    runs, projected = scaling.analysed(measured), scaling.projections(measured)
    if any(record["oversubscribed"] for record in runs):
        run.group.warn(
            "some runs had more processes than cores: their traffic counts, but not their times"
        )
    for path, records in ((chosen.output, runs), (chosen.projection, projected)):
        if path:
            _write(path, records)
    if chosen.plot:
        plot_scaling(chosen.plot, runs, projected)
    return {"table": _table(runs, projected), "runs": runs, "projections": projected}
