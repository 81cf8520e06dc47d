import click

from srinv_mpi.base.arrays import whole_number
from srinv_mpi.cli import options
from srinv_mpi.cli.job import Job, output_bytes
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported

DRAW_BYTES = 24  # for each entry, with its copies


@click.command("sample")
@options.bundle(options.covariance, options.mean, options.tol, options.verbatim)
@options.output("The draws, as columns.", required=True)
@click.option("--count", type=int, default=1, show_default=True, help="How many draws.")
@reported
def command(run: Run) -> Report:
    """Draws from N(mean, K + noise).

    Without --seed, a fresh seed is taken, and reported.
    """
    count = whole_number(run.options.count, "--count")
    whole_number(run.options.seed or 0, "--seed", least=0)
    run.check_outputs()
    # The seed is that of the draws alone, so that reporting it is enough to repeat them.
    job = Job(run, uses_seed=False)
    needed = DRAW_BYTES * job.data.layout.longest * count
    run.group.require_memory(needed, f"{count} draws", "draw fewer")
    job.begin(
        "sample",
        count,
        run.options.seed,
        job.tol,
        size=output_bytes(run.options, job.data.n * count),
    )
    seed = job.engine.fresh_seed() if run.options.seed is None else run.options.seed
    draws = job.mean + job.engine.draw(seed, range(count), job.tol)
    job.data.write_rows(draws, [f"draw{number}" for number in range(count)], vector=False)
    return job.report(seed=seed, count=count, output=run.options.output)
