"""Short runs of the real methods on some of a kernel matrix's points. All are collective.

A random sample shows how the error of a factor falls. What neighbours achieve depends on the
density of the points, so that is tried on a patch of them."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, NotConverged, NotPositiveDefinite, randomness
from srinv_mpi.base.choices import PIVOTED, UNIFORM
from srinv_mpi.inverse.choice.method import Method
from srinv_mpi.inverse.costs.decay import Decay
from srinv_mpi.inverse.costs.iteration import WorkModel
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.krylov.cg import BatchedCG
from srinv_mpi.inverse.lowrank.build import build_factor, rank_to_pivot_to
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers.contract import relative_norms
from srinv_mpi.inverse.solvers.iterative import IterativeSolver
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel import Layout
from srinv_mpi.sketch.pivoted import PivotedCholesky

_ROWS, _MOST_RANK, _MOST_STEPS = 20_000, 640, 30


def _part(problem: Problem, matrix: KernelRows, rows: Array) -> Problem:
    ours = problem.layout.owned(rows)[1]
    layout = Layout.of_blocks(len(ours), problem.group)
    part = KernelRows(problem.group, matrix.our_points[ours], layout, matrix.kernel)
    return Problem(part.scaled(matrix.scale / part.scale), matrix.scale * problem.noise[ours])


def pivoted_rank(
    problem: Problem,
    matrix: KernelRows,
    settings: Settings,
    load: Workload,
    logdet_tol: float | None,
) -> tuple[int, Decay]:
    """The rank at which a run would stop pivoting."""
    part = _part(problem, matrix, randomness.subset(settings.seed, "pilot", problem.n, _ROWS))
    grown = PivotedCholesky(part.matrix, settings.seed, min(_MOST_RANK, part.n))
    while True:
        ranks = np.arange(grown.rank + 1)
        gaps = np.array(grown.gaps) * (problem.n - ranks) / np.maximum(part.n - ranks, 1)
        goal = problem.group.broadcast(rank_to_pivot_to(load, settings, gaps, logdet_tol))
        if goal <= grown.rank or grown.is_exhausted or grown.rank == grown.capacity:
            return max(1, grown.rank if grown.is_exhausted else max(goal, grown.rank)), Decay(
                gaps, problem.n
            )
        grown.grow(goal - grown.rank)


@dataclass(frozen=True)
class TriedModel(WorkModel):
    """`steps` are those of a solve to the default tolerance."""

    steps: float

    def passes(self, rank: int, neighbours: int = 0, tol: float = DEFAULT_TOL) -> float:
        return self.steps * math.log(2 / min(tol, 1.0)) / math.log(2 / DEFAULT_TOL)


def tried_on_a_patch(
    problem: Problem, matrix: KernelRows, model: WorkModel, method: Method
) -> WorkModel:
    """With the passes that this method's neighbours leave, unless the trial fails."""
    group, points = problem.group, matrix.geometry.whole

    def patch() -> Array:
        middle = np.median(points[:: max(1, len(points) // 1000)], axis=0)
        distances = np.linalg.norm(
            (points - middle) / matrix.geometry.kernel.distance_units, axis=1
        )
        return np.sort(np.argsort(distances)[:_ROWS])

    part = _part(problem, matrix, group.decide(patch))
    rank = min(max(1, round(method.held_rank * part.n / problem.n)), _MOST_RANK)
    settings = Settings(
        PIVOTED if method.held_rank else UNIFORM, rank, neighbours=method.neighbours
    )
    b = randomness.normal_columns(0, "pilot", part.layout.mine, range(1))

    def distance(state: BatchedCG) -> Array:
        return (state.steps < _MOST_STEPS) * relative_norms(part, state.residual, b) / DEFAULT_TOL

    try:
        preconditioner = IterativeSolver.of(build_factor(part, settings)).preconditioner
        (cg := BatchedCG(part, preconditioner, b, b[:, :0])).run(distance, "trial")
    except (NotConverged, NotPositiveDefinite):
        return model
    left = min(max(float(relative_norms(part, cg.residual, b)[0]), DEFAULT_TOL), 0.5)
    steps = cg.steps[0] * math.log(DEFAULT_TOL) / math.log(left)
    return TriedModel(model.load, model.sketch, model.decay, 1 + steps)
