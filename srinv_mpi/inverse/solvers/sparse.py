"""A sparse factorisation, on the root."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from srinv_mpi.base import Array, InputError, randomness, spans
from srinv_mpi.base.choices import SPARSE
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.costs.direct import SparseCosts
from srinv_mpi.inverse.krylov.probing import mean_with_error
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.direct import DirectSolver, breakdown
from srinv_mpi.linalg.sparse_cholesky import (
    Fill,
    SparseCholesky,
    count_fill,
    fill_reducing_order,
    hopeless_fill,
    size_obstacle,
)
from srinv_mpi.parallel import Layout, gather_to_root, scatter_from_root


@dataclass(frozen=True)
class Analysis:
    """Only the root has `order`, and A in that order."""

    fill: Fill
    order: Any = None
    ordered: Any = None


def _whole_on_root(problem: Problem, ours: Any) -> Any:
    """Collective: A, made exactly symmetric, from our rows of M."""
    from scipy.sparse import csr_array, diags_array

    group, layout, n = problem.group, problem.layout, problem.n
    entries = Layout.of_blocks(ours.nnz, group)
    data = gather_to_root(group, ours.data, entries)
    indices = gather_to_root(group, ours.indices.astype(np.int32), entries)
    lengths = gather_to_root(group, np.diff(ours.indptr).astype(np.int32), layout)
    noise = gather_to_root(group, problem.noise, layout)

    def assemble() -> Any:
        starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
        whole = csr_array((data, indices, starts), shape=(n, n))
        return csr_array((whole + whole.T) / 2 + diags_array(noise))

    return group.on_root(assemble)


def analyse(problem: Problem, most_flops: float) -> Analysis:
    """Collective: orders the matrix and counts its fill, unless that proves to be too much."""
    group, most = problem.group, memory.largest_fill(problem.workload)
    with group.costs.phase("read"):
        ours = problem.matrix.sparse_rows()
        # The noise fills any gaps in the diagonal.
        gaps = np.count_nonzero(problem.matrix.diagonal == 0)
        nonzeros = int(group.sum(ours.nnz + gaps))
        least, obstacle = (nonzeros + problem.n) // 2, size_obstacle(problem.n, nonzeros)
        if obstacle or least > most:
            return Analysis(Fill(least, math.inf, is_complete=False, obstacle=obstacle))
        whole = _whole_on_root(problem, ours)

    key = "sparse order", nonzeros
    kept: Analysis | None = problem.structure.recall(key)

    def on_root() -> Analysis:
        if kept:
            return replace(kept, ordered=whole[kept.order][:, kept.order])
        if fill := hopeless_fill(whole, most, most_flops):
            return Analysis(fill)
        order = fill_reducing_order(whole)
        ordered = whole[order][:, order]
        return Analysis(count_fill(ordered, most), order, ordered)

    with group.costs.phase("core"):
        found: Any = group.on_root(on_root)
    fill = group.decide(lambda: found.fill)
    if fill.is_complete:
        problem.structure.record(key, Analysis(fill, found and found.order))
    return found or Analysis(fill)


def _factored(
    problem: Problem, analysis: Analysis, lift: Array | None = None
) -> tuple[Any, int | None]:
    """The root's `SparseCholesky`, and the row at which it failed, if it did."""
    from scipy.sparse import diags_array

    group = problem.group
    added = None if lift is None else gather_to_root(group, lift, problem.layout)

    def on_root() -> SparseCholesky:
        ordered, order = analysis.ordered, analysis.order
        try:
            lifted = ordered if added is None else ordered + diags_array(added[order])
            return SparseCholesky(lifted, order)
        except MemoryError:
            raise InputError(
                "the sparse factorisation ran out of memory: use the iterative method"
            ) from None

    with group.costs.phase("core"):
        found: Any = group.on_root(on_root)
    return found, group.decide(lambda: found.failed_row)


@dataclass(frozen=True)
class SparseSolver(DirectSolver):
    method: ClassVar[str] = SPARSE
    on_root: Any  # the `SparseCholesky`; None elsewhere

    @classmethod
    def of(cls, problem: Problem, settings: Settings, analysis: Analysis) -> Self:
        found, row = _factored(problem, analysis)
        if row is not None:
            del found
            raise breakdown(problem, row, lambda more: _factored(problem, analysis, more)[1])
        batch = memory.direct_columns(SparseCosts(problem.workload, analysis.fill))
        pivots = found.pivots if found else np.empty(0)
        return cls(problem, None, settings, batch, pivots, found).checked()

    def _through_root(self, work: Callable[[SparseCholesky, Array], Array], rows: Array) -> Array:
        group, layout, out = self.problem.group, self.problem.layout, np.empty_like(rows)
        for some in spans(0, rows.shape[1], self.batch):
            whole = gather_to_root(group, rows[:, some], layout)
            found = group.on_root(lambda: work(self.on_root, np.ascontiguousarray(whole)))  # noqa: B023
            out[:, some] = scatter_from_root(group, found, layout)
        return out

    def precondition(self, vectors: Array) -> Array:
        return self._through_root(SparseCholesky.solve, vectors)

    def whiten(self, vectors: Array, tol: float) -> Array:
        return self._through_root(SparseCholesky.whiten, vectors)

    def colour(self, normals: Array) -> Array:
        return self._through_root(SparseCholesky.colour, normals)

    def _diagonal_of(self, columns: slice) -> Array:
        units = self.problem.units(columns)
        return self.problem.dots(units, self.precondition(units))

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        """The mean of z ∘ A⁻¹z over random signs z, for A scaled to a unit diagonal."""
        problem, units = self.problem, np.sqrt(self.problem.diagonal)[:, None]

        def samples() -> Iterator[Array]:
            for some in spans(0, probes, self._block_columns):
                columns = range(some.start, some.stop)
                signs = randomness.sign_columns(
                    self.settings.seed, "diagonal", problem.layout.mine, columns
                )
                yield signs / units * self.precondition(units * signs)

        with problem.group.costs.phase("iterate"):
            mean, error = mean_with_error(samples())
        return mean, error + 16 * self.rounding.relative_error * np.abs(mean)
