"""What a model must beat: least squares on its trend, with the same sets left out. All is local."""

import numpy as np
from scipy.linalg import orth

from srinv_mpi.base import Array
from srinv_mpi.gp.validation.precision import NOTHING_LEFT
from srinv_mpi.gp.validation.sets import Sets


def least_squares_errors(design: Array, y: Array, sets: Sets) -> Array:
    """y less its prediction from the other sets. It means nothing at a row whose trend those do
    not determine.

    With orthonormal regressors U and residuals e, a set's errors are (I - U Uᵀ)⁻¹ e on its rows."""
    basis = orth(design / np.maximum(np.abs(design).max(axis=0), 1e-300))
    errors = y - basis @ (basis.T @ y)
    for size in np.unique(sets.sizes).tolist():
        rows = sets.rows(np.flatnonzero(sets.sizes == size)).reshape(-1, size)
        modes, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        gains = values**2 / np.maximum(1 - values**2, NOTHING_LEFT)
        gains[values**2 > 1 - NOTHING_LEFT] = 0
        along = np.einsum("srm,sr->sm", modes, errors[rows])
        errors[rows] += np.einsum("srm,sm->sr", modes, gains * along)
    return np.asarray(errors)
