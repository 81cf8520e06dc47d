"""Building a factor from a projection: K̂ = Y (ΩᵀY + ridge)⁻¹ Yᵀ = F Fᵀ, and the triangle of F."""

import numpy as np

from srinv_mpi.base import EPS, Array, spans
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.problem import Problem, not_semidefinite
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.linalg.cholesky import cholesky_upper
from srinv_mpi.linalg.gram import sum_over_tree
from srinv_mpi.linalg.triangle import Triangle
from srinv_mpi.linalg.tsqr import triangle_of
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.projection import Projection
from srinv_mpi.sketch.sketch_pass import core_share, sketch_pass

_BLOCK_ROWS = 1024


def _core_triangle(core: Array) -> Array:
    """U with UᵀU = core + ridge. The core is numerically singular in the best cases. Any ridge
    keeps K̂ below K, provided that it exceeds the core's rounding; cutting eigenvalues does not."""
    core = (core + core.T) / 2
    ridge = max((len(core) + 32) * EPS * float(np.linalg.norm(core)), 1e-200)
    for margin in (1, 30, 1000):
        if (triangle := cholesky_upper(core.copy(), margin * ridge)) is not None:
            return triangle
    raise not_semidefinite("its sketch has a negative eigenvalue")


def whiten(sketch: Array, triangle: Array) -> None:
    """Yᵀ to Fᵀ, in place."""
    lower = Triangle(triangle.T)
    for rows in spans(0, sketch.shape[1], _BLOCK_ROWS):
        lower.solve(sketch[:, rows])


def nystrom_columns(problem: Problem, omega: Projection, tree: str) -> tuple[Array, Array]:
    """Collective: Fᵀ for our rows, and the U in F = K Ω U⁻¹."""
    group, matrix = problem.group, problem.matrix
    with group.costs.phase("sketch"):
        sketch = sketch_pass(matrix, omega, problem.checkpoint)
    with group.costs.phase("core"):
        with group.together():
            share = core_share(matrix, omega, sketch)
        core = sum_over_tree(group, share, tree)
        triangle = group.decide(lambda: _core_triangle(core))
        with group.together():
            whiten(sketch, triangle)
    return sketch, triangle


def qr_triangle(group: ProcessGroup, columns: Array, tree: str) -> Array:
    with group.costs.phase("tsqr"):
        return triangle_of(group, columns.T, tree)


def projected_factor(problem: Problem, settings: Settings, sketch: str, rank: int) -> LowRank:
    """Collective: the factor from one sketch of this rank, by TSQR."""
    omega = make_projection(sketch, problem.n, rank, settings.seed)
    columns, _ = nystrom_columns(problem, omega, settings.tree)
    triangle = qr_triangle(problem.group, columns, settings.tree)
    return LowRank(problem, settings, sketch, columns, triangle, omega.rank)
