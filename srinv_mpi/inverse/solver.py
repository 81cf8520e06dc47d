"""What `Covariance` needs from a method. Everything is collective, in the problem's units, and on
our rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError, NotConverged
from srinv_mpi.base.estimate import Estimate
from srinv_mpi.inverse.problem import Problem


@dataclass(frozen=True)
class Solution:
    x: Array
    residual: Array | None  # b - A x, recomputed; None for an approximate answer
    relative_residuals: Array | None
    iterations: int


class Solver(ABC):
    method: str
    problem: Problem

    @abstractmethod
    def solve(self, b: Array, tol: float, *, with_logdet: bool = False) -> Solution:
        """`with_logdet` lets the work for `logdet` share the passes."""

    @abstractmethod
    def logdet(self, tol: float | None) -> Estimate: ...

    @abstractmethod
    def quadratic(self, y: Array, solution: Solution | None, logdet_tol: float | None) -> Estimate:
        """The sum of yᵀA⁻¹y over the columns. Without a solution, it is made as accurate as the
        log-determinant, with which it shares its passes."""

    @abstractmethod
    def draw(self, seed: int, columns: range, tol: float) -> Array:
        """These columns of an endless matrix of draws from N(0, A)."""

    @abstractmethod
    def precondition(self, vectors: Array) -> Array: ...

    @abstractmethod
    def inverse_diagonal(self, tol: float) -> Array: ...

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        """An estimate, and each entry's error."""
        raise InputError("with approx the diagonal is cheap and exact for K̂: leave probes out")


def relative_norms(problem: Problem, residual: Array, b: Array) -> Array:
    """‖residual‖ / ‖b‖ for each column, and 0 where b is 0."""
    squares = problem.dots(b, b)
    return np.sqrt(problem.dots(residual, residual) / np.where(squares > 0, squares, 1.0))


def beyond_rounding(relative_residuals: Array, tol: float) -> NotConverged:
    worst = int(np.argmax(relative_residuals))
    return NotConverged(
        f"the residual of column {worst} reached {relative_residuals[worst]:.2g}, and rounding "
        f"forbids the tolerance {tol:g}: loosen the tolerance, or add noise"
    )
