"""Two more uses of the iteration on random vectors: draws, and the diagonal of the inverse."""

from collections.abc import Iterable

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.inverse.krylov.cg import BatchedCG
from srinv_mpi.inverse.krylov.quadrature import nodes_and_vectors
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem


def _converge(cg: BatchedCG, tol: float, label: str) -> None:
    goal = min(tol, 0.5)  # the recurrence needs at least one step
    cg.run(lambda state: np.sqrt(state.squares / state.first_squares) / goal, label)


def colour(problem: Problem, preconditioner: Preconditioner, normals: Array, tol: float) -> Array:
    """Collective: A S B^(-1/2) z, whose covariance is A S (Sᵀ A S)⁻¹ Sᵀ A = A."""
    cg = BatchedCG(problem, preconditioner, normals[:, :0], normals, tol)
    history: list[Array] = []
    cg.history = history
    _converge(cg, tol, "draws")

    def weights_of_residuals() -> Array:
        weights = np.zeros((len(history), normals.shape[1]))
        for column, steps in enumerate(cg.steps):
            diagonal, off_diagonal = cg.tridiagonal(column)
            nodes, vectors = nodes_and_vectors(diagonal, off_diagonal[:-1])
            # The residuals are the Lanczos vectors, but for their lengths.
            shrinkage = np.sqrt(np.cumprod([1.0, *cg.betas[: steps - 1, column]]))
            weights[:steps, column] = vectors @ (vectors[0] / np.sqrt(nodes)) / shrinkage
        return weights

    whitened = np.zeros_like(normals)
    for weights, residual in zip(problem.group.decide(weights_of_residuals), history, strict=True):
        whitened += weights * residual
    with problem.group.costs.phase("iterate"):
        return problem.passes.apply(preconditioner.apply_inv_sqrt(whitened), cg.tolerance)


def probe_inverse_diagonal(
    problem: Problem, preconditioner: Preconditioner, batches: Iterable[Array], tol: float
) -> tuple[Array, Array]:
    """Collective: the diagonal of A⁻¹, and each entry's error at 99% confidence.

    That of P⁻¹ is exact. Only the rest, S (B⁻¹ - I) Sᵀ, is left to the probes."""
    from scipy.special import stdtrit

    count, total, squares = 0, np.zeros(problem.layout.count), np.zeros(problem.layout.count)
    for signs in batches:
        cg = BatchedCG(problem, preconditioner, signs[:, :0], signs, tol)
        _converge(cg, tol, "diagonal")
        spread = preconditioner.apply_inv_sqrt(signs)
        samples = spread * (cg.x - spread)
        count += signs.shape[1]
        total += samples.sum(axis=1)
        squares += (samples**2).sum(axis=1)
    mean, exact_part = total / count, preconditioner.inverse_diagonal()
    variance = np.maximum(squares - count * mean**2, 0) / (count - 1)
    # Products of two random sums are skewed, which needs more than Student's 99% quantile.
    quantile = stdtrit(count - 1, 0.9995) * (1 + 6 / count)
    return exact_part + mean, quantile * np.sqrt(variance / count) + 10 * tol * exact_part
