"""The prediction of each observed row from the others, which shows a model's true accuracy."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, randomness, spans
from srinv_mpi.gp.fit.likelihood import Solved
from srinv_mpi.gp.validation.refits import refitted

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


def held_out_blups(solved: Solved, values: Array, folds: Array) -> tuple[Array, Array]:
    """Collective: our rows' random effects, each predicted without its fold, and their y less the
    trend that is estimated without it. The variances are held."""
    system, (blups, adjusted) = solved.system, np.full((2, len(values)), np.nan)
    with system.group.progress("folds") as progress:
        for fold in range(count := int(system.group.max(folds.max(initial=0))) + 1):
            is_out = folds == fold
            errors, blups[is_out], _ = refitted(
                system, values[:, 0], values[:, 1:] / system.n**0.5, is_out
            )
            adjusted[is_out] = errors + blups[is_out]
            progress.update((fold + 1) / count)
    return blups, adjusted


def accuracy(blups: Array, adjusted: Array, individuals: int) -> dict[str, Any]:
    """Of one trait's predictions, whole. `rmse_without` is that of the trend alone."""
    blups, adjusted = (each[~np.isnan(adjusted)] for each in (blups, adjusted))
    if len(blups) < 3:
        raise InputError("too few rows can be predicted without their fold")
    is_flat = blups.std() <= 1e-7 * adjusted.std()
    correlation = 0.0 if is_flat else float(np.corrcoef(blups, adjusted)[0, 1])
    error = None if is_flat else (1 - correlation**2) / max(individuals - 1, 1) ** 0.5
    rmse, without = np.sqrt(np.mean(np.square([adjusted - blups, adjusted]), axis=1)).tolist()
    return {
        "correlation": {"value": correlation, "se": error},
        "rmse": rmse,
        "rmse_without": without,
    }
