"""What a run would need on another number of processes, from a pilot of a few seconds."""

import copy
import math
from dataclasses import dataclass

from srinv_mpi.inverse import memory
from srinv_mpi.inverse.decay import sampled_decay
from srinv_mpi.inverse.dense import dense_bytes
from srinv_mpi.inverse.effort import Effort, neighbour_flops
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.factoring import Factoring
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.parallel.layout import Layout
from srinv_mpi.planning import rates

_MPI_BYTES, _WORK_BYTES = 15 * 2**20, 25 * 2**20
_LOW_RANK_PASSES = 12


@dataclass(frozen=True)
class Work:
    """What a command asks of the matrix, beyond the factor."""

    columns: int = 0  # solved for to the full tolerance
    needs_logdet: bool = False
    factors: int = 1
    bytes_for_each_row: int = 0  # of results that are held until they are written


@dataclass(frozen=True)
class Plan:
    method: str
    sketch: str | None
    rank: int
    passes: int
    memory_bytes: int
    factor_seconds: float
    estimated_seconds: float
    low_rank: bool
    verdict: str


def _on_processes(problem: Problem, processes: int) -> Problem:
    """The problem as the memory model would see it there."""
    shared_out = copy.copy(problem)
    shared_out.layout = Layout(tuple(problem.n * p // processes for p in range(processes + 1)), 0)
    return shared_out


def _dense_plan(engine: Engine, resident: int) -> Plan:
    n, matrix = engine.problem.n, engine.problem.matrix
    seconds = rates.flop_seconds(n)[0] * n**3 / 3 + 4 * n * rates.product_seconds(matrix, 1)
    held = resident + dense_bytes(n) * (3 if matrix.assumes_psd else 2) // 3
    verdict = "small enough for one dense Cholesky factorisation"
    return Plan("dense", None, n, 1, held, seconds, seconds, True, verdict)


def _verdict(is_low_rank: bool, share: float, rank: int, neighbours: int, is_approx: bool) -> str:
    kept = f"rank {rank} leaves about {share:.1g} of the trace"
    if is_low_rank:
        return f"low rank: {kept}"
    if is_approx:
        return f"not low rank: {kept}, which is far above the noise, so approx would be coarse"
    helper = f"{neighbours} neighbours for each point" if neighbours else "more passes"
    return f"not low rank: {kept}; the exact answer makes up for that with {helper}"


def make_plan(engine: Engine, work: Work, processes: int, resident: int) -> Plan:
    """Collective. `resident` is the memory in use once the input has been read."""
    problem, settings, matrix = engine.problem, engine.settings, engine.problem.matrix
    resident += _MPI_BYTES * (processes > problem.group.size)
    resident += work.bytes_for_each_row * math.ceil(problem.n / processes)
    if engine.is_dense:
        return _dense_plan(engine, resident)
    there, sketch, n = _on_processes(problem, processes), settings.chosen_sketch, problem.n
    rank = Factoring(there, settings, sketch).planned_rank()
    decay = sampled_decay(matrix, settings.seed)
    effort, rows = Effort(there, settings, sketch, decay), there.layout.longest
    course = effort.at(rank)
    iterates = bool(work.columns or work.needs_logdet) and not settings.approx
    neighbours = course.neighbours * iterates
    needs_probes = work.needs_logdet and decay.gap(rank) > 2e-6 * n * problem.least_noise
    width = min(work.columns, 128) + (15 if needs_probes else 0)
    # The quadrature is content long before a solve to 1e-8.
    rounds = course.passes * math.ceil(work.columns / 128) if work.columns else course.passes / 3
    passes = math.ceil(rounds) * iterates

    def time_it() -> tuple[float, float]:
        blas, qr = rates.flop_seconds(rank)
        algebra = 2.3 * blas if sketch == "pivoted" else blas + 2 * qr
        merges = (1 + math.log2(processes)) * rank**3 * (blas + qr)
        factor = rows * (rates.sketch_seconds(matrix, sketch, rank) + algebra * rank**2) + merges
        one_pass = rates.product_seconds(matrix, max(1, width)) + 16 * rank * max(4, width) * blas
        return factor, rows * (passes * one_pass + neighbour_flops(neighbours, rank) * blas)

    factor_seconds, rest_seconds = problem.group.decide(time_it)
    needed = memory.factor_bytes(rows, rank) + memory.iteration_bytes(
        rows, max(1, width) * iterates
    )
    needed += memory.neighbour_bytes(rows, neighbours) if neighbours else _WORK_BYTES
    share = decay.gap(rank) / max(problem.trace, 1e-300)
    is_low_rank = effort.low_rank_passes(rank) <= _LOW_RANK_PASSES or share < 1e-6
    return Plan(
        method="lowrank+neighbours" if neighbours else "lowrank",
        sketch=sketch,
        rank=rank,
        passes=passes + work.factors * (sketch not in ("pivoted", "uniform")),
        memory_bytes=resident + needed,
        factor_seconds=factor_seconds,
        estimated_seconds=work.factors * factor_seconds + rest_seconds,
        low_rank=is_low_rank,
        verdict=_verdict(is_low_rank, share, rank, neighbours, settings.approx),
    )
