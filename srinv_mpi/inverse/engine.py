"""One matrix with its noise and settings. Each piece of work is done once, on demand."""

import secrets
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, power_of_two, whole_number
from srinv_mpi.base.estimate import Estimate, combine
from srinv_mpi.inverse.approximate import require_noise
from srinv_mpi.inverse.dense import DENSE_LIMIT, DenseSolver, dense_bytes
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.factoring import Factoring, residual_diagonal
from srinv_mpi.inverse.memory import require_room
from srinv_mpi.inverse.problem import NotSemidefinite, Problem
from srinv_mpi.inverse.reuse import reuse
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solver import Solution, Solver
from srinv_mpi.inverse.spectrum import Spectrum, dense_spectrum, sketched_spectrum
from srinv_mpi.inverse.strategy import make_solver
from srinv_mpi.matrices.stored import StoredRows
from srinv_mpi.parallel.rows import digest_rows

LEAST_DIAGONAL_PROBES = 4


class Engine:
    """Every method is collective, takes and gives our rows, and works in the user's units."""

    def __init__(self, problem: Problem, settings: Settings, factor: Any = None) -> None:
        self.problem, self.settings, self._given_factor = problem, settings, factor
        self._scale = problem.matrix.scale
        self.is_dense = (
            settings.is_automatic
            and not settings.neighbours
            and factor is None
            and problem.n <= DENSE_LIMIT
            and dense_bytes(problem.n) <= problem.group.memory
        )
        self._factor: Factor | None = None
        self._logdet_tol: float | None = None
        if self.is_dense and settings.tree != Settings.tree:
            problem.group.warn(
                "the tree has no effect on a matrix this small, unless a sketch is named"
            )

    @cached_property
    def factoring(self) -> Factoring:
        if self._given_factor is not None:
            return reuse(self.problem, self.settings, self._given_factor)
        sketch = "dct" if self.is_dense else self.settings.chosen_sketch
        # K + N may be definite where K is not. Factoring K with part of N leaves A as it is.
        for share_of_noise in (0.5, 0.9, 0.0):
            factoring = Factoring(self.problem, self.settings, sketch, self._logdet_tol)
            matrix = self.problem.matrix
            try:
                factoring.build()
                residual_diagonal(self.problem, factoring.columns)
                break
            except NotSemidefinite:
                if not (
                    share_of_noise and self.problem.has_noise and isinstance(matrix, StoredRows)
                ):
                    raise
                matrix.add_shift(share_of_noise * self.problem.least_noise)
                self.problem = Problem(matrix, self.problem.given_noise, self.problem.checkpoint)
                matrix.group.warn(
                    "K is indefinite, so it is factored together with part of the noise"
                )
        return factoring

    @property
    def factor(self) -> Factor:
        if self._factor is None or self._factor.rank != self.factoring.rank:
            self._factor = self.factoring.factor()
        return self._factor

    @cached_property
    def solver(self) -> Solver:
        if self.settings.approx:
            require_noise(self.problem)
        elif isinstance(self.settings.rank, int):
            require_room(self.problem, min(self.settings.rank, self.problem.n), columns=8)
        self.problem.require_positive_diagonal()
        return DenseSolver(self.problem) if self.is_dense else make_solver(self.factoring)

    def solve(self, b: Array, tol: float, *, with_logdet: bool = False) -> Solution:
        units = power_of_two(self.problem.group.max(np.abs(b).max(axis=0, initial=0)))
        found = self.solver.solve(b / units, tol, with_logdet=with_logdet)
        residual = None if found.residual is None else found.residual * units
        x = found.x * (units / self._scale)
        return Solution(x, residual, found.relative_residuals, found.iterations)

    def _aim_at(self, logdet_tol: float | None) -> None:
        """Let the tolerance guide the rank. An approximate answer has no other way to meet it."""
        self._logdet_tol = logdet_tol
        if logdet_tol is None or not self.settings.approx:
            return
        while self.solver.logdet(None).error > logdet_tol:
            if not self.factoring.narrow_bounds(logdet_tol):
                break
            del self.solver

    def logdet(self, tol: float | None) -> Estimate:
        self._aim_at(tol)
        offset = self.problem.n * np.log(self._scale)
        return combine(offset, (1.0, self.solver.logdet(tol)))

    def loglik(
        self, y: Array, logdet_tol: float | None, solution: Solution | None = None
    ) -> Estimate:
        """Of zero-mean columns, summed. `solution`, if given, is theirs."""
        self._aim_at(logdet_tol)
        root = np.sqrt(self._scale)
        if solution is not None:
            residual = None if solution.residual is None else solution.residual / root
            solution = Solution(solution.x * root, residual, None, 0)
        quadratic = self.solver.quadratic(y / root, solution, logdet_tol)
        constant = -0.5 * y.shape[1] * self.problem.n * np.log(2 * np.pi)
        terms = (-0.5, quadratic), (-0.5 * y.shape[1], self.logdet(logdet_tol))
        return combine(constant, *terms)

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        return np.sqrt(self._scale) * self.solver.draw(seed, columns, tol)

    def fresh_seed(self) -> int:
        seed: int = self.problem.checkpoint.remember(
            "seed", lambda: self.problem.group.broadcast(secrets.randbits(48))
        )
        return seed

    def inverse_diagonal(self, probes: int | None, tol: float) -> Array:
        """One column; with `probes`, an estimate and then its error."""
        if probes is None:
            return self.solver.inverse_diagonal(tol)[:, None] / self._scale
        whole_number(probes, "probes", least=LEAST_DIAGONAL_PROBES)
        return np.stack(self.solver.probed_inverse_diagonal(probes, tol), axis=1) / self._scale

    def spectrum(self) -> Spectrum:
        if self.is_dense:
            return dense_spectrum(self.problem)
        return sketched_spectrum(self.problem, self.factor, self.settings.seed, self.settings.tree)

    def warn_if_coarse(self, name: str, estimate: Estimate) -> Estimate:
        if self.settings.approx and estimate.error > 1:
            self.problem.group.warn(
                f"the rank-{self.factoring.rank} approximation is coarse: {name} may be off by "
                f"{estimate.error:.3g}; raise the rank, or ask for the exact answer"
            )
        return estimate

    def identity(self, **data: Array) -> dict[str, Any]:
        """What a checkpoint of this work belongs to. `data` are our rows of further inputs."""
        problem = self.problem
        described = {"noise": problem.noise[:, None], **data}
        digests = {
            name: digest_rows(problem.group, problem.layout, rows)
            for name, rows in described.items()
        }
        matrix = {"matrix": problem.matrix.fingerprint(), "variance": self._scale}
        return {
            **matrix,
            **asdict(self.settings),
            **digests,
            "factor": self._given_factor is not None,
        }

    def describe(self) -> dict[str, Any]:
        """The method, as far as it has been used."""
        factoring, solver = self.__dict__.get("factoring"), self.__dict__.get("solver")
        is_dense = solver.method == "dense" if solver else factoring is None and self.is_dense
        uses_factor = factoring is not None and not is_dense
        return {
            "method": solver.method if solver else "dense" if is_dense else "lowrank",
            "sketch": factoring.label if factoring and uses_factor else None,
            "rank": factoring.rank
            if factoring and uses_factor
            else self.problem.n
            if is_dense
            else None,
            "tree": None if is_dense else self.settings.tree,
            "seed": factoring.settings.seed if factoring else self.settings.seed,
            "assumes_psd": self.problem.matrix.assumes_psd and not is_dense,
        }
