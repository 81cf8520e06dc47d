from collections.abc import Mapping
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import COUNTS, NAMES, choice
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run
from srinv_mpi.reporting.scaling import plot_scaling, scaling_table

_EXPERIMENT = ("mode", "processes", "sizes", "sketch", "tree", "rank", "way")


def _write(line: Options, found: Mapping[str, Any]) -> None:
    for path, records in ((line.output, found["runs"]), (line.projection, found["projections"])):
        if path:
            outputs.write_columns(
                path, {key: [each[key] for each in records] for key in records[0]}
            )
    if line.plot:
        plot_scaling(line.plot, found["runs"], found["projections"])


@click.command("scale")
@click.option("--mode", type=choice("mode"), help="In weak scaling, sizes are for each process.")
@click.option("--processes", type=COUNTS, help="[default: 1,2]")
@click.option("--sizes", type=COUNTS, help="Numbers of points.  [default: 20000]")
@click.option("--way", type=NAMES, help="sketch, direct, fast, dense.  [default: sketch]")
@click.option("--sketch", type=NAMES, help="One or several.  [default: dct]")
@click.option("--tree", type=NAMES, help="One or several.  [default: butterfly]")
@click.option("--rank", type=int, help="[default: 256]")
@click.option("--here", is_flag=True, help="Measure one run, on the processes of this launch.")
@click.option("--collect", metavar="DIR", help="Gather the reports of `--here --json` in DIR.")
@click.option("--projection", metavar="FILE", help="The cost model's figures for large clusters.")
@options.network
@options.bundle(options.plot, options.resources)
@options.output("A table with a row for each run.")
@reported
def command(run: Run, line: Options) -> Report:
    """Scaling experiments on generated points.

    Each run is launched here with mpiexec, at a fixed rank and, by default, one thread.
    """
    if line.collect:
        line.refuse("with --collect", *_EXPERIMENT, "here", "threads", "memory")
    if line.here:
        line.refuse(
            "with --here", "processes", "output", "plot", "projection", "latency", "bandwidth"
        )
    check_outputs(run, line, outputs.TABLE_WITH_TEXT)
    given = line.picked(
        *_EXPERIMENT, "here", "collect", "threads", "memory", "latency", "bandwidth"
    )
    try:
        found = sr.scale(**given, comm=run.group)
    except sr.InputError as error:
        if error.results:
            _write(line, error.results)
        raise
    if line.here:
        return found
    _write(line, found)
    return {"table": scaling_table(found["runs"], found["projections"]), **found}
