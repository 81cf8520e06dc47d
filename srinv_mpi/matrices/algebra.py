"""Sums and multiples of matrices, as users write them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive
from srinv_mpi.files.ids import match_ids
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.matrix import Matrix, Subset
from srinv_mpi.matrices.opening import ArrayMatrix, is_in_blocks
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import Group


@dataclass(frozen=True, eq=False)
class MatrixSum(Matrix):
    """Its ids are those of the first term that has any."""

    terms: tuple[Matrix, ...]
    multiples: tuple[float, ...]

    @property
    def n(self) -> int:
        return int(self.terms[0].n)

    @property
    def ids(self) -> list[str] | None:
        return next((ids for term in self.terms if (ids := term.ids) is not None), None)

    @property
    def _is_in_blocks(self) -> bool:
        return any(map(is_in_blocks, self.terms))

    def _orders(self) -> list[Array | None]:
        """Each term's row for each of ours, or None where they are the same."""
        ids, orders = self.ids, list[Array | None]()
        for number, term in enumerate(self.terms, 1):
            theirs, name = term.ids, getattr(term, "path", f"term {number} of the sum")
            if ids is not None and theirs is not None and theirs != ids:
                if is_in_blocks(term):
                    raise InputError("points in RowBlocks cannot be matched by id: drop their ids")
                orders.append(match_ids(ids, theirs, name))
                continue
            orders.append(None)
            if not self._is_in_blocks and term.n != self.n:
                raise InputError(
                    f"{name} has {term.n} rows, but the first term has {self.n}, and they have no "
                    "ids to match them by"
                )
        return orders

    def entries(self, rows: slice, columns: slice) -> Array:
        terms = (
            t if order is None else Subset(t, order)
            for t, order in zip(self.terms, self._orders(), strict=True)
        )
        parts = zip(self.multiples, terms, strict=True)
        return np.asarray(sum(multiple * term.entries(rows, columns) for multiple, term in parts))

    def _snapshot(self) -> "MatrixSum":
        return MatrixSum(tuple(term._snapshot() for term in self.terms), self.multiples)

    def _distribute(self, group: Group, checked: bool, kept: Array | None = None) -> RowMatrix:
        group.require_same(self.multiples, "the multiples of the matrices")
        if len(self.terms) == 1 and self.multiples[0]:  # it keeps its points, and all they allow
            return self.terms[0]._distribute(group, checked, kept).scaled(self.multiples[0])
        return SumRows(self.distributed_terms(group, checked, kept), self.multiples)

    def distributed_terms(self, group: Group, checked: bool, kept: Array | None) -> list[RowMatrix]:
        """Collective: each term on our rows, without its multiple."""
        parts = []
        for term, order in zip(self.terms, group.decide(self._orders), strict=True):
            rows = kept if order is None else order if kept is None else order[kept]
            parts.append(term._distribute(group, checked, rows))
        return parts


def as_matrix(matrix: Any) -> Matrix:
    if not isinstance(matrix, Matrix) and len(getattr(matrix, "shape", ())) != 2:
        raise InputError(
            f"a term must be a matrix, not {type(matrix).__name__}: "
            "what goes on the diagonal is the noise"
        )
    return matrix if isinstance(matrix, Matrix) else ArrayMatrix(matrix)


def _as_sum(matrix: Any) -> MatrixSum:
    return matrix if isinstance(matrix, MatrixSum) else MatrixSum((as_matrix(matrix),), (1.0,))


def added(first: Any, second: Any) -> MatrixSum:
    first, second = _as_sum(first), _as_sum(second)
    if len(second.terms) > 1:  # its terms without ids follow its own order, and not the first's
        second = MatrixSum((second,), (1.0,))
    return MatrixSum(first.terms + second.terms, first.multiples + second.multiples)


def multiplied(matrix: Matrix, multiple: float) -> MatrixSum:
    whole, multiple = _as_sum(matrix), positive(multiple, "a matrix's multiple", or_zero=True)
    return MatrixSum(whole.terms, tuple(multiple * each for each in whole.multiples))
