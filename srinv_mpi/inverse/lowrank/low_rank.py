"""The factor, as the methods hold it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.choices import FLOAT64, PIVOTED
from srinv_mpi.inverse.choice.memory import is_arranged
from srinv_mpi.inverse.costs.decay import Decay
from srinv_mpi.inverse.problem import Problem, not_semidefinite
from srinv_mpi.inverse.settings import NO_PRODUCT, Settings
from srinv_mpi.parallel.halo import Arrangement
from srinv_mpi.sketch.pivoted import PivotedCholesky

NEGATIVE_BEYOND_ROUNDING = 1e-6  # of a diagonal entry


@dataclass(frozen=True)
class LowRank:
    """F, with F Fᵀ ≤ M for the matrix of `problem`. Its methods are collective."""

    problem: Problem
    settings: Settings
    sketch: str  # an extended factor names both of its sketches, as in "dct+pivoted"
    columns: Array  # Fᵀ, for our rows
    triangle: Array  # R, in F = QR
    projected_rank: int = 0  # the columns of the Ω that it began with, if any
    # What found the columns, if they are all pivots. It may since have found more behind them.
    pivoting: PivotedCholesky | None = None
    whole_rank: int = 0  # the first columns, which hold terms of low rank whole

    @property
    def rank(self) -> int:
        return len(self.columns)

    @property
    def is_exhausted(self) -> bool:
        """Whether more rank would add nothing."""
        found = self.pivoting
        return self.rank == self.problem.n or bool(
            found and found.is_exhausted and found.rank <= self.rank
        )

    @property
    def pivots(self) -> Array | None:
        """The row of each column's pivot, if they all have one."""
        if self.pivoting is None or self.sketch != PIVOTED or self.whole_rank:
            return None
        found = self.pivoting.pivots
        return np.array(found[: self.rank], np.int64) if len(found) >= self.rank else None

    def leading(self, rank: int) -> "LowRank":
        """Not collective: its first columns, which are a factor too."""
        kept = slice(rank)
        return replace(
            self,
            columns=self.columns[kept],
            triangle=self.triangle[kept, kept].copy(),
            whole_rank=min(rank, self.whole_rank),
        )

    def detached(self) -> Callable[[Problem], "LowRank"]:
        """Not collective. It makes the same factor for any problem with the same M."""
        return partial(
            LowRank, **{each.name: getattr(self, each.name) for each in fields(self)[1:]}
        )

    @cached_property
    def order(self) -> Arrangement:
        """The one in which to iterate. By regions, the fast product and the neighbours need only a
        halo from a few processes, but that may take a copy of the factor."""
        geometry = self.problem.matrix.geometry
        if geometry and is_arranged(self.problem.workload, self.rank):
            return self.problem.prepared.by_region()[0]
        return self.problem.products.as_given

    @cached_property
    def _arranged(self) -> Array:
        return self.order.inward_transposed(self.columns)

    def arranged_columns(self, count: int) -> Array:
        """The first of them, in `order`."""
        return self._arranged[:count] if count else np.empty((0, self.order.layout.count))

    def decay(self) -> Decay:
        if self.pivoting is not None and self.pivots is not None:
            return Decay(self.pivoting.gaps[: self.rank + 1], self.problem.n)
        lengths = self.problem.group.decide(lambda: np.sum(self.triangle**2, axis=0))
        gaps = self.problem.trace - np.cumsum([0.0, *lengths])
        return Decay(gaps[self.whole_rank :], self.problem.n, self.whole_rank)

    def residual_diagonal(self) -> Array:
        """That of M - F Fᵀ, for our rows. It is refused if clearly negative."""
        problem, matrix = self.problem, self.problem.matrix
        residual = matrix.diagonal - np.einsum("ki,ki->i", self.columns, self.columns)
        allowed = NEGATIVE_BEYOND_ROUNDING * np.abs(matrix.diagonal) + problem.rounding
        with problem.group.together():
            if not matrix.is_psd and len(bad := np.flatnonzero(residual < -allowed)):
                row = problem.layout.mine.start + bad[0]
                raise not_semidefinite(f"its factor exceeds its diagonal in row {row}")
        return residual

    def describe(self) -> dict[str, Any]:
        """Not collective: its entries in a report."""
        return describe_low_rank(self.problem, self.settings, self.sketch, self.rank)


def describe_low_rank(
    problem: Problem, settings: Settings, sketch: str | None = None, rank: int | None = None
) -> dict[str, Any]:
    how = {"method": "lowrank", "sketch": sketch, "rank": rank, "tree": settings.tree}
    how |= problem.products.describe() if problem.products.count else NO_PRODUCT
    return how | {
        "precision": FLOAT64,
        "seed": settings.seed,
        "assumes_psd": not problem.matrix.is_psd,
    }
