"""Matrices as users describe them, with their subsets and sums, before rows are shared out."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, row_labels, whole_number
from srinv_mpi.files.ids import match_ids
from srinv_mpi.matrices.arrays import array_rows, as_array
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.sources import FunctionSource, MemorySource, SubsetSource
from srinv_mpi.matrices.stored import stored_rows
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import Layout, ProcessGroup


class Matrix:
    """A symmetric matrix K, for `Covariance` and `plan`. Nothing here is collective.

    To define a kind of matrix, subclass this with `n` and `entries`. It is checked and used as a
    stored one is, and each process asks for its own rows.

    Matrices can be added to each other and to arrays, and multiplied by numbers. A sum has the rows
    of its first term, and takes those of the others by id where both have ids.

    n: the number of rows.
    ids: the name of each row, or None.
    """

    n: Any
    ids: Any = None

    # So that an array or a DataFrame on the left leaves the sum or the multiple to us.
    __array_ufunc__, __pandas_priority__ = None, 5000

    def __add__(self, other: Any) -> "Matrix":
        return added(self, other)

    def __radd__(self, other: Any) -> "Matrix":
        return self if isinstance(other, int) and not other else added(other, self)  # for sum()

    def __mul__(self, multiple: float) -> "Matrix":
        return multiplied(self, multiple) if isinstance(multiple, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Matrix":
        return self * (1 / positive(divisor, "a matrix's divisor"))

    def entries(self, rows: slice, columns: slice) -> Array:
        """K[rows, columns] in float64. Both slices have a start and a stop, and no step."""
        raise InputError(f"{type(self).__name__} does not define entries(rows, columns)")

    def subset(self, rows_or_ids: Any) -> "Matrix":
        """K[rows][:, rows], in the order given.

        rows_or_ids: positions, a slice or a mask; or text, which is matched with `ids`.
        """
        return Subset(self, self._positions(rows_or_ids), self._row_names())

    @property
    def _is_in_blocks(self) -> bool:
        return False

    def _row_names(self) -> range | list[str]:
        ids = self.ids
        return range(self.n) if ids is None else list(map(str, ids))

    def _positions(self, chosen: Any) -> Array:
        everything = np.arange(self.n)
        if not isinstance(chosen, slice):
            try:
                chosen = np.asarray(chosen)
            except ValueError:
                raise InputError("a subset needs a flat list of rows") from None
            if chosen.size and all(isinstance(item, str) for item in chosen.flat):
                if self.ids is None:
                    raise InputError("the matrix has no ids: choose its rows by position")
                return match_ids(chosen.ravel().tolist(), self.ids, "the matrix")
        try:
            kept = everything[chosen] if np.size(chosen) else everything[:0]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot choose those rows of the matrix: {error}") from None
        if kept.ndim != 1 or not len(kept):
            raise InputError("a subset needs a list of rows, with at least one")
        return kept

    def _snapshot(self) -> "Matrix":
        """One that later changes to the user's arrays leave alone, where that is cheap."""
        return self

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        """Collective: of the rows `kept`, or of all. Only a plan may leave it unchecked."""
        group.require_same(n := getattr(self, "n", None), "the size of K")
        n = whole_number(n, "a matrix's n")
        source = FunctionSource(self.entries)
        layout = Layout.even(n if kept is None else len(kept), group)
        chosen = source if kept is None else SubsetSource(source, kept)
        return stored_rows(group, layout, chosen, checked)


@dataclass(frozen=True, eq=False)
class Subset(Matrix):
    whole: Matrix
    kept: Array
    chosen_among: range | list[str] | None = None  # a file may be rewritten with other rows

    def _require_same_rows(self) -> None:
        if self.chosen_among is not None and self.chosen_among != self.whole._row_names():
            raise InputError(
                "the matrix's rows have changed since its subset was taken: take it again"
            )

    @property
    def n(self) -> int:
        return len(self.kept)

    @property
    def ids(self) -> list[str] | None:
        self._require_same_rows()
        ids = self.whole.ids
        return None if ids is None else [ids[row] for row in self.kept.tolist()]

    def entries(self, rows: slice, columns: slice) -> Array:
        self._require_same_rows()
        return SubsetSource(FunctionSource(self.whole.entries), self.kept).block(rows, columns)

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        group.require_same(self.kept.tobytes(), "the subset")
        group.on_root(self._require_same_rows)
        return self.whole._distribute(
            group, checked, self.kept if kept is None else self.kept[kept]
        )


@dataclass(frozen=True, eq=False)
class Matched(Subset):
    """Rows that have been put in the order of other data, and must not be matched again."""

    is_all: bool = False  # whether they are all the rows, in their own order

    @property
    def ids(self) -> None:
        return None

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        if self.is_all:
            return self.whole._distribute(group, checked, kept)
        return super()._distribute(group, checked, kept)


@dataclass(frozen=True, eq=False)
class ArrayMatrix(Matrix):
    """A dense or sparse array, or a DataFrame, as a term of a sum."""

    values: Any

    @property
    def n(self) -> int:
        return int(np.shape(self.values)[0])

    @property
    def ids(self) -> list[str] | None:
        return row_labels(self.values)

    def entries(self, rows: slice, columns: slice) -> Array:
        return MemorySource(as_array(self.values), 0).block(rows, columns)

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        with group.together():
            array = as_array(self.values)
            if kept is not None and array.shape[0] == array.shape[1]:
                array = array[kept][:, kept]
        return array_rows(group, array, checked)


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
        return any(term._is_in_blocks for term in self.terms)

    def _orders(self) -> list[Array | None]:
        """Each term's row for each of ours, or None where they are the same."""
        ids, orders = self.ids, list[Array | None]()
        for number, term in enumerate(self.terms, 1):
            theirs, name = term.ids, getattr(term, "path", f"term {number} of the sum")
            if ids is not None and theirs is not None and theirs != ids:
                if term._is_in_blocks:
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

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        group.require_same(self.multiples, "the multiples of the matrices")
        if len(self.terms) == 1 and self.multiples[0]:  # it keeps its points, and all they allow
            return self.terms[0]._distribute(group, checked, kept).scaled(self.multiples[0])
        return SumRows(self.distributed_terms(group, checked, kept), self.multiples)

    def distributed_terms(
        self, group: ProcessGroup, checked: bool, kept: Array | None
    ) -> list[RowMatrix]:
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
