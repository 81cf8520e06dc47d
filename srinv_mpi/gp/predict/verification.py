"""Checking predictive variances against solves with the true matrix."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.choices import AUTO, PIVOTED
from srinv_mpi.gp.covariates import regressor_names
from srinv_mpi.gp.model import Knots
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.inverse.choice.method import KNOTS, is_small
from srinv_mpi.inverse.choice.solver import Demand
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, Settings
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel import Group, Layout

_ACCURACY = 1e-3  # of each exact variance
_WORTH_A_WARNING = 0.1
# The preconditioner of a full solve would take longer to build than the passes that it saves.
_LIGHT = Settings(PIVOTED, rank=KNOTS, neighbours=DEFAULT_NEIGHBOURS)


def sd_gap(group: Group, predictor: ModelPredictor, x: Array, product: str = AUTO) -> float:
    """Collective: the largest relative error of `sd` at these few points, the same on all."""
    model = predictor.model
    if model.knots is None:
        return 0.0  # the variances are themselves exact solves
    layout = Layout.even(len(model.points), group)
    kernel, mine = predictor.kernel, layout.mine
    queries, ours = kernel.prepare(predictor.located(x)), predictor.points[mine]
    matrix = KernelRows(group, model.points[mine], layout, model.kernel)
    problem = Problem(matrix, model.total_noise[mine], product=product)
    # Kriging from the neighbours, with weights w, errs by ρᵀA⁻¹ρ for ρ = k - A w. That is small,
    # so a few passes find it.
    near, weights, variances, _ = group.decide(
        lambda: predictor.krige(predictor.index, queries, Knots())
    )
    variances = np.maximum(variances, 0) + model.noise / kernel.scale + 1e-12
    residuals = kernel.block(ours, queries)
    for column, (rows, w) in enumerate(zip(near, weights, strict=True)):
        residuals[:, column] -= w @ kernel.block(predictor.points[rows], ours)
        is_ours, local = layout.owned(rows)
        residuals[local, column] -= w[is_ours] * predictor.relative_noise[mine][local]
    residuals /= np.sqrt(variances * matrix.scale / kernel.scale)
    solver = Dispatcher(problem, Settings() if is_small(problem.workload) else _LIGHT).ready(
        Demand(len(x))
    )
    excess = solver.rough_quadratics(residuals, _ACCURACY)
    covariates = np.zeros(
        (
            len(x),
            len(regressor_names(None, model.inputs.levels or [None] * model.inputs.covariates)),
        )
    )
    stated = group.decide(
        lambda: predictor.predict(x, covariates, group.threads)[:, 1] + model.noise
    )
    exact = variances * np.maximum(1 - excess, 1e-12)
    gap = float(np.abs(np.sqrt((stated / kernel.scale + 1e-12) / exact) - 1).max())
    if gap > _WORTH_A_WARNING:
        group.warn(f"at one of {len(x)} points checked, sd is {gap:.0%} from its exact value")
    return gap
