"""The log-likelihood's gradient, (αᵀ ∂A α - trace(A⁻¹ ∂A)) / 2 for α = A⁻¹y, with its errors."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import EPS, Array, Estimate
from srinv_mpi.inverse.derivatives import STEP, Derivative, differentiate, kernel_difference
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.direct import DirectSolver
from srinv_mpi.inverse.solvers.statespace import StateSpaceSolver
from srinv_mpi.kernels.columns import scalar_parameters, value_of
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.parameters import given
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.kernel_matrix import KernelRows

_TRUNCATION = 1e-6  # of a central difference, relative to its two parts, with a wide margin
_ROUNDINGS = 64


def named_parameters(matrix: RowMatrix, names: Any) -> tuple[Kernel, dict[str, str]] | None:
    """K's `Kernel`, if it has one, and the key in its `with_values` for each name that users see.
    `names` are those of the points' columns. A variance that was left out is 1."""
    if not (isinstance(matrix, KernelRows) and isinstance(kernel := matrix.kernel, Kernel)):
        return None
    values = kernel.parameters()
    if left_out := [name for name in kernel.scale_parameters() if values[name] is None]:
        kernel = kernel.with_values(dict.fromkeys(left_out, 1.0))
    dim = matrix.our_points.shape[1]
    names = names if names and len(names) == dim else list(map(str, range(dim)))
    return kernel, scalar_parameters(kernel, names)


def _kernel_derivatives(
    matrix: KernelRows, kernel: Kernel, keys: dict[str, str]
) -> dict[str, Derivative]:
    group, points = matrix.group, matrix.our_points
    multiple = matrix.scale / matrix.geometry.kernel.scale
    ends = group.max([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    extent, found = float(ends.sum(axis=0).max()), {}
    for label, key in keys.items():
        value = given(value_of(kernel, key))
        if not isinstance(value, float | int) or math.isinf(value):
            continue
        step = STEP * (math.degrees(1) if key.endswith("angle") else abs(value) or 1.0)
        if key.endswith("period"):  # the phase must hardly move across the data
            radians = 2 * math.pi * extent / value
            if (quality := key.removesuffix("period") + "quality") in keys.values():
                radians = min(radians, 2 * given(value_of(kernel, quality)))  # before it fades
            step /= max(radians, 1.0)
        plus, minus = (kernel.with_values({key: value + side * step}) for side in (1, -1))
        apart = value_of(plus, key) - value_of(minus, key)
        found[label] = Derivative(
            kernel_difference(group, points, matrix.layout, plus, minus, multiple / apart)
        )
    return found


def derivatives_of(matrix: RowMatrix, variance: float, names: Any) -> dict[str, Derivative]:
    """Collective. A K that has no parameters of its own has `variance`, which multiplies it."""
    if isinstance(matrix, KernelRows) and (named := named_parameters(matrix, names)):
        own = _kernel_derivatives(matrix, *named)
    else:
        own = {"variance": Derivative([(1 / variance, matrix)])}
    return own | {"noise": Derivative(diagonal=1.0)}


def loglik_gradient(
    solver: Solver, y: Array, derivatives: dict[str, Derivative], tol: float
) -> tuple[dict[str, Estimate], Solver]:
    """Collective: of the log-likelihood of zero-mean columns, summed."""
    from scipy.special import stdtrit

    problem, columns = solver.problem, y.shape[1]
    solution, solver = answers.solve(solver, y, tol)
    found = differentiate(solver, list(derivatives.values()), solution.x, y)
    forms = np.array([problem.dots(solution.x, image).sum() for image in found.images])
    # To first order, the residual ρ moves a form by 2 ρᵀA⁻¹ ∂A α.
    residual = (
        y - problem.matrix.scale * problem.products.apply(solution.x)
        if solution.residual is None
        else solution.residual
    )
    correction = solver.precondition(residual) / problem.matrix.scale
    errors = np.array(
        [20 * np.abs(problem.dots(correction, image)).sum() for image in found.images]
    )
    rounding = solver.relative_error if isinstance(solver, DirectSolver) else 0.0
    errors += (_TRUNCATION + rounding / STEP) * (np.abs(forms) + columns * np.abs(found.traces))
    if isinstance(solver, StateSpaceSolver):
        # Its recursions round each end of a difference by itself, beside sums of this size.
        sizes = problem.dots(solution.x, solution.x).sum()
        sizes += columns * problem.group.sum(found.inverse_diagonal.sum())
        ends = [sum(abs(c) * term.scale for c, term in each.terms) for each in derivatives.values()]
        errors += _ROUNDINGS * EPS * sizes * np.array(ends)
    if found.probes:
        errors += (
            columns * stdtrit(found.probes - 1, 0.9995) * np.sqrt(np.diagonal(found.covariance))
        )
    values = (forms - columns * found.traces) / 2
    pairs = zip(values.tolist(), (errors / 2).tolist(), strict=True)
    return {
        name: Estimate(*pair, None, None) for name, pair in zip(derivatives, pairs, strict=True)
    }, solver
