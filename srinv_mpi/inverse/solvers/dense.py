"""Small matrices: one Cholesky factorisation, on the root."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import EPS, Array, Estimate, around, power_of_two, randomness
from srinv_mpi.base.errors import NotConverged, NotPositiveDefinite
from srinv_mpi.inverse.choice.method import DENSE
from srinv_mpi.inverse.passes import NO_PRODUCT
from srinv_mpi.inverse.precond.bounds import quadratic_rounding
from srinv_mpi.inverse.problem import Problem, indefinite, singular
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.contract import Solution, Solver, beyond_rounding, relative_norms
from srinv_mpi.linalg.cholesky import cholesky_upper
from srinv_mpi.parallel import gather_to_root, scatter_from_root

_EIGENVALUES_UP_TO = 1500  # rows, for the message about an indefinite matrix


@dataclass(frozen=True)
class _Cholesky:
    """A = D `matrix` D and `matrix` = UᵀU, where D is diag(`units`)."""

    matrix: Array
    upper: Array
    units: Array
    logdet: Estimate
    relative_error: float


def _breakdown(problem: Problem, a: Array, units: Array, norm: float) -> NotPositiveDefinite:
    if problem.matrix.is_psd or cholesky_upper(a.copy(), 64 * len(a) * EPS * norm) is not None:
        return singular("its Cholesky factorisation breaks down")
    if len(a) > _EIGENVALUES_UP_TO:
        return indefinite("it has a negative eigenvalue; more noise would lift it")
    least = problem.matrix.scale * np.linalg.eigvalsh(a * units * units.T)[0]
    return indefinite(
        f"it is indefinite, with least eigenvalue {least:.3g}; more noise would lift that"
    )


def _factorise(problem: Problem, a: Array, noise: Array) -> _Cholesky:
    n = len(a)
    if not problem.matrix.is_psd:
        a += a.T  # what asymmetry there is has been found to be rounding
        a /= 2
    a[range(n), range(n)] += noise
    # Rows in different units would pass for ill-conditioning. Powers of two scale exactly.
    units = power_of_two(np.sqrt(np.diagonal(a)))[:, None]
    a /= units
    a /= units.T
    norm, upper = lapack.dlange("1", a.T), cholesky_upper(a.copy())
    if upper is None:
        raise _breakdown(problem, a, units, norm)
    reciprocal_condition, _ = lapack.dpocon(upper, norm)
    if reciprocal_condition < 4 * EPS:
        raise singular(f"its condition number is about {1 / max(reciprocal_condition, 1e-300):.0e}")
    logs = 2 * np.log(np.diagonal(upper) * units[:, 0])
    # Rounding changes A by about eps sqrt(n) an entry, and log det by that times A⁻¹.
    inverse_norm = 1 / (reciprocal_condition * norm)
    error = EPS * (16 * n * (math.sqrt(n) + 4) * inverse_norm + 16 * np.abs(logs).sum())
    return _Cholesky(a, upper, units, around(math.fsum(logs), error), EPS / reciprocal_condition)


def describe_dense(problem: Problem, settings: Settings) -> dict[str, Any]:
    how = {"method": DENSE, "sketch": None, "rank": problem.n, "tree": None, **NO_PRODUCT}
    return how | {"seed": settings.seed, "assumes_psd": False}


@dataclass(frozen=True)
class DenseSolver(Solver):
    settings: Settings
    on_root: Any  # the `_Cholesky`; None elsewhere
    determinant: Estimate
    relative_error: float

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> Self:
        group = problem.group
        with group.costs.phase("core"):
            matrix = problem.matrix.principal(np.arange(problem.n))
            group.costs.passes += 1
            noise = gather_to_root(group, problem.noise, problem.layout)
            found: Any = group.on_root(lambda: _factorise(problem, np.asarray(matrix), noise))
        facts = group.decide(lambda: (found.logdet, found.relative_error))
        return cls(problem, None, settings, found, *facts)

    def describe(self) -> dict[str, Any]:
        return describe_dense(self.problem, self.settings)

    def _through_root(self, work: Callable[[_Cholesky, Array], Array], rows: Array) -> Array:
        group, layout = self.problem.group, self.problem.layout
        whole = gather_to_root(group, rows, layout)
        return scatter_from_root(group, group.on_root(lambda: work(self.on_root, whole)), layout)

    def precondition(self, vectors: Array) -> Array:
        return self._through_root(
            lambda c, b: lapack.dpotrs(c.upper, b / c.units)[0] / c.units, vectors
        )

    def solve(self, b: Array, tol: float, with_logdet: bool = False) -> tuple[Solution, Self]:
        with self.problem.group.costs.phase("iterate"):
            x, residual = np.zeros_like(b), b
            for refinements in range(3):
                x += self.precondition(residual)
                image = self._through_root(lambda c, v: c.units * (c.matrix @ (c.units * v)), x)
                residual = b - image
                relative = relative_norms(self.problem, residual, b)
                if (relative <= tol).all():
                    return Solution(x, residual, relative, refinements), self
        raise beyond_rounding(relative, tol)

    def logdet(self, tol: float | None) -> tuple[Estimate, Self]:
        if tol is not None and self.determinant.error > tol:
            raise NotConverged(
                f"rounding leaves an error of {self.determinant.error:.2g} in logdet, above the "
                f"tolerance {tol:g}: loosen the tolerance, or add noise"
            )
        return self.determinant, self

    def quadratic(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[Estimate, Self]:
        x = self.precondition(y) if solution is None else solution.x
        return around(self.problem.dots(y, x).sum(), quadratic_rounding(self.problem, y, x)), self

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        normals = randomness.normal_columns(seed, "draws", self.problem.layout.mine, columns)
        return self._through_root(lambda c, z: c.units * (c.upper.T @ z), normals)

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        def diagonal(cholesky: _Cholesky, _: Array) -> Array:
            inverse = lapack.dtrtri(cholesky.upper)[0] / cholesky.units
            return np.einsum("ij,ij->i", inverse, inverse)

        found = self._through_root(diagonal, self.problem.noise)
        return found, 16 * self.relative_error * found

    def inverse_diagonal(self, tol: float) -> Array:
        if self.relative_error > tol:
            raise NotConverged(
                f"rounding leaves a relative error of about {self.relative_error:.1g} in the "
                f"diagonal, above the tolerance {tol:g}: loosen the tolerance, or add noise"
            )
        return self.probed_inverse_diagonal(0, tol)[0]
