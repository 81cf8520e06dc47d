"""A Cholesky factorisation over all processes, with its checkpoints."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import EPS, Array, randomness, spans
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.stage import Piece, Stage
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.costs.direct import DenseCosts
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.direct import (
    ENTRY_ERROR,
    NEGLIGIBLE_ERROR,
    DirectSolver,
    ResidualSketch,
    breakdown,
)
from srinv_mpi.linalg import tiles
from srinv_mpi.linalg.blas import product
from srinv_mpi.linalg.tiled_cholesky import SUBSTITUTES_UP_TO, factorise
from srinv_mpi.linalg.tiled_inverse import copy_transposed, whole_inverse
from srinv_mpi.linalg.tiles import TiledTriangle
from srinv_mpi.linalg.triangular import back_solve, forward_solve, multiply
from srinv_mpi.parallel import gather_everywhere, gather_to_root, overlap, part_to_root


def _pieces(triangle: TiledTriangle, key: str, columns: range) -> list[Piece]:
    """Our tiles of these columns, in as few pieces as lie together in the matrix."""
    ours = [j for j in triangle.columns if j in columns]
    if triangle.grid.down.size == 1:
        return [Piece(key, (j * triangle.size,) * 2, triangle.panels[j]) for j in ours]
    places = ((i, j) for j in ours for i in triangle.rows if i >= j)
    return [
        Piece(key, (i * triangle.size, j * triangle.size), triangle.tile(i, j)) for i, j in places
    ]


def _stage(problem: Problem, checkpoint: Checkpoint, dtype: type) -> Stage:
    details = ["float32"] * (dtype is np.float32)
    return checkpoint.stage("cholesky", *details, about=problem.matrix.fingerprint)


def has_saved_factorisation(problem: Problem) -> bool:
    """Collective: whether the checkpoint holds the start of one in float64."""
    return _stage(problem, problem.checkpoint, np.float64).state is not None


def _load(problem: Problem, triangle: TiledTriangle, added: Array) -> None:
    group, layout, matrix = problem.group, problem.layout, problem.matrix
    with group.costs.phase("read"), group.progress("loading the matrix") as progress:
        matrix.hold_columns()
        if matrix.reads_any_row:
            shares = triangle.fill(matrix.copy_entries, group.threads if matrix.thread_safe else 1)
            added = added + matrix.shift
        else:
            shares = triangle.load(layout, matrix.entries)
        for share in shares:
            progress.update(share)
        triangle.add_to_diagonal(layout, added)
    group.costs.passes += 1


def factored(
    problem: Problem, added: Array, checkpoint: Checkpoint, dtype: type = np.float64
) -> tuple[TiledTriangle, int | None]:
    """L for M + diag(added), and the row at which it failed, if it did.

    A checkpoint adds the columns that have been finished since the last, and replaces the rest."""
    group, stage = problem.group, _stage(problem, checkpoint, dtype)
    state = stage.state or {"tile": tiles.tile_size(problem.n, group.size), "done": 0}
    triangle, saved = TiledTriangle(group, problem.n, state["tile"], dtype), state["done"]
    if saved:
        group.note(f"resuming the factorisation at row {triangle.span(saved - 1).stop}")
        stage.fill_pieces(_pieces(triangle, "finished", range(saved)))
        stage.fill_pieces(_pieces(triangle, "updated", range(saved, triangle.count)))
    else:
        _load(problem, triangle, added)

    def on_column(done: int) -> None:
        nonlocal saved
        progress.update(1 - (1 - done / triangle.count) ** 3)
        # Asking makes the processes wait for each other, so it is not done at every column.
        is_asked = done % triangle.grid.across.size == 0 or done == triangle.count
        if is_asked and stage.is_due():
            pieces = _pieces(triangle, "finished", range(saved, done))
            pieces += _pieces(triangle, "updated", range(done, triangle.count))
            saved = done
            stage.save({"tile": triangle.size, "done": done}, pieces, keep=["finished"])

    with group.costs.phase("core"), group.progress("Cholesky") as progress:
        return triangle, factorise(triangle, saved, on_column)


def _joined(left: Array, below: Array) -> Array:
    """[left, belowᵀ]"""
    rows = np.empty((len(left), left.shape[1] + len(below)))
    rows[:, : left.shape[1]] = left
    copy_transposed(below, rows[:, left.shape[1] :])
    return rows


def pivots_of(lower: TiledTriangle) -> Array:
    """Our share of them, in float64."""
    roots = [np.diagonal(lower.tile(k, k)) for k in filter(lower.is_home, lower.columns)]
    return np.concatenate([[], *roots]) ** 2


@dataclass(frozen=True)
class TiledSolver(DirectSolver):
    """What the two precisions share."""

    lower: TiledTriangle

    def _in_tiles(self, work: Callable[[Array], Array], rows: Array) -> Array:
        layout, lower = self.problem.layout, self.lower
        if rows.shape[1] <= self.batch:
            return lower.collect(layout, work(lower.spread(layout, rows)))
        out = np.empty_like(rows)
        for some in spans(0, rows.shape[1], self.batch):
            out[:, some] = self._in_tiles(work, rows[:, some])
        return out


@dataclass(frozen=True)
class DenseSolver(TiledSolver):
    @cached_property
    def proven_error(self) -> float:
        """Cholesky's method factors A + E, with each |E[i, j]| at most (n + 1) roundings of the
        root of A[i, i] A[j, j] (Higham, 2002, theorem 10.5). That moves logdet by the trace of
        A⁻¹E, and no eigenvalue of A is below the least noise if K is semidefinite.

        It is looser than what a pass measures, so it serves only loops, where that pass adds up."""
        problem, n = self.problem, self.problem.n
        is_definite = problem.matrix.is_psd and problem.has_noise
        if not (problem.prepared.is_derived and is_definite and n <= SUBSTITUTES_UP_TO):
            return math.inf
        size = ((n + 1) * EPS / 2 + ENTRY_ERROR) * float(problem.group.sum(problem.diagonal.sum()))
        error = 1.01 * math.sqrt(n) * size / problem.least_noise
        return error if error <= NEGLIGIBLE_ERROR else math.inf

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> Self:
        group, load = problem.group, problem.workload
        lower, row = factored(problem, problem.noise, problem.checkpoint)
        if row is not None:
            del lower
            raise breakdown(
                problem,
                row,
                lambda more: factored(problem, problem.noise + more, Checkpoint(group))[1],
            )
        batch = memory.direct_columns(DenseCosts(load))
        return cls(problem, None, settings, batch, pivots_of(lower), lower).checked()

    def precondition(self, vectors: Array) -> Array:
        lower = self.lower
        if lower.count == 1 and self.problem.group.size == 1 and vectors.size:
            return np.ascontiguousarray(lapack.dpotrs(lower.panels[0].T, vectors)[0])
        return self._in_tiles(lambda b: back_solve(lower, forward_solve(lower, b)), vectors)

    def whiten(self, vectors: Array, tol: float) -> Array:
        return self._in_tiles(lambda b: forward_solve(self.lower, b), vectors)

    def colour(self, normals: Array) -> Array:
        return self._in_tiles(lambda z: multiply(self.lower, z), normals)

    def draw_after(self, seed: int, columns: range, known_rows: int) -> Array:
        """Draws given that the first rows are zero. The rest of L factors their covariance then."""
        layout = self.problem.layout
        normals = randomness.normal_columns(seed, "draws", layout.mine, columns)
        normals[layout.my_rows < known_rows] = 0
        return self.colour(normals)

    @property
    def _block_columns(self) -> int:
        return min(self.batch, self.lower.size)

    def _whitened_units(self, columns: slice) -> Array:
        """These columns of L⁻¹, which are zero above the diagonal, as a tiled vector."""
        units = self.lower.spread(self.problem.layout, self.problem.units(columns))
        return forward_solve(self.lower, units, columns.start // self.lower.size)

    def whole_diagonal(self) -> Array:
        problem, group = self.problem, self.problem.group
        stage = problem.checkpoint.stage("diagonal", self.method, self._block_columns)
        diagonal = np.empty((problem.n, 1))
        stage.fill("diagonal", (0, 0), diagonal)
        done = stage.state["done"] if stage.state else 0
        with group.costs.phase("iterate"), group.progress("diagonal") as progress:
            for some in spans(done, problem.n, self._block_columns):
                diagonal[some, 0] = self._diagonal_of(some)
                progress.update(some.stop / problem.n)
                if stage.is_due():
                    found = diagonal[: some.stop * group.is_root]
                    stage.save({"done": some.stop}, [Piece("diagonal", (0, 0), found)])
        return diagonal[problem.layout.mine, 0]

    def _diagonal_of(self, columns: slice) -> Array:
        rows = self.lower.collect(self.problem.layout, self._whitened_units(columns))
        return self.problem.dots(rows, rows)

    def _inverse_columns(self, columns: slice, top: int) -> Array:
        """Our rows of these columns of A⁻¹, from row `top` on."""
        problem, lower, mine = self.problem, self.lower, self.problem.layout.mine
        stage = problem.checkpoint.stage("inverse", columns.start, columns.stop, top)
        below, corner = overlap(mine, slice(top, problem.n)), (max(top, mine.start), 0)
        if stage.state is not None:
            stage.fill("columns", corner, rows := problem.units(columns)[below])
            return rows
        tiled = back_solve(lower, self._whitened_units(columns), top // lower.size)
        rows = lower.collect(problem.layout, tiled)[below].copy()
        stage.save({}, [Piece("columns", corner, rows)])
        return rows

    def lower_inverse(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of columns of A⁻¹, each with our rows from its first on."""
        for some in spans(0, self.problem.n, self._block_columns):
            yield some, self._inverse_columns(some, some.start)

    def whole_inverse(self, tol: float) -> Array:
        """Blocks of rows whose residual may be too long are solved for again. With a checkpoint
        all are solved for, since only that can be resumed."""
        problem, group, layout = self.problem, self.problem.group, self.problem.layout
        if problem.checkpoint.is_active:
            return super().whole_inverse(tol)
        scale, sketch = problem.matrix.scale, ResidualSketch(problem, self._image)
        with group.costs.phase("iterate"), group.progress("inverse") as progress:
            whole = whole_inverse(self.lower, 1 / scale, progress.update)
            images = gather_everywhere(group, sketch.images, layout)
            missed = scale * product(whole[layout.mine], images) - sketch.probes
            lengths = sketch.lengths(missed / problem.row_weights())
            lengths = gather_everywhere(group, lengths, layout)
        for some in spans(0, problem.n, self._block_columns):
            if not lengths[some].max() <= tol:
                rows = self._solved_rows(some, tol)
                whole[some] = rows / scale if group.is_root else 0
                group.broadcast_into(whole[some])
        return whole

    def inverse_rows(self, tol: float) -> Iterator[tuple[slice, Array]]:
        """Where there is room to keep the lower triangle, only that is solved for, which takes half
        the work. Rows whose residual may be too long are solved for again, with refinement."""
        problem, group, layout = self.problem, self.problem.group, self.problem.layout
        is_mirrored = memory.inverse_fits(problem.workload, self._block_columns)
        sketch, kept = ResidualSketch(problem, self._image), list[Array]()
        probes, images = (gather_to_root(group, v, layout) for v in (sketch.probes, sketch.images))
        # The lengths of the identity's columns, scaled as their residuals are.
        units = gather_to_root(group, np.ones((layout.count, 1)) * problem.row_weights(), layout)

        def rows_of_inverse(some: slice) -> Array:
            top, own = some.start * is_mirrored, overlap(layout.mine, some)
            ours = self._inverse_columns(some, top)
            # Each kept block ends at our last row, and begins wherever its diagonal was.
            earlier = [rows[own.start - layout.count :][: own.stop - own.start] for rows in kept]
            left = np.hstack([np.empty((own.stop - own.start, 0)), *earlier])
            kept.extend([ours] * is_mirrored)
            left, below = (
                part_to_root(group, left, layout, some),
                part_to_root(group, ours, layout, slice(top, problem.n)),
            )
            block: Any = group.on_root(lambda: _joined(left, below))
            missed = group.decide(
                lambda: sketch.lengths((product(block, images) - probes[some]) / units[some])
            )
            if not missed.max() <= tol:
                return self._solved_rows(some, tol)
            return block if group.is_root else np.empty((some.stop - some.start, 0))

        for some in spans(0, problem.n, self._block_columns):
            with group.costs.phase("iterate"):
                block = rows_of_inverse(some)
            yield some, block
