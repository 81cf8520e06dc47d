"""Sums of r x r matrices over a reduction tree."""

import numpy as np
from scipy.linalg import blas

from srinv_mpi.base import Array, spans
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.parallel.trees import reduce_matrices

_BLOCK_ROWS = 2048


def sum_over_tree(group: ProcessGroup, share: Array, tree: str) -> Array:
    return reduce_matrices(group, share, lambda top, bottom, _: top + bottom, tree)[0]


def upper_gram(
    group: ProcessGroup, columns: Array, tree: str, weights: Array | None = None
) -> Array:
    """Collective: the upper triangle of Fᵀ diag(weights)² F, from Fᵀ for our rows."""
    total = np.zeros((len(columns), len(columns)), order="F")
    with group.together(), group.progress("Gram matrix") as progress:
        for rows in spans(0, columns.shape[1] if len(columns) else 0, _BLOCK_ROWS):
            block = columns[:, rows] * (1.0 if weights is None else weights[rows])
            total = blas.dsyrk(1.0, block.T, 1.0, total, trans=True, overwrite_c=True)
            progress.update(rows.stop / columns.shape[1])
    return sum_over_tree(group, total, tree)
