"""Named columns, for those without pandas."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of float64, as `read_table` gives them. Nothing here is collective.

    `table["a"]` is a vector, `table[["a", "b"]]` a table of those columns, and NumPy takes a
    table for its `values`. The estimators keep its column names.

    values: rows x columns, or a vector for a single column.
    columns: their names.
    ids: each row's id, as it was written, or None.
    dropped: the rows that were left out for a missing value, counted among those selected.
    levels: for a column of labels, which holds a code for each, the labels that there are.
    units: of the columns whose file states them, and of dates, which count in days since 1970.
    """

    values: Array = field(repr=False)
    columns: list[str]
    ids: list[str] | None = field(default=None, repr=False)
    dropped: Array = field(default_factory=lambda: np.empty(0, np.int64), repr=False)
    levels: dict[str, list[str]] = field(default_factory=dict, repr=False)
    units: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __getitem__(self, names: str | Sequence[str]) -> Any:
        if isinstance(names, str):
            return self.values[:, self._place(names)]
        places = [self._place(name) for name in names]
        return replace(self, values=self.values[:, places], columns=list(names))

    def take(self, rows: Array) -> "Table":
        """A table of these rows, by position."""
        ids = None if self.ids is None else [self.ids[row] for row in rows]
        return replace(self, values=self.values.take(rows, 0), ids=ids, dropped=self.dropped[:0])

    def _place(self, name: str) -> int:
        if name not in self._places:
            raise InputError(f"the table has no column {name!r}: it has {', '.join(self.columns)}")
        return self._places[name]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: at for at, name in reversed(list(enumerate(self.columns)))}
