import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported


@click.command("loglik")
@options.bundle(options.covariance, options.targets, options.mean, options.logdet_tol, options.tol)
@reported
def command(run: Run) -> Report:
    """The Gaussian log-likelihood of y, with its error.

    Without --tol, y is solved for only as far as the likelihood needs.
    """
    job, logdet_tol = Job(run), run.options.logdet_tol
    engine, y = job.engine, job.centred_targets()
    job.begin("loglik", logdet_tol, run.options.tol, y=y)
    solution = engine.solve(y, job.tol, with_logdet=True) if run.options.tol else None
    loglik = engine.warn_if_coarse("loglik", engine.loglik(y, logdet_tol, solution))
    return job.report(
        loglik=loglik, logdet=engine.warn_if_coarse("logdet", engine.logdet(logdet_tol))
    )
