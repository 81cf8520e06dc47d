"""The prediction of each observed row from the others, which shows a model's true accuracy."""

from functools import partial

import numpy as np

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.gp.fit.ascent import Solved
from srinv_mpi.inverse.choice.solver import Demand
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.dense import DenseSolver

SAMPLED_ROWS = 512  # where each takes a solve
_BATCH, _TOL = 128, 1e-5


def _inverse_diagonal(solved: Solved) -> Array:
    """Our rows of that of A⁻¹. Unless the fit has left all of it, it is NaN but for a sample."""
    dispatcher, problem = solved.dispatcher, solved.dispatcher.problem
    if isinstance(dispatcher.solver, DenseSolver) and solved.inverse_diagonal is not None:
        return solved.inverse_diagonal
    diagonal, ours = np.full(problem.layout.count, np.nan), problem.layout.my_rows
    sample = randomness.subset(dispatcher.settings.seed, "left out", problem.n, SAMPLED_ROWS)
    for some in spans(0, len(sample), _BATCH):
        units = (ours[:, None] == sample[some]).astype(float)
        work = partial(answers.quadratic, b=units, tol=_TOL)
        form = dispatcher.run(Demand(units.shape[1], _TOL), work)
        is_ours, local = problem.layout.owned(sample[some])
        diagonal[local] = np.diagonal(form)[is_ours]
    return diagonal


def left_out_blups(solved: Solved, values: Array) -> Array:
    """Collective: our rows' random effects, each predicted without its own y. The variances are
    held, and the coefficients estimated anew. `values` holds y and the regressors.

    With P = A⁻¹ less the regressors' projection, leaving out row i gives the error
    e = (P y)ᵢ / Pᵢᵢ, and moves the coefficients by e times their covariance times (A⁻¹X)ᵢ."""
    diagonal, moves = (
        _inverse_diagonal(solved),
        solved.solved_design @ solved.coefficient_covariance,
    )
    projected = diagonal - np.sum(moves * solved.solved_design, axis=1)
    # A row with a covariate's level to itself cannot be predicted from the others.
    errors = solved.solution.x[:, 0] / np.where(projected > 1e-6 * diagonal, projected, np.nan)
    leverages = np.sum(moves * values[:, 1:], axis=1)
    return np.asarray(values @ solved.weights[:, 0] - (1 - leverages) * errors)
