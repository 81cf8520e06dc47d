from functools import partial
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import COVARIATES, FINITE, NAMES, NUMBERS
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.data.prediction_output import PredictionOutput, further_names
from srinv_mpi.data.queries import Queries
from srinv_mpi.reporting.prediction_plots import plot_averages
from srinv_mpi.reporting.predictions import NO_SCORES, PredictionReport
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

# An approximate model was made to avoid passes over K, so it gets few checks, or none.
_CHECKS_IF_APPROXIMATE, _UNCHECKED_ABOVE = 4, 50_000
_RESULT_BYTES = 24  # of a point: its mean and two standard deviations
_OF_ROWS = ("y", "keep", "ids", "noise_column", "noise_sd_column", "trials", "exposure")
_NOT_OF_THE_SAMPLER = ("product", "draws", "average_by", "similar_labels", "terms")


def check_line(line: Options) -> None:
    if (line.input_path is None) == (line.grid is None):
        raise click.UsageError("give the points to predict at once: as TABLE, or with --grid")
    if line.grid is not None:
        line.refuse("to a grid", *_OF_ROWS, "rows", "missing", "drop_missing", "encoding", "header")
        line.refuse("to a grid", "real")
    if line.average_by:
        line.refuse("with --average-by", *_OF_ROWS, "draws", "sd_tol", "check_points")
        line.refuse("with --average-by", "quantiles", "exceed", "terms")
    if not line.draws:
        line.refuse("without --draws", "seed")


def model_of(run: Run, line: Options) -> Any:
    model = sr.GaussianProcess.load(line.model_path, run.group)
    if isinstance(model, sr.GaussianProcess):
        model.set_params(**line.picked("similar_labels"))
    return model


def _predict(run: Run, line: Options, model: Any, queries: Queries, output: Any) -> Report:
    group, reader, exact, method, draws = run.group, queries.reader, {}, None, None
    if isinstance(model, sr.GaussianProcess):
        count = line.check_points
        if count is None and model.approx and line.sd_tol is None:
            count = _CHECKS_IF_APPROXIMATE * (model.n_samples_fit_ <= _UNCHECKED_ABOVE)
        method = model.choose_sd(queries.sample(), queries.n, line.sd_tol, count)
        exact = {**line.picked("trend_error"), "sd_method": method}
    elif model.info_.get("approximate", True):
        line.refuse("to the sampler's approximation", "trend_error", "sd_tol", "check_points")
    else:
        exact = line.picked("trend_error", "sd_tol", "check_points")
    if line.draws:
        how = {"n_samples": line.draws, "random_state": line.seed, **line.picked("trend_error")}
        draws = queries.drawn(partial(model.sample_y, **how))
    report = PredictionReport(model, queries.n, reader, bool(line.plot))
    terms = model.predict_terms if line.terms else None
    queries.answer(partial(model.predict_columns, **exact), report.record, output, draws, terms)
    if line.plot:
        group.on_root(lambda: report.plot(line.plot))
    missed = method.shortfall if method else None
    found = {**model.info_, **report.summary(), "sd_unknown": group.decide(lambda: reader.lacks_sd)}
    if assumed := group.decide(lambda: reader.assumed_size):
        found["per"] = "one trial" if assumed == "trials" else "a unit of exposure"
        if not line.grid:
            group.warn(
                f"the table has no {assumed}, so each row is for {found['per']}: see --{assumed}"
            )
    return found | ({"message": missed} if missed else {})


def _average(run: Run, line: Options, model: Any, queries: Queries, output: Any) -> Report:
    average, reader = partial(model.predict_average, **line.picked("trend_error")), queries.reader
    labels, averages = queries.averaged(average)
    with run.group.costs.phase("write"):
        run.group.on_root(lambda: output and output.write_averages(labels, averages))
    if line.plot:
        run.group.on_root(lambda: plot_averages(line.plot, reader, [*labels.values()], averages))
    return {**model.info_, **NO_SCORES, "groups": len(labels)}


