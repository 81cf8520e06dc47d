"""`LinearSystem`: A = K + noise, as the models and `Covariance` use it.

It hides which solver answers. A loop over nearby matrices makes each system from an earlier one,
and they then share whatever work still serves.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate
from srinv_mpi.base.choices import DENSE
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import choose_method, is_small
from srinv_mpi.inverse.choice.solver import QUADRATIC_TOL, SolveRequest, takes_state_space
from srinv_mpi.inverse.costs.direct import DenseCosts
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.derivatives import Derivative, Differentiated, differentiate
from srinv_mpi.inverse.gradient import loglik_gradient
from srinv_mpi.inverse.lineage import (
    Lineage,
    Origin,
    place_of,
)
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.projected import qr_triangle
from srinv_mpi.inverse.precond.vecchia import LocalApproximation
from srinv_mpi.inverse.prepared import EntryWork, PreparedMatrix
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.series_posterior import SeriesPosterior
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.answers import Likelihood
from srinv_mpi.inverse.solvers.contract import Solution, Solver
from srinv_mpi.inverse.solvers.dense import DenseSolver
from srinv_mpi.inverse.solvers.direct import DirectSolver
from srinv_mpi.inverse.solvers.dispatch import Dispatcher, Result
from srinv_mpi.inverse.solvers.iterative import IterativeSolver
from srinv_mpi.inverse.solvers.statespace import StateSpaceSolver
from srinv_mpi.inverse.structure import Structure
from srinv_mpi.matrices.contract import RowMatrix

__all__ = ["Likelihood", "LinearSystem", "LocalApproximation", "Solution"]


class LinearSystem:
    """A = K + noise. Everything is collective, on our rows, and in the units of K and the noise.

    Work is done when it is first needed, and kept. Each call takes the solver of least work, and
    an iteration that proves slow gives way to a factorisation, which then serves all later calls.

    noise: one variance, or one for each of our rows.
    reserved_bytes: of each process's memory, which the caller needs meanwhile.
    allows_mixed: whether solves and likelihoods may come from a factorisation in float32. The
        models need an exact factor, and leave it off.
    """

    def __init__(
        self,
        matrix: RowMatrix | PreparedMatrix,
        noise: float | Array,
        settings: Settings,
        checkpoint: Checkpoint | None = None,
        reserved_bytes: int = 0,
        allows_mixed: bool = False,
    ) -> None:
        self.problem = problem = Problem(matrix, noise, checkpoint, settings.product)
        if reserved_bytes:
            problem.workload = replace(
                problem.workload, memory=problem.group.memory - reserved_bytes
            )
        self.group, self.layout, self.n = problem.group, problem.layout, problem.n
        self.matrix, self.scale, self.settings = problem.matrix, problem.matrix.scale, settings
        self._dispatcher, self._lineage = Dispatcher(problem, settings), Lineage()
        self._whitener: Solver | None = None
        self._allows_mixed = allows_mixed

    # Nearby systems

    @cached_property
    def _origin(self) -> Origin:
        problem, is_used = self.problem, self._dispatcher.solver or self._dispatcher.factor
        unused = None if is_used else (problem.prepared, problem.given_noise)
        return Origin(
            problem.prepared.structure, place_of(self.matrix, problem.given_noise), unused
        )

    def with_values(
        self,
        matrix: RowMatrix,
        noise: float | Array,
        settings: Settings | None = None,
        *,
        keep_structure: bool = False,
    ) -> "LinearSystem":
        """The system of the same rows with other values. This one is unchanged.

        Near the values at which this one's structure was chosen, the other shares it, and their
        answers differ smoothly. Further off it chooses its own, as with other `settings`.

        keep_structure: share it however far off the values are, which may take more passes.
        """
        is_alike, settings = settings in (None, self.settings), settings or self.settings
        is_settled = choose_method(self.workload, settings).solver == DENSE  # nothing to share
        is_settled |= takes_state_space(self.workload, settings)
        origin = None
        if is_alike and not is_settled:
            origin = self._origin
            if not keep_structure:
                origin = self._lineage.origin_for(self.group, self._origin, place_of(matrix, noise))
        structure = origin.structure.followed() if origin else Structure()
        prepared = self.problem.prepared.with_values(matrix, structure)
        other = LinearSystem(
            prepared, noise, settings, self.problem.checkpoint, allows_mixed=self._allows_mixed
        )
        if is_alike:
            other._lineage, other._dispatcher.fallback = self._lineage, self._lineage.fallback
            for each in (self, other):
                self._lineage.admit(each._dispatcher)
            if not is_settled:
                other._origin = self._lineage.latest = origin or other._origin
        return other

    def with_noise(self, noise: float | Array, *, keep_structure: bool = False) -> "LinearSystem":
        """The system of the same K, which keeps its factor and its fast products too."""
        return self.with_values(self.matrix, noise, keep_structure=keep_structure)

    def with_settings(self, settings: Settings) -> "LinearSystem":
        """The same A, to be solved in another way, as if for the first time."""
        return LinearSystem(
            self.matrix, self.problem.given_noise, settings, self.problem.checkpoint
        )

    def is_smooth_with(self, other: "LinearSystem") -> bool:
        """Whether the errors of the two systems' answers so far cancel in their difference."""
        if self.is_exact or other.is_exact:
            return self.is_exact and other.is_exact
        ours, theirs = (each.problem.prepared.structure.decisions for each in (self, other))
        return ours is theirs

    def release(self, keeps_entries: bool = False) -> None:
        """Frees the factorisation, and the factor and the fast products unless it `keeps_entries`
        for a system of the same K. The structure stays."""
        self._dispatcher.solver = self._dispatcher.factor = self._whitener = None
        self.problem.products.release()
        if not keeps_entries:
            vars(self.problem.prepared.work).update(vars(EntryWork()))

    # The solver

    def _dispatch(self, request: SolveRequest | None) -> Dispatcher:
        """A structure is always chosen at its origin, so it does not matter who asks first."""
        origin: Origin | None = vars(self).get("_origin")
        if origin and (unused := origin.unused):
            origin.unused = None
            if self.problem.prepared.structure.is_followed:
                Dispatcher(Problem(*unused), self.settings).rehearse(request)
        return self._dispatcher

    def _run(
        self, request: SolveRequest, work: Callable[[Solver], tuple[Result, Solver]]
    ) -> Result:
        result = self._dispatch(request).run(request, work)
        self._lineage.fallback = self._dispatcher.fallback or self._lineage.fallback
        return result

    def _solver(self) -> Solver:
        return self._dispatcher.solver or self._dispatch(SolveRequest()).ready(SolveRequest())

    def expect(
        self,
        columns: int = 0,
        tol: float = DEFAULT_TOL,
        logdet: bool = False,
        logdet_tol: float | None = None,
    ) -> None:
        """Chooses and builds the solver for all this work, which may then come in several calls."""
        request = SolveRequest(columns, tol, logdet, logdet_tol)
        self._dispatch(request).ready(request)

    @property
    def workload(self) -> Workload:
        """The sizes and costs on which the choice of a method depends."""
        return self.problem.workload

    @property
    def is_small(self) -> bool:
        """Whether a dense factorisation is so quick that it is taken without weighing."""
        return is_small(self.workload)

    @property
    def is_exact(self) -> bool:
        """Whether a factorisation is held, whose answers err only by rounding."""
        return isinstance(self._dispatcher.solver, DirectSolver)

    @property
    def has_exact_traces(self) -> bool:
        """Whether a factorisation is held with which `differentiate` needs no probes."""
        return isinstance(self._dispatcher.solver, DenseSolver | StateSpaceSolver)

    @property
    def series(self) -> SeriesPosterior | None:
        """What the state-space method offers at further points, if that is the one to answer."""
        if takes_state_space(self.workload, self.settings) and self.problem.series:
            return SeriesPosterior(self.problem.series, self.problem.noise, self.scale)
        return None

    @property
    def has_mixed_units(self) -> bool:
        """Whether residuals are judged for A scaled to a unit diagonal: see `SolveInfo`."""
        solver = self._dispatcher.solver  # it may know more of the diagonal than we do
        return solver is not None and solver.problem.has_mixed_units

    @property
    def has_solver(self) -> bool:
        """Whether any call has needed one yet."""
        return self._dispatcher.has_solved

    def describe(self) -> dict[str, Any]:
        """How the answers so far were reached, as reports give it. Not collective."""
        return self._dispatcher.describe()

    @property
    def least_noise(self) -> float:
        """That of any row. It is negative where K's stored entries need some of it."""
        return self.scale * self.problem.least_noise

    @property
    def has_noise(self) -> bool:
        """Whether every row has more noise than the rounding of K."""
        return self.problem.has_noise

    # Costs, in the flops of a matrix product that would take as long

    @property
    def batch_columns(self) -> int:
        """How many columns the solver takes at once."""
        return self._solver().batch

    @property
    def spent_flops(self) -> float:
        """Of all iterations so far. Not collective."""
        return self.problem.budget.spent

    def iteration_flops(self, columns: int, tol: float) -> float:
        """A forecast for solving this many columns by iteration, with its set-up if that is due."""
        return float(
            self.group.broadcast(self._dispatcher.forecast_flops(SolveRequest(columns, tol)))
        )

    def dense_whitening_flops(self, columns: int) -> float:
        """A forecast for `whiten` by the dense method, with its factorisation if that is due. It is
        infinite if that would not fit."""
        batch = min(max(columns, 1), memory.MOST_COLUMNS)  # these share one reading of the factor
        factoring, solving = DenseCosts(self.workload).flops(batch)
        if not self.is_exact and not memory.dense_fits(DenseCosts(self.workload)):
            return math.inf
        return factoring * (not self.is_exact) + columns * solving / batch / 2

    def is_limited_by_memory(self, columns: int, tol: float) -> bool:
        """Whether more memory would change the method, rank or neighbours for such a solve."""
        ample = Dispatcher(self.problem, self.settings, replace(self.workload, memory=2**60))
        request = SolveRequest(columns, tol)
        return bool(
            self.group.broadcast(ample.outlook(request) != self._dispatcher.outlook(request))
        )

    # Answers

    def dots(self, a: Array, b: Array) -> Array:
        """The inner product of each column of a with that of b."""
        return self.problem.dots(a, b)

    def multiply(self, vectors: Array) -> Array:
        """A V, which takes one pass over K."""
        if series := self.series:
            return series.product(vectors) + self.scale * self.problem.noise[:, None] * vectors
        return self.scale * self.problem.products.apply(vectors)

    def multiply_kernel(self, vectors: Array, accuracy: float) -> Array:
        """K V, only as tightly as results of this relative accuracy need."""
        if series := self.series:
            return series.product(vectors)
        products = self.problem.products
        return self.scale * products.product(vectors, products.iteration_tolerance(accuracy))

    def steering_product(self, vectors: Array) -> Array:
        """K V, as the solver's own iteration would take it. `checked_product` tests the result."""
        if series := self.series:
            return series.product(vectors)
        products, factor = self.problem.products, self._solver().factor
        with self.group.costs.phase("iterate"):
            if factor is None:
                images = products.product(vectors, 0.0)
            else:
                tolerance, order = products.iteration_tolerance(is_rough=True), factor.order
                images = order.outward(products.product(order.inward(vectors), tolerance, order))
        return self.scale * (images - np.reshape(self.matrix.shift, (-1, 1)) * vectors)

    def checked_product(self, vector: Array, goal: float) -> tuple[Array, float]:
        """K v, and the length by which exact rows show that it may be off. That is at most `goal`,
        and 0 for a direct pass."""
        if self.series or self.is_exact:
            return self.steering_product(vector[:, None])[:, 0], 0.0
        with self.group.costs.phase("iterate"):
            found = self.problem.products.without_noise().residual(
                np.zeros((len(vector), 1)), vector[:, None].copy(), np.array([goal / self.scale])
            )
        image = -self.scale * (found.rows[:, 0] + self.matrix.shift * vector)
        return image, self.scale * float(found.allowance[0])

    def bounded_product(self, vectors: Array, tolerance: float) -> tuple[Array, float]:
        """K V by a fast product of this tolerance, and the error of an entry of K in it."""
        products = self.problem.products
        images = self.scale * products.product(vectors, tolerance)
        largest = self.scale * float(self.group.max(self.matrix.diagonal.max(initial=0)))
        return images, largest * (products.describe()["product_error"] or 0.0)

    def preconditioner(self) -> Callable[[Array], Array]:
        """`precondition` as one fixed linear map, whatever solver later calls may take."""
        solver, scale = self._dispatch(SolveRequest()).ready(SolveRequest()), self.scale
        return lambda b: solver.precondition(b) / scale

    def precondition(self, b: Array) -> Array:
        """About A⁻¹b, with no pass over K. It is exact if the system `is_exact`."""
        return self._solver().precondition(b) / self.scale

    def solve(
        self,
        b: Array,
        tol: float = DEFAULT_TOL,
        start: Array | None = None,
        with_logdet: bool = False,
    ) -> Solution:
        """A⁻¹b, with a true relative residual of at most `tol` in each column.

        start: a guess at the solution, such as that of a nearby system. A bad one does no harm.
        with_logdet: the probes that `logdet` will need share the passes.
        """
        request = SolveRequest(b.shape[1], tol, with_logdet, None, self._allows_mixed)
        return self._run(request, lambda each: answers.solve(each, b, tol, with_logdet, start))

    def unrefined_solve(self, b: Array, tol: float) -> Solution:
        """The same for results that refinement would not change, such as bᵀA⁻¹b. A factorisation's
        solution is taken as it comes, and has no residual."""

        def work(solver: Solver) -> tuple[Solution, Solver]:
            if isinstance(solver, DirectSolver):
                return Solution(solver.precondition(b) / self.scale, None), solver
            return answers.solve(solver, b, tol)

        return self._run(SolveRequest(b.shape[1], tol), work)

    def rough_quadratics(self, b: Array, goal: float, tol: float) -> Array:
        """bᵀA⁻¹b for each column, to about `goal`. It is priced as a solve to `tol`."""
        scaled, request = b / math.sqrt(self.scale), SolveRequest(b.shape[1], tol)
        return self._run(request, lambda each: (each.rough_quadratics(scaled, goal), each))

    def logdet(self, tol: float | None = None) -> Estimate:
        """log det A, with an error of at most `tol` nats if that is given."""
        request = SolveRequest(needs_logdet=True, logdet_tol=tol, is_correctable=self._allows_mixed)
        return self._run(request, lambda solver: answers.logdet(solver, tol))

    def likelihood(
        self,
        y: Array,
        logdet_tol: float | None = None,
        solution: Solution | None = None,
        tol: float | None = None,
    ) -> Likelihood:
        """That of the columns of y, each with a mean of zero.

        solution: A⁻¹y with its residual, if that is at hand.
        tol: solve for y to this residual; by default only as far as the likelihood needs.
        """

        def work(solver: Solver) -> tuple[Likelihood, Solver]:
            found = solution
            if found is None and tol is not None:
                found, solver = answers.solve(solver, y, tol, with_logdet=True)
            return answers.likelihood(solver, y, logdet_tol, found)

        columns = 0 if solution else y.shape[1]
        request = SolveRequest(columns, tol or QUADRATIC_TOL, True, logdet_tol, self._allows_mixed)
        return self._run(request, work)

    def quadratic(self, b: Array, tol: float = DEFAULT_TOL) -> Array:
        """BᵀA⁻¹B, whole."""
        request = SolveRequest(b.shape[1], tol, is_correctable=self._allows_mixed)
        return self._run(request, lambda solver: answers.quadratic(solver, b, tol))

    def differentiate(
        self,
        derivatives: Sequence[Derivative],
        solved: Array,
        given: Array,
        is_rough: bool = False,
        probes: int | None = None,
    ) -> Differentiated:
        """∂A times `solved`, which is A⁻¹ `given`, and the trace of A⁻¹ ∂A, for each derivative.
        They are to steer a search, and `loglik_gradient` is the one that states its errors.

        is_rough: even a dense factorisation takes probes, which saves twice the work of making it.
        probes: how many, if any are needed; by default a few for each derivative.
        """

        def work(solver: Solver) -> tuple[Differentiated, Solver]:
            found = differentiate(
                solver, derivatives, solved, given, is_rough, probes, only_steers=True
            )
            return found, solver

        return self._run(SolveRequest(), work)

    def loglik_gradient(
        self, y: Array, derivatives: dict[str, Derivative], tol: float = DEFAULT_TOL
    ) -> dict[str, Estimate]:
        """That of the columns' log-likelihood, along each of these derivatives, with its error."""
        request = SolveRequest(y.shape[1], tol, needs_logdet=True)
        return self._run(request, lambda solver: loglik_gradient(solver, y, derivatives, tol))

    def whiten(self, b: Array, tol: float = DEFAULT_TOL) -> Array:
        """W b, for one W with WᵀW = A⁻¹. Each solver has its own, so the first one is kept."""

        def work(solver: Solver) -> tuple[Array, Solver]:
            found, self._whitener = answers.whiten(solver, b, tol), solver
            return found, solver

        if self._whitener:
            return work(self._whitener)[0]
        return self._run(SolveRequest(b.shape[1], tol), work)

    def draw(self, seed: int, count: int, tol: float = DEFAULT_TOL) -> Array:
        """`count` draws from N(0, A), as columns, each with the relative accuracy `tol`."""
        request = SolveRequest(count, tol)
        return self._run(request, lambda each: (answers.draw(each, seed, count, tol), each))

    def draw_and_solve(
        self, seed: int, columns: range, tol: float, known_rows: int = 0
    ) -> tuple[Array, Array, bool]:
        """These columns of an endless matrix of draws, and A⁻¹ times them.

        A dense factorisation can as easily draw given that the first `known_rows` are zero. The
        last result says whether that was done."""

        def work(solver: Solver) -> tuple[tuple[Array, Array, bool], Solver]:
            if isinstance(solver, DenseSolver):
                solved = solver.precondition(drawn := solver.draw_after(seed, columns, known_rows))
            else:
                drawn, solved = solver.draw_and_solve(seed, columns, tol)
            root = math.sqrt(self.scale)
            return (drawn * root, solved / root, isinstance(solver, DenseSolver)), solver

        return self._run(SolveRequest(len(columns), tol), work)

    def inverse_diagonal(self, probes: int | None = None, tol: float = DEFAULT_TOL) -> Array:
        """The diagonal of A⁻¹ as a column; with `probes`, an estimate of it and then its error."""
        request = SolveRequest(probes or self.n, tol)
        return self._run(request, lambda each: (answers.inverse_diagonal(each, probes, tol), each))

    def _inverter(self, tol: float) -> Solver:
        return self._run(SolveRequest(self.n, tol), lambda each: (answers.tried(each, tol), each))

    def inverse_blocks(self, tol: float = DEFAULT_TOL) -> Iterator[tuple[slice, Array]]:
        """The rows of A⁻¹ in order, a slice at a time, on the root."""
        return answers.inverse_blocks(self._inverter(tol), tol)

    def inverse(self, tol: float = DEFAULT_TOL) -> Array:
        """A⁻¹, whole on every process."""
        return self._inverter(tol).whole_inverse(tol)

    def warn_if_coarse(self, name: str, estimate: Estimate) -> Estimate:
        """Warns if this is an approximate answer that may be far off, and gives it back."""
        return answers.warn_if_coarse(self._solver(), name, estimate)

    # Approximations of A

    @property
    def factor(self) -> LowRank | None:
        """The low-rank factor that the iteration uses, if there is one yet. Not collective."""
        return self._dispatcher.factor

    def low_rank(self) -> LowRank:
        """That factor, which is made if need be, as the settings ask."""
        return self._dispatch(None).low_rank()

    def use_factor(self, factor: LowRank, with_settings: bool = False) -> None:
        """Hands a factor to the next solver, and perhaps the settings that it was made with."""
        self._dispatcher.factor = factor
        if with_settings:
            self.settings = self._dispatcher.settings = factor.settings

    def use_columns(self, columns: Array, name: str) -> None:
        """The same for Fᵀ at our rows, where F Fᵀ is below K over its scale."""
        triangle = qr_triangle(self.group, columns, self.settings.tree)
        self.use_factor(LowRank(self.problem, self.settings, name, columns, triangle))

    def local_approximation(self) -> LocalApproximation:
        """A / scale as knots plus neighbours. The knots are the solver's pivots, if it has any."""
        solver, made = self._dispatcher.solver, None
        if isinstance(solver, IterativeSolver) and solver.method.neighbours:
            made = solver.preconditioner if solver.method.held_rank == solver.factor.rank else None
        return LocalApproximation.of(self.problem, self.settings, self._dispatcher.factor, made)
