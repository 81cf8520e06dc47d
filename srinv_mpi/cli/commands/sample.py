import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("sample")
@options.bundle(options.covariance, options.mean, options.tol, options.verbatim)
@options.output("The draws, as columns.", required=True)
@click.option(
    "--count", type=click.IntRange(1), default=1, show_default=True, help="How many draws."
)
@reported
def command(run: Run, line: Options) -> Report:
    """Draws from N(mean, K + noise).

    Without --seed, a fresh seed is taken, and reported.
    """
    check_outputs(run, line)
    # The seed is that of the draws alone, so that reporting it is enough to repeat them.
    job = Job(run, Options(line, seed=None))
    covariance = job.covariance(job.data.n * line.count)
    draws = covariance.sample(line.count, line.seed, **job.mean, **job.tol, in_blocks=True)
    job.write_rows(draws, [f"draw{number}" for number in range(line.count)])
    return job.report(covariance, count=line.count, output=line.output)
