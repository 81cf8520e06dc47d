"""What every solver offers. Everything is collective, in the problem's units, and on our rows.

A solver never changes. Work that teaches it something also gives its successor."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError, NotConverged, spans
from srinv_mpi.inverse.choice.memory import iteration_columns
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.parallel import gather_to_root

_BLOCK_ENTRIES, _BLOCK_COLUMNS = 2**23, 256  # of the inverse
_MOST_TIGHTENING = 1e3  # of a scaled residual, for the sake of the plain one


@dataclass(frozen=True)
class ResidualNorms:
    """Each column's relative residual: as it is, and with the rows weighed by
    `Problem.row_weights`. The scaled one must meet the tolerance."""

    plain: Array
    scaled: Array

    @classmethod
    def of(cls, problem: Problem, residual: Array, b: Array) -> "ResidualNorms":
        plain = relative_norms(problem, residual, b)
        if not problem.has_mixed_units:
            return cls(plain, plain)
        weights = problem.row_weights()
        return cls(plain, relative_norms(problem, weights * residual, weights * b))

    @classmethod
    def unknown(cls, columns: int) -> "ResidualNorms":
        return cls(np.full(columns, np.inf), np.full(columns, np.inf))

    def record(self, columns: slice | Array, part: "ResidualNorms") -> None:
        self.plain[columns], self.scaled[columns] = part.plain, part.scaled

    @property
    def pursued(self) -> Array:
        """What a solver tries to bring within the tolerance: both, as far as that is in reach."""
        return np.asarray(np.clip(self.plain, self.scaled, _MOST_TIGHTENING * self.scaled))


@dataclass(frozen=True)
class Solution:
    x: Array
    residual: Array | None  # b - A x, recomputed; None if it is approximate, or was only sketched
    norms: ResidualNorms | None = None
    iterations: int = 0


@dataclass(frozen=True)
class Solver(ABC):
    problem: Problem
    factor: LowRank | None

    @property
    def batch(self) -> int:
        """How many columns it takes at once."""
        return iteration_columns(self.problem.workload, self.factor.rank if self.factor else 0)

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Not collective: the method, as reports give it."""

    @abstractmethod
    def solve(
        self, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
    ) -> tuple[Solution, "Solver"]:
        """A⁻¹b. `with_logdet` lets the work for `logdet` share the passes, and an iteration
        begins at `start`."""

    @abstractmethod
    def logdet(self, tol: float | None) -> tuple[Estimate, "Solver"]: ...

    @abstractmethod
    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], "Solver"]:
        """yᵀA⁻¹y for each column. Without a solution, their sum is made as accurate as the
        log-determinant, with which it shares its passes."""

    def rough_quadratics(self, y: Array, goal: float) -> Array:
        """yᵀA⁻¹y for each column, to about `goal`."""
        return self.problem.dots(y, self.precondition(y))

    @abstractmethod
    def draw(self, seed: int, columns: range, tol: float) -> Array:
        """These columns of an endless matrix of draws from N(0, A)."""

    def draw_and_solve(self, seed: int, columns: range, tol: float) -> tuple[Array, Array]:
        """Those draws, and A⁻¹ times them, which an iteration has as a by-product."""
        drawn = self.draw(seed, columns, tol)
        return drawn, self.precondition(drawn)

    @abstractmethod
    def whiten(self, vectors: Array, tol: float) -> Array:
        """W v, for this solver's W with WᵀW = A⁻¹."""

    @abstractmethod
    def precondition(self, vectors: Array) -> Array: ...

    def inverse_probes(self, count: int, tol: float) -> tuple[Array, Array, Array]:
        """Random x and s, in columns, with A⁻¹ the mean of x sᵀ; and a guide to its diagonal."""
        raise InputError("a gradient is of the true likelihood, so it does not go with approx")

    def _solved_rows(self, some: slice, tol: float) -> Array:
        problem = self.problem
        return gather_to_root(
            problem.group, self.solve(problem.units(some), tol)[0].x, problem.layout
        ).T

    def inverse_rows(self, tol: float) -> Iterator[tuple[slice, Array]]:
        """Those of A⁻¹ in order, on the root. Each is a solve with a column of I."""
        n = self.problem.n
        for some in spans(0, n, min(_BLOCK_COLUMNS, _BLOCK_ENTRIES // n)):
            yield some, self._solved_rows(some, tol)

    def whole_inverse(self, tol: float) -> Array:
        """On every process, and in the caller's units: scaling it afterwards would take a pass."""
        group, n = self.problem.group, self.problem.n
        whole = np.empty((n, n))
        with group.progress("inverse") as progress:
            for some, rows in self.inverse_rows(tol):
                if group.is_root:
                    np.divide(rows, self.problem.matrix.scale, out=whole[some])
                progress.update(some.stop / n)
        group.broadcast_into(whole)
        return whole

    @abstractmethod
    def inverse_diagonal(self, tol: float) -> Array: ...

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        """An estimate, and each entry's error."""
        raise InputError("with approx the diagonal is cheap and exact for K̂: leave probes out")


def relative_norms(problem: Problem, residual: Array, b: Array) -> Array:
    """‖residual‖ / ‖b‖ for each column, and 0 where b is 0."""
    left, squares = problem.group.sum([np.einsum("ij,ij->j", v, v) for v in (residual, b)])
    return np.asarray(np.sqrt(left / np.where(squares > 0, squares, 1.0)))


def beyond_rounding(relative_residuals: Array, tol: float) -> NotConverged:
    worst = int(np.argmax(relative_residuals))
    return NotConverged(
        f"the residual of column {worst} reached {relative_residuals[worst]:.2g}, and rounding "
        f"forbids the tolerance {tol:g}: loosen the tolerance, or add noise"
    )
