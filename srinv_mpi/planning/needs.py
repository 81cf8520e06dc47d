"""The passes, time and memory of a task, from the method that a run would choose."""

import math
from dataclasses import dataclass, replace
from typing import Any

from srinv_mpi.base.choices import COLUMN_SKETCHES, FAST, PIVOTED
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import DENSE, ITERATIVE, choose_method
from srinv_mpi.inverse.choice.work import WorkModel, neighbour_flops
from srinv_mpi.inverse.lowrank.build import forecast
from srinv_mpi.inverse.lowrank.low_rank import describe_low_rank
from srinv_mpi.inverse.passes import NO_PRODUCT
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers.dense import describe_dense
from srinv_mpi.planning import rates

_WORK_BYTES = 25 * 2**20
_LOW_RANK_PASSES = 12
_QUADRATURE_SHARE = 1 / 3  # of the passes of a solve


@dataclass(frozen=True)
class Work:
    """What a task asks of the matrix."""

    columns: int = 0  # solved for, to `tol`
    tol: float = DEFAULT_TOL
    needs_logdet: bool = False
    logdet_tol: float | None = None
    factors: int = 1


def _verdict(is_low_rank: bool, share: float, rank: int, neighbours: int, is_approx: bool) -> str:
    kept = f"rank {rank} leaves about {share:.1g} of the trace"
    if is_low_rank:
        return f"low rank: {kept}"
    if is_approx:
        return f"not low rank: {kept}, which is far above the noise, so approx would be coarse"
    helper = f"{neighbours} neighbours for each point" if neighbours else "more passes"
    return f"not low rank: {kept}; the exact answer makes up for that with {helper}"


def _dense_needs(problem: Problem, work: Work) -> dict[str, Any]:
    n, matrix = problem.n, problem.matrix

    def time_it() -> tuple[float, float]:
        flop = rates.flop_seconds(n)[0]
        return flop * n**3 / 3 + 4 * n * rates.product_seconds(matrix, 1), flop * 4 * n**2

    factor_seconds, column_seconds = problem.group.decide(time_it)
    held = memory.dense_bytes(n) * (2 if matrix.is_psd else 3) // 3
    found: Any = {"passes": 1, "memory_bytes": held, "low_rank": True}
    found |= {"factor_seconds": factor_seconds}
    found |= {"estimated_seconds": factor_seconds + work.columns * column_seconds}
    return found | {"verdict": "small enough for one dense Cholesky factorisation"}


def needs(problem: Problem, settings: Settings, work: Work, processes: int) -> dict[str, Any]:
    """Collective: some fields of a `Plan`. The memory is that beyond the input."""
    matrix, rows = problem.matrix, math.ceil(problem.n / processes)
    load = replace(problem.workload, rows=rows)
    if choose_method(load, settings).solver == DENSE:
        return describe_dense(problem, settings) | _dense_needs(problem, work)
    method, decay = forecast(problem, settings, load, work.logdet_tol)
    method = choose_method(load, settings, decay, rank=method.rank, for_logdet=work.needs_logdet)
    model, rank, sketch = WorkModel(load, method.sketch, decay), method.rank, method.sketch
    if method.solver != ITERATIVE or not (work.columns or work.needs_logdet):
        method, work = replace(method, neighbours=0), Work(factors=work.factors)
    neighbours = method.neighbours
    probes = model.probes(rank, neighbours, work.logdet_tol) if work.needs_logdet else 0
    width = min(work.columns + probes, memory.MOST_COLUMNS) or int(work.needs_logdet)
    solving = math.ceil(work.columns / memory.MOST_COLUMNS) * model.passes(
        rank, neighbours, work.tol
    )
    probing = max(1, math.ceil(probes / memory.MOST_COLUMNS)) * _QUADRATURE_SHARE * method.passes
    passes = math.ceil(max(solving, probing * work.needs_logdet))

    preconditioning = 16 * model.held_rank(rank, neighbours) + 30 * neighbours
    how = problem.passes.describe() if method.solver == ITERATIVE and passes else NO_PRODUCT
    is_fast, share_of_direct, set_up = how["product"] == FAST, 1.0, 0.0
    if is_fast and load.costs.fast:
        set_up = load.costs.fast.set_up / min(processes, 4)  # its few levels are shared out
        share_of_direct = load.costs.pass_flops(width) / matrix.costs.pass_flops(width)
        passes += 1  # one more that recomputes the residual

    def time_it() -> tuple[float, float]:
        blas, qr = rates.flop_seconds(rank)
        algebra = 2.3 * blas if sketch == PIVOTED else blas + 2 * qr
        merges = (1 + math.log2(processes)) * rank**3 * (blas + qr)
        factor = rows * (rates.sketch_seconds(matrix, sketch, rank) + algebra * rank**2) + merges
        one_pass = (
            share_of_direct * rates.product_seconds(matrix, max(1, width))
            + preconditioning * max(4, width) * blas
        )
        neighbouring = neighbour_flops(load, neighbours, model.held_rank(rank, neighbours))
        return factor, rows * (passes * one_pass + neighbouring * blas) + set_up * blas

    factor_seconds, rest_seconds = problem.group.decide(time_it)
    needed = memory.factor_bytes(rows, rank) + memory.iteration_bytes(rows, width)
    needed += memory.neighbour_bytes(load, neighbours) if neighbours else _WORK_BYTES
    needed += memory.fast_product_bytes(load, width) if is_fast else 0
    share = decay.gap(rank) / max(problem.trace, 1e-300)
    is_low_rank = model.passes(rank) <= _LOW_RANK_PASSES or share < 1e-6
    return describe_low_rank(problem, settings, sketch, rank) | {
        **how,
        "method": method.name,
        "passes": passes + (0 if sketch in COLUMN_SKETCHES else work.factors),
        "memory_bytes": needed,
        "factor_seconds": factor_seconds,
        "estimated_seconds": work.factors * factor_seconds + rest_seconds,
        "low_rank": is_low_rank,
        "verdict": _verdict(is_low_rank, share, rank, neighbours, settings.approx),
    }
