from dataclasses import asdict

import click

import srinv_mpi as sr
from srinv_mpi.cli import options
from srinv_mpi.cli.job import method_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import reported
from srinv_mpi.data.generated import DEMO_LENGTHSCALE, DEMO_NOISE, demo_data, dense_demo_answers
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

_RANK, _TOL = 300, 1e-8


@click.command("demo")
@click.option(
    "--size", type=click.IntRange(1, 10_000), default=3000, show_default=True, help="Points."
)
@options.bundle(options.sketch, options.resources)
@reported
def command(run: Run, line: Options) -> Report:
    """The main job on generated data, checked against a dense solve."""
    method = method_of(line, sketch="dct", rank=_RANK)
    points, y = demo_data(line.size, method.get("seed", 0))
    kernel = sr.SquaredExponential(DEMO_LENGTHSCALE, 1.0)
    covariance = sr.Covariance(sr.KernelMatrix(points, kernel), DEMO_NOISE, **method, **run.shared)
    (x, info), logdet = covariance.solve(y, _TOL, return_info=True), covariance.logdet()
    dense_logdet, residual, difference = run.group.decide(lambda: dense_demo_answers(points, y, x))
    if not (residual <= 2 * _TOL and (logdet.lower or 0) <= dense_logdet <= (logdet.upper or 0)):
        raise sr.NotConverged(
            f"the check failed: the dense matrix gives a residual of {residual:.2g}, and a logdet "
            f"of {dense_logdet:.12g} against {logdet}"
        )
    model = {"x": None, **kernel.describe(), "noise": DEMO_NOISE, "trend": None}
    found = {**asdict(info), "logdet": logdet, "dense_logdet": dense_logdet}
    found |= {"dense_difference": difference, "check": "passed: the dense solve agrees"}
    return {"n": covariance.n, "dropped": 0, "model": model, **covariance.info, **found}
