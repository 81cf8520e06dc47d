import click

from srinv_mpi.base.units import format_bytes
from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job, output_bytes
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.inverse.inversion import inverse_blocks


@click.command("invert")
@options.bundle(options.covariance, options.tol, options.verbatim)
@options.output("The inverse, or its diagonal.", required=True)
@click.option("--diagonal", is_flag=True, help="Only the diagonal.")
@click.option("--probes", type=int, help="Estimate the diagonal from this many solves, not n.")
@reported
def command(run: Run) -> Report:
    """The inverse of K + noise, or its diagonal."""
    chosen = run.options
    if not chosen.diagonal:
        chosen.refuse("without --diagonal", "probes")
    run.check_outputs()
    job = Job(run)
    n = job.data.n
    size = output_bytes(chosen, 2 * n if chosen.diagonal else n * n)
    job.begin("invert", chosen.diagonal, chosen.probes, job.tol, size=size)
    if chosen.diagonal:
        columns = job.engine.inverse_diagonal(chosen.probes, job.tol)
        job.data.write_rows(columns, ["diagonal", "error"][: columns.shape[1]])
    else:
        run.group.note(f"the inverse is {n} x {n}: about {format_bytes(size)} in {chosen.output}")
        job.data.write_matrix(inverse_blocks(job.engine, job.tol))
    return job.report(output=chosen.output)
