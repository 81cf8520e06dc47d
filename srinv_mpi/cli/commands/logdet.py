import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported


@click.command("logdet")
@options.bundle(options.covariance, options.logdet_tol)
@reported
def command(run: Run) -> Report:
    """The log-determinant of K + noise, with its error."""
    job = Job(run)
    job.begin("logdet", run.options.logdet_tol)
    logdet = job.engine.logdet(run.options.logdet_tol)
    return job.report(logdet=job.engine.warn_if_coarse("logdet", logdet))
