"""From a factor to the preconditioner that the method asks for. Everything here is collective."""

import numpy as np

from srinv_mpi.base import EPS, Array
from srinv_mpi.inverse.choice.method import Method
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.precond.bounds import Bounds
from srinv_mpi.inverse.precond.vecchia import vecchia_preconditioner
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem, singular

_NOISE_IS_NEGLIGIBLE = 1e3  # where the factor leaves this many times the noise


def _refuse_if_exhausted(problem: Problem, residual: Array, rank: int) -> None:
    """The least eigenvalue of A is at most the mean of what the factor leaves."""
    relative = (residual + problem.noise) / problem.diagonal
    left = float(problem.group.sum(np.maximum(relative, 0).sum()))
    if rank < problem.n and left <= 64 * EPS * (rank + 32) * problem.n:
        raise singular(f"a factor of rank {rank} leaves only rounding")


def _with_residual(factor: LowRank, residual: Array) -> Preconditioner:
    """What the factor leaves of each point's variance stands in for the noise. A share of the mean
    of that keeps pivots, which have none left, from dominating."""
    problem, held = factor.problem, (factor.columns, factor.triangle)
    left = np.maximum(residual + problem.noise, 0)
    share = float(problem.group.sum((left / problem.diagonal).sum())) / problem.n
    variances = left + problem.diagonal * max(share / 10, 64 * EPS * problem.n)
    return Preconditioner.with_diagonal(problem.group, *held, variances, factor.settings.tree)


def build_preconditioner(factor: LowRank, method: Method) -> tuple[Preconditioner, Bounds | None]:
    """With the bounds from the factor, if there is noise."""
    preconditioner, bounds = _in_given_order(factor, method)
    for each in [preconditioner, bounds.low_rank] if bounds else [preconditioner]:
        each.iterate_in(factor.order, factor.arranged_columns)
    return preconditioner, bounds


def _in_given_order(factor: LowRank, method: Method) -> tuple[Preconditioner, Bounds | None]:
    problem, settings = factor.problem, factor.settings
    if not problem.matrix.costs.has_diagonal:
        # The factor's last direction stands in for all that it leaves.
        left = (
            problem.noise + factor.triangle[-1, -1] ** 2 + 64 * EPS * problem.n * problem.diagonal
        )
        held = factor.columns, factor.triangle
        return Preconditioner.with_diagonal(problem.group, *held, left, settings.tree), None
    residual = factor.residual_diagonal()
    bounds = Bounds(factor, residual) if problem.has_noise else None
    if bounds is None:
        _refuse_if_exhausted(problem, residual, factor.rank)
    if method.neighbours:
        return vecchia_preconditioner(factor, method.held_rank, method.neighbours), bounds
    if bounds and problem.structure.keep(
        ("noise counts", factor.rank), lambda: bounds.gap < _NOISE_IS_NEGLIGIBLE * problem.n
    ):
        return bounds.low_rank, bounds
    return _with_residual(factor, residual), bounds
