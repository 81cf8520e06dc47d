import click
import numpy as np

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run
from srinv_mpi.reporting.summary import format_bytes


@click.command("invert")
@options.bundle(options.covariance, options.tol, options.estimated_from, options.verbatim)
@options.output("The inverse, or its diagonal.", required=True)
@click.option("--diagonal", is_flag=True, help="Only the diagonal.")
@click.option("--probes", type=int, help="Estimate the diagonal from this many solves, not n.")
@reported
def command(run: Run, line: Options) -> Report:
    """The inverse of K + noise, or its diagonal."""
    if not line.diagonal:
        line.refuse("without --diagonal", "probes")
    check_outputs(run, line)
    job = Job(run, line)
    n = job.data.n
    covariance = job.covariance(2 * n if line.diagonal else n * n)
    if line.diagonal:
        found = covariance.inverse_diagonal(line.probes, **job.tol, in_blocks=True)
        names = ["diagonal"] if line.probes is None else ["diagonal", "error"]
        job.write_rows(np.array(found, ndmin=2).T, names, vector=True)
    else:
        size = format_bytes(outputs.output_bytes(line.output, n * n))
        run.group.note(f"the inverse is {n} x {n}: about {size} in {line.output}")
        job.data.write_matrix(line.output, covariance.inverse_blocks(**job.tol), line.verbatim)
    return job.report(covariance, output=line.output)
