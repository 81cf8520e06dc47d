from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import matrices_of, method_of, selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import NAMES, NUMBERS
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data.traits import TraitFiles, Traits, read_traits
from srinv_mpi.reporting.components import components_report, plot_components, prediction_columns
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run


def inputs_of(run: Run, line: Options) -> tuple[list[str], list[Any], Traits]:
    """The paths of the matrices, those matrices, and the traits."""
    if line.output is None:
        line.refuse("without -o", "verbatim")
    if not line.given("covariates", "covar", "qcovar", "group"):
        line.refuse("without --covariates", "similar_labels", "categorical")
    paths = [line.input_path, *line.further]
    groups = [name for names in line.group for name in names]
    files = TraitFiles(line.covar, line.qcovar, line.categorical or (), groups)
    matrices = matrices_of(line, paths)
    return paths, matrices, read_traits(run.group, selection_of(line), files, matrices, paths)


@options.reworded(y=None, rhs=None)
@click.command("reml")
@options.input_path
@click.argument("further", metavar="[MATRIX...]", nargs=-1)
@click.option("--rhs", "--pheno", metavar="FILE", help="The traits.  [default: a .bed's .fam]")
@click.option("--y", type=NAMES, help="The trait, or several to fit at once.")
@click.option("--drop-missing", is_flag=True, help="Leave out the records that lack any trait.")
@options.bundle(options.ids, options.missing, options.variants, options.covariates)
@click.option("--covar", metavar="FILE", multiple=True, help="Further covariates, by id.")
@click.option("--qcovar", metavar="FILE", multiple=True, help="The same, of quantities.")
@click.option(
    "--categorical",
    type=NAMES,
    help="Covariates whose numbers are labels, or all of --covar.",
)
@click.option(
    "--group",
    type=NAMES,
    metavar="COL",
    multiple=True,
    help="A further component for this label.",
)
@options.bundle(options.similar_labels, options.family)
@click.option("--objective", type=click.Choice(["reml", "likelihood"]), help="[default: reml]")
@click.option(
    "--refine", type=click.IntRange(0), help="The most Newton steps.  [default: until it converges]"
)
@click.option("--test", is_flag=True, help="A likelihood-ratio test of each component.")
@click.option(
    "--folds", type=click.IntRange(2), help="The accuracy with each of so many sets held out."
)
@click.option(
    "--prevalence",
    type=NUMBERS,
    metavar="P[,P]",
    help="Of cases, for shares on the liability scale.",
)
@options.bundle(options.method, options.sketch, options.tol, options.logdet_tol)
@options.bundle(options.verbatim, options.plot, options.running)
@options.output("For every row of the matrices: its id, its blups and their standard errors.")
@reported
def command(run: Run, line: Options) -> Report:
    """Variance components of genotypes or stored matrices, such as a heritability.

    The model is y ~ N(Xβ, Σ vᵢKᵢ + noise · I), on the rows whose trait and covariates are known.
    """
    check_outputs(run, line)
    paths, matrices, traits = inputs_of(run, line)
    given = line.picked("objective", "refine", "tol", "logdet_tol", "test", "folds", "prevalence")
    given |= line.picked("similar_labels", "family", "shape", "df") | method_of(line)
    given |= {
        "se": bool(line.output),
        "leave_one_out": bool(line.plot and not traits.y.columns[1:]),
    }
    model = sr.VarianceComponents(matrices, covariates=traits.terms, **given, **run.shared)
    model.fit(traits.y, traits.covariates, groups=traits.groups, **traits.sizes)
    if line.output:
        columns = prediction_columns(model, traits.y.columns)
        with run.group.costs.phase("write"):
            run.group.on_root(lambda: traits.write(line.output, columns, line.verbatim))
    report = components_report(model, paths, traits, has_output=bool(line.output))
    if line.plot:
        names = traits.y.columns, report["names"]
        run.group.on_root(lambda: plot_components(line.plot, model, *names))
    return report
