from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.data.queries import Queries
from srinv_mpi.reporting.predictions import PredictionLog
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

_CHECKED_POINTS, _UNCHECKED_ABOVE = 4, 50_000


def _points_to_check(model: Any, line: Options) -> int:
    if isinstance(model, sr.GaussianProcessMCMC):
        line.refuse(
            "to the sampler's model, whose covariance is low rank", "check_points", "product"
        )
        return 0
    if line.check_points is not None:
        return int(line.check_points)
    # An approximate model was made to avoid passes over K.
    return 0 if model.approx and model.n_samples_fit_ > _UNCHECKED_ABOVE else _CHECKED_POINTS


@click.command("predict")
@click.argument("model_path", metavar="MODEL")
@click.argument("input_path", metavar="TABLE")
@click.option("--x", type=options.NAMES, help="Coordinate columns.  [default: the model's]")
@click.option("--covariates", type=options.NAMES, help="[default: the model's]")
@click.option("--y", metavar="COL", help="Observed values, to score the predictions by.")
@click.option("--keep", type=options.NAMES, help="Columns to copy to the output.")
@click.option("--noise-column", metavar="COL", help="A further variance of each new observation.")
@click.option("--noise-sd-column", metavar="COL", help="Likewise, as a standard deviation.")
@click.option(
    "--check-points",
    type=click.IntRange(0, 128),
    help="Check sd by exact solves at this many.  [default: 4]",
)
@options.bundle(options.product, options.rows, options.verbatim, options.plot, options.resources)
@options.output("The columns mean, sd (of a new observation) and sd_latent.")
@reported
def command(run: Run, line: Options) -> Report:
    """Predict at the rows of a table, from a model of fit or mcmc."""
    if not line.output:
        line.refuse("without -o", "keep", "ids", "verbatim")
        if not line.y and not line.plot:
            raise click.UsageError("give -o for the predictions, or --y to score them")
    check_outputs(run, line, outputs.TABLE_WITH_TEXT if line.keep or line.ids else outputs.TABLE)
    model = sr.GaussianProcess.load(line.model_path, run.group)
    queries = Queries(run.group, selection_of(line), model)
    count, log, gap = _points_to_check(model, line), PredictionLog(queries.n), None
    if isinstance(model, sr.GaussianProcess):
        model.set_params(product=line.product or "auto")
        model.info_.update(product=None if model.approx else "direct", product_error=None)
    queries.answer(model.predict_columns, log.record, line.output, line.verbatim)
    if line.plot:
        run.group.on_root(lambda: log.plot(line.plot, queries.x_names, bool(line.y)))
    if count:
        gap = model.sd_gap(queries.as_points(run.group.decide(lambda: log.spread_over_sd(count))))
    counts, found = {"n": queries.n, "dropped": queries.dropped}, log.scores.summary()
    return {**counts, "model": model.describe(), **model.info_, "sd_gap": gap, **found}
