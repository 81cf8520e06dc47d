"""The preconditioned iteration, and the log-determinant from the random probes that it carries."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from srinv_mpi.base import (
    EPS,
    Array,
    Estimate,
    NotConverged,
    NotPositiveDefinite,
    bounded,
    randomness,
)
from srinv_mpi.base.choices import FLOAT64
from srinv_mpi.inverse.choice.method import Method, choose_method, rank_in_place_of_probes
from srinv_mpi.inverse.choice.solver import LARGE_ERROR, worth_paying
from srinv_mpi.inverse.costs.iteration import CLOSE_BOUNDS, WorkModel
from srinv_mpi.inverse.krylov.cg import BatchedCG, StoppingRule, stopping_share
from srinv_mpi.inverse.krylov.quadrature import Probes
from srinv_mpi.inverse.lowrank.build import raised
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.precond.bounds import Bounds
from srinv_mpi.inverse.precond.build import build_preconditioner
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.settings import DEFAULT_PROBES
from srinv_mpi.inverse.solvers.contract import (
    Solver,
)

MAX_PROBES = 20_000
# Nearby matrices go on without probes until their bounds are this many times wider than close.
_BOUNDS_SLACK = 10.0


def _is_looked_at(steps: int) -> bool:
    """Long recurrences are costly to integrate, so they are looked at ever more rarely."""
    return steps > 0 and steps % 2 ** max(0, steps.bit_length() - 4) == 0


@dataclass(frozen=True)
class ProbingSolver(Solver):
    """The part of `IterativeSolver` that keeps what its probes have shown."""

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
