import click
import numpy as np
import scipy.linalg

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import NotConverged
from srinv_mpi.cli import options
from srinv_mpi.cli.inputs import describe_kernel
from srinv_mpi.cli.job import settings_of
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run, reported
from srinv_mpi.inverse.covariance import DEFAULT_TOL
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.matrices.kernel_matrix import KernelMatrix
from srinv_mpi.matrices.kernels import SquaredExponential
from srinv_mpi.parallel.layout import gather_to_root

_LENGTHSCALE, _NOISE, _RANK = 0.4, 0.01, 300


def _dense_answers(points: Array, y: Array, x: Array) -> tuple[float, float, float]:
    """By SciPy alone: log det A, the residual of x, and its distance from the dense solution."""
    from scipy.spatial.distance import cdist

    a = np.exp(-0.5 * cdist(points, points, "sqeuclidean") / _LENGTHSCALE**2)
    a[np.diag_indices_from(a)] += _NOISE
    cholesky = scipy.linalg.cho_factor(a)
    dense = scipy.linalg.cho_solve(cholesky, y)
    return (
        2 * float(np.log(np.diagonal(cholesky[0])).sum()),
        float(np.linalg.norm(a @ x - y) / np.linalg.norm(y)),
        float(np.linalg.norm(x - dense) / np.linalg.norm(dense)),
    )


@click.command("demo")
@click.option(
    "--size", type=click.IntRange(1, 10_000), default=3000, show_default=True, help="Points."
)
@options.bundle(options.sketch, options.resources)
@reported
def command(run: Run) -> Report:
    """The main job on generated data, checked against a dense solve."""
    group, settings = run.group, settings_of(run.options, sketch="dct", rank=_RANK)
    random = randomness.generator(settings.seed, "demo")
    points = random.random((run.options.size, 3))
    y = np.sin(6 * points[:, :1]) + np.sqrt(_NOISE) * random.standard_normal((len(points), 1))
    kernel = SquaredExponential(_LENGTHSCALE, 1.0)
    matrix = KernelMatrix(points, kernel).distribute(group)
    engine = Engine(Problem(matrix, _NOISE, run.checkpoint), settings)
    solution = engine.solve(y[matrix.layout.mine], DEFAULT_TOL, with_logdet=True)
    logdet, x = engine.logdet(None), gather_to_root(group, solution.x, matrix.layout)
    dense_logdet, residual, difference = group.decide(lambda: _dense_answers(points, y, x))
    if not (
        residual <= 2 * DEFAULT_TOL and (logdet.lower or 0) <= dense_logdet <= (logdet.upper or 0)
    ):
        raise NotConverged(
            f"the check failed: the dense matrix gives a residual of {residual:.2g}, and a logdet "
            f"of {dense_logdet:.12g} against {logdet}"
        )
    model = {"x": None, **describe_kernel(kernel), "noise": _NOISE, "trend": None}
    return {
        "n": matrix.n,
        "dropped": 0,
        "model": model,
        **engine.describe(),
        "residual": solution.relative_residuals,
        "iterations": solution.iterations,
        "logdet": logdet,
        "dense_logdet": dense_logdet,
        "dense_difference": difference,
        "check": "passed: the dense solve agrees",
    }
