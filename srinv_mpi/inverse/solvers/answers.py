"""A solver's answers in the user's units, on our rows. Everything here is collective."""

from collections.abc import Iterator

import numpy as np

from srinv_mpi.base import Array, Estimate, combine, power_of_two, spans
from srinv_mpi.inverse.solvers.contract import Solution, Solver
from srinv_mpi.parallel import gather_to_root

_BLOCK_ENTRIES, _BLOCK_COLUMNS = 2**23, 256  # of the inverse


def solve(
    solver: Solver, b: Array, tol: float, with_logdet: bool = False
) -> tuple[Solution, Solver]:
    units = power_of_two(solver.problem.group.max(np.abs(b).max(axis=0, initial=0)))
    found, solver = solver.solve(b / units, tol, with_logdet)
    residual = None if found.residual is None else found.residual * units
    x = found.x * (units / solver.problem.matrix.scale)
    return Solution(x, residual, found.relative_residuals, found.iterations), solver


def logdet(solver: Solver, tol: float | None) -> tuple[Estimate, Solver]:
    found, solver = solver.logdet(tol)
    return combine(solver.problem.n * np.log(solver.problem.matrix.scale), (1.0, found)), solver


def loglik(
    solver: Solver, y: Array, logdet_tol: float | None, solution: Solution | None = None
) -> tuple[Estimate, Solver]:
    """Of zero-mean columns, summed. `solution`, if given, is theirs."""
    root, count = np.sqrt(solver.problem.matrix.scale), y.shape[1]
    if solution is not None:
        residual = None if solution.residual is None else solution.residual / root
        solution = Solution(solution.x * root, residual)
    quadratic, solver = solver.quadratic(y / root, solution, logdet_tol)
    determinant, solver = logdet(solver, logdet_tol)
    constant = -0.5 * count * solver.problem.n * np.log(2 * np.pi)
    return combine(constant, (-0.5, quadratic), (-0.5 * count, determinant)), solver


def draw(solver: Solver, seed: int, count: int, tol: float) -> Array:
    return np.sqrt(solver.problem.matrix.scale) * solver.draw(seed, range(count), tol)


def inverse_diagonal(solver: Solver, probes: int | None, tol: float) -> Array:
    """One column; with `probes`, an estimate and then its error."""
    if probes is None:
        return solver.inverse_diagonal(tol)[:, None] / solver.problem.matrix.scale
    return np.stack(solver.probed_inverse_diagonal(probes, tol), 1) / solver.problem.matrix.scale


def inverse_blocks(solver: Solver, tol: float) -> Iterator[tuple[slice, Array]]:
    """Rows of A⁻¹ in order, on the root. Each is a solve with a column of I."""
    group, layout = solver.problem.group, solver.problem.layout
    with group.progress("inverse") as progress:
        for some in spans(0, layout.n, min(_BLOCK_COLUMNS, _BLOCK_ENTRIES // layout.n)):
            units = np.eye(layout.count, some.stop - some.start, layout.mine.start - some.start)
            yield some, gather_to_root(group, solve(solver, units, tol)[0].x, layout).T
            progress.update(some.stop / layout.n)


def warn_if_coarse(solver: Solver, name: str, estimate: Estimate) -> Estimate:
    if solver.factor and solver.factor.settings.approx and estimate.error > 1:
        solver.problem.group.warn(
            f"the rank-{solver.factor.rank} approximation is coarse: {name} may be off by "
            f"{estimate.error:.3g}; raise the rank, or ask for the exact answer"
        )
    return estimate
