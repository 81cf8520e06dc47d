"""Cholesky factorisations on one process."""

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array


def cholesky_upper(symmetric: Array, diagonal: Array | float = 0.0) -> Array | None:
    """U with UᵀU = symmetric + diag(diagonal), or None if that is not positive definite.

    `symmetric` is C-ordered, and is overwritten."""
    symmetric[np.diag_indices_from(symmetric)] += diagonal
    upper, failed = lapack.dpotrf(symmetric.T, overwrite_a=True)
    return None if failed else np.asarray(upper)
