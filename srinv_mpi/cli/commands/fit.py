from collections import Counter
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import fit_options, selection_of, sizes_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.parameter_types import choice
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.data.kernel_columns import read_for_kernel
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

_USE_REML = (
    "INPUT is a square, symmetric matrix, and fit takes points: srinv reml fits the variance of a "
    "stored matrix. If these are points, give --x or --kernel"
)


@options.reworded()
@click.command("fit")
@options.bundle(options.matrix, options.targets, options.family, options.noise, options.mean)
@click.option(
    "--noise-model",
    type=choice("noise_model"),
    help="Whether the noise varies smoothly with the inputs.  [default: constant]",
)
@click.option("--transform", type=choice("transform"), help="Model log y.  [default: none]")
@click.option("--joint", is_flag=True, help="One model of several --y, which may have gaps.")
@click.option("--ard", is_flag=True, help="Estimate one lengthscale for each column.")
@click.option("--trend", type=choice("trend"), help="[default: constant; none with --mean]")
@options.covariates
@click.option("--weight", metavar="COL", help="Divides the noise of each row.")
@click.option(
    "--refine",
    type=click.IntRange(0),
    help="The most steps on the true likelihood.  [default: until it converges]",
)
@click.option("--objective", type=choice("objective"), help="[default: likelihood]")
@options.bundle(options.sketch, options.rank_tolerance, options.exactness)
@options.bundle(options.tol, options.logdet_tol, options.running)
@options.output("The model, as .h5.")
@reported
def command(run: Run, line: Options) -> Report:
    """Fit a Gaussian process to a table.

    Every parameter that is not given is estimated. The kernel is by default matern.
    """
    given = fit_options(line)
    check_outputs(run, line, outputs.STORED)
    if line.input_path.lower().endswith(".grm.bin"):
        raise click.UsageError(_USE_REML)
    data, given["kernel"] = read_for_kernel(run.group, selection_of(line), given["kernel"])
    if not line.x and not line.kernel and data.is_square_and_symmetric():
        raise click.UsageError(_USE_REML)
    gp = sr.GaussianProcess(covariates=data.names.get("terms"), **given, **run.shared)
    gp.fit(
        data.table("x"),
        data.response(),
        data.table("covariates"),
        data.noise(),
        data.table("weight"),
        **sizes_of(data),
    )
    # No column of a new table stands for a noise file, so then its columns would be only a part.
    roles = {"weight": "weight"} | (
        {} if line.noise_file else {"variance": "noise", "sd": "noise_sd"}
    )
    own = {key: name for key, role in roles.items() for name in data.names[role]}
    gp.name_noise_columns(**own, units=data.units)
    if line.output:
        gp.save(line.output, line.overwrite)
    found = {"parameters": gp.parameters_, "coefficients": gp.coefficient_table_}
    found |= {
        "restricted_loglik": gp.restricted_loglik_,
        "aic": gp.aic_,
        "gain_left": gp.gain_left_,
    }
    found |= {"loglik": gp.loglik_, "objective": gp.objective, "loo_rmse": gp.loo_rmse_}
    found |= {"converged": gp.converged_, "at_bound": gp.at_bound_, "advice": gp.advice_}
    if line.joint:
        found |= {"correlations": gp.correlations_, "covariances": gp.covariances_}
        found |= {"loo_rmse": dict(zip(data.names["y"], gp.loo_rmse_, strict=True))}
    found |= {"names": _names(gp, line.kernel or "")}
    return {**data.counts(), "model": gp.describe(), **gp.info_, **found}


def _families(kernel: Any) -> list[str]:
    """Of each leaf, in order."""
    terms = getattr(kernel, "terms", None)
    return (
        [f for term in terms for f in _families(term)] if terms else [kernel.describe()["kernel"]]
    )


def _names(gp: Any, expression: str) -> dict[str, str]:
    """The keys of a term that the user called exponential say matern, which is its class."""
    if "exponential" not in expression.lower():
        return {}
    kernel = gp.kernel_[0] if isinstance(gp.kernel_, list) else gp.kernel_
    leaves = dict.fromkeys(key.partition(".")[0] for key in kernel.parameters() if "." in key)
    families, seen, theirs = _families(kernel), Counter[str](), {}
    for leaf, family in zip(leaves, families, strict=False):
        seen[family] += 1
        theirs[leaf] = f"{family}{seen[family]}"
    keys = (key.partition("[")[0] for key in gp.parameters_)
    parts = ((key, *key.partition(".")) for key in keys)
    return {key: theirs[leaf] + dot + rest for key, leaf, dot, rest in parts if leaf in theirs}
