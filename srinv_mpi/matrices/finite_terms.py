"""The terms of a kernel that have a finite rank, such as random intercepts and slopes.

Each has a few large eigenvalues, which neighbours cannot screen and which the diagonal hardly
shows. A preconditioner does best to hold such terms whole. Everything here is collective.
"""

from dataclasses import replace

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.matrices.contract import Columns, RowMatrix
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import overlap

_SAMPLED_ROWS = 1024  # their half a million pairs show ranks of up to some ten thousand


class TermRows(RowMatrix):
    """One term of a kernel, as far as pivoting needs it."""

    is_psd = thread_safe = True

    def __init__(self, term: Geometry, weight: float) -> None:
        super().__init__(term.group, term.layout, term.kernel.diagonal(term.ours), weight)
        self._term = term

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._term.kernel.block(self._term.whole[rows], self._term.whole[columns])

    def columns(self, indices: Array) -> Columns:
        term, picked = self._term, self._term.pick(indices)
        return lambda rows: term.kernel.block(picked, term.ours[overlap(term.layout.mine, rows)])

    def principal(self, indices: Array) -> Array | None:
        chosen = self._term.pick(indices)
        return self.group.on_root(lambda: self._term.kernel.block(chosen, chosen))

    def effective_rank(self) -> float:
        """The squared trace over the sum of squares, from a sample: for levels of one size, their
        number."""
        block = self.principal(randomness.subset(0, "terms", self.n, _SAMPLED_ROWS))

        def of_sample() -> float:
            assert block is not None
            diagonal, size = np.diagonal(block), len(block)
            own = float(diagonal @ diagonal)
            others = (float(np.sum(block**2)) - own) / max(size - 1, 1) * (self.n - 1)
            return self.n * float(diagonal.sum()) ** 2 / size / ((own + others) or 1.0)

        return self.group.decide(of_sample)


def finite_terms(matrix: RowMatrix) -> list[TermRows]:
    """Those of M, unless it has no others: pivots then find them by themselves."""
    if (geometry := matrix.geometry) is None or not geometry.kernel.has_finite_term:
        return []
    terms = geometry.kernel.addends(geometry.ours)
    found = [
        TermRows(replace(geometry, kernel=kernel, ours=points), weight)
        for weight, kernel, points in terms
        if kernel.has_finite_term
    ]
    return found if len(found) < len(terms) else []


def sum_of(terms: list[TermRows]) -> RowMatrix:
    """Its K is that part of M."""
    return SumRows(terms, [1.0] * len(terms))
