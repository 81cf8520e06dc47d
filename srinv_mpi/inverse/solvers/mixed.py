"""A dense factorisation P = L Lᵀ in float32, with every answer corrected against the true matrix.

For E = L⁻¹A L⁻ᵀ - I, logdet A = logdet P + trace E - ‖E‖²/2 + ..., in Frobenius's norm. One pass
with normal probes z estimates both terms, from zᵀE z and ‖E z‖². Solves are refined in float64.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from srinv_mpi.base import EPS, Array, Estimate, NotConverged, SrinvError, around, randomness
from srinv_mpi.base.choices import MIXED
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.precision import MOST_DEPARTURE, MOST_PROBES, PROBES, stated_error
from srinv_mpi.inverse.costs.direct import MixedCosts
from srinv_mpi.inverse.precond.bounds import quadratic_rounding
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.contract import Solution
from srinv_mpi.inverse.solvers.dense import TiledSolver, factored, pivots_of
from srinv_mpi.linalg.triangular import back_solve, forward_solve

_SINGLE_EPS = float(np.finfo(np.float32).eps)
_MOST_RANGE = 1e12  # of A's diagonal about 1, so that float32 can hold its products
# 16 probes show a norm that is too low by more than the margin once in 10⁷ times. A trace is off
# by over 2 √(x/p) + 2 x/p times the norm with the chance 2 exp(-x) (Laurent and Massart, 2000).
_NORM_MARGIN, _TAIL = 4.2, 17.0


class TooCoarse(SrinvError):
    """float32 does not suffice. It says nothing of the matrix itself, which float64 then judges."""


@dataclass(frozen=True)
class Departure:
    """Sums over the probes so far, of zᵀE z and of ‖E z‖²."""

    probes: int = 0
    forms: float = 0.0
    squares: float = 0.0

    @property
    def norm(self) -> float:
        return math.sqrt(self.squares / self.probes)


@dataclass(frozen=True)
class MixedSolver(TiledSolver):
    """It gives solves, logdet and quadratic forms. Its factor is too coarse for anything else."""

    most_refinements: ClassVar[int] = 16
    departure: Departure
    allowed_error: float  # of logdet, whatever a call asks for

    @classmethod
    def of(cls, problem: Problem, settings: Settings, allowed_error: float) -> Self:
        least, most = problem.diagonal_range
        if not 1 / _MOST_RANGE < least <= most < _MOST_RANGE:
            raise TooCoarse("its variances span too much for float32")
        lower, row = factored(problem, problem.noise, problem.checkpoint, np.float32)
        if row is not None:
            raise TooCoarse(f"float32 lost the pivot of row {row}")
        batch = memory.direct_columns(MixedCosts(problem.workload))
        made = cls(
            problem, None, settings, batch, pivots_of(lower), lower, Departure(), allowed_error
        )
        return made._probed(PROBES)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"precision": MIXED}

    def _probed(self, total: int) -> Self:
        """The triangular solves are in float64 here, or they would err as much as the factor."""
        problem, lower, found = self.problem, self.lower, self.departure
        columns = range(found.probes, total)
        z = randomness.normal_columns(self.settings.seed, "rounding", problem.layout.mine, columns)
        with problem.group.costs.phase("core"), np.errstate(all="ignore"):
            image = self._image(self._in_tiles(lambda b: back_solve(lower, b), z))
            moved = self._in_tiles(lambda b: forward_solve(lower, b), image) - z
            forms, squares = problem.group.sum([np.sum(z * moved), np.sum(moved**2)]).tolist()
        found = Departure(total, found.forms + forms, found.squares + squares)
        if not found.norm <= MOST_DEPARTURE:
            raise TooCoarse("its condition number is too high for float32")
        return replace(self, departure=found)

    @property
    def relative_error(self) -> float:
        """That which float64 would leave: its rounding is so much finer."""
        return _NORM_MARGIN * self.departure.norm * EPS / _SINGLE_EPS

    def _estimate(self) -> Estimate:
        """The rest of the series is below the cube of the norm, which is at most about a half."""
        found, of_factor = self.departure, self._logdet(self.problem.n * 64 * EPS)
        value = of_factor.value + (found.forms - found.squares / 2) / found.probes
        error = stated_error(found.norm, found.probes) + found.norm**2 + of_factor.error
        most, tail = _NORM_MARGIN * found.norm, _TAIL / found.probes
        width = 2 * (math.sqrt(tail) + tail) * most + most**2 + of_factor.error
        return Estimate(value, error, value - width, value + width)

    def logdet(self, tol: float | None) -> tuple[Estimate, Self]:
        solver, allowed = self, min(tol or math.inf, self.allowed_error)
        while (found := solver._estimate()).error > allowed:
            probes = 8 * math.ceil(1.2 * solver.departure.probes * (found.error / allowed) ** 2 / 8)
            if probes > MOST_PROBES:
                raise TooCoarse(f"float32 would leave an error of {found.error:.1g} in logdet")
            solver = solver._probed(probes)
        return found, solver

    def precondition(self, vectors: Array) -> Array:
        """In float32. Each column is first brought into its range."""
        lower, sizes = self.lower, np.sqrt(self.problem.dots(vectors, vectors))
        sizes[sizes == 0] = 1
        single = (vectors / sizes).astype(np.float32)
        return self._in_tiles(lambda b: back_solve(lower, forward_solve(lower, b)), single) * sizes

    def _residual(self, b: Array, x: Array, tol: float, is_refined: bool) -> Array:
        return super()._residual(b, x, tol, is_refined=False)

    def solve(
        self, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
    ) -> tuple[Solution, Self]:
        """Every column needs refinement, so none of their residuals is only sketched."""
        try:
            return super().solve(b, tol, with_logdet=True)
        except NotConverged:
            raise TooCoarse("refinement from float32 did not reach the tolerance") from None

    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], Self]:
        """For any x with the residual ρ, yᵀA⁻¹y = xᵀ(y + ρ) + ρᵀA⁻¹ρ. Since ‖E‖ is at most about a
        half, ρᵀP⁻¹ρ gives the last term to within its own size."""
        problem = self.problem
        with problem.group.costs.phase("iterate"):
            x = self.precondition(y) if solution is None else solution.x
            left = None if solution is None else solution.residual
            left = y - self._image(x) if left is None else left
            rest = np.abs(problem.dots(left, self.precondition(left)))
        values, errors = problem.dots(x, y + left) + rest, 1.1 * rest
        return list(map(around, values, errors + quadratic_rounding(problem, y, x))), self

    def _needs_float64(self, *_: Any, **__: Any) -> NoReturn:
        raise TooCoarse("this answer needs the factor itself to be exact")

    colour = whiten = whole_diagonal = _needs_float64
