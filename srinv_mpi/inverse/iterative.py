"""The answers for the true matrix, by conjugate gradients and Lanczos quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import EPS, Array, spans
from srinv_mpi.base.errors import NotConverged
from srinv_mpi.base.estimate import Estimate, bounded, combine
from srinv_mpi.inverse.bounds import Bounds, quadratic_rounding
from srinv_mpi.inverse.cg import Iteration, Judge
from srinv_mpi.inverse.memory import history_columns, iteration_columns
from srinv_mpi.inverse.preconditioner import Preconditioner
from srinv_mpi.inverse.probing import colour, probe_inverse_diagonal
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.quadrature import DEFAULT_PROBES, Probes
from srinv_mpi.inverse.solver import Solution, Solver, beyond_rounding, relative_norms
from srinv_mpi.parallel.layout import overlap

MAX_PROBES = 20_000
# Without a tolerance, bounds this close (in nats for each point) make probes needless.
_CLOSE_ENOUGH = 1e-6


@dataclass(frozen=True)
class Setup:
    """A preconditioner, with the bounds from its factor if there is noise."""

    preconditioner: Preconditioner
    bounds: Bounds | None
    has_neighbours: bool
    rank: int
    expected_passes: float


# Given the flops that more probes would take: a setup of higher rank, if that would cost less.
Improve = Callable[[float], Setup | None]


class IterativeSolver(Solver):
    def __init__(self, problem: Problem, setup: Setup, seed: int, improve: Improve) -> None:
        self.problem, self._seed, self._improve = problem, seed, improve
        self._adopt(setup)

    def _adopt(self, setup: Setup) -> None:
        self._setup, self._preconditioner, self._bounds = setup, setup.preconditioner, setup.bounds
        self.method = "lowrank+neighbours" if setup.has_neighbours else "lowrank"
        # K̂ + N ≤ A, so with that as P no eigenvalue of B is below 1.
        is_below = setup.bounds is not None and setup.preconditioner is setup.bounds.low_rank
        self._least_eigenvalue = 1.0 if is_below else None
        self._probes: Probes | None = None
        self._probe_steps = 0
        inverse_diagonal = self._preconditioner.whitener.squared_columns()
        self._sensitivity = float(self.problem.group.sum(self.problem.diagonal @ inverse_diagonal))
        self._batch = iteration_columns(self.problem, setup.rank)

    def precondition(self, vectors: Array) -> Array:
        return self._preconditioner.solve(vectors)

    def _none(self) -> Array:
        return np.empty((self.problem.layout.count, 0))

    def _signs(self, purpose: str, columns: range) -> Array:
        return randomness.sign_columns(self._seed, purpose, self.problem.layout.mine, columns)

    def _integrate(self, iteration: Iteration) -> Probes:
        columns = range(iteration.x.shape[1])[iteration.probes]
        return self.problem.group.decide(
            lambda: Probes.integrate(
                self.problem.n, [iteration.tridiagonal(c) for c in columns], self._least_eigenvalue
            )
        )

    def _iterate(
        self, b: Array, judge_b: Judge | None, probes: int, tol: float | None
    ) -> Iteration:
        """Run right-hand sides and further probes together. `tol` is that of logdet."""
        first = len(self._probes or ())
        signs = self._signs("probes", range(first, first + probes))
        iteration = Iteration(self.problem, self._preconditioner, b, signs)
        probe_distance = math.inf

        def judge(state: Iteration) -> Array:
            nonlocal probe_distance
            steps = int(state.steps[state.probes].max(initial=0))
            # Long recurrences are costly to integrate, so they are looked at ever more rarely.
            if probe_distance > 1 and steps and steps % 2 ** max(0, steps.bit_length() - 4) == 0:
                found = self._integrate(state)
                goal = max(found.sampling_error / 6, 1e-9) if tol is None else tol / 10
                probe_distance = found.truncation / goal
                if self._bounds is None:
                    # A probe has a component of about 1 along each eigenvector. Leaving far less
                    # than that shows that none with a tiny eigenvalue has been overlooked.
                    probe_distance = max(probe_distance, state.squares[state.probes].max() / 1e-4)
            return np.append(judge_b(state) if judge_b else [], np.full(probes, probe_distance))

        iteration.run(judge, "iteration")
        if probes:
            self._probes = self._integrate(iteration).joined(self._probes)
            self._probe_steps = int(iteration.steps[iteration.probes].max())
        return iteration

    def _first_probes(self, tol: float | None) -> int:
        """How many probes `logdet` needs to begin with."""
        if self._probes is not None:
            return 0
        enough = _CLOSE_ENOUGH * self.problem.n if tol is None else tol
        return 0 if self._logdet_so_far().error <= enough else DEFAULT_PROBES

    def _logdet_so_far(self) -> Estimate:
        lower, upper = self._bounds.logdet if self._bounds else (None, None)
        if self._probes is None:
            middle = 0.0 if lower is None or upper is None else (lower + upper) / 2
            return bounded(middle, math.inf, lower, upper)
        value = self._preconditioner.logdet + self._probes.value
        error = self._probes.sampling_error + self._probes.truncation + self._rounding()
        return bounded(value, error, lower, upper)

    def _rounding(self) -> float:
        in_sums = 64 * EPS * (abs(self._preconditioner.logdet) + self.problem.n)
        if self._bounds:
            return in_sums + self._bounds.slack
        return in_sums + 64 * EPS * self._sensitivity / self._least_seen()

    def _least_seen(self) -> float:
        """The least eigenvalue of B that the probes have shown, and at most 1."""
        return min(1.0, self._probes.least_node) if self._probes else 1.0

    def logdet(self, tol: float | None) -> Estimate:
        if count := self._first_probes(tol):
            self._iterate(self._none(), None, count, None)
        while tol is not None and (estimate := self._logdet_so_far()).error > tol:
            self._sharpen(estimate.error, tol)
        return self._logdet_so_far()

    def _sharpen(self, error: float, tol: float) -> None:
        """Add rank or probes, whichever is cheaper."""
        failure = f"the error of logdet reached {error:.3g}, not {tol:g}"
        if self._rounding() > 0.8 * tol:
            raise NotConverged(f"{failure}, which rounding forbids: loosen the tolerance")
        if self._probes is None:
            self._iterate(self._none(), None, DEFAULT_PROBES, None)
            return
        room = 0.9 * tol - self._rounding()
        needed = math.ceil(len(self._probes) * (self._probes.sampling_error / room) ** 2)
        flops = needed * (self._probe_steps + 1) * self.problem.matrix.pass_flops(64) / 64
        if better := self._improve(math.inf if needed > MAX_PROBES else flops):
            self._adopt(better)
        elif needed > MAX_PROBES:
            raise NotConverged(
                f"{failure}, which would take about {needed:.2g} probes at rank "
                f"{self._setup.rank}: raise the rank, or loosen the tolerance"
            )
        elif self._probes.truncation > tol / 9.9:
            self._probes = None  # they stopped too early for this tolerance
            self._iterate(self._none(), None, min(max(needed, DEFAULT_PROBES), self._batch), tol)
        else:
            more = min(max(needed - len(self._probes), 8), self._batch)
            self._iterate(self._none(), None, more, tol)

    def solve(self, b: Array, tol: float, *, with_logdet: bool = False) -> Solution:
        x, residual = np.empty_like(b), np.empty_like(b)
        relative, steps = np.empty(b.shape[1]), 0
        for some in spans(0, b.shape[1], self._batch):
            probes = self._first_probes(None) if with_logdet else 0
            if probes and b.shape[1] <= 4:  # a few probes fewer keep the block at 16 columns
                probes -= b.shape[1] - 1
            part = self._solve_batch(np.ascontiguousarray(b[:, some]), tol, probes)
            x[:, some], residual[:, some], relative[some], taken = part
            steps = max(steps, taken)
        return Solution(x, residual, relative, steps)

    def _solve_batch(self, b: Array, tol: float, probes: int) -> tuple[Array, Array, Array, int]:
        """The recurrence drifts from the true residual, so that is recomputed, and solved
        for again."""
        problem, x, residual, steps = self.problem, np.zeros_like(b), b, 0
        relative = relative_norms(problem, b, b)
        goal = max(0.9 * tol, EPS / 4)

        def judge(state: Iteration) -> Array:
            return relative_norms(problem, state.residual[:, state.rhs], b) / goal

        while probes or (relative > tol).any():
            iteration = self._iterate(residual, judge, probes, None)
            x += iteration.x[:, iteration.rhs]
            steps, probes = steps + int(iteration.steps[iteration.rhs].max()), 0
            with problem.group.costs.phase("iterate"):
                residual = b - problem.apply(x)
            before, relative = relative, relative_norms(problem, residual, b)
            if (~(relative <= np.maximum(tol, before / 1.5))).any():
                raise beyond_rounding(relative, tol)
        return x, residual, relative, steps

    def quadratic(self, y: Array, solution: Solution | None, logdet_tol: float | None) -> Estimate:
        if solution is not None:
            return self._quadratic_from(y, solution.x, np.asarray(solution.residual))
        parts = []
        for some in spans(0, y.shape[1], self._batch):
            columns = np.ascontiguousarray(y[:, some])
            goal = (logdet_tol or min(0.1, self._logdet_so_far().error)) / 10 / y.shape[1]
            probes = self._first_probes(logdet_tol)
            state = self._iterate(columns, partial(self._quadratic_distance, goal), probes, None)
            x, residual = state.x[:, state.rhs], state.residual[:, state.rhs]
            parts.append((1.0, self._quadratic_from(columns, x, residual)))
        return combine(0.0, *parts)

    def rough_quadratics(self, y: Array, goal: float) -> Array:
        """yᵀA⁻¹y for each column, to about `goal`."""
        state = self._iterate(y, lambda state: state.squares / goal, 0, None)
        return self.problem.dots(state.x, y + state.residual) + state.squares

    def _quadratic_distance(self, goal: float, state: Iteration) -> Array:
        if self._bounds is None:
            gaps = 1e6 * state.squares[state.rhs]
        else:
            gaps = self._bounds.low_rank.quadratic(state.residual[:, state.rhs])
        return gaps / np.maximum(goal, 1e-15 * state.first_squares[state.rhs] + 1e-300)

    def _quadratic_from(self, y: Array, x: Array, residual: Array) -> Estimate:
        """For any x with residual ρ, yᵀA⁻¹y = xᵀ(y + ρ) + ρᵀA⁻¹ρ, and A ≥ K̂ + N."""
        slack = quadratic_rounding(self.problem, y, x)
        lower = float(self.problem.dots(x, y + residual).sum())
        likely = float(self._preconditioner.quadratic(residual).sum())
        if self._bounds is None:
            self.logdet(None)  # its probes show how far A can be below P
            most = 4 * likely / self._least_seen()
            return bounded(lower + likely, most + slack, lower - slack, None)
        most = float(self._bounds.low_rank.quadratic(residual).sum())
        return bounded(lower + min(likely, most), math.inf, lower - slack, lower + most + slack)

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        out = np.empty((self.problem.layout.count, len(columns)))
        batch = history_columns(self.problem, self._setup.rank, self._setup.expected_passes)
        for some in spans(0, len(columns), batch):
            normals = randomness.normal_columns(
                seed, "draws", self.problem.layout.mine, columns[some]
            )
            out[:, some] = colour(self.problem, self._preconditioner, normals, tol)
        return out

    def inverse_diagonal(self, tol: float) -> Array:
        layout = self.problem.layout
        diagonal = np.empty(layout.count)
        with self.problem.group.progress("diagonal") as progress:
            for some in spans(0, layout.n, self._batch):
                units = np.eye(layout.count, some.stop - some.start, layout.mine.start - some.start)
                solution = self.solve(units, tol)
                # xᵀ(e + ρ) has the square of the error of x's own entry.
                entries = self.problem.dots(solution.x, units + np.asarray(solution.residual))
                diagonal[overlap(layout.mine, some)] = entries[overlap(some, layout.mine)]
                progress.update(some.stop / layout.n)
        return diagonal

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        batches = (range(s.start, s.stop) for s in spans(0, probes, self._batch))
        signs = (self._signs("diagonal", columns) for columns in batches)
        return probe_inverse_diagonal(self.problem, self._preconditioner, signs, tol)
