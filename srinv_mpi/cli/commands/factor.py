import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.reporting.plots import plot_eigenvalues
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("factor")
@options.bundle(options.matrix, options.added, options.noise, options.factoring, options.running)
@options.output("The factor, as .h5. Without it, the factor is only reported.")
@options.plot
@reported
def command(run: Run, line: Options) -> Report:
    """A low-rank factor of K, for reuse with --factor.

    Noise is not part of the factor: it only guides the choice of a rank.
    """
    check_outputs(run, line, outputs.STORED)
    job = Job(run, line, sketch="auto" if line.factor else "dct")
    rank = min(line.rank, job.data.n) if isinstance(line.rank, int) else 0
    covariance = job.covariance(job.data.n * rank, outputs.STORED)
    factor = covariance.factor
    if line.output:
        factor.save(line.output, line.overwrite)
    eigenvalues = run.group.decide(lambda: factor.eigenvalues)
    if line.plot:
        run.group.on_root(lambda: plot_eigenvalues(line.plot, eigenvalues, factor.trace_gap))
    return job.report(covariance, eigenvalues=eigenvalues, trace_gap=factor.trace_gap)
