from dataclasses import asdict

import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.reporting.plots import plot_eigenvalues
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("spectrum")
@options.bundle(options.matrix, options.added, options.factoring, options.running, options.plot)
@reported
def command(run: Run, line: Options) -> Report:
    """Leading eigenvalues of K, and what their subspace leaves of it."""
    check_outputs(run, line)
    job = Job(run, line)
    covariance = job.covariance()
    found = covariance.spectrum()
    if line.plot:
        run.group.on_root(lambda: plot_eigenvalues(line.plot, found.eigenvalues, found.trace_gap))
    return job.report(covariance, **asdict(found), condition_numbers=found.condition_numbers)
