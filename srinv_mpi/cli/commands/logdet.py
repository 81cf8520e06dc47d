import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import reported
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("logdet")
@options.bundle(options.covariance, options.logdet_tol, options.pseudo)
@reported
def command(run: Run, line: Options) -> Report:
    """The log-determinant of K + noise, with its error."""
    job = Job(run, line)
    covariance = job.covariance()
    return job.report(covariance, logdet=covariance.logdet(line.logdet_tol, **job.pseudo))
