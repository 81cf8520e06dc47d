from dataclasses import asdict

import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("solve")
@options.bundle(
    options.covariance, options.targets, options.mean, options.tol, options.pseudo, options.verbatim
)
@options.estimated_from
@options.output("The solution, in the input's row order.")
@reported
def command(run: Run, line: Options) -> Report:
    """Solve (K + noise) x = b - mean."""
    check_outputs(run, line)
    job = Job(run, line)
    b, names = job.data.table("y"), job.data.names["y"]
    covariance = job.covariance(job.data.n * len(names))
    x, info = covariance.solve(b, return_info=True, **job.tol, **job.mean, **job.pseudo)
    job.write_rows(x, names, plain=not job.data.y_is_named, vector=True)
    return job.report(covariance, **asdict(info))
