import click

from srinv_mpi.cli import options
from srinv_mpi.cli.inputs import Data, kernel_of
from srinv_mpi.cli.job import settings_of
from srinv_mpi.cli.models import describe_model
from srinv_mpi.cli.plots import plot_chain
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.files.outputs import open_output
from srinv_mpi.gp import summaries
from srinv_mpi.gp.grid import Grid
from srinv_mpi.gp.model_file import save_models
from srinv_mpi.gp.posterior import Mixture
from srinv_mpi.gp.sampler import Sampler, Sampling


def _write_chain(options: options.Options, mixture: Mixture) -> None:
    columns = summaries.chain_columns(mixture)
    if options.chain:
        with open_output(options.chain, list(columns)) as writer:
            writer.write(mixture.chain)
    if options.plot:
        plot_chain(options.plot, columns)


@click.command("mcmc")
@options.bundle(options.matrix, options.targets, options.scalar_noise)
@click.option("--grid", metavar="NAME=LO:HI:COUNT", help="Of theta2 or nu.  [default: the paper's]")
@click.option("--iterations", type=int, help="[default: 10000]")
@click.option("--burn-in", type=int, help="[default: a fifth of the iterations]")
@click.option("--fitc", is_flag=True, help="The modified predictive process, with uniform knots.")
@click.option("--standardize", is_flag=True, help="Measure each column in standard deviations.")
@click.option("--chain", metavar="FILE", help="The draws after the burn-in.")
@options.bundle(options.sketch, options.running, options.plot)
@options.output("The model, as .h5.")
@reported
def command(run: Run) -> Report:
    """The paper's sampler, with a grid prior on the kernel.

    Variance and noise are sampled too, unless given. The kernel is by default matern, but se for
    a grid on theta2 with no --nu. The rank is by default the pilot's.
    """
    chosen = run.options
    means_squared = (chosen.grid or "").startswith("theta2") and chosen.nu is None
    chosen["kernel"] = chosen.kernel or ("se" if means_squared else "matern")
    grid = Grid.parse(chosen.grid, kernel_of(chosen, chosen.kernel))
    wanted = Sampling(
        grid, **chosen.picked("noise", "iterations", "burn_in", "fitc", "standardize")
    )
    settings = settings_of(chosen)
    run.check_outputs(stored=True)
    data = Data(run)
    data.read_table()
    mixture = Sampler(run.group, *data.for_regression(), wanted, settings, run.checkpoint).run()
    if chosen.output:
        save_models(run.group, chosen.output, [mixture])
    run.group.on_root(lambda: _write_chain(chosen, mixture))
    return {
        **data.counts(),
        "model": describe_model(mixture),
        **mixture.method,
        "posterior": summaries.summaries(mixture),
        "ess": run.group.decide(lambda: summaries.effective_sizes(mixture)),
        "visited": summaries.visited(mixture),
    }
