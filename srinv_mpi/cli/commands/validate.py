from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import POSITIVE
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data.outputs import write_columns
from srinv_mpi.data.training_table import TrainingTable
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run
from srinv_mpi.reporting.validation import Validated, plot_validation, row_columns, scores_report

_OF_THE_TABLE = ("rows", "missing", "real", "encoding", "units", "header")


def _validated(model: Any, how: dict[str, Any]) -> tuple[list[Any], str | None]:
    """That of each response, and why sd missed its tolerance, if it did."""
    try:
        found, missed = model.validate(**how), None
    except sr.NotConverged as error:
        if "validation" not in error.results:
            raise
        found, missed = error.results["validation"], str(error)
    return found if isinstance(found, list) else [found], missed


def _left_out(line: Options) -> str:
    if line.by:
        return f"each level of {line.by}"
    if line.blocks:
        return f"blocks of size {line.blocks:g}"
    return f"{line.folds} random folds" if line.folds else "one row at a time"


@click.command("validate")
@click.argument("model_path", metavar="MODEL")
@click.argument("further", metavar="[MODEL...]", nargs=-1)
@click.option("--folds", type=click.IntRange(2), help="Leave out each of so many random sets.")
@click.option("--blocks", type=POSITIVE, metavar="SIZE", help="Leave out squares of this size.")
@click.option("--by", metavar="COL", help="Leave out each level of this column.")
@click.option(
    "--table",
    "input_path",
    metavar="FILE",
    help="The training table, if --by names a column that the model lacks.",
)
@click.option("--seed", type=click.IntRange(0), help="Of the folds.  [default: 0]")
@options.bundle(options.sd_tol, options.row_range, options.missing, options.plot, options.resources)
@options.output("The columns y, mean, sd, z and fold, in the order of the training rows.")
@reported
def command(run: Run, line: Options) -> Report:
    """Predict each training row of a model from the others, and rank several models.

    The parameters are held, and the coefficients estimated anew. By default one row is left out at
    a time.
    """
    if len(flags := line.given("folds", "blocks", "by")) > 1:
        raise click.UsageError(f"give {flags[0]} or {flags[1]}, not both")
    if not line.folds:
        line.refuse("without --folds", "seed")
    if not line.input_path:
        line.refuse("without --table", *_OF_THE_TABLE)
    elif not line.by:
        raise click.UsageError("--table does not apply without --by")
    check_outputs(run, line)
    group, paths = run.group, [line.model_path, *line.further]
    models = [sr.GaussianProcess.load(path, group) for path in paths]
    with group.together():
        tables = [TrainingTable(model, path) for model, path in zip(models, paths, strict=True)]
        for table in tables[1:]:
            tables[0].require_comparable(table)
    how = line.picked("folds", "blocks", "by", "seed")
    if line.input_path:
        how["by"] = group.decide(lambda: tables[0].labels(selection_of(line), line.by))
    results, missed = list[Validated](), list[Any]()
    progress = group.progress("validate")
    with progress.in_stages():
        for number, table in enumerate(tables, 1):
            progress.stage = f"{table.path}, {number} of {len(tables)}"
            # A model holds its solver, and so is let go.
            each, shortfall = _validated(models.pop(0), how | line.picked("sd_tol"))
            results.append(Validated(table, each))
            missed += [shortfall] * bool(shortfall)
            how = {"by": each[0].fold} if flags else {}
    if line.output:
        with group.costs.phase("write"):
            group.on_root(lambda: write_columns(line.output, row_columns(results)))
    if line.plot:
        group.on_root(lambda: plot_validation(line.plot, results))
    report = group.decide(lambda: scores_report(results)) | {"left_out": _left_out(line)}
    if missed:
        raise sr.NotConverged(missed[0]).with_results(report | {"message": missed[0]})
    return report
