import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.plots import plot_eigenvalues
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported


@click.command("factor")
@options.bundle(options.matrix, options.noise, options.factoring, options.running)
@options.output("The factor, as .h5. Without it, the factor is only reported.")
@options.plot
@reported
def command(run: Run) -> Report:
    """A low-rank factor of K, for reuse with --factor.

    Noise is not part of the factor: it only guides the choice of a rank.
    """
    run.check_outputs(stored=True)
    job = Job(run, sketch="auto" if run.options.factor else "dct")
    rank = job.engine.settings.rank
    job.begin(
        "factor",
        stored=True,
        size=8 * job.data.n * min(rank, job.data.n) if isinstance(rank, int) else 0,
    )
    factor = job.engine.factor
    if run.options.output:
        factor.save(run.options.output)
    eigenvalues = run.group.decide(lambda: factor.eigenvalues)
    if run.options.plot:
        run.group.on_root(lambda: plot_eigenvalues(run.options.plot, eigenvalues, factor.trace_gap))
    return job.report(eigenvalues=eigenvalues, trace_gap=factor.trace_gap)
