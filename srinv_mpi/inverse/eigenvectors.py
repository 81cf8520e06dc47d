"""Leading eigenvectors of K: a sketch, made orthonormal by TSQR, and refined by block Lanczos.

Each step is one pass over K. It adds the residuals of the best vectors so far to their space, which
is cut back to its leading part whenever it is full. Everything here is collective."""

import math

import numpy as np

from srinv_mpi.base import Array, NotConverged, randomness
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.subspace import Subspace, subspace_bytes

_SPARE_COLUMNS, _BLOCKS = 4, 10
_LEAST_VALUE = 1e-4  # of the largest: a smaller one's residual is taken over this, for rounding
_MOST_IDLE_STEPS = 60  # in which the worst residual has not fallen by a tenth


def block_width(count: int, n: int) -> int:
    """A product's columns come in eights."""
    return min(8 * math.ceil((count + _SPARE_COLUMNS) / 8), n)


def _with_positive_peaks(problem: Problem, vectors: Array) -> Array:
    """So that the signs depend on neither the seed nor the processes."""
    ends = problem.group.max([vectors.max(axis=0, initial=0), -vectors.min(axis=0, initial=0)])
    return np.asarray(vectors * np.where(ends[0] >= ends[1], 1, -1))


def leading_eigenpairs(
    problem: Problem, settings: Settings, start: Array, count: int, tol: float
) -> tuple[Array, Array, Array]:
    """Of M: the `count` largest values, our rows of their vectors, and their relative residuals.

    start: our rows of a sketch."""
    group, layout, width = problem.group, problem.layout, block_width(count, problem.n)
    room = min(max(_BLOCKS * width, start.shape[1] + width), problem.n)
    needed = problem.matrix.costs.held_bytes + subspace_bytes(layout.longest, 3 * room // 2)
    group.require_memory(needed, f"{count} eigenvectors of {problem.n} rows", "take fewer")
    stage = problem.checkpoint.stage("eigenvectors", about=problem.matrix.fingerprint)
    if not (space := Subspace(problem, settings.tree, room, stage)).size:
        if (lacking := width - start.shape[1]) > 0:
            further = randomness.normal_columns(settings.seed, "start", layout.mine, range(lacking))
            start = np.hstack([start, further])
        space.extend(start)
    best, idle_steps = math.inf, 0
    with group.progress("eigenvectors") as progress:
        while True:
            values, rotation = space.ritz_pairs()
            vectors, residuals = space.with_residuals(values[:width], rotation[:, :width])
            sizes = np.maximum(np.abs(values[:width]), _LEAST_VALUE * np.abs(values).max() + 1e-300)
            relative = np.sqrt(problem.dots(residuals, residuals)) / sizes
            if (worst := float(relative[:count].max())) <= tol:
                return (
                    values[:count],
                    _with_positive_peaks(problem, vectors[:, :count]),
                    relative[:count],
                )
            best, idle_steps = (worst, 0) if worst < 0.9 * best else (best, idle_steps + 1)
            if idle_steps > _MOST_IDLE_STEPS or space.size == problem.n:
                raise NotConverged(
                    f"the eigenvectors' residuals stalled at {worst:.2g}, above the tolerance "
                    f"{tol:g}: loosen it, or take fewer"
                )
            progress.update(min(max(math.log(best) / math.log(min(tol, 0.5)), 0), 1))
            if space.size + width > room and room < problem.n:
                space.cut_back(values[: room // 2], rotation[:, : room // 2])
            space.extend(residuals[:, relative > tol])
