from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import sampler_options, selection_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs, reported
from srinv_mpi.data import outputs
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.reporting.plots import plot_chain
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run
from srinv_mpi.reporting.summary import with_error

_SAID_IN_WORDS = ("factored", "fitc", "approximate", "grid", "posterior_error", "prediction_error")


def _for_a_person(chain: Any) -> dict[str, str]:
    """Each parameter's posterior, rounded to its sd, and then the grid."""
    lines, grid = {}, chain.info_["grid"]
    for name, found in chain.posterior_.items():
        if not found["sd"]:
            lines[name] = f"{found['mean']:.6g} (held)"
            continue
        ess = chain.ess_[name]
        lines[name] = f"{with_error(found['mean'], found['sd'])} (sd); 95% from "
        lines[name] += f"{found['lower95']:.4g} to {found['upper95']:.4g}; "
        lines[name] += f"ess {ess:.0f}" if ess else "all draws on one grid value"
    own = ", even in the logarithm, from the data" if grid["spacing"] == "log" else ""
    return lines | {"grid": f"{grid['count']} from {grid['low']:.4g} to {grid['high']:.4g}{own}"}


@options.reworded()
@click.command("mcmc")
@options.bundle(options.matrix, options.targets, options.scalar_noise)
@click.option(
    "--grid",
    metavar="NAME[=LO:HI:COUNT]",
    help="Of theta2 or nu.  [default: from the data, but the paper's with --standardize]",
)
@click.option("--iterations", type=int, help="[default: 10000]")
@click.option("--burn-in", type=int, help="[default: a fifth of the iterations]")
@click.option("--fitc", is_flag=True, help="Approximate by the modified predictive process.")
@click.option("--standardize", is_flag=True, help="Measure each column in standard deviations.")
@click.option("--chain", metavar="FILE", help="The draws after the burn-in.")
@options.bundle(options.sketch, options.running, options.plot)
@options.output("The model, as .h5.")
@reported
def command(run: Run, line: Options) -> Report:
    """The posterior of a kernel, its variance and the noise: the paper's sampler.

    The kernel is by default se, but matern with --nu, --lengthscale or a grid on nu. Variance and
    noise are sampled too, unless given. The posterior is the true matrix's, to within a grid step
    or half its sd, or else the status is 3. --rank pilot gives the paper's approximation instead.
    """
    chain = sr.GaussianProcessMCMC(**sampler_options(line), **run.shared)
    check_outputs(run, line, outputs.STORED, outputs.output_bytes(line.chain, 3 * chain.iterations))
    data = Dataset.of_points(run.group, selection_of(line))
    chain.fit(data.table("x"), data.response())
    if line.output:
        chain.save(line.output, line.overwrite)
    if line.chain:
        run.group.on_root(lambda: outputs.write_columns(line.chain, chain.chain_))
    if line.plot:
        run.group.on_root(lambda: plot_chain(line.plot, chain.chain_))
    report = {**data.counts(), "model": chain.describe(), **chain.info_}
    if line.as_json:
        return report | {
            "posterior": chain.posterior_,
            "ess": chain.ess_,
            "visited": chain.visited_,
        }
    return {"table": _for_a_person(chain), **report, **dict.fromkeys(_SAID_IN_WORDS)}
