"""From a sketch to the factor: K̂ = Y (ΩᵀY + ridge)⁻¹ Yᵀ = F Fᵀ, and the triangle of F."""

import numpy as np
from scipy.linalg import blas, lapack

from srinv_mpi.base.arrays import EPS, Array, spans
from srinv_mpi.inverse.problem import Problem, not_semidefinite
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.trees import reduce_matrices
from srinv_mpi.parallel.tsqr import triangle_of
from srinv_mpi.sketch.projection import Projection
from srinv_mpi.sketch.sketch_pass import core_share, sketch_pass

_BLOCK_ROWS = 1024


def sum_over_tree(group: Group, share: Array, tree: str) -> Array:
    return reduce_matrices(group, share, lambda top, bottom, _: top + bottom, tree)[0]


def _core_triangle(core: Array) -> Array:
    """U with UᵀU = core + ridge. The core is numerically singular in the best cases. Any ridge
    keeps K̂ below K, provided that it exceeds the core's rounding; cutting eigenvalues does not."""
    core = (core + core.T) / 2
    ridge = max((len(core) + 32) * EPS * float(np.linalg.norm(core)), 1e-200)
    for margin in (1, 30, 1000):
        shifted = core.copy()
        shifted[np.diag_indices_from(core)] += margin * ridge
        triangle, failed = lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            return np.asarray(triangle)
    raise not_semidefinite("its sketch has a negative eigenvalue")


def whiten(sketch: Array, triangle: Array) -> None:
    """Yᵀ to Fᵀ, in place."""
    for rows in spans(0, sketch.shape[1], _BLOCK_ROWS):
        block = np.ascontiguousarray(sketch[:, rows]).T
        sketch[:, rows] = blas.dtrsm(1.0, triangle, block, side=1, overwrite_b=True).T


def nystrom_columns(problem: Problem, omega: Projection, tree: str) -> tuple[Array, Array]:
    """Collective: Fᵀ for our rows, and the U in F = K Ω U⁻¹."""
    group, matrix = problem.group, problem.matrix
    with group.costs.phase("sketch"):
        sketch = sketch_pass(matrix, omega, problem.checkpoint)
    with group.costs.phase("core"):
        core = sum_over_tree(group, core_share(matrix, omega, sketch), tree)
        triangle = group.decide(lambda: _core_triangle(core))
        whiten(sketch, triangle)
    return sketch, triangle


def qr_triangle(group: Group, columns: Array, tree: str) -> Array:
    with group.costs.phase("tsqr"):
        return triangle_of(group, columns.T, tree)


def gram(group: Group, columns: Array, tree: str, weights: Array | None = None) -> Array:
    """Collective: Fᵀ diag(weights)² F, of which only the upper triangle is filled."""
    total = np.zeros((len(columns), len(columns)), order="F")
    with group.progress("Gram matrix") as progress:
        for rows in spans(0, columns.shape[1] if len(columns) else 0, 2 * _BLOCK_ROWS):
            block = columns[:, rows] * (1.0 if weights is None else weights[rows])
            total = blas.dsyrk(1.0, block.T, 1.0, total, trans=True, overwrite_c=True)
            progress.update(rows.stop / columns.shape[1])
    return sum_over_tree(group, total, tree)


def pivoted_triangle(group: Group, columns: Array, tree: str) -> Array:
    """Pivoted columns are far from dependent once each is scaled to length 1, so the Cholesky
    factor of FᵀF serves as R, for half the flops of a QR."""
    with group.costs.phase("tsqr"):
        product = gram(group, columns, tree)
        triangle, failed = group.decide(lambda: lapack.dpotrf(product))
    return qr_triangle(group, columns, tree) if failed else np.asarray(triangle)