@options.reworded(y=None, x=None)
@click.command("predict")
@click.argument("model_path", metavar="MODEL")
@click.argument("input_path", metavar="[TABLE]", required=False)
@click.option(
    "--grid", metavar="NAME=LO:HI:COUNT,...", help="Predict on a grid, in place of TABLE."
)
@click.option("--x", type=NAMES, help="Coordinate columns.  [default: the model's]")
@click.option("--covariates", type=COVARIATES, help="[default: the model's]")
@click.option(
    "--y", type=NAMES, metavar="COL", help="Observed values, to score the predictions by."
)
@click.option("--keep", type=NAMES, help="Columns to copy to the output.")
@click.option("--noise-column", metavar="COL", help="A further variance of each new observation.")
@click.option("--noise-sd-column", metavar="COL", help="Likewise, as a standard deviation.")
@options.sizes
@click.option("--quantiles", type=NUMBERS, metavar="P[,P]", help="Add these of a new y.")
@click.option("--exceed", type=FINITE, help="Add the probability that a new y is above this.")
@click.option(
    "--terms", is_flag=True, help="Add the mean of the trend, and of each term of the sum."
)
@options.sd_tol
@click.option(
    "--check-points",
    type=click.IntRange(0, 128),
    help="Check sd by exact solves at this many.  [default: 32]",
)
@click.option(
    "--trend-error/--no-trend-error",
    default=None,
    help="Include the uncertainty of the coefficients.  [default: included]",
)
@click.option("--draws", type=click.IntRange(1), help="Add this many joint draws of the function.")
@click.option("--seed", type=click.IntRange(0), help="Of the draws.  [default: a fresh one]")
@click.option("--average-by", metavar="COL", help="One row for each value: its average, and sd.")
@click.option("--weight", metavar="COL", help="Of each row: in its average, or else as in fit.")
@options.similar_labels
@options.bundle(options.product, options.rows, options.verbatim, options.plot, options.resources)
@options.output("The columns mean, sd (of a new observation) and sd_latent. It may be .nc.")
@reported
def command(run: Run, line: Options) -> Report:
    """Predict at the rows of a table or on a grid, from a model of fit or mcmc."""
    check_line(line)
    if not line.output:
        line.refuse(
            "without -o", "keep", "ids", "verbatim", "draws", "quantiles", "exceed", "terms"
        )
        if not line.y and not line.plot:
            raise click.UsageError("give -o for the predictions, or --y to score them")
    check_outputs(run, line, outputs.PREDICTIONS)
    group, model = run.group, model_of(run, line)
    if isinstance(model, sr.GaussianProcess):
        model.set_params(product=line.product or "auto")
        model.info_.update(product=None if model.approx else "direct", product_error=None)
    else:
        line.refuse("to the sampler's model", *_NOT_OF_THE_SAMPLER)
    queries = Queries(group, selection_of(line), model, line.draws or 0)
    if line.grid and not line.output:  # no disk bounds the work, so memory does
        cure = "take a coarser grid (a picture shows at most 500,000 points), give -o"
        group.require_memory(
            _RESULT_BYTES * queries.n, f"a grid of {queries.n:,} points", cure, False
        )
    further = further_names(model, line.terms, line.draws or 0)
    forms = queries.reader, queries.n, further, line.verbatim, line.quantiles, line.exceed
    output = group.on_root(lambda: PredictionOutput(line.output, *forms) if line.output else None)
    found = (_average if line.average_by else _predict)(run, line, model, queries, output)
    unchecked = dict.fromkeys(("sd_gap", "sd_gap_median"))
    report = {
        "n": queries.n,
        "dropped": queries.dropped,
        "model": model.describe(),
        **unchecked,
        **found,
    }
    if "message" in report:
        raise sr.NotConverged(report["message"]).with_results(report)
    return report
