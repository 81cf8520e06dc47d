import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job, output_bytes
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported


@click.command("solve")
@options.bundle(options.covariance, options.targets, options.mean, options.tol, options.verbatim)
@options.output("The solution, in the input's row order.")
@reported
def command(run: Run) -> Report:
    """Solve (K + noise) x = b - mean."""
    run.check_outputs()
    job = Job(run)
    b = job.centred_targets()
    job.begin("solve", job.tol, size=output_bytes(run.options, job.data.n * b.shape[1]), b=b)
    solution = job.engine.solve(b, job.tol)
    job.data.write_rows(solution.x, job.data.names["y"], plain=not job.data.y_is_named)
    return job.report(residual=solution.relative_residuals, iterations=solution.iterations)
