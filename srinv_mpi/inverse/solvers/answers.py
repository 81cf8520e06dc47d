"""A solver's answers in the user's units, on our rows. Everything here is collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError, combine, power_of_two
from srinv_mpi.base.choices import AUTO
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.pseudo import Pseudoinverse
from srinv_mpi.inverse.solvers.contract import ResidualNorms, Solution, Solver, relative_norms


@dataclass(frozen=True)
class Likelihood:
    """Of zero-mean columns of n rows."""

    n: int
    logdet: Estimate
    chi2: list[Estimate]

    def of_columns(self, chi2: list[Estimate]) -> Estimate:
        constant = -0.5 * len(chi2) * self.n * np.log(2 * np.pi)
        return combine(constant, (-0.5 * len(chi2), self.logdet), *((-0.5, each) for each in chi2))

    @property
    def total(self) -> Estimate:
        return self.of_columns(self.chi2)


def _column_units(problem: Problem, b: Array) -> Array:
    """Powers of two near each column's largest entry, so that no square leaves the range."""
    largest = np.maximum(b.max(axis=0, initial=0), -b.min(axis=0, initial=0))
    return np.asarray(power_of_two(problem.group.max(largest)))


def solve(
    solver: Solver, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
) -> tuple[Solution, Solver]:
    units = _column_units(solver.problem, b)
    start = None if start is None else start * (solver.problem.matrix.scale / units)
    found, solver = solver.solve(b / units, tol, with_logdet, start)
    residual = None if found.residual is None else found.residual * units
    x = np.multiply(found.x, units / solver.problem.matrix.scale, out=found.x)
    return Solution(x, residual, found.norms, found.iterations), solver


def pseudo_solve(problem: Problem, inverse: Pseudoinverse, b: Array) -> Solution:
    units = _column_units(problem, b)
    with problem.group.costs.phase("iterate"):
        x = inverse.solve(b := b / units)
        residual = b - problem.products.apply(problem.matrix.scale * x, 0.0)
    plain = relative_norms(problem, residual, b)
    return Solution(x * units, residual * units, ResidualNorms(plain, plain))


def logdet(solver: Solver, tol: float | None) -> tuple[Estimate, Solver]:
    found, solver = solver.logdet(tol)
    return combine(solver.problem.n * np.log(solver.problem.matrix.scale), (1.0, found)), solver


def likelihood(
    solver: Solver, y: Array, logdet_tol: float | None, solution: Solution | None = None
) -> tuple[Likelihood, Solver]:
    """`solution`, if given, is that of y."""
    root = np.sqrt(solver.problem.matrix.scale)
    if solution is not None:
        residual = None if solution.residual is None else solution.residual / root
        solution = Solution(solution.x * root, residual)
    chi2, solver = solver.quadratics(y / root, solution, logdet_tol)
    if not all(math.isfinite(each.value) for each in chi2):
        raise InputError("y is so large beside the variance that its χ² overflows: check the units")
    determinant, solver = logdet(solver, logdet_tol)
    return Likelihood(solver.problem.n, determinant, chi2), solver


def quadratic(solver: Solver, b: Array, tol: float) -> tuple[Array, Solver]:
    """BᵀA⁻¹B, whole. With the residual ρ, Xᵀ(B + ρ) has the square of the error of XᵀB."""
    found, solver = solve(solver, b, tol)
    form = solver.problem.group.sum(
        found.x.T @ (b if found.residual is None else b + found.residual)
    )
    return (form + form.T) / 2, solver


def whiten(solver: Solver, b: Array, tol: float) -> Array:
    units = _column_units(solver.problem, b)
    return np.asarray(
        solver.whiten(b / units, tol) * (units / np.sqrt(solver.problem.matrix.scale))
    )


def draw(solver: Solver, seed: int, count: int, tol: float) -> Array:
    return np.sqrt(solver.problem.matrix.scale) * solver.draw(seed, range(count), tol)


def inverse_diagonal(solver: Solver, probes: int | None, tol: float) -> Array:
    """One column; with `probes`, an estimate and then its error."""
    if probes is None:
        return solver.inverse_diagonal(tol)[:, None] / solver.problem.matrix.scale
    return np.stack(solver.probed_inverse_diagonal(probes, tol), 1) / solver.problem.matrix.scale


def tried(solver: Solver, tol: float) -> Solver:
    """A slow iteration must show itself before any rows of the inverse are given out."""
    if (
        solver.factor
        and solver.factor.settings.method == AUTO
        and not solver.factor.settings.approx
    ):
        solver.solve(solver.problem.units(slice(0, 1)), tol)
    return solver


def inverse_blocks(solver: Solver, tol: float) -> Iterator[tuple[slice, Array]]:
    """Rows of A⁻¹ in order, on the root."""
    with solver.problem.group.progress("inverse") as progress:
        for some, rows in solver.inverse_rows(tol):
            yield some, np.divide(rows, solver.problem.matrix.scale, out=rows)
            progress.update(some.stop / solver.problem.n)


def warn_if_coarse(solver: Solver, name: str, estimate: Estimate) -> Estimate:
    if solver.factor and solver.factor.settings.approx and estimate.error > 1:
        solver.problem.group.warn(
            f"the rank-{solver.factor.rank} approximation is coarse: {name} may be off by "
            f"{estimate.error:.3g}; raise the rank, or ask for the exact answer"
        )
    return estimate
