from dataclasses import asdict

import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.plots import plot_eigenvalues
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported


@click.command("spectrum")
@options.bundle(options.matrix, options.factoring, options.running, options.plot)
@reported
def command(run: Run) -> Report:
    """Leading eigenvalues of K, and what their subspace leaves of it."""
    run.check_outputs()
    job = Job(run)
    job.begin("spectrum")
    found = job.engine.spectrum()
    if run.options.plot:
        run.group.on_root(
            lambda: plot_eigenvalues(run.options.plot, found.eigenvalues, found.trace_gap)
        )
    return job.report(**asdict(found), condition_numbers=found.condition_numbers)
