"""The passes, time, traffic and memory of a task, from the method that a run would choose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from srinv_mpi.base.choices import (
    COLUMN_SKETCHES,
    DENSE,
    FACTORISATIONS,
    FAST,
    ITERATIVE,
    MIXED,
    PIVOTED,
    SPARSE,
    STATESPACE,
)
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import Method, choose_method
from srinv_mpi.inverse.choice.solver import (
    SolveRequest,
    iteration_passes,
    settled_choice,
)
from srinv_mpi.inverse.costs.direct import (
    CHECKED_COLUMNS,
    DenseCosts,
    DirectCosts,
    MixedCosts,
    SparseCosts,
    StateSpaceCosts,
)
from srinv_mpi.inverse.costs.factor import algebra_flops, factor_bytes, factor_traffic, merges
from srinv_mpi.inverse.costs.iteration import IterationCosts, WorkModel, neighbour_flops
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.lowrank.build import forecast
from srinv_mpi.inverse.lowrank.low_rank import describe_low_rank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import NO_PRODUCT, Settings
from srinv_mpi.inverse.solvers.direct import describe_direct
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.planning import rates, trials
from srinv_mpi.planning.cost_model import SKELETON_LEVELS

_LOW_RANK_PASSES = 12


def _verdict(is_low_rank: bool, share: float, rank: int, neighbours: int, is_approx: bool) -> str:
    kept = f"rank {rank} leaves about {share:.1g} of the trace"
    if is_low_rank:
        return f"low rank: {kept}"
    if is_approx:
        return f"not low rank: {kept}, which is far above the noise, so approx would be coarse"
    helper = f"{neighbours} neighbours for each point" if neighbours else "more passes"
    return f"not low rank: {kept}; the exact answer makes up for that with {helper}"


@dataclass(frozen=True)
class Forecast:
    """Of one way to a task, for any number of processes."""

    facts: dict[str, Any]  # fields of a `Plan`, with the memory that is needed beyond the input
    seconds: Callable[[int], tuple[float, float]]  # of arithmetic, for one factor and for all
    traffic: Callable[[TrafficModel], tuple[Traffic, Traffic]]  # likewise

    def repeated(self, count: int) -> "Forecast":
        """Of the same task on this many matrices in turn."""
        if count == 1:
            return self

        def in_all(pair: tuple[Any, Any]) -> tuple[Any, Any]:
            return pair[0], count * pair[1]

        verdict = f"{self.facts['verdict']}, for each of up to about {count} likelihoods"
        return Forecast(
            self.facts | {"passes": count * self.facts["passes"], "verdict": verdict},
            lambda processes: in_all(self.seconds(processes)),
            lambda of: in_all(self.traffic(of)),
        )


def _of_factorisation(problem: Problem, costs: DirectCosts, work: SolveRequest) -> Forecast:
    n, matrix, load = problem.n, problem.matrix, costs.load
    width = min(work.columns, memory.EXACT_RESIDUALS_UP_TO)
    flop = problem.group.decide(rates.gemm_seconds)
    row = costs.passes and problem.group.decide(
        lambda: rates.product_seconds(matrix, CHECKED_COLUMNS)
    )

    def seconds(processes: int) -> tuple[float, float]:
        own = replace(costs, load=replace(load, processes=processes))
        factor, column = own.flops(work.columns)
        factoring = (factor / processes + own.waiting_flops()) * flop + 2 * row * n / processes
        factoring += matrix.costs.read_flops * flop / processes * bool(matrix.costs.formed_bytes)
        return factoring, factoring + bool(work.columns) * (column * flop + row * n) / processes

    def traffic(of: TrafficModel) -> tuple[Traffic, Traffic]:
        columns = work.columns or int(work.needs_logdet)
        batches = math.ceil(columns / memory.direct_columns(costs))
        return costs.traffic(of, 0, 0, 0), of.opening() + costs.traffic(of, columns, batches, width)

    size = (
        f", whose factor has {costs.fill.nonzeros:,} nonzeros"
        if isinstance(costs, SparseCosts)
        else ""
    )
    facts = {
        "passes": costs.passes + bool(work.columns),
        "memory_bytes": costs.memory() + 32 * load.rows * width,
        "low_rank": True,
        "verdict": f"one {costs.name} Cholesky factorisation{size}"
        if costs.passes
        else "a Kalman filter along the times",
    }
    return Forecast(facts, seconds, traffic)


def _method(
    problem: Problem, settings: Settings, load: Workload, work: SolveRequest
) -> tuple[Method, WorkModel]:
    matrix, is_pivoted = problem.matrix, choose_method(load, settings).sketch == PIVOTED
    if is_pivoted and isinstance(matrix, KernelRows) and settings.rank is None:
        rank, decay = trials.pivoted_rank(problem, matrix, settings, load, work.logdet_tol)
    else:
        method, decay = forecast(problem, settings, load, work.logdet_tol)
        rank = method.rank
    method = choose_method(load, settings, decay, rank=rank, for_logdet=work.needs_logdet)
    return problem.group.broadcast(method), WorkModel(load, method.sketch, decay)


def _of_factors(
    problem: Problem, settings: Settings, load: Workload, work: SolveRequest, factors: int
) -> Forecast:
    matrix, n, is_answered = problem.matrix, problem.n, bool(work.columns or work.needs_logdet)
    method, model = _method(problem, settings, load, work)
    rank, sketch, decay = method.rank, method.sketch, model.decay
    if method.solver != ITERATIVE or not is_answered:
        method, work = replace(method, neighbours=0), SolveRequest()
    neighbours, held = method.neighbours, model.held_rank(rank, method.neighbours)
    tried = model
    if neighbours and isinstance(matrix, KernelRows) and matrix.costs.fast:
        tried = trials.tried_on_a_patch(problem, matrix, model, method)
        method = replace(method, passes=tried.passes(rank, neighbours) - 1)
    passes, width = iteration_passes(tried, method, work)
    how = problem.products.describe() if method.solver == ITERATIVE and passes else NO_PRODUCT
    is_fast, share_of_direct, set_up = how["product"] == FAST, 1.0, 0.0
    if is_fast and load.costs.fast:
        set_up = load.costs.fast.set_up
        share_of_direct = load.costs.pass_flops(width) / matrix.costs.pass_flops(width)
        passes += 1  # the residual is recomputed, and often solved for again

    def time_it() -> tuple[float, ...]:
        of_row = (
            rates.sketch_seconds(matrix, sketch, rank),
            rates.product_seconds(matrix, max(1, width)),
        )
        return *rates.flop_seconds(rank), rates.gemm_seconds(), *of_row

    blas, qr, flop, sketching, multiplying = problem.group.decide(time_it)
    factoring = sketching + algebra_flops(sketch, qr / blas) * blas * rank**2
    iteration = IterationCosts(rank, held, neighbours, passes, width, is_fast, work.needs_logdet)
    one_pass = share_of_direct * multiplying + iteration.row_flops() * flop
    rest = passes * one_pass + neighbour_flops(load, neighbours, held) * flop

    def seconds(processes: int) -> tuple[float, float]:
        rows = math.ceil(n / processes)
        factor = rows * factoring + (1 + merges(processes)) * rank**3 * (blas + qr)
        return factor, factors * factor + rows * rest + set_up * flop / min(
            processes, SKELETON_LEVELS
        )

    def traffic(of: TrafficModel) -> tuple[Traffic, Traffic]:
        factor = factor_traffic(of, sketch, rank, decay if settings.rank is None else None)
        return factor, of.opening() + factors * factor + float(is_answered) * iteration.traffic(of)

    needed = factor_bytes(load.rows, rank) + iteration.memory(load, memory.is_arranged(load, rank))
    share = decay.gap(rank) / max(problem.trace, 1e-300)
    is_low_rank = model.passes(rank) <= _LOW_RANK_PASSES or share < 1e-6
    facts = describe_low_rank(problem, settings, sketch, rank) | {
        **how,
        "method": method.name,
        "passes": passes + (0 if sketch in COLUMN_SKETCHES else factors),
        "memory_bytes": needed,
        "low_rank": is_low_rank,
        "verdict": _verdict(is_low_rank, share, rank, neighbours, settings.approx),
    }
    return Forecast(facts, seconds, traffic)


def needs(
    problem: Problem,
    settings: Settings,
    work: SolveRequest,
    factors: int,
    processes: int,
    only_factors: bool,
) -> Forecast:
    """Collective: for the way that a run on this many processes would take."""
    load = replace(problem.workload, rows=math.ceil(problem.n / processes), processes=processes)
    dispatcher = Dispatcher(problem, settings, load)
    problem.matrix.hold_columns()  # for the root to time
    choice = settled_choice(load, settings) if only_factors else dispatcher.choose(work)
    if choice and choice.solver in FACTORISATIONS:
        fill = dispatcher.fill if choice.solver == SPARSE else None
        costs: DirectCosts = (
            StateSpaceCosts(load) if choice.solver == STATESPACE else DenseCosts(load)
        )
        is_mixed = choice.solver == DENSE and dispatcher.is_mixed(work)
        costs = SparseCosts(load, fill) if fill else MixedCosts(load) if is_mixed else costs
        found = _of_factorisation(problem, costs, work)
        found.facts.update(describe_direct(choice.solver, problem, settings))
        found.facts.update({"precision": MIXED} if is_mixed else {})
    else:
        found = _of_factors(problem, settings, load, work, factors)
    return replace(found, facts=found.facts | {"reason": choice.reason if choice else None})
