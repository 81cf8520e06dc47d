import click
import numpy as np

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import method_of, selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data.traits import Traits
from srinv_mpi.reporting.plots import plot_components
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


@options.reworded(y=None, rhs=None)
@click.command("reml")
@options.input_path
@click.argument("further", metavar="[MATRIX...]", nargs=-1)
@click.option("--rhs", metavar="FILE", required=True, help="The traits and covariates.")
@click.option("--y", type=options.NAMES, metavar="COL", help="The trait.")
@options.bundle(
    options.ids, options.missing, options.covariates, options.similar_labels, options.family
)
@click.option("--objective", type=click.Choice(["reml", "likelihood"]), help="[default: reml]")
@click.option(
    "--refine", type=click.IntRange(0), help="The most Newton steps.  [default: until it converges]"
)
@options.bundle(options.method, options.sketch, options.tol, options.logdet_tol)
@options.bundle(options.verbatim, options.plot, options.running)
@options.output("For every row of the matrices: its id, its blup, and each matrix's part.")
@reported
def command(run: Run, line: Options) -> Report:
    """Variance components of stored matrices, such as a heritability.

    The model is y ~ N(Xβ, Σ vᵢKᵢ + noise · I), on the rows whose trait and covariates are known.
    """
    if line.output is None:
        line.refuse("without -o", "verbatim")
    if not line.covariates:
        line.refuse("without --covariates", "similar_labels")
    check_outputs(run, line)
    paths = [line.input_path, *line.further]
    matrices = [sr.open_matrix(path, line.encoding) for path in paths]
    traits = Traits(run.group, selection_of(line), matrices)
    given = line.picked("objective", "refine", "tol", "logdet_tol") | method_of(line)
    given |= line.picked("similar_labels", "family", "shape", "df") | {
        "leave_one_out": bool(line.plot)
    }
    model = sr.VarianceComponents(matrices, covariates=traits.terms, **given, **run.shared)
    model.fit(traits.y, traits.covariates, **traits.sizes)
    if line.output:
        blups = {"blup": model.blup_} | (model.blups_ if len(paths) > 1 else {})
        traits.write(line.output, np.column_stack([*blups.values()]), line.verbatim, [*blups])
    if line.plot:
        shown = model.shares_, model.adjusted_y_, model.loo_blup_, traits.y.columns[0]
        run.group.on_root(lambda: plot_components(line.plot, *shown))
    counts = {"n": model.n_samples_fit_, "dropped": len(model.blup_) - model.n_samples_fit_}
    counts |= {"missing_covariate": model.n_missing_covariate_, "unused": traits.unused}
    tables = {"parameters": model.parameters_, "shares": model.shares_}
    found: Report = {"coefficients": model.coefficient_table_, "objective": model.objective}
    found |= {
        "restricted_loglik": model.restricted_loglik_,
        "loglik": model.loglik_,
        "aic": model.aic_,
    }
    found |= {"gain_left": model.gain_left_, "converged": model.converged_}
    described = {
        "matrices": paths,
        "y": traits.y.columns[0],
        "family": model.family,
        "classes": model.classes_,
    }
    return {
        **counts,
        "model": described,
        **model.info_,
        **tables,
        **found,
        "table": _legend(paths, line),
        "names": {f"variance{number}": path for number, path in enumerate(paths, 1)},
    }


def _legend(paths: list[str], line: Options) -> dict[str, str]:
    """With several matrices, a total must not be taken for the genetic part alone."""
    if len(paths) == 1:
        return {}
    lines = {f"component {number}": path for number, path in enumerate(paths, 1)}
    lines["total"] = "the sum over all components; a heritability is the genetic ones' share alone"
    if line.output:
        lines["blup"] = "the sum of " + ", ".join(f"blup{at + 1}" for at in range(len(paths)))
    return lines
