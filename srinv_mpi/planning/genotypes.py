"""Plans for genotypes, and for the Lanczos steps of a heritability or of eigenvectors."""

import math
from dataclasses import replace

from srinv_mpi.inverse.costs.iteration import iteration_bytes
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel
from srinv_mpi.inverse.lowrank.low_rank import describe_low_rank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.subspace import subspace_bytes
from srinv_mpi.planning import rates
from srinv_mpi.planning.needs import Forecast

# Of simulated cohorts with a heritability of 0.5: the Lanczos steps, and the passes of eight
# columns that check the matrix and solve for the model.
_STEPS, _OTHER_PASSES = 10, 20


def lanczos_forecast(
    problem: Problem, settings: Settings, processes: int, width: int, is_solved: bool
) -> Forecast:
    """Collective. Each step has `width` columns. If it `is_solved`, one solve follows."""
    matrix, n, rows = problem.matrix, problem.n, math.ceil(problem.n / processes)
    others = _OTHER_PASSES * is_solved
    matrix.hold_columns()  # for the root to time
    column, flop = problem.group.decide(
        lambda: (rates.product_seconds(matrix, 8) / 8, rates.gemm_seconds())
    )
    row = (_STEPS * width + 8 * others) * column + 12 * (_STEPS * width) ** 2 * flop

    def traffic(of: TrafficModel) -> tuple[Traffic, Traffic]:
        steps = _STEPS * (of.direct_pass(width) + of.steps(20, 3 * _STEPS * width**2))
        return steps, of.opening() + steps + others * (of.direct_pass(8) + of.steps(5))

    facts = describe_low_rank(problem, settings, "lanczos", width) | {
        "passes": _STEPS + others,
        "memory_bytes": subspace_bytes(rows, (_STEPS + 2) * width) + iteration_bytes(rows, width),
        "low_rank": False,
        "verdict": f"about {_STEPS} Lanczos steps; close relatives, a high heritability or "
        "components without structure take more",
    }
    return Forecast(facts, lambda count: (0.0, row * n / count), traffic)


def with_genotypes(way: Forecast, problem: Problem, processes: int) -> Forecast:
    """Collective: with the calls that a plan has not read, and the sums of their products."""
    matrix, costs = problem.matrix, problem.matrix.costs
    held = (
        costs.held_bytes
        - costs.packed_bytes // problem.group.size
        + costs.packed_bytes // processes
    )
    reading = problem.group.decide(lambda: rates.reading_seconds(matrix))
    verdict = (
        "a projection from the sizes alone, for unrelated samples with 1% of the calls missing"
    )
    verdict += f": {way.facts['verdict']}"

    def seconds(count: int) -> tuple[float, float]:
        factor, total = way.seconds(count)
        return factor, total + reading / count

    return Forecast(
        way.facts | {"memory_bytes": way.facts["memory_bytes"] + held, "verdict": verdict},
        seconds,
        lambda of: way.traffic(replace(of, sums_rows=True)),
    )
