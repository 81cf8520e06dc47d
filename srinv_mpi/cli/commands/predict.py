from contextlib import nullcontext
from typing import Any

import click
import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.cli import options
from srinv_mpi.cli.columns import announce
from srinv_mpi.cli.models import describe_model
from srinv_mpi.cli.plots import plot_predictions
from srinv_mpi.cli.queries import RESULT_NAMES, Block, Queries, Sample
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.files.outputs import open_output
from srinv_mpi.gp.model_file import load_models, predictor_of
from srinv_mpi.gp.prediction import ModelPredictor, Predictor
from srinv_mpi.gp.scores import Scores
from srinv_mpi.gp.verification import sd_gap
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout, gather_to_root, scatter_from_root

_CHECKED_POINTS = 4


def _predict(group: Group, predictor: Predictor, given: Array | None) -> Array:
    """From the root's rows to their means and latent variances, on the root."""
    layout = Layout.even(group.broadcast(0 if given is None else len(given)), group)
    dim = predictor.inputs.dim
    ours = scatter_from_root(group, given, layout)
    with group.costs.phase("predict"), group.together():
        results = predictor.predict(ours[:, :dim], ours[:, dim:], group.threads)
    return gather_to_root(group, results, layout)


class _Recorder:
    """What the root does with each block's results."""

    def __init__(self, predictor: Predictor, total: int) -> None:
        self._predictor = predictor
        self.scores = Scores()
        self.sample = Sample(total)
        self.dropped = 0

    def record(self, block: Block, results: Array, writer: Any) -> None:
        mean, latent = results.T
        sd = np.sqrt(latent + self._predictor.noise + block.noise)
        is_seen = ~np.isnan(block.observed)
        self.scores.add(block.observed[is_seen], mean[is_seen], sd[is_seen])
        self.sample.add(
            np.column_stack(
                [mean, sd, block.observed, block.given[:, : self._predictor.inputs.dim]]
            )
        )
        self.dropped += int(np.sum(~block.usable))
        if writer:
            rows = np.full((len(block.usable), len(RESULT_NAMES)), np.nan)
            rows[block.usable] = np.column_stack([mean, sd, np.sqrt(latent)])
            writer.write(rows, block.text)


def _checked_gap(run: Run, predictor: Predictor, sample: Sample) -> float | None:
    count = run.options.check_points
    if not isinstance(predictor, ModelPredictor):
        run.options.refuse("to the sampler's model, whose covariance is low rank", "check_points")
        return None
    if count is None:  # an approximate model was made to avoid passes over K
        count = (
            0
            if predictor.model.weights is None and len(predictor.points) > 50_000
            else _CHECKED_POINTS
        )

    def spread_over_sd() -> Array:
        rows = sample.rows[np.argsort(sample.rows[:, 1], kind="stable")]
        return rows[np.unique(((np.arange(count) + 0.5) / count * len(rows)).astype(int)), 3:]

    return sd_gap(run.group, predictor, run.group.decide(spread_over_sd)) if count else None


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
@options.bundle(options.rows, options.verbatim, options.plot, options.resources)
@options.output("The columns mean, sd (of a new observation) and sd_latent.")
@reported
def command(run: Run) -> Report:
    """Predict at the rows of a table, from a model of fit or mcmc."""
    group, chosen = run.group, run.options
    if not chosen.output:
        chosen.refuse("without -o", "keep", "ids", "verbatim")
        if not chosen.y and not chosen.plot:
            raise click.UsageError("give -o for the predictions, or --y to score them")
    run.check_outputs(has_text=bool(chosen.keep or chosen.ids))
    (model, *others), _ = load_models(group, chosen.model_path)
    if others:
        raise InputError(
            f"{chosen.model_path} has a model for each of several y: use it from Python"
        )
    predictor = predictor_of(model)
    if np.any(getattr(model, "known_noise", 0)) and not (
        chosen.noise_column or chosen.noise_sd_column
    ):
        group.warn(
            "sd leaves out the noise of each point: name it with --noise-column "
            "or --noise-sd-column"
        )
    with group.costs.phase("read"):
        queries: Any = group.on_root(lambda: Queries(chosen, model.inputs))
        total = group.decide(lambda: queries.count())
    if not total:
        raise InputError("every row has a missing value")

    def opener() -> Any:
        forms = {"text_names": queries.copied, "verbatim": chosen.verbatim}
        return open_output(chosen.output, RESULT_NAMES, **forms) if chosen.output else nullcontext()

    recorder, blocks, done = _Recorder(predictor, total), queries.blocks() if queries else None, 0
    with group.open_on_root(opener) as writer, group.progress("predict") as progress:
        while True:
            with group.costs.phase("read"):
                block: Any = group.on_root(lambda: next(blocks, None))  # type: ignore[arg-type]
            if group.broadcast(block is None):
                break
            results = _predict(group, predictor, block.given if block else None)
            with group.costs.phase("write"), group.together():
                if group.is_root:
                    recorder.record(block, results, writer)
            done += len(results)
            progress.update(done / total)
    if writer:
        announce(writer.warnings)

    def draw() -> None:
        rows = recorder.sample.rows
        plot_predictions(
            chosen.plot, rows[:, 3:], queries.x_names, rows, rows[:, 2] if chosen.y else None
        )

    if chosen.plot:
        group.on_root(draw)
    return {
        "n": total,
        "dropped": recorder.dropped,
        "model": describe_model(model),
        **model.method,
        "sd_gap": _checked_gap(run, predictor, recorder.sample),
        **recorder.scores.summary(),
    }
