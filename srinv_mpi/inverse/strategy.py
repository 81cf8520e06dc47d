"""From a factor to the solver that uses it."""

from functools import partial

import numpy as np

from srinv_mpi.base.arrays import EPS, Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.inverse.approximate import ApproximateSolver
from srinv_mpi.inverse.bounds import Bounds
from srinv_mpi.inverse.decay import ladder
from srinv_mpi.inverse.effort import factor_flops
from srinv_mpi.inverse.factoring import Factoring, residual_diagonal
from srinv_mpi.inverse.iterative import IterativeSolver, Setup
from srinv_mpi.inverse.neighbours import neighbour_preconditioner
from srinv_mpi.inverse.preconditioner import Preconditioner
from srinv_mpi.inverse.problem import Problem, singular
from srinv_mpi.inverse.solver import Solver
from srinv_mpi.matrices.kernel_matrix import KernelRows

_NOISE_IS_NEGLIGIBLE = 1e3  # where the factor leaves this many times the noise


def _bounds(factoring: Factoring, residual: Array) -> Bounds:
    held = (factoring.columns, factoring.triangle)
    return Bounds(factoring.problem, *held, residual, factoring.settings.tree)


def _refuse_if_exhausted(problem: Problem, residual: Array, rank: int) -> None:
    """The least eigenvalue of A is at most the mean of what the factor leaves."""
    relative = (residual + problem.noise) / problem.diagonal
    left = float(problem.group.sum(np.maximum(relative, 0).sum()))
    if rank < problem.n and left <= 64 * EPS * (rank + 32) * problem.n:
        raise singular(f"a factor of rank {rank} leaves only rounding")


def _with_residual(factoring: Factoring, residual: Array) -> Preconditioner:
    """What the factor leaves of each point's variance stands in for the noise. A share of the mean
    of that keeps pivots, which have none left, from dominating."""
    problem = factoring.problem
    left = np.maximum(residual + problem.noise, 0)
    share = float(problem.group.sum((left / problem.diagonal).sum())) / problem.n
    variances = left + problem.diagonal * max(share / 10, 64 * EPS * problem.n)
    held = (factoring.columns, factoring.triangle)
    return Preconditioner.with_diagonal(problem.group, *held, variances, factoring.settings.tree)


def _setup(factoring: Factoring) -> Setup:
    problem, settings, matrix = factoring.problem, factoring.settings, factoring.problem.matrix
    residual = residual_diagonal(problem, factoring.columns)
    bounds = _bounds(factoring, residual) if problem.has_noise else None
    if bounds is None:
        _refuse_if_exhausted(problem, residual, factoring.rank)
    course = problem.group.broadcast(factoring.effort().at(factoring.rank))
    if course.neighbours:
        if not isinstance(matrix, KernelRows):
            raise InputError("neighbours need coordinates, so they need a kernel matrix")
        # A projection's remainder is not local, and without noise a pivot's is zero.
        beneath = factoring.columns[
            : factoring.rank if bounds and factoring.label == "pivoted" else 0
        ]
        preconditioner = neighbour_preconditioner(
            problem, matrix, beneath, course.neighbours, settings.seed, settings.tree
        )
    elif bounds and bounds.gap < _NOISE_IS_NEGLIGIBLE * problem.n:
        preconditioner = bounds.low_rank
    else:
        preconditioner = _with_residual(factoring, residual)
    return Setup(preconditioner, bounds, bool(course.neighbours), factoring.rank, course.passes)


def _improve(factoring: Factoring, probe_flops: float) -> Setup | None:
    """Raise the rank, if that is ours to choose and costs less than the probes that it saves."""
    problem, rank = factoring.problem, factoring.rank
    if factoring.settings.fixes_rank or factoring.is_exhausted:
        return None
    decay, most = factoring.decay(), min(factoring.most_rank, 2 * rank + 64)

    def total_flops(higher: int) -> float:
        ratio = decay.error(higher, "frobenius") / max(decay.error(rank, "frobenius"), 1e-300)
        # Large eigenvalues of the remainder count only by their logarithm.
        saving = ratio ** (2 if decay.error(rank, "spectral") < problem.least_noise else 1)
        return factor_flops(problem, factoring.sketch, higher) + probe_flops * saving

    if most <= rank:
        return None
    best = most if np.isinf(probe_flops) else min(ladder(rank + 1, most), key=total_flops)
    if not problem.group.broadcast(np.isinf(probe_flops) or total_flops(best) < 0.8 * probe_flops):
        return None
    factoring.build_at(problem.group.broadcast(best))
    return _setup(factoring)


def make_solver(factoring: Factoring) -> Solver:
    """Collective."""
    problem = factoring.problem
    if factoring.settings.approx:
        residual = residual_diagonal(problem, factoring.columns)
        return ApproximateSolver(problem, factoring.columns, _bounds(factoring, residual))
    return IterativeSolver(
        problem, _setup(factoring), factoring.settings.seed, partial(_improve, factoring)
    )
