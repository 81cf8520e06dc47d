"""A sparse factorisation, on the root."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from srinv_mpi.base import Array, InputError, limit_blas, spans
from srinv_mpi.base.choices import SPARSE
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.costs.direct import SparseCosts, sparse_rates
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.direct import DirectSolver, breakdown
from srinv_mpi.linalg import cholmod
from srinv_mpi.linalg.cholmod import Cholmod
from srinv_mpi.linalg.selected_inverse import inverse_diagonal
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
    """Only the root has A, and either SuperLU's `order` or CHOLMOD's own analysis."""

    fill: Fill
    whole: Any = None
    order: Any = None
    unused: list[Cholmod] = field(default_factory=list)  # the first factorisation takes it

    def is_broken_off_below(self, flops: float) -> bool:
        """Whether it might have been completed, had this much work been allowed."""
        own = sparse_rates(self.fill.is_supernodal).flop * self.fill.flops
        return not self.fill.is_complete and own < flops < math.inf

    def factor(self, added: Array | None) -> Cholmod | SparseCholesky:
        """Of A + diag(added)."""
        from scipy.sparse import diags_array

        whole = self.whole if added is None else self.whole + diags_array(added)
        if not self.fill.is_supernodal:
            return SparseCholesky(whole[self.order][:, self.order], self.order)
        return (self.unused.pop() if self.unused and added is None else Cholmod(whole)).factor()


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
        starts = np.append(0, np.cumsum(lengths)).astype(np.int32 if len(data) < 2**31 else int)
        whole = csr_array((data, indices, starts), shape=(n, n))
        return csr_array((whole + whole.T) / 2 + diags_array(noise))

    return group.on_root(assemble)


def analyse(problem: Problem, most_work: float) -> Analysis:
    """Collective: orders the matrix and counts its fill, unless that proves to be too much. The
    work is in GEMM flops."""
    group, is_supernodal = problem.group, problem.group.decide(cholmod.is_available)
    rates = sparse_rates(is_supernodal)
    most, most_flops = memory.largest_fill(problem.workload, rates), most_work / rates.flop
    with group.costs.phase("read"):
        ours = problem.matrix.sparse_rows()
        # The noise fills any gaps in the diagonal.
        gaps = np.count_nonzero(problem.matrix.diagonal == 0)
        nonzeros = int(group.sum(ours.nnz + gaps))
        least = (nonzeros + problem.n) // 2
        obstacle = "" if is_supernodal else size_obstacle(problem.n, nonzeros)
        if obstacle or least > most:
            return Analysis(Fill(least, math.inf, False, obstacle, is_supernodal))
        whole = _whole_on_root(problem, ours)

    key = "sparse order", nonzeros
    kept: Analysis | None = problem.structure.recall(key)

    def on_root() -> Analysis:
        if kept:
            return Analysis(kept.fill, whole, kept.order)
        if fill := hopeless_fill(whole, most, most_flops):
            return Analysis(replace(fill, is_supernodal=is_supernodal))
        if is_supernodal:
            ordered = Cholmod(whole)
            fill = replace(ordered.fill, is_complete=ordered.fill.nonzeros <= most)
            return Analysis(fill, whole, None, [ordered])
        order = fill_reducing_order(whole)
        return Analysis(count_fill(whole[order][:, order], most), whole, order)

    with group.costs.phase("core"):
        found: Any = group.on_root(on_root)
    fill = group.decide(lambda: found.fill)
    if fill.is_complete:
        problem.structure.record(key, Analysis(fill, None, found and found.order))
    return found or Analysis(fill)


def _factored(
    problem: Problem, analysis: Analysis, lift: Array | None = None
) -> tuple[Any, int | None]:
    """The root's factor, and the row at which it failed, if it did."""
    group = problem.group
    added = None if lift is None else gather_to_root(group, lift, problem.layout)

    def on_root() -> Cholmod | SparseCholesky:
        try:
            return analysis.factor(added)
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
    on_root: Any  # a `Cholmod` or a `SparseCholesky`; None elsewhere

    @classmethod
    def of(cls, problem: Problem, settings: Settings, analysis: Analysis) -> Self:
        found, row = _factored(problem, analysis)
        if row is not None:
            del found
            raise breakdown(problem, row, lambda more: _factored(problem, analysis, more)[1])
        batch = memory.direct_columns(SparseCosts(problem.workload, analysis.fill))
        pivots = found.pivots if found else np.empty(0)
        return cls(problem, None, settings, batch, pivots, found).checked()

    def _through_root(self, task: str, rows: Array) -> Array:
        group, layout, out = self.problem.group, self.problem.layout, np.empty_like(rows)
        work: Any = getattr(self.on_root, task, None)
        for some in spans(0, rows.shape[1], self.batch):
            whole = gather_to_root(group, rows[:, some], layout)
            found = group.on_root(lambda: work(np.ascontiguousarray(whole)))  # noqa: B023
            out[:, some] = scatter_from_root(group, found, layout)
        return out

    def precondition(self, vectors: Array) -> Array:
        return self._through_root("solve", vectors)

    def whiten(self, vectors: Array, tol: float) -> Array:
        return self._through_root("whiten", vectors)

    def colour(self, normals: Array) -> Array:
        return self._through_root("colour", normals)

    def whole_diagonal(self) -> Array:
        group = self.problem.group

        def on_root() -> Array:
            (lower, order), diagonal = self.on_root.supernodes(), np.empty(self.problem.n)
            with group.progress("diagonal") as progress, limit_blas(1):
                diagonal[order] = inverse_diagonal(lower, progress.update)
            return diagonal

        with group.costs.phase("iterate"):
            return scatter_from_root(group, group.on_root(on_root), self.problem.layout)
