import click

from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job, sizes_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import reported
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("loglik")
@options.bundle(options.covariance, options.targets, options.family, options.mean)
@options.bundle(options.logdet_tol, options.tol)
@click.option("--per-column", is_flag=True, help="Also the loglik and the χ² of each column.")
@reported
def command(run: Run, line: Options) -> Report:
    """The log-likelihood of y, with its error.

    Without --tol, y is solved for only as far as the likelihood needs. For a family other than
    gaussian it is Laplace's approximation, and the matrix is the covariance on the link's scale.
    """
    job = Job(run, line)
    y, covariance = job.data.table("y"), job.covariance()
    given = {"logdet_tol": line.logdet_tol, **job.mean, **job.tol}
    given |= line.picked("family", "shape", "df") | sizes_of(job.data)
    if line.family not in (None, "gaussian"):
        each = covariance.loglik(y, per_column=True, **given)
        job.model |= line.picked("family", "shape", "df")
        listed = {"logliks": each} if line.per_column else {}
        return job.report(covariance, loglik=sum(each), **listed)
    loglik, chi2 = covariance.loglik(y, per_column=line.per_column, return_chi2=True, **given)
    own = (
        {"loglik": sum(loglik), "logliks": loglik, "chi2": chi2}
        if line.per_column
        else {"loglik": loglik}
    )
    return job.report(covariance, **own, logdet=covariance.logdet(line.logdet_tol))
