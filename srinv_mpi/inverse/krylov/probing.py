"""More uses of the iteration: whitening, draws, and the diagonal of the inverse."""

from collections.abc import Iterable

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.inverse.krylov.cg import BatchedCG
from srinv_mpi.inverse.krylov.quadrature import nodes_and_vectors
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem


def _converge(cg: BatchedCG, tol: float, label: str) -> None:
    goal = min(tol, 0.5)  # the recurrence needs at least one step
    cg.run(
        lambda state: np.sqrt(state.squares / np.maximum(state.first_squares, 1e-300)) / goal, label
    )


def inverse_root(
    problem: Problem, preconditioner: Preconditioner, vectors: Array, tol: float, label: str
) -> tuple[Array, float]:
    """Collective: B^(-1/2) v, and the tolerance of the product that it took."""
    cg = BatchedCG(problem, preconditioner, vectors[:, :0], vectors, tol)
    history: list[Array] = []
    cg.history = history
    _converge(cg, tol, label)

    def weights_of_residuals() -> Array:
        weights = np.zeros((len(history), vectors.shape[1]))
        for column in np.flatnonzero(cg.steps).tolist():  # a column of zeros takes none
            steps = cg.steps[column]
            diagonal, off_diagonal = cg.tridiagonal(column)
            nodes, modes = nodes_and_vectors(diagonal, off_diagonal[:-1])
            # The residuals are the Lanczos vectors, but for their lengths.
            shrinkage = np.sqrt(np.cumprod([1.0, *cg.betas[: steps - 1, column]]))
            weights[:steps, column] = modes @ (modes[0] / np.sqrt(nodes)) / shrinkage
        return weights

    whitened = np.zeros_like(cg.direction)
    for weights, residual in zip(problem.group.decide(weights_of_residuals), history, strict=True):
        whitened += weights * residual
    return cg.order.outward(whitened), cg.tolerance


def colour(
    problem: Problem, preconditioner: Preconditioner, normals: Array, tol: float
) -> tuple[Array, Array]:
    """Collective: A u and u, for u = S B^(-1/2) z, whose covariance is S (Sᵀ A S)⁻¹ Sᵀ = A⁻¹."""
    whitened, tolerance = inverse_root(problem, preconditioner, normals, tol, "draws")
    with problem.group.costs.phase("iterate"):
        solved = preconditioner.apply_inv_sqrt(whitened)
        return problem.products.apply(solved, tolerance), solved


def solved_probes(
    problem: Problem,
    preconditioner: Preconditioner,
    signs: Array,
    tol: float,
    is_rough: bool = False,
) -> Array:
    """Collective: S B⁻¹ z."""
    cg = BatchedCG(problem, preconditioner, signs[:, :0], signs, tol, is_rough)
    _converge(cg, tol, "probes")
    return cg.x


def mean_with_error(batches: Iterable[Array]) -> tuple[Array, Array]:
    """Of each row of samples, which come as batches of columns. The error is at 99% confidence."""
    from scipy.special import stdtrit

    count, total, squares = 0, np.zeros(()), np.zeros(())
    for samples in batches:
        count += samples.shape[1]
        total, squares = total + samples.sum(axis=1), squares + (samples**2).sum(axis=1)
    mean = total / count
    variance = np.maximum(squares - count * mean**2, 0) / (count - 1)
    # Products of two random sums are skewed, which needs more than Student's 99% quantile.
    quantile = stdtrit(count - 1, 0.9995) * (1 + 6 / count)
    return mean, quantile * np.sqrt(variance / count)


def probe_inverse_diagonal(
    problem: Problem, preconditioner: Preconditioner, batches: Iterable[Array], tol: float
) -> tuple[Array, Array]:
    """Collective: the diagonal of A⁻¹, and each entry's error at 99% confidence.

    That of P⁻¹ is exact. Only the rest, S (B⁻¹ - I) Sᵀ, is left to the probes."""

    def samples(signs: Array) -> Array:
        spread = preconditioner.apply_inv_sqrt(signs)
        return np.asarray(spread * (solved_probes(problem, preconditioner, signs, tol) - spread))

    mean, error = mean_with_error(map(samples, batches))
    exact_part = preconditioner.inverse_diagonal()
    return exact_part + mean, error + 10 * tol * exact_part
