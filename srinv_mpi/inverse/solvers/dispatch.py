"""Choosing the solver for each call, keeping it, and replacing one that turns out slow."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from srinv_mpi.base import InputError, NotConverged, NotPositiveDefinite
from srinv_mpi.base.choices import (
    AUTO,
    DENSE,
    FACTORISATIONS,
    FLOAT64,
    ITERATIVE,
    MIXED,
    SPARSE,
    STATESPACE,
)
from srinv_mpi.inverse.budget import TooSlow
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import APPROXIMATE, DENSE_LIMIT, choose_method
from srinv_mpi.inverse.choice.precision import NATS_FOR_A_ROW, is_float32_promising
from srinv_mpi.inverse.choice.solver import (
    Choice,
    SolveRequest,
    direct_choice,
    for_lack_of_room,
    is_mixed_cheaper,
    iteration_flops,
    settled_choice,
    useful_error,
    weighed,
)
from srinv_mpi.inverse.costs.decay import Decay, sampled_decay
from srinv_mpi.inverse.costs.direct import (
    DenseCosts,
    DirectCosts,
    MixedCosts,
    SparseCosts,
    StateSpaceCosts,
)
from srinv_mpi.inverse.costs.factor import LEAST_RANK
from srinv_mpi.inverse.costs.iteration import WorkModel
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.nearby import factor_for, remember
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.approximate import ApproximateSolver, require_noise
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.dense import DenseSolver, has_saved_factorisation
from srinv_mpi.inverse.solvers.direct import DirectSolver
from srinv_mpi.inverse.solvers.iterative import IterativeSolver
from srinv_mpi.inverse.solvers.mixed import MixedSolver, TooCoarse
from srinv_mpi.inverse.solvers.sparse import Analysis, SparseSolver, analyse
from srinv_mpi.inverse.solvers.statespace import StateSpaceSolver, require_series
from srinv_mpi.linalg.sparse_cholesky import Fill

Result = TypeVar("Result")
_SAMPLE_ROWS = 512
_CURE = "use the iterative method"
# An iteration whose options the user chose is given this many times the work, and these passes.
_PATIENCE, _PATIENT_STEPS = 3.0, 100
# Where the iteration has served a nearby matrix, it is given this many times the work and error.
_LOYALTY = 2.0
_STALL_STEPS = 200  # of one that was asked for by name


class Dispatcher:
    """Holds the solver of one problem, and chooses it by the work that each request would take.

    All is collective. `load` may be that of another number of processes, for a plan."""

    def __init__(self, problem: Problem, settings: Settings, load: Workload | None = None) -> None:
        self.problem, self.settings, self._load = problem, settings, load or problem.workload
        self.solver: Solver | None = None
        self._factor: LowRank | None = None
        self._dropped: dict[str, Any] | None = None  # how a dropped factorisation was described
        self.reason: str | None = None
        self.fallback: Choice | None = None  # that took over from an iteration; it may be preset
        self._analysis: Analysis | None = None
        self._needs_float64 = settings.precision == FLOAT64
        self._is_promising: dict[float, bool] = {}  # float32, by the error that it may leave
        self.make_room: Callable[[DirectCosts], None] = lambda _: None  # before a factorisation
        if settings.method == SPARSE and not problem.matrix.has_zeros:
            raise InputError(
                "the sparse method needs a stored matrix, since only its zeros are known: use the "
                "dense or the iterative one"
            )
        if settings.method == STATESPACE:
            require_series(problem)

    @property
    def factor(self) -> LowRank | None:
        """One for the iteration to use, or that it has made. Nearby matrices follow the latest."""
        return self._factor

    @factor.setter
    def factor(self, factor: LowRank | None) -> None:
        if factor is not None and factor is not self._factor:
            remember(factor, self.problem)
        self._factor = factor

    def low_rank(self, logdet_tol: float | None = None) -> LowRank:
        """The factor, which is made if there is none yet."""
        self.factor = factor = self.factor or factor_for(self.problem, self.settings, logdet_tol)
        return factor

    def describe(self) -> dict[str, Any]:
        """Not collective, and only once it `has_solved`."""
        how = self.solver.describe() if self.solver else self._dropped
        assert how is not None
        return how | {"reason": self.reason}

    @property
    def has_solved(self) -> bool:
        """Whether it has a solver, or would make the one that it had."""
        return self.solver is not None or self._dropped is not None

    def _analysed(self, rival_flops: float = math.inf) -> Analysis:
        """It is broken off where the factorisation would take more work than its rival."""
        found, most = self._analysis, rival_flops / self._load.processes
        if found is None or found.is_broken_off_below(most):
            found = self._analysis = analyse(self.problem, most)
        return found

    @cached_property
    def _decay(self) -> Decay:
        with self.problem.group.costs.phase("core"):
            return sampled_decay(self.problem.matrix, self.settings.seed, rows=_SAMPLE_ROWS)

    @property
    def fill(self) -> Fill | None:
        """Of a sparse factorisation, if that has been asked for or weighed."""
        found = self._analysed() if self.settings.method == SPARSE else self._analysis
        return found.fill if found else None

    def forecast_flops(self, request: SolveRequest) -> float:
        """Of the iteration."""
        solver, load = self.solver, self._load
        if isinstance(solver, IterativeSolver):
            model = WorkModel(load, solver.factor.sketch, solver.factor.decay())
            request = replace(request, needs_logdet=request.needs_logdet and not solver.has_logdet)
            flops = iteration_flops(model, solver.method, request, is_set_up=True)
            return flops and flops + self.problem.budget.spent  # many short calls add up
        method = choose_method(load, self.settings, self._decay, logdet_tol=request.logdet_tol)
        model = WorkModel(load, method.sketch, self._decay)
        return iteration_flops(model, method, request, is_set_up=False)

    def _allowed_error(self, request: SolveRequest) -> float:
        """Of a logdet in mixed precision."""
        own = math.inf if self.settings.precision == MIXED else NATS_FOR_A_ROW * self._load.n
        return min(own, request.logdet_tol or math.inf)

    def _may_be_mixed(self, request: SolveRequest) -> bool:
        """Whether options and costs speak for it. A loop's likelihood is smoother without."""
        if self._needs_float64 or not request.is_correctable:
            return False
        if self.settings.precision == MIXED:
            return True
        is_open = self.settings.leaves_method_open and not self.problem.prepared.is_derived
        return is_open and self._load.n > DENSE_LIMIT and is_mixed_cheaper(self._load, request)

    def is_mixed(self, request: SolveRequest) -> bool:
        """Whether a dense factorisation would be. A small one is simply tried."""
        if not self._may_be_mixed(request) or has_saved_factorisation(self.problem):
            return False
        if (allowed := self._allowed_error(request)) not in self._is_promising:
            with self.problem.group.costs.phase("core"):
                is_tried = self._load.n <= DENSE_LIMIT or not self._load.costs.has_diagonal
                self._is_promising[allowed] = is_tried or is_float32_promising(
                    self.problem.matrix, self.problem.noise, allowed
                )
        return self._is_promising[allowed]

    def choose(self, request: SolveRequest) -> Choice:
        if settled := settled_choice(self._load, self.settings):
            return settled
        load, is_mixed = self._load, self._may_be_mixed(request)
        dense = direct_choice(load, request, None, is_mixed)
        if dense is None and not self.problem.matrix.is_sparse:
            return for_lack_of_room(load, None)
        iterating: float = self.problem.group.broadcast(self.forecast_flops(request))
        if self.problem.matrix.is_sparse:
            self._analysed(min(iterating, dense.flops) if dense else iterating)
        direct = direct_choice(load, request, self.fill, is_mixed)
        if direct and direct.solver == DENSE and direct.flops <= iterating and is_mixed:
            direct = direct_choice(load, request, self.fill, self.is_mixed(request))
        return (
            weighed(direct, iterating, request, load.n)
            if direct
            else for_lack_of_room(load, self.fill)
        )

    def outlook(self, request: SolveRequest) -> tuple[str, int, int]:
        """The solver that would be chosen, with about its rank and neighbours."""
        if (solver := self.choose(request).solver) != ITERATIVE:
            return solver, 0, 0
        method = choose_method(self._load, self.settings, self._decay)
        return solver, method.rank, method.neighbours

    def _factorise_dense(self, request: SolveRequest) -> Solver:
        problem, load, is_mixed = self.problem, self._load, self.is_mixed(request)
        self.make_room(costs := MixedCosts(load) if is_mixed else DenseCosts(load))
        if self.settings.method == DENSE:  # otherwise it was chosen as one that fits
            what = f"a dense factorisation of {load.n} rows in float{8 * costs.entry_bytes}"
            problem.group.require_spare(load.costs.held_bytes + costs.memory(), what, _CURE)
        problem = problem.with_diagonal()
        problem.require_positive_diagonal()
        if is_mixed:
            return MixedSolver.of(problem, self.settings, self._allowed_error(SolveRequest()))
        return DenseSolver.of(problem, self.settings)

    def _factorise(self, choice: Choice, request: SolveRequest) -> Solver:
        problem, group, load = self.problem, self.problem.group, self._load
        self.solver = None  # its memory is needed
        if choice.solver == STATESPACE:
            self.make_room(costs := StateSpaceCosts(load))
            group.require_memory(costs.memory(), f"the state space of {load.n} rows", "take fewer")
            return StateSpaceSolver.of(problem, self.settings)
        if choice.solver == DENSE:
            return self._factorise_dense(request)
        fill = self._analysed().fill
        if fill.obstacle:
            raise InputError(f"the sparse method cannot take it, since {fill.obstacle}: {_CURE}")
        what = f"a sparse factorisation, with at least {fill.nonzeros:,} nonzeros,"
        if self.settings.method == SPARSE:
            needed = load.costs.held_bytes + SparseCosts(load, fill).memory()
            group.require_spare(needed, what, _CURE, spreads=False)
        if not fill.is_complete:
            raise InputError(f"{what} is too large: {_CURE}")
        self.make_room(SparseCosts(load, fill))
        group.note(f"the sparse factor has {fill.nonzeros:,} nonzeros")
        return SparseSolver.of(problem, self.settings, self._analysed())

    def _build(self, choice: Choice, request: SolveRequest) -> Solver:
        problem, settings = self.problem, self.settings
        if choice.solver == APPROXIMATE:
            require_noise(problem)
        elif choice.solver == ITERATIVE and (rank := choose_method(self._load, settings).rank):
            memory.require_room(problem.group, self._load, rank, columns=8)
        if count := settings.neighbours:
            rank = choose_method(self._load, settings).rank or LEAST_RANK
            memory.require_room_for_neighbours(problem.group, self._load, rank, count)
        problem.require_positive_diagonal()
        if choice.solver in FACTORISATIONS:
            return self._factorise(choice, request)
        factor = self.low_rank(request.logdet_tol)
        if choice.solver == APPROXIMATE:
            return ApproximateSolver.of(factor)
        return IterativeSolver.of(factor, request.needs_logdet)

    def _take(self, choice: Choice, request: SolveRequest) -> Solver:
        """A resumed run keeps to a factorisation that it had turned to."""
        if choice.solver in FACTORISATIONS and choice != settled_choice(self._load, self.settings):
            self.problem.group.note(f"taking the {choice.solver} method: {choice.reason}")
            state = {"solver": choice.solver, "reason": choice.reason}
            self.problem.checkpoint.stage("method").save(state, may_stop=False)
            self.problem.structure.record("factorisation", choice)
        self.solver, self.reason = self._build(choice, request), choice.reason
        return self.solver

    def drop_factorisation(self) -> None:
        """Frees it, if there is one. The same one is made again if it is needed. Not collective."""
        if isinstance(solver := self.solver, DirectSolver):
            self.solver, self._dropped = None, solver.describe()
            if solver.method != STATESPACE:  # which is chosen again, and may not suit a relative
                self.fallback = Choice(solver.method, self.reason or "")

    def _kept_choice(self, request: SolveRequest) -> Choice:
        """A matrix begins with the method that a nearby one took for the same request."""
        structure = self.problem.structure
        if self.solver is not None:
            return self.choose(request)
        taken: Choice | None = structure.recall("factorisation")
        return taken or structure.keep(("choice", request), lambda: self.choose(request))

    def rehearse(self, request: SolveRequest | None) -> None:
        """Makes the choices for a request, or for a factor alone, so that nearby matrices can
        follow them. If this matrix has no answer, they will make their own."""
        with suppress(InputError, NotConverged, NotPositiveDefinite):
            if request is None:
                self.low_rank()
            elif (choice := self._kept_choice(request)).solver not in FACTORISATIONS:
                self._take(choice, request)

    def _is_too_large(self, choice: Choice, request: SolveRequest) -> bool:
        """An earlier choice may have counted on float32."""
        if choice.solver != DENSE or settled_choice(self._load, self.settings):
            return False
        return not (memory.dense_fits(DenseCosts(self._load)) or self.is_mixed(request))

    def _give_up_float32(self, why: str) -> None:
        self.problem.group.note(f"turning to float64: {why}")
        self.solver, self._needs_float64 = None, True

    def ready(self, request: SolveRequest) -> Solver:
        """A factorisation, once made, serves every later call that it can."""
        if isinstance(self.solver, MixedSolver) and not request.is_correctable:
            self._give_up_float32("this answer needs it")
        if self.solver is not None and not isinstance(self.solver, IterativeSolver):
            return self.solver
        saved = self.problem.checkpoint.stage("method").state
        earlier = filter(None, [Choice(**saved) if saved else None, self.fallback])
        choice = next((each for each in earlier if not self._is_too_large(each, request)), None)
        if self._is_too_large(choice := choice or self._kept_choice(request), request):
            choice = self.choose(request)
        if self.solver is not None and choice.solver == ITERATIVE:
            return self.solver
        try:
            return self._take(choice, request)
        except TooCoarse as error:
            self._give_up_float32(str(error))
        return self.ready(request)

    def _set_budget(self, request: SolveRequest) -> Choice | None:
        """Gives the factorisation that would take over."""
        budget, settings = self.problem.budget, self.settings
        if settings.method != AUTO:
            budget.stall_steps = _STALL_STEPS
            return None
        direct = direct_choice(self._load, request, self.fill)
        if direct and settings.leaves_method_open:
            budget.flops = direct.flops
        elif direct:
            budget.flops, budget.least_steps = _PATIENCE * direct.flops, _PATIENT_STEPS
            budget.is_for_steps_only, budget.spent = True, 0.0
        return direct

    def run(self, request: SolveRequest, work: Callable[[Solver], tuple[Result, Solver]]) -> Result:
        """`work` also gives the solver's successor. It is done again if the method changes."""
        solver, budget = self.ready(request), self.problem.budget
        direct = self._set_budget(request) if isinstance(solver, IterativeSolver) else None
        loyalty = _LOYALTY if self.problem.structure.recall(("served", request)) else 1.0
        budget.flops *= loyalty
        try:
            result, solver = work(solver)
            self.solver, self.factor = solver, solver.factor or self.factor
            if (
                isinstance(solver, IterativeSolver)
                and request.needs_logdet
                and not request.logdet_tol
            ):
                solver.expect_logdet_within(loyalty * useful_error(self.problem.n))
            self.problem.structure.record(("served", request), True)
            return result
        except TooSlow as error:
            assert direct is not None
            if not self.settings.leaves_method_open:
                self.problem.group.warn(f"{error}, so a {direct.solver} factorisation takes over")
            self.solver, self.fallback = None, replace(direct, reason=str(error))
        except TooCoarse as error:
            self._give_up_float32(str(error))
        finally:
            budget.flops = math.inf
        del solver  # its memory is needed
        return self.run(request, work)
