import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import fit_options, selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@click.command("fit")
@options.bundle(options.matrix, options.targets, options.noise, options.mean)
@click.option("--ard", is_flag=True, help="Estimate one lengthscale for each column.")
@click.option("--trend", type=options.choice("trend"), help="[default: constant; none with --mean]")
@click.option("--covariates", type=options.NAMES, help="Further columns for the trend.")
@click.option("--objective", type=options.choice("objective"), help="[default: likelihood]")
@options.bundle(options.sketch, options.rank_tolerance, options.exactness)
@options.bundle(options.tol, options.logdet_tol, options.running)
@options.output("The model, as .h5.")
@reported
def command(run: Run, line: Options) -> Report:
    """Fit a Gaussian process to a table.

    Every parameter that is not given is estimated. The kernel is by default matern.
    """
    gp = sr.GaussianProcess(**fit_options(line), **run.shared)
    check_outputs(run, line, outputs.STORED)
    data = Dataset.of_points(run.group, selection_of(line))
    gp.fit(data.table("x"), data.response(), data.table("covariates"), data.noise())
    if line.output:
        gp.save(line.output)
    found = {"loglik": gp.loglik_, "objective": gp.objective, "loo_rmse": gp.loo_rmse_}
    found |= {"converged": gp.converged_, "at_bound": gp.at_bound_}
    return {**data.counts(), "model": gp.describe(), **gp.info_, **found}
