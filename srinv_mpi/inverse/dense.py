"""Small matrices: one Cholesky factorisation, on the root."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import EPS, Array, power_of_two
from srinv_mpi.base.errors import NotConverged, NotPositiveDefinite
from srinv_mpi.base.estimate import Estimate, around
from srinv_mpi.inverse.bounds import quadratic_rounding
from srinv_mpi.inverse.problem import Problem, indefinite, singular
from srinv_mpi.inverse.solver import Solution, Solver, beyond_rounding, relative_norms
from srinv_mpi.parallel.layout import gather_to_root, scatter_from_root

DENSE_LIMIT = 5000


def dense_bytes(n: int) -> int:
    return 3 * 8 * n * n


class DenseSolver(Solver):
    method = "dense"

    def __init__(self, problem: Problem) -> None:
        self.problem, group = problem, problem.group
        with group.costs.phase("core"):
            matrix = problem.matrix.principal(np.arange(problem.n))
            group.costs.passes += 1
            noise = gather_to_root(group, problem.noise, problem.layout)
            self._logdet = group.decide(lambda: self._factor(np.asarray(matrix), noise))

    def _factor(self, a: Array, noise: Array) -> Estimate:
        n = len(a)
        if self.problem.matrix.assumes_psd:
            a += a.T  # what asymmetry there is has been found to be rounding
            a /= 2
        a[range(n), range(n)] += noise
        # Rows in different units would pass for ill-conditioning. Powers of two scale exactly.
        self._units = power_of_two(np.sqrt(np.diagonal(a)))[:, None]
        a /= self._units
        a /= self._units.T
        self._matrix, norm = a, lapack.dlange("1", a.T)
        self._upper, failed = lapack.dpotrf(a.T)
        if failed:
            raise self._diagnose(norm)
        reciprocal_condition, _ = lapack.dpocon(self._upper, norm)
        if reciprocal_condition < 4 * EPS:
            raise singular(
                f"its condition number is about {1 / max(reciprocal_condition, 1e-300):.0e}"
            )
        self._relative_error = EPS / reciprocal_condition
        logs = 2 * np.log(np.diagonal(self._upper) * self._units[:, 0])
        # Rounding changes A by about eps sqrt(n) an entry, and log det by that times A⁻¹.
        inverse_norm = 1 / (reciprocal_condition * norm)
        error = EPS * (16 * n * (math.sqrt(n) + 4) * inverse_norm + 16 * np.abs(logs).sum())
        return around(math.fsum(logs), error)

    def _diagnose(self, norm: float) -> NotPositiveDefinite:
        a, scale = self._matrix, self.problem.matrix.scale
        if self.problem.matrix.assumes_psd:
            self._upper[:] = a
            self._upper[np.diag_indices_from(a)] += 64 * len(a) * EPS * norm
            if lapack.dpotrf(self._upper, overwrite_a=True)[1]:
                if len(a) > 1500:
                    return indefinite("it has a negative eigenvalue; more noise would lift it")
                least = scale * np.linalg.eigvalsh(a * self._units * self._units.T)[0]
                return indefinite(
                    f"it is indefinite, with least eigenvalue {least:.3g}; more "
                    "noise would lift that"
                )
        return singular("its Cholesky factorisation breaks down")

    def _through_root(self, work: Callable[[Array], Array], rows: Array) -> Array:
        group, layout = self.problem.group, self.problem.layout
        whole = gather_to_root(group, rows, layout)
        return scatter_from_root(group, group.on_root(lambda: work(whole)), layout)

    def _solve_whole(self, b: Array) -> Array:
        return np.asarray(lapack.dpotrs(self._upper, b / self._units)[0] / self._units)

    def precondition(self, vectors: Array) -> Array:
        return self._through_root(self._solve_whole, vectors)

    def _residual(self, b: Array, x: Array) -> Array:
        return b - self._through_root(lambda v: self._units * (self._matrix @ (self._units * v)), x)

    def solve(self, b: Array, tol: float, *, with_logdet: bool = False) -> Solution:
        with self.problem.group.costs.phase("iterate"):
            x, residual = np.zeros_like(b), b
            for refinements in range(3):
                x += self.precondition(residual)
                residual = self._residual(b, x)
                relative = relative_norms(self.problem, residual, b)
                if (relative <= tol).all():
                    return Solution(x, residual, relative, refinements)
        raise beyond_rounding(relative, tol)

    def logdet(self, tol: float | None) -> Estimate:
        if tol is not None and self._logdet.error > tol:
            raise NotConverged(
                f"rounding leaves an error of {self._logdet.error:.2g} in logdet, above the "
                f"tolerance {tol:g}: loosen the tolerance, or add noise"
            )
        return self._logdet

    def quadratic(self, y: Array, solution: Solution | None, logdet_tol: float | None) -> Estimate:
        x = self.precondition(y) if solution is None else solution.x
        return around(self.problem.dots(y, x).sum(), quadratic_rounding(self.problem, y, x))

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        normals = randomness.normal_columns(seed, "draws", self.problem.layout.mine, columns)
        return self._through_root(lambda z: self._units * (self._upper.T @ z), normals)

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        def diagonal(_: Array) -> Array:
            inverse = lapack.dtrtri(self._upper)[0] / self._units
            return np.einsum("ij,ij->i", inverse, inverse)

        found = self._through_root(diagonal, self.problem.noise)
        return found, 16 * self.problem.group.decide(lambda: self._relative_error) * found

    def inverse_diagonal(self, tol: float) -> Array:
        if (reached := self.problem.group.decide(lambda: self._relative_error)) > tol:
            raise NotConverged(
                f"rounding leaves a relative error of about {reached:.1g} in the diagonal, above "
                f"the tolerance {tol:g}: loosen the tolerance, or add noise"
            )
        return self.probed_inverse_diagonal(0, tol)[0]
