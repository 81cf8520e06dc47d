from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import POSITIVE
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.reporting.plots import plot_eigenvalues, plot_eigenvectors
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


def _with_vectors(run: Run, line: Options, job: Job) -> Report:
    covariance = job.covariance(job.data.n * (line.count or 10))
    found: Any = covariance.spectrum(True, line.count, line.tol, in_blocks=True)
    names = [f"pc{number + 1}" for number in range(len(found.eigenvalues))]
    job.write_rows(found.vectors, names)
    if line.plot:
        leading = sr.gather_rows(found.vectors[:, :4], run.group.comm)
        run.group.on_root(
            lambda: plot_eigenvectors(line.plot, found.eigenvalues, found.trace_gap, leading)
        )
    keys = ("eigenvalues", "residuals", "trace_gap", "condition_numbers")
    return job.report(covariance, **{key: getattr(found, key) for key in keys})


@click.command("spectrum")
@options.bundle(options.matrix, options.added, options.factoring, options.running, options.plot)
@click.option(
    "--vectors", "output", metavar="FILE", help="Write the leading eigenvectors, with any ids."
)
@click.option(
    "--count", type=click.IntRange(1), help="How many eigenvectors to refine.  [default: 10]"
)
@click.option("--tol", type=POSITIVE, help="The relative residual of each.  [default: 1e-8]")
@options.bundle(options.overwrite, options.verbatim)
@reported
def command(run: Run, line: Options) -> Report:
    """Leading eigenvalues of K and what their subspace leaves of it, or eigenvectors."""
    if not line.given("output", "count"):
        line.refuse("without --vectors", "tol", "verbatim", "overwrite")
    check_outputs(run, line)
    job = Job(run, line)
    if line.given("output", "count"):
        return _with_vectors(run, line, job)
    covariance = job.covariance()
    found = covariance.spectrum()
    if line.plot:
        run.group.on_root(lambda: plot_eigenvalues(line.plot, found.eigenvalues, found.trace_gap))
    keys = ("eigenvalues", "trace_gap", "frobenius_error", "spectral_error", "condition_numbers")
    return job.report(covariance, **{key: getattr(found, key) for key in keys})
