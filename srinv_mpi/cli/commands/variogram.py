from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import NAMES, POSITIVE
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.outputs import write_columns
from srinv_mpi.data.queries import variogram_arguments
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run
from srinv_mpi.reporting.variogram import plot_variogram, variogram_columns, variogram_report


@click.command("variogram")
@options.input_path
@click.option("--x", type=NAMES, help="The coordinates.  [default: the model's]")
@click.option("--y", type=NAMES, metavar="COL", help="The response.  [default: the model's]")
@click.option("--lonlat", is_flag=True, help="The columns are longitude, then latitude.")
@click.option(
    "--model", "model_path", metavar="M.h5", help="Take its trend from y, and add its curve."
)
@click.option("--bins", type=click.IntRange(1), help="[default: 15]")
@click.option("--max-distance", type=POSITIVE, help="[default: a third of the points' diagonal]")
@click.option(
    "--seed", type=click.IntRange(0), help="Of the sample, if pairs are many.  [default: 0]"
)
@options.bundle(
    options.row_range, options.missing, options.drop_missing, options.plot, options.resources
)
@options.output("A row for each bin.")
@reported
def command(run: Run, line: Options) -> Report:
    """Half the mean square difference of y, by distance. On the sphere, distances are in km."""
    check_outputs(run, line)
    group, given = run.group, line.picked("bins", "max_distance", "seed", "lonlat")
    data: dict[str, Any]
    if line.model_path:
        model = sr.GaussianProcess.load(line.model_path, group)
        data, facts = variogram_arguments(group, selection_of(line), model)
    else:
        read = Dataset.of_points(group, selection_of(line))
        data = {"X": read.table("x"), "y": read.response()}
        facts = {**read.counts(), "model": {"x": read.names["x"], "y": read.names["y"][0]}}
        facts["model"] |= {"lonlat": line.lonlat or None}
    columns = variogram_columns(sr.variogram(**data, **given, comm=group))
    if line.output:
        group.on_root(lambda: write_columns(line.output, columns))
    if line.plot:
        group.on_root(lambda: plot_variogram(line.plot, columns, facts["model"]))
    return facts | variogram_report(columns)
