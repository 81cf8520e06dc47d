"""yᵀA⁻¹y with its error, from a solution that need not be accurate."""

import numpy as np

from srinv_mpi.base import Array, Estimate, bounded
from srinv_mpi.base.choices import FAST
from srinv_mpi.inverse.costs.iteration import CLOSE_BOUNDS
from srinv_mpi.inverse.precond.bounds import quadratic_rounding
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem


def quadratics_from(
    problem: Problem,
    preconditioner: Preconditioner,
    floor: Preconditioner | None,
    least_seen: float,
    y: Array,
    x: Array,
    residual: Array,
    goal: float,
    is_loose: bool,
) -> list[Estimate]:
    """Collective. For any x with residual ρ, yᵀA⁻¹y = xᵀ(y + ρ) + ρᵀA⁻¹ρ.

    A `floor` is certainly below A. Without one, probes have shown that A is hardly below
    `least_seen` times the preconditioner. A residual that `is_loose`, or came from a fast product,
    is made again, to move each result by `goal`."""
    slack, products = quadratic_rounding(problem, y, x), problem.products
    allowance = usual = worst = np.zeros(y.shape[1])
    if is_loose or products.describe()["product"] == FAST:
        lengths = np.maximum(np.sqrt(problem.dots(x, x)), 1e-150)
        enough = max(goal, slack.sum(), CLOSE_BOUNDS * problem.n / 100)
        with problem.group.costs.phase("iterate"):
            found = products.residual(y, np.ascontiguousarray(x), enough / lengths)
        residual, allowance, usual = found.rows, found.allowance, lengths * found.allowance
        worst = np.maximum(usual, problem.group.sum(np.abs(x).sum(axis=0)) * found.entry_bound)
    lower, likely = problem.dots(x, y + residual), preconditioner.quadratic(residual)
    if floor is None:
        errors = 4 * likely / least_seen + slack + usual
        return list(
            map(bounded, lower + likely, errors, lower - slack - worst, [None] * len(lower))
        )
    on_floor = likely if floor is preconditioner else floor.quadratic(residual)
    most = (np.sqrt(on_floor) + allowance / np.sqrt(problem.least_noise)) ** 2
    values = lower + np.minimum(likely, most)
    errors = np.maximum(values - lower, lower + most - values) + slack + usual
    return list(map(bounded, values, errors, lower - slack - worst, lower + most + slack + worst))
