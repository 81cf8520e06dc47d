"""The answers for the true matrix, by conjugate gradients and Lanczos quadrature."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from srinv_mpi.base import (
    EPS,
    Array,
    Estimate,
    NotConverged,
    NotPositiveDefinite,
    bounded,
    power_of_two,
    randomness,
    spans,
)
from srinv_mpi.base.choices import FLOAT64
from srinv_mpi.inverse.choice.memory import history_columns
from srinv_mpi.inverse.choice.method import Method, choose_method, rank_in_place_of_probes
from srinv_mpi.inverse.choice.solver import LARGE_ERROR, worth_paying
from srinv_mpi.inverse.costs.iteration import CLOSE_BOUNDS, WorkModel
from srinv_mpi.inverse.krylov.cg import BatchedCG, StoppingRule, stopping_share
from srinv_mpi.inverse.krylov.probing import (
    colour,
    inverse_root,
    probe_inverse_diagonal,
    solved_probes,
)
from srinv_mpi.inverse.krylov.quadratics import quadratics_from
from srinv_mpi.inverse.krylov.quadrature import Probes
from srinv_mpi.inverse.lowrank.build import raised
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.precond.bounds import Bounds
from srinv_mpi.inverse.precond.build import build_preconditioner
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.products import Residual
from srinv_mpi.inverse.settings import DEFAULT_PROBES
from srinv_mpi.inverse.solvers.contract import (
    ResidualNorms,
    Solution,
    Solver,
    beyond_rounding,
    relative_norms,
)
from srinv_mpi.parallel import overlap

MAX_PROBES = 20_000
# Nearby matrices go on without probes until their bounds are this many times wider than close.
_BOUNDS_SLACK = 10.0
_FINEST_ROUGH = 1e-4  # the relative accuracy of a quadratic form that float32 passes still give
_USUAL_ERROR = 0.1  # nats: with no tolerance, yᵀA⁻¹y is found to a tenth of this at most
# After this many steps, rounding makes what is left of yᵀA⁻¹y vary erratically with A. In a loop
# over nearby matrices, that is therefore made smaller, by the full margin at twice the steps.
_STEADY_STEPS, _UNSTEADY_MARGIN = 10, 100.0


def _is_looked_at(steps: int) -> bool:
    """Long recurrences are costly to integrate, so they are looked at ever more rarely."""
    return steps > 0 and steps % 2 ** max(0, steps.bit_length() - 4) == 0


@dataclass(frozen=True)
class IterativeSolver(Solver):
    factor: LowRank
    method: Method
    preconditioner: Preconditioner
    bounds: Bounds | None  # None without noise
    sensitivity: float  # of log det P, to relative changes in A's diagonal; 0 where bounds serve
    probes: Probes | None = None  # what they have shown so far
    probe_steps: int = 0
    batches: tuple[tuple[int, float | None], ...] = ()  # each one's size and tolerance
    drift: float = 0.0  # how far the fast product may have moved their mean

    @classmethod
    def of(cls, factor: LowRank, for_logdet: bool = False) -> Self:
        problem, group = factor.problem, factor.problem.group

        def choose() -> Method:
            given = problem.workload, factor.settings, factor.decay()
            return group.broadcast(choose_method(*given, rank=factor.rank, for_logdet=for_logdet))

        method = problem.structure.keep(("method", factor.rank, problem.has_noise), choose)
        preconditioner, bounds = build_preconditioner(factor, method)
        sensitivity = 0.0
        if not (bounds and problem.matrix.is_psd):  # other bounds may yet be refuted
            squares = preconditioner.whitener.squared_columns()
            sensitivity = float(group.sum(problem.diagonal @ squares))
        return cls(problem, factor, method, preconditioner, bounds, sensitivity)

    def describe(self) -> dict[str, Any]:
        return (
            self.factor.describe() | self.problem.products.describe() | {"method": self.method.name}
        )

    def precondition(self, vectors: Array) -> Array:
        order, arranged = self.preconditioner.arranged()
        return (
            order.outward(arranged.solve(order.inward(vectors)))
            if order
            else arranged.solve(vectors)
        )

    def _signs(self, purpose: str, columns: range) -> Array:
        mine = self.problem.layout.mine
        return randomness.sign_columns(self.factor.settings.seed, purpose, mine, columns)

    def _integrate(self, cg: BatchedCG, steps: int | None = None) -> Probes:
        """What the probes had shown after this many steps; by default after all."""
        # K̂ + N ≤ A, so with that as P no eigenvalue of B is below 1.
        least = 1.0 if self.bounds and self.preconditioner is self.bounds.low_rank else None
        columns = range(cg.x.shape[1])[cg.probes]
        return self.problem.group.decide(
            lambda: Probes.integrate(
                self.problem.n, [cg.tridiagonal(c, steps) for c in columns], least
            )
        )

    def _probe_distance(self, cg: BatchedCG, found: Probes, steps: int, tol: float | None) -> float:
        """How far the probes were from done after these steps, at which they showed `found`.
        They are done once stopping adds only a small part to their sampling error."""
        distance = found.truncation / (
            max(found.sampling_error / 6, 1e-9) if tol is None else tol / 10
        )
        if self.bounds is None or not self.problem.matrix.is_psd:
            # A probe has a component of about 1 along each eigenvector. Leaving far less than that
            # shows that no tiny or negative eigenvalue has been overlooked.
            distance = max(distance, cg.squares_after(steps)[cg.probes].max() / 1e-4)
        return distance

    def _finished_probes(self, cg: BatchedCG, tol: float | None) -> Probes:
        """Their values are blended with those of the steps at which they were nearly done."""
        last = self._integrate(cg)
        values = last.values
        for steps in filter(_is_looked_at, range(int(cg.steps[cg.probes].max()) - 1, 0, -1)):
            earlier = self._integrate(cg, steps)
            if not (share := stopping_share(self._probe_distance(cg, earlier, steps, tol))):
                break
            values = values + share * (earlier.values - values)
        return replace(last, values=values)

    def _allows_float32(self, probes: int = 0, logdet_tol: float | None = None) -> bool:
        """Its noise is far below the probes' own. But that of a loop's likelihood is to cancel."""
        is_exacting = probes and (logdet_tol or self.problem.prepared.is_derived)
        return self.factor.settings.precision != FLOAT64 and not is_exacting

    def has_single_passes(self) -> bool:
        """Whether its probes of traces take float32."""
        return self._allows_float32() and self.problem.products.has_single()

    def _iterate(
        self,
        b: Array,
        rule_for_b: StoppingRule | None,
        probes: int,
        tol: float | None = None,
        is_rough: bool = True,
    ) -> tuple[BatchedCG, Self]:
        """Runs right-hand sides and further probes together. `tol` is that of logdet.

        Where the fast product's error spoils the run, it is tightened, and the run repeated."""
        products, is_rough = self.problem.products, is_rough and self._allows_float32(probes, tol)
        while tolerance := products.iteration_tolerance(is_rough=is_rough):
            try:
                cg, solver = self._iterate_once(b, rule_for_b, probes, tol, is_rough)
            except NotPositiveDefinite:
                products.tighten(tolerance, "may have made the matrix singular")
                continue
            sampling = solver.probes.sampling_error if solver.probes else 0.0
            allowed = max(sampling / 3, CLOSE_BOUNDS * self.problem.n) if tol is None else tol / 10
            if not probes or solver.drift <= max(allowed, self.drift):
                return cg, solver
            products.tighten(tolerance, f"may have moved logdet by {solver.drift:.1g}")
        return self._iterate_once(b, rule_for_b, probes, tol, is_rough)

    def _iterate_once(
        self,
        b: Array,
        rule_for_b: StoppingRule | None,
        probes: int,
        tol: float | None,
        is_rough: bool,
    ) -> tuple[BatchedCG, Self]:
        first = len(self.probes or ())
        signs = self._signs("probes", range(first, first + probes))
        cg = BatchedCG(self.problem, self.preconditioner, b, signs, is_rough=is_rough)
        probe_distance = math.inf

        def rule(state: BatchedCG) -> Array:
            nonlocal probe_distance
            steps = int(state.steps[state.probes].max(initial=0))
            if probe_distance > 1 and _is_looked_at(steps):
                probe_distance = self._probe_distance(state, self._integrate(state), steps, tol)
            of_b = rule_for_b(state) if rule_for_b else np.empty(0)
            return np.append(of_b, np.full(probes, probe_distance))

        cg.run(rule, "iteration")
        if not probes:
            return cg, self
        found = self._finished_probes(cg, tol).joined(self.probes)
        steps, batches = int(cg.steps[cg.probes].max()), self.batches if self.probes else ()
        drift = self.drift
        if cg.tolerance:
            spread, image = self.preconditioner.apply_inv_sqrt(signs), -cg.residual[:, cg.probes]
            drift = max(drift, self.problem.products.drift(spread, cg.x[:, cg.probes], image))
        solver = replace(
            self, probes=found, probe_steps=steps, drift=drift, batches=(*batches, (probes, tol))
        )
        return cg, replace(solver, bounds=None) if solver._refutes_bounds() else solver

    def _refutes_bounds(self) -> bool:
        """They assume K̂ ≤ K, which a matrix that is not known to be semidefinite may belie."""
        if self.problem.matrix.is_psd or not self.bounds or not self.probes:
            return False
        (lower, upper), found = self.bounds.logdet, replace(self, bounds=None)._logdet_so_far()
        is_below = self.preconditioner is self.bounds.low_rank and self.probes.least_node < 0.99
        return is_below or not lower - found.error <= found.value <= upper + found.error

    def _probed(self, count: int, tol: float | None = None) -> Self:
        nothing = np.empty((self.problem.layout.count, 0))
        return self._iterate(nothing, None, count, tol)[1] if count else self

    def _first_probes(self, tol: float | None) -> int:
        """How many probes `logdet` needs to begin with."""
        if self.probes:
            return 0
        enough = CLOSE_BOUNDS * self.problem.n if tol is None else tol
        error = self._logdet_so_far().error if self.problem.matrix.is_psd else math.inf
        key = "bounds suffice", self.factor.rank, tol
        did_suffice = self.problem.structure.keep(key, lambda: error <= enough)
        return 0 if did_suffice and error <= (tol or _BOUNDS_SLACK * enough) else DEFAULT_PROBES

    @property
    def has_logdet(self) -> bool:
        return not self._first_probes(None)

    def _probes_for(self, error: float) -> tuple[int, float]:
        """How many would bring the sampling error down to this, and their flops."""
        assert self.probes is not None
        needed = math.ceil(len(self.probes) * (self.probes.sampling_error / error) ** 2)
        each = (
            self.problem.products.costs.pass_flops(64) + self.problem.workload.vector_flops(64)
        ) / 64
        return needed, needed * (self.probe_steps + 1) * each

    def expect_logdet_within(self, error: float) -> None:
        """Lets the budget object to the probes that this would take."""
        if self.probes and (reached := self._logdet_so_far().error) > error:
            outlook = f"the iteration left an error of {reached:.2g} in logdet"
            budget = self.problem.budget
            budget.expect_probes(worth_paying(self._probes_for(error)[1], budget.spent), outlook)

    def _logdet_so_far(self) -> Estimate:
        lower, upper = self.bounds.logdet if self.bounds else (None, None)
        if self.probes is None:
            middle = 0.0 if lower is None or upper is None else (lower + upper) / 2
            return bounded(middle, math.inf, lower, upper)
        value = self.preconditioner.logdet + self.probes.value
        error = self.probes.sampling_error + self.probes.truncation + self._rounding() + self.drift
        return bounded(value, error + self.probes.blend, lower, upper)

    def _rounding(self) -> float:
        in_sums = 64 * EPS * (abs(self.preconditioner.logdet) + self.problem.n)
        if self.bounds:
            return in_sums + self.bounds.slack
        return in_sums + 64 * EPS * self.sensitivity / self._least_seen()

    def _least_seen(self) -> float:
        """The least eigenvalue of B that the probes have shown, and at most 1."""
        return min(1.0, self.probes.least_node) if self.probes else 1.0

    def logdet(self, tol: float | None) -> tuple[Estimate, Self]:
        solver, structure = self._probed(self._first_probes(tol)), self.problem.structure
        key = "probes", self.factor.rank, tol, solver.batches
        if batches := structure.recall(key):
            solver = solver._with_batches(batches)
        while tol is not None and solver._logdet_so_far().error > tol:
            if (solver := solver._sharpened(tol)).factor is not self.factor:
                return solver.logdet(tol)
        while tol is None and not batches and solver._is_worth_more_probes():
            solver = solver._probed(DEFAULT_PROBES + 1)
        structure.record(key, solver.batches)
        return solver._logdet_so_far(), solver

    def _with_batches(self, batches: tuple[tuple[int, float | None], ...]) -> Self:
        """With the probes that a nearby matrix took."""
        is_begun = batches[: len(self.batches)] == self.batches
        solver = self if is_begun else replace(self, probes=None, batches=(), drift=0.0)
        for count, tol in batches[len(solver.batches) :]:
            solver = solver._probed(count, tol)
        return solver

    def _is_worth_more_probes(self) -> bool:
        """Unasked, where the fast product makes them cheap and the error is still large. Two more
        batches nearly halve it, and after those each gains little."""
        if (
            not self.probes
            or not self.problem.products.is_fast
            or len(self.probes) > 3 * DEFAULT_PROBES
        ):
            return False
        return self.probes.sampling_error > LARGE_ERROR * max(1.0, self.problem.n / 1e6)

    def _higher_rank(self, probe_flops: float) -> int | None:
        factor = self.factor
        if factor.settings.fixes_rank or factor.is_exhausted:
            return None
        model = WorkModel(self.problem.workload, factor.sketch, factor.decay())
        return self.problem.group.decide(
            lambda: rank_in_place_of_probes(model, factor.rank, probe_flops)
        )

    def _sharpened(self, tol: float) -> Self:
        """With more rank or more probes, whichever is cheaper."""
        failure = f"the error of logdet reached {self._logdet_so_far().error:.3g}, not {tol:g}"
        if self._rounding() > 0.8 * tol:
            raise NotConverged(f"{failure}, which rounding forbids: loosen the tolerance")
        if self.probes is None:
            return self._probed(DEFAULT_PROBES)
        if self.drift > tol / 10:  # they took a product too loose for this tolerance
            return replace(self, probes=None, drift=0.0)._probed(DEFAULT_PROBES, tol)
        room = 0.9 * tol - self._rounding() - 0.99 * self.drift
        needed, flops = self._probes_for(room)
        if rank := self._higher_rank(math.inf if needed > MAX_PROBES else flops):
            return self.of(raised(self.factor, rank), for_logdet=True)
        self.problem.budget.expect_probes(math.inf if needed > MAX_PROBES else flops, failure)
        if needed > MAX_PROBES:
            raise NotConverged(
                f"{failure}, which would take about {needed:.2g} probes at rank "
                f"{self.factor.rank}: raise the rank, use the dense method, or loosen the tolerance"
            )
        if self.probes.truncation > tol / 9.9:  # they stopped too early for this tolerance
            count = min(max(needed, DEFAULT_PROBES), self.batch)
            return replace(self, probes=None)._probed(count, tol)
        return self._probed(min(max(needed - len(self.probes), 8), self.batch), tol)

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
