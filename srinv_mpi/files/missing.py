"""Missing values and sentinels: which cells count as such, and what is said about them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import quoted, warn
from srinv_mpi.files.sentinels import is_fill_value
from srinv_mpi.files.source import Batch, Source
from srinv_mpi.files.text.cells import advice_on, parse_number


@dataclass(frozen=True)
class Missing:
    marks: tuple[str, ...] = ()  # --missing=V,V
    accept_sentinels: bool = False  # --missing=none
    drop: bool = False  # --drop-missing
    sentinels: tuple[float, ...] = ()  # refused like -9999
    optional: tuple[str, ...] = ()  # the columns in which a gap is never refused
    real: frozenset[str] = frozenset()  # --real, in lower case

    def refusal(self, path: str, sentinel: float, count: int, where: str) -> InputError:
        shown = str(sentinel).removesuffix(".0")
        marks, real = (",".join((*self.marks, last)) for last in (shown, "none"))
        return InputError(
            f"{path} has {count} value(s) of {shown}, {where}: if they are missing values, give "
            f"--missing={marks}{'' if self.drop else ' --drop-missing'}; if they are real, "
            f"--missing={real}"
        )


@dataclass
class _Tally:
    """How often something was seen, and where first."""

    count: int = 0
    where: str = ""


class MissingValueCheck:
    """Looks over the batches of one read, and keeps count so that a refusal can give the total."""

    def __init__(self, path: str, source: Source, columns: Sequence[int], missing: Missing) -> None:
        self._path, self._source, self._columns, self._missing = path, source, columns, missing
        marks = np.array([v for v in map(parse_number, missing.marks) if v is not None])
        with np.errstate(over="ignore"):  # a mark such as -999.9 may have been stored as float32
            self._marks = np.union1d(marks, marks.astype(np.float32))
        self._is_needed = np.array(
            [source.names[at] not in missing.optional for at in columns], bool
        )
        self._gaps, self._elsewhere, self._rows = _Tally(), _Tally(), 0
        self._sentinels: dict[float, _Tally] = defaultdict(_Tally)

    def look(self, batch: Batch) -> None:
        """Writes NaN over what is missing."""
        if batch.unreadable:
            row = min(batch.unreadable)
            column, cell, problem = batch.unreadable[row]
            problem = problem or f"is not a number: {advice_on(cell, self._rows + row == 0)}"
            raise InputError(
                f"{self._path}: {quoted(cell)} in {self._where(batch, row, column)} {problem}"
            )
        self._rows += len(batch.values)
        values = batch.values
        gaps = ~np.isfinite(values)
        if self._marks.size:
            gaps |= np.isin(values, self._marks)
        if gaps.any():
            values[gaps] = np.nan
            if not self._missing.drop:
                self._count(self._gaps, batch, gaps & self._is_needed)
        if not self._missing.accept_sentinels:
            own = [*self._source.sentinels, *self._missing.sentinels]
            for sentinel in np.unique(values[is_fill_value(values) | np.isin(values, own)]):
                self._count(self._sentinels[float(sentinel)], batch, values == sentinel)
            kept = [row for row in batch.sentinels if not gaps[row].any()]
            if kept and not self._elsewhere.count:
                self._elsewhere.where = self._where(batch, min(kept), batch.sentinels[min(kept)])
            self._elsewhere.count += len(kept)

    @property
    def refuses(self) -> bool:
        return bool(self._gaps.count or self._sentinels)

    def conclude(self) -> None:
        """Refuses what was seen, or warns of it."""
        if self._gaps.count:
            raise InputError(
                f"{self._path} has {self._gaps.count} missing value(s), the first in "
                f"{self._gaps.where}: --drop-missing leaves such rows out"
            )
        for sentinel, tally in self._sentinels.items():
            raise self._missing.refusal(
                self._path, sentinel, tally.count, f"the first in {tally.where}"
            )
        if self._elsewhere.count:
            warn(
                f"{self._path}: {self._elsewhere.count} kept row(s) have a mark such as -9999 in "
                f"an unused column, the first in {self._elsewhere.where}; values derived from it "
                "would be wrong"
            )

    def _count(self, tally: _Tally, batch: Batch, found: Array) -> None:
        count = int(np.count_nonzero(found))
        if count and not tally.count:
            row, at = np.unravel_index(found.argmax(), found.shape)
            tally.where = self._where(batch, int(row), self._columns[int(at)])
        tally.count += count

    def _where(self, batch: Batch, row: int, column: int) -> str:
        name = quoted(self._source.names[column])
        return f"column {name}, {self._source.unit} {batch.places[row]}"
