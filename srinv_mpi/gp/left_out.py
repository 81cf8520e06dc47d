"""The prediction of each observed row from the others, which shows a model's true accuracy."""

import numpy as np

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.gp.fit.likelihood import Solved

SAMPLED_ROWS = 512  # where each takes a solve
_BATCH, _TOL = 128, 1e-5


def _inverse_diagonal(solved: Solved) -> Array:
    """Our rows of that of A⁻¹. Without a dense factorisation, it is NaN but for a sample."""
    system = solved.system
    if system.has_exact_traces and solved.inverse_diagonal is not None:
        return solved.inverse_diagonal
    if system.has_exact_traces:
        return system.differentiate([], solved.solution.x, solved.residuals).inverse_diagonal
    diagonal, ours = np.full(system.layout.count, np.nan), system.layout.my_rows
    sample = randomness.subset(system.settings.seed, "left out", system.n, SAMPLED_ROWS)
    for some in spans(0, len(sample), _BATCH):
        units = (ours[:, None] == sample[some]).astype(float)
        form = system.quadratic(units, _TOL)
        is_ours, local = system.layout.owned(sample[some])
        diagonal[local] = np.diagonal(form)[is_ours]
    return diagonal


def left_out_blups(solved: Solved, values: Array) -> Array:
    """Collective: our rows' random effects, each predicted without its own y. The variances are
    held, and the coefficients estimated anew. `values` holds y and the regressors.

    With P = A⁻¹ less the regressors' projection, leaving out row i gives the error
    e = (P y)ᵢ / Pᵢᵢ, and moves the coefficients by e times their covariance times (A⁻¹X)ᵢ."""
    diagonal, moves = (
        _inverse_diagonal(solved),
        solved.solved_design @ solved.inverse_gram,
    )
    projected = diagonal - np.sum(moves * solved.solved_design, axis=1)
    # A row with a covariate's level to itself cannot be predicted from the others.
    errors = solved.solution.x[:, 0] / np.where(projected > 1e-6 * diagonal, projected, np.nan)
    leverages = np.sum(moves * values[:, 1:], axis=1)
    return np.asarray(solved.residuals[:, 0] - (1 - leverages) * errors)
