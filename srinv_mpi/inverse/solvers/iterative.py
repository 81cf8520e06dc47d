"""Solves, quadratic forms and draws for the true matrix, by conjugate gradients."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from srinv_mpi.base import (
    EPS,
    Array,
    Estimate,
    bounded,
    power_of_two,
    randomness,
    spans,
)
from srinv_mpi.inverse.choice.memory import history_columns
from srinv_mpi.inverse.krylov.cg import BatchedCG
from srinv_mpi.inverse.krylov.probing import (
    colour,
    inverse_root,
    probe_inverse_diagonal,
    solved_probes,
)
from srinv_mpi.inverse.krylov.quadratics import quadratics_from
from srinv_mpi.inverse.products import Residual
from srinv_mpi.inverse.solvers.contract import (
    ResidualNorms,
    Solution,
    beyond_rounding,
    relative_norms,
)
from srinv_mpi.inverse.solvers.probing import ProbingSolver
from srinv_mpi.parallel import overlap

_FINEST_ROUGH = 1e-4  # the relative accuracy of a quadratic form that float32 passes still give
_USUAL_ERROR = 0.1  # nats: with no tolerance, yᵀA⁻¹y is found to a tenth of this at most
# After this many steps, rounding makes what is left of yᵀA⁻¹y vary erratically with A. In a loop
# over nearby matrices, that is therefore made smaller, by the full margin at twice the steps.
_STEADY_STEPS, _UNSTEADY_MARGIN = 10, 100.0


@dataclass(frozen=True)
class IterativeSolver(ProbingSolver):
    def solve(
        self, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
    ) -> tuple[Solution, Self]:
        x, residual, norms = np.empty_like(b), np.empty_like(b), ResidualNorms.unknown(b.shape[1])
        solver, steps = self, 0
        for some in spans(0, b.shape[1], self.batch):
            probes = solver._first_probes(None) if with_logdet else 0
            if probes and b.shape[1] <= 4:  # a few probes fewer keep the block at 16 columns
                probes -= b.shape[1] - 1
            guess = None if start is None else np.ascontiguousarray(start[:, some])
            part, solver = solver._solve_batch(np.ascontiguousarray(b[:, some]), tol, probes, guess)
            assert part.norms is not None
            norms.record(some, part.norms)
            x[:, some], residual[:, some] = part.x, part.residual
            steps = max(steps, part.iterations)
        return Solution(x, residual, norms, steps), solver

    def _best_multiple(self, b: Array, guess: Array) -> tuple[Array, Array]:
        """The multiple of each guess that is nearest to the solution, and about its residual."""
        problem, products = self.problem, self.problem.products
        guess = np.nan_to_num(guess, nan=0.0, posinf=0.0, neginf=0.0)
        guess /= power_of_two(problem.group.max(np.abs(guess).max(axis=0, initial=0)))
        order = self.factor.order
        with problem.group.costs.phase("iterate"):
            image = products.product(order.inward(guess), products.iteration_tolerance(), order)
        image = order.outward(image) + problem.noise[:, None] * guess
        curvature = problem.dots(guess, image)
        multiples = problem.dots(guess, b) / np.where(curvature > 0, curvature, np.inf)
        return multiples * guess, b - multiples * image

    def _solve_batch(
        self, b: Array, tol: float, probes: int, guess: Array | None
    ) -> tuple[Solution, Self]:
        """The recurrence drifts from the true residual, so that is recomputed and solved for."""
        problem, products, is_mixed = (
            self.problem,
            self.problem.products,
            self.problem.has_mixed_units,
        )
        solver, steps, nothing, is_first = self, 0, np.zeros(b.shape[1]), True
        x, left = (np.zeros_like(b), b) if guess is None else self._best_multiple(b, guess)
        lengths = [np.sqrt(problem.dots(v, v)) for v in (b, b * problem.row_weights())]
        of_b, of_scaled_b = (np.where(each > 0, each, 1.0) for each in lengths)
        found, norms = Residual(left, nothing, nothing), ResidualNorms.of(problem, b, b)

        def rule(state: BatchedCG) -> Array:
            goal = np.full(b.shape[1], max((0.7 if state.tolerance else 0.9) * tol, EPS / 4))
            if state.tolerance:  # beyond the product's reach, the next round goes on
                reach = products.reach(state.tolerance) * relative_norms(
                    problem, state.x[:, state.rhs], b
                )
                goal = np.maximum(goal, np.minimum(reach, norms.pursued / 1000))
            plain = state.residual_lengths(is_scaled=False) / of_b
            scaled = state.residual_lengths(is_scaled=True) / of_scaled_b if is_mixed else plain
            # Below rounding the recurrence gains nothing, however large the plain residual is.
            return np.minimum(ResidualNorms(plain, scaled).pursued / goal, scaled / (EPS / 4))

        while probes or (is_first and guess is not None) or (norms.pursued > tol).any():
            cg, solver = solver._iterate(found.rows, rule, probes)
            step, tolerance = cg.x[:, cg.rhs].copy(), cg.tolerance
            x += step
            steps, probes = steps + int(cg.steps[cg.rhs].max()), 0
            del cg
            with problem.group.costs.phase("iterate"):
                found = products.residual(
                    b, x, 0.25 * tol * lengths[1], None if is_first else (found, step)
                )
            before, seen, is_first = norms, ResidualNorms.of(problem, found.rows, b), False
            norms = ResidualNorms(
                seen.plain + found.allowance / of_b, seen.scaled + found.allowance / of_scaled_b
            )
            is_stalled = ~(norms.pursued <= np.maximum(tol, before.pursued / 1.5))
            if is_stalled.any() and (norms.scaled <= tol).all():
                break
            if (is_stalled & ~(norms.scaled <= tol)).any():
                if not tolerance:
                    raise beyond_rounding(norms.scaled, tol)
                products.tighten(tolerance, "stalled the iteration")
        return Solution(x, found.rows, norms, steps), solver

    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], Self]:
        solver, parts = self, []
        if solution is not None:
            solver = self if self.bounds and self.problem.matrix.is_psd else self.logdet(None)[1]
            goal = (
                (logdet_tol or min(_USUAL_ERROR, solver._logdet_so_far().error)) / 10 / y.shape[1]
            )
            return solver._quadratics_from(
                y, solution.x, np.asarray(solution.residual), goal
            ), solver
        for some in spans(0, y.shape[1], self.batch):
            columns = np.ascontiguousarray(y[:, some])
            goal = (
                (logdet_tol or min(_USUAL_ERROR, solver._logdet_so_far().error)) / 10 / y.shape[1]
            )
            rule = partial(solver._quadratic_distance, goal)
            probes = solver._first_probes(logdet_tol)
            cg, solver = solver._iterate(
                columns, rule, probes, is_rough=probes > 0 and not logdet_tol
            )
            x, residual = cg.x[:, cg.rhs], cg.residual[:, cg.rhs]
            found = solver._quadratics_from(columns, x, residual, goal, cg.tolerance > 0)
            parts += [
                bounded(each.value + shift, each.error + abs(shift), each.lower, each.upper)
                for each, shift in zip(found, cg.blended_quadratics(), strict=True)
            ]
        return parts, solver

    def rough_quadratics(self, y: Array, goal: float) -> Array:
        cg, _ = self._iterate(
            y, lambda state: state.squares / goal, 0, is_rough=goal > _FINEST_ROUGH
        )
        return self.problem.dots(cg.x, y + cg.residual) + cg.squares

    def _quadratic_distance(self, goal: float, state: BatchedCG) -> Array:
        if self.bounds is None:
            gaps = 1e6 * state.squares[state.rhs]
        elif self.preconditioner is self.bounds.low_rank:
            gaps = state.squares[state.rhs]
        else:
            gaps = self.bounds.low_rank.arranged()[1].quadratic(state.residual[:, state.rhs])
        if self.problem.prepared.is_derived:
            late = np.clip(state.steps[state.rhs] - _STEADY_STEPS, 0, _STEADY_STEPS)
            gaps = gaps * _UNSTEADY_MARGIN ** (late / _STEADY_STEPS)
            goal = min(goal, _USUAL_ERROR / 10)
        return gaps / np.maximum(goal, 1e-15 * state.first_squares[state.rhs] + 1e-300)

    def _quadratics_from(
        self, y: Array, x: Array, residual: Array, goal: float, is_loose: bool = False
    ) -> list[Estimate]:
        floor = self.bounds.low_rank if self.bounds else None
        return quadratics_from(
            self.problem,
            self.preconditioner,
            floor,
            self._least_seen(),
            y,
            x,
            residual,
            goal,
            is_loose,
        )

    def whiten(self, vectors: Array, tol: float) -> Array:
        problem, out = self.problem, np.empty_like(vectors)
        batch = history_columns(problem.workload, self.factor.rank, self.method.passes)
        for some in spans(0, vectors.shape[1], batch):
            split = self.preconditioner.apply_inv_sqrt_t(np.ascontiguousarray(vectors[:, some]))
            out[:, some] = inverse_root(problem, self.preconditioner, split, tol, "whitening")[0]
        return out

    def inverse_probes(self, count: int, tol: float) -> tuple[Array, Array, Array]:
        batches = [
            self._signs("traces", range(s.start, s.stop)) for s in spans(0, count, self.batch)
        ]
        solved = [
            solved_probes(self.problem, self.preconditioner, each, tol, self._allows_float32())
            for each in batches
        ]
        spread = self.preconditioner.apply_inv_sqrt(np.hstack(batches))
        return np.hstack(solved), spread, self.preconditioner.inverse_diagonal()

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        return self.draw_and_solve(seed, columns, tol)[0]

    def draw_and_solve(self, seed: int, columns: range, tol: float) -> tuple[Array, Array]:
        problem, shape = self.problem, (self.problem.layout.count, len(columns))
        drawn, solved = np.empty(shape), np.empty(shape)
        batch = history_columns(problem.workload, self.factor.rank, self.method.passes)
        for some in spans(0, len(columns), batch):
            normals = randomness.normal_columns(seed, "draws", problem.layout.mine, columns[some])
            drawn[:, some], solved[:, some] = colour(problem, self.preconditioner, normals, tol)
        return drawn, solved

    def inverse_diagonal(self, tol: float) -> Array:
        layout = self.problem.layout
        diagonal = np.empty(layout.count)
        with self.problem.group.progress("diagonal") as progress:
            for some in spans(0, layout.n, self.batch):
                units = self.problem.units(some)
                solution, _ = self.solve(units, tol)
                # xᵀ(e + ρ) has the square of the error of x's own entry.
                entries = self.problem.dots(solution.x, units + np.asarray(solution.residual))
                diagonal[overlap(layout.mine, some)] = entries[overlap(some, layout.mine)]
                progress.update(some.stop / layout.n)
        return diagonal

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        batches = (range(s.start, s.stop) for s in spans(0, probes, self.batch))
        signs = (self._signs("diagonal", columns) for columns in batches)
        return probe_inverse_diagonal(self.problem, self.preconditioner, signs, tol)
