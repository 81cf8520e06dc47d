from dataclasses import asdict
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import reported
from srinv_mpi.reporting.process import srun_mpi_type
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


def _print_mpi_type(context: click.Context, _: Any, is_given: bool) -> None:
    if is_given:
        print(srun_mpi_type())
        context.exit()


@click.command("doctor")
@click.option(
    "--srun-mpi",
    is_flag=True,
    expose_value=False,
    callback=_print_mpi_type,
    help="Print only the value for srun's --mpi.",
)
@options.resources
@reported
def command(run: Run, line: Options) -> Report:
    """Check the installation. Start it the way you start your jobs."""
    findings = sr.doctor(run.group)
    table = {each.check: each.found for each in findings}
    for each in (problems := [each for each in findings if each.problem]):
        table[each.check] += f". PROBLEM: {each.problem}. Cure: {each.cure}"
    return {"table": table, "checks": list(map(asdict, findings)), "problems": len(problems)}
