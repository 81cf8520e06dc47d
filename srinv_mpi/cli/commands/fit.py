import click

from srinv_mpi.cli import options
from srinv_mpi.cli.inputs import Data, kernel_of
from srinv_mpi.cli.job import settings_of
from srinv_mpi.cli.models import describe_model
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.gp.fitting import Specification, fit
from srinv_mpi.gp.model_file import save_models
from srinv_mpi.gp.stand_ins import OBJECTIVES
from srinv_mpi.gp.trend import TRENDS


@click.command("fit")
@options.bundle(options.matrix, options.targets, options.noise, options.mean)
@click.option("--ard", is_flag=True, help="Estimate one lengthscale for each column.")
@click.option("--trend", type=click.Choice(TRENDS), help="[default: constant; none with --mean]")
@click.option("--covariates", type=options.NAMES, help="Further columns for the trend.")
@click.option("--objective", type=click.Choice(OBJECTIVES), help="[default: likelihood]")
@options.bundle(options.sketch, options.rank_tolerance, options.exactness)
@options.bundle(options.tol, options.logdet_tol, options.running)
@options.output("The model, as .h5.")
@reported
def command(run: Run) -> Report:
    """Fit a Gaussian process to a table.

    Every parameter that is not given is estimated. The kernel is by default matern.
    """
    chosen = run.options
    chosen["kernel"] = chosen.kernel or "matern"
    given = chosen.picked("noise", "trend", "mean", "ard", "objective", "tol", "logdet_tol")
    if chosen.mean is not None:
        given.setdefault("trend", "none")
    wanted = Specification(kernel_of(chosen, chosen.kernel), **given)
    settings = settings_of(chosen)
    run.check_outputs(stored=True)
    data = Data(run)
    data.read_table()
    model = fit(run.group, *data.for_regression(), wanted, settings, run.checkpoint)
    if chosen.output:
        save_models(run.group, chosen.output, [model])
    found = {
        name: getattr(model, name)
        for name in ("loglik", "objective", "loo_rmse", "converged", "at_bound")
    }
    return {**data.counts(), "model": describe_model(model), **model.method, **found}
