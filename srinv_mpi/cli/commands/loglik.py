import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job, sizes_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import reported
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


def _regression(job: Job, line: Options) -> Report:
    wants_intercept = line.trend == "constant" or (line.trend is None and line.mean is None)
    if line.mean is not None and wants_intercept:
        raise click.UsageError("a given mean needs the trend none: a constant trend estimates it")
    design, y = job.data.design(wants_intercept), job.data.response().rows.values - (line.mean or 0)
    covariance = job.covariance()
    found = covariance.gls(sr.RowBlocks(y), design, logdet_tol=line.logdet_tol, **job.tol)
    estimates = zip(
        design.rows.columns, found.coefficients, found.covariance.diagonal(), strict=True
    )
    own = {key: value for key, value in vars(found).items() if key != "covariance"}
    own["coefficients"] = {name: {"value": value, "se": v**0.5} for name, value, v in estimates}
    own |= {
        "coefficient_covariance": found.covariance,
        "logdet": covariance.logdet(line.logdet_tol),
    }
    return job.report(covariance, **own)


@click.command("loglik")
@options.bundle(options.covariance, options.targets, options.family, options.mean)
@options.bundle(options.logdet_tol, options.tol, options.estimated_from, options.covariates)
@click.option(
    "--trend",
    type=click.Choice(["constant", "none"]),
    help="Whether to fit an intercept.  [default: with --covariates, unless there is a --mean]",
)
@click.option("--per-column", is_flag=True, help="Also the loglik and the χ² of each column.")
@reported
def command(run: Run, line: Options) -> Report:
    """The log-likelihood of y, with its error.

    Without --tol, y is solved for only as far as the likelihood needs. For a family other than
    gaussian it is Laplace's approximation, and the matrix is the covariance on the link's scale.

    With --covariates or --trend constant, their coefficients are fitted by generalised least
    squares.
    """
    is_regression = bool(line.covariates or line.trend == "constant")
    if is_regression:
        line.refuse("to a regression", "per_column", "trials", "exposure", "shape", "df")
        if line.family not in (None, "gaussian"):
            raise click.UsageError(
                "least squares are Gaussian: for another family, use fit or reml"
            )
    job = Job(run, line)
    if is_regression:
        return _regression(job, line)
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
