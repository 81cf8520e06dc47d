"""Matrices as users describe them, before their rows are shared out."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, whole_number
from srinv_mpi.files.ids import match_ids
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.sources import FunctionSource, SubsetSource
from srinv_mpi.matrices.stored import stored_rows
from srinv_mpi.parallel import Group, Layout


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
        from srinv_mpi.matrices.algebra import added

        return added(self, other)

    def __radd__(self, other: Any) -> "Matrix":
        from srinv_mpi.matrices.algebra import added

        return self if isinstance(other, int) and not other else added(other, self)  # for sum()

    def __mul__(self, multiple: float) -> "Matrix":
        from srinv_mpi.matrices.algebra import multiplied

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

    def _distribute(self, group: Group, checked: bool, kept: Array | None = None) -> RowMatrix:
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

    def _distribute(self, group: Group, checked: bool, kept: Array | None = None) -> RowMatrix:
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

    def _distribute(self, group: Group, checked: bool, kept: Array | None = None) -> RowMatrix:
        if self.is_all:
            return self.whole._distribute(group, checked, kept)
        return super()._distribute(group, checked, kept)
