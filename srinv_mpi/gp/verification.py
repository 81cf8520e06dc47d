"""Checking predictive variances against solves with the true matrix."""

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.model import Knots
from srinv_mpi.gp.prediction import ModelPredictor
from srinv_mpi.inverse.dense import DENSE_LIMIT
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.iterative import IterativeSolver
from srinv_mpi.inverse.neighbours import DEFAULT_COUNT
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout

_ACCURACY = 1e-3  # of each exact variance
_WORTH_A_WARNING = 0.1
# The preconditioner of a full solve would take longer to build than the passes that it saves.
_LIGHT = Settings("pivoted", rank=256, neighbours=DEFAULT_COUNT)


def sd_gap(group: Group, predictor: ModelPredictor, x: Array) -> float:
    """Collective: the largest relative error of `sd` at these few points, the same on all."""
    model = predictor.model
    if model.knots is None:
        return 0.0  # the variances are themselves exact solves
    layout = Layout.even(len(model.points), group)
    queries = predictor.kernel.prepare(predictor.located(x))
    matrix = KernelRows(group, model.points[layout.mine], layout, model.kernel)
    problem = Problem(matrix, model.noise + model.known_noise[layout.mine], Checkpoint(group))
    # Kriging from the neighbours, with weights w, errs by ρᵀA⁻¹ρ for ρ = k - A w. That is small,
    # so a few passes find it.
    near, weights, variances, _ = group.decide(lambda: predictor.krige(queries, Knots()))
    variances = np.maximum(variances, 0) + model.noise / model.variance + 1e-12
    residuals = matrix.kernel.block(matrix.points[layout.mine], queries)
    for column, (rows, w) in enumerate(zip(near, weights, strict=True)):
        residuals[:, column] -= w @ matrix.columns(rows, layout.mine)
        is_ours, local = layout.owned(rows)
        residuals[local, column] -= w[is_ours] * problem.noise[local]
    residuals /= np.sqrt(variances)
    solver = Engine(problem, _LIGHT if layout.n > DENSE_LIMIT else Settings()).solver
    if isinstance(solver, IterativeSolver):
        excess = solver.rough_quadratics(residuals, _ACCURACY)
    else:
        excess = problem.dots(residuals, solver.precondition(residuals))
    covariates = np.zeros((len(x), model.inputs.covariates))
    stated = group.decide(
        lambda: predictor.predict(x, covariates, group.threads)[:, 1] + model.noise
    )
    exact = variances * np.maximum(1 - excess, 1e-12)
    gap = float(np.abs(np.sqrt((stated / model.variance + 1e-12) / exact) - 1).max())
    if gap > _WORTH_A_WARNING:
        group.warn(f"at one of {len(x)} points checked, sd is {gap:.0%} from its exact value")
    return gap
