"""Building a factor from pivoted columns, with progress and checkpoints."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.choices import PIVOTED
from srinv_mpi.files.store.identity import Identity, near
from srinv_mpi.files.store.stage import Piece
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.projected import qr_triangle
from srinv_mpi.inverse.lowrank.whole_terms import whole_terms
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.linalg.gram import upper_gram
from srinv_mpi.matrices.contract import signature
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.sketch.pivoted import PivotedCholesky

# The rank to reach, asked again after every block of columns.
Target = Callable[[PivotedCholesky], int]


def pivoted_factor(
    problem: Problem,
    settings: Settings,
    target: Target,
    capacity: int,
    start: LowRank | None = None,
) -> LowRank:
    """Collective. The columns of `start` come first, and stay in place if there is room behind."""
    pivoting = start.pivoting if start else None
    if start is None:
        pivoting = PivotedCholesky(problem.matrix, settings.seed, capacity)
    elif pivoting is None or pivoting.rank != start.rank or pivoting.capacity < capacity:
        room = max(capacity, start.rank)
        pivoting = PivotedCholesky(problem.matrix, settings.seed, room, start.columns)
        own = start.rank - start.projected_rank - start.whole_rank
        if (earlier := start.pivoting) and len(earlier.pivots) >= own > 0:
            pivoting.pivots, pivoting.gaps = earlier.pivots[:own], earlier.gaps[: own + 1]
    extend(problem, pivoting, lambda grown: problem.group.broadcast(target(grown)))
    return factor_from_pivots(problem, settings, pivoting, start)


def factor_from_pivots(
    problem: Problem, settings: Settings, pivoting: PivotedCholesky, start: LowRank | None
) -> LowRank:
    """Collective: the columns that `pivoting` holds, which began with those of `start`."""
    columns = pivoting.columns if pivoting.rank else np.zeros((1, problem.layout.count))  # K is 0
    triangle = pivoted_triangle(problem.group, columns, settings.tree)
    label = extended_sketch(start.sketch) if start else PIVOTED
    projected, whole = (start.projected_rank, start.whole_rank) if start else (0, 0)
    return LowRank(problem, settings, label, columns, triangle, projected, pivoting, whole)


def of_whole_terms(problem: Problem, settings: Settings) -> LowRank | None:
    """Collective: a start for pivots that holds K's terms of low rank, if it has any. Its triangle
    is left to the factor that they complete."""
    columns = whole_terms(problem, settings.seed)
    if columns is None or not len(columns):
        return None
    return LowRank(problem, settings, PIVOTED, columns, np.empty((0, 0)), whole_rank=len(columns))


def extended_sketch(sketch: str) -> str:
    """The name of a factor's sketch once pivots have been added."""
    return sketch if sketch.endswith(PIVOTED) else f"{sketch}+{PIVOTED}"


def pivoted_triangle(group: ProcessGroup, columns: Array, tree: str) -> Array:
    """Pivoted columns are far from dependent once each is scaled to length 1, so the Cholesky
    factor of FᵀF serves as R, for half the flops of a QR."""
    with group.costs.phase("tsqr"):
        product = upper_gram(group, columns, tree)
        triangle, failed = group.decide(lambda: lapack.dpotrf(product))
    return qr_triangle(group, columns, tree) if failed else np.asarray(triangle)


def extend(problem: Problem, pivoting: PivotedCholesky, target: Target) -> None:
    group, first, saved = problem.group, problem.layout.mine.start, pivoting.rank
    matrix = problem.matrix

    def about() -> Identity:
        """Other pivots may have led to the same rank, and then leave another residual."""
        left = signature(group, problem.layout, pivoting.residual)["near"]
        return matrix.fingerprint() | {"residual": near(left, 1e-6)}

    stage = problem.checkpoint.stage("pivots", saved, matrix.mean_shift, about=about, size=saved)
    if state := stage.state:
        if state["rank"] > pivoting.capacity:
            raise InputError(
                f"the checkpoint holds rank {state['rank']}, but the memory now allows only "
                f"{pivoting.capacity}: resume with as much memory as before"
            )
        stage.fill("columns", (saved, first), pivoting.room(state["rank"] - saved))
        stage.fill("residual", (0, first), pivoting.residual[None])
        pivoting.rank = saved = state["rank"]
        pivoting.rounds, pivoting.is_exhausted = state["rounds"], state["is_exhausted"]
        pivoting.gaps, pivoting.pivots = state["gaps"].tolist(), state["pivots"].tolist()
        group.note(f"resuming the pivoting at rank {pivoting.rank}")
        if state["is_done"]:
            return

    def save(is_done: bool) -> None:
        nonlocal saved
        counts = {"rank": pivoting.rank, "rounds": pivoting.rounds}
        flags = {"is_exhausted": pivoting.is_exhausted, "is_done": is_done}
        arrays = {"gaps": np.array(pivoting.gaps), "pivots": np.array(pivoting.pivots, np.int64)}
        columns = Piece("columns", (saved, first), pivoting.columns[saved:])
        saved = pivoting.rank
        pieces = [columns, Piece("residual", (0, first), pivoting.residual[None])]
        stage.save({**counts, **flags, **arrays}, pieces, keep=["columns"])

    with group.costs.phase("sketch"), group.progress("pivoting") as progress:
        while not pivoting.is_exhausted:
            if (goal := min(target(pivoting), pivoting.capacity)) <= pivoting.rank:
                break
            pivoting.grow(goal - pivoting.rank)
            progress.update((pivoting.rank / goal) ** 2, f"rank {pivoting.rank}")
            if stage.is_due():
                save(is_done=False)
        save(is_done=True)
