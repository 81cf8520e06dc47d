"""Tables of points and right-hand sides, in any format, streamed in bounded memory."""

import copy
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES
from srinv_mpi.files.astropy_meta import Masks
from srinv_mpi.files.date_columns import DateColumns
from srinv_mpi.files.failures import quoted, reading
from srinv_mpi.files.limits import check_table_size
from srinv_mpi.files.locate import Location, locate
from srinv_mpi.files.missing import Missing, MissingValueCheck
from srinv_mpi.files.names import find_name, fold, holds_ids
from srinv_mpi.files.source import WHOLE, Part, Request, Source
from srinv_mpi.files.text.cells import is_missing, mostly_words, plain_numbers

__all__ = ["Chunk", "Missing", "TableFile", "open_table"]

_UNIT = re.compile(r"\[([^][\d][^][]*)\]$| \(([^()\d][^()]*)\)$")  # as in depth [m] or depth (m)
_ALL_ROWS = slice(None)
_REFUSE_MISSING = Missing()


class Chunk(NamedTuple):
    values: Array  # float64, every selected row, NaN where missing
    text: dict[str, list[str]]  # under the names that were asked for


class TableFile:
    """Holds no open file: each read starts afresh.

    `units` are those of the columns when they are read as numbers. The user's `stated` units come
    before the file's, and "none" among them takes a unit away."""

    def __init__(self, path: str, source: Source, stated: Mapping[str, str] | None = None) -> None:
        self.path, self.names, self.named = path, source.names, source.named
        self._source, self._part = source, WHOLE
        self.aliases, self.sentinels = source.aliases, source.sentinels
        uses, folded = Counter(self.names), {fold(k): v for k, v in (stated or {}).items()}
        self._unique = {name: at for at, name in enumerate(self.names) if uses[name] == 1}
        self._unique = {**source.aliases, **self._unique}
        units = {name: found[1] or found[2] for name in self.names if (found := _UNIT.search(name))}
        units |= source.units
        units |= {
            self.names[at]: folded[fold(k)] for k, at in self._unique.items() if fold(k) in folded
        }
        with reading(path):
            sample = [
                c if plain_numbers(c) else [*filterfalse(is_missing, c)] for c in source.sample()
            ]
            self._dates, self._masks = DateColumns(path, source, sample, units), Masks(self.names)
        units |= {self.names[column]: DATES for column in self._dates.columns}
        self.units = {name: unit for name, unit in units.items() if unit != "none"}
        self.id_column = None if source.id_column is None else self.names[source.id_column]
        self.categories = {self.names[column] for column in source.categories}
        self._sample = sample
        self._numeric_names: list[str] | None = None

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column name."""
        return self.names[self._position(name)]

    def has(self, name: str) -> bool:
        return name in self._unique or fold(name) in map(fold, self.names)

    def first_cells(self, name: str) -> list[str]:
        """Of a column, without those that are missing."""
        return self._sample[self._position(name)]

    def numeric_names(self) -> list[str]:
        """The columns that hold measurements: not text, dates, categories or ids."""
        if self._numeric_names is None:
            typed, sample = self._source.number_columns, self._sample
            if typed is None:
                sample = self._filled_sample()
                typed = {at for at, cells in enumerate(sample) if cells and not mostly_words(cells)}
            numbers = set(typed).difference(self._dates.columns, self._source.categories)
            names = ((at, self.names[at]) for at in sorted(numbers))
            self._numeric_names = [name for at, name in names if not holds_ids(name, sample[at])]
        return self._numeric_names

    def _filled_sample(self) -> list[list[str]]:
        """Some cells of each column that are not missing, however far down they start."""
        found = list(self._sample)
        empty = [at for at, cells in enumerate(found) if not cells]
        with reading(self.path):
            for batch in self._source.batches(Request([], empty)) if empty else ():
                for at, cells in zip(empty, batch.text, strict=True):
                    found[at] = found[at] or [*filterfalse(is_missing, set(cells))]
                if all(found):
                    break
        return found

    def stretch(self, index: int, count: int) -> "TableFile":
        """One of `count` parts of a text file. Its messages would have the wrong line numbers."""
        part = copy.copy(self)
        part._part = Part(index, count)
        return part

    def count(self) -> int:
        """Of data rows. It may have to read them all."""
        with reading(self.path):
            return self._source.count(self._part)

    def chunks(
        self,
        numeric: Sequence[str],
        text: Sequence[str] = (),
        *,
        rows: slice = _ALL_ROWS,
        missing: Missing = _REFUSE_MISSING,
    ) -> Iterator[Chunk]:
        """Chunks of at least one row. A refusal may come after some have been yielded."""
        columns = [self._position(name) for name in numeric]
        copied = [self._position(name) for name in text]
        marks = frozenset(mark.strip().lower() for mark in missing.marks)
        check = MissingValueCheck(self.path, self._source, columns, missing)
        with reading(self.path):
            seen, (start, stop) = 0, self._bounds(rows)
            how = marks, start, stop, "0" in missing.real, self._part
            for batch in self._masks.batches(self._dates.batches, Request(columns, copied, *how)):
                seen += len(batch.values)
                check.look(batch)
                if not check.refuses:
                    yield Chunk(batch.values, dict(zip(text, batch.text, strict=True)))
            if not seen or (stop is not None and start + seen < stop):
                raise self._range_error(rows, self.count())
        check.conclude()

    def read(self, numeric: Sequence[str], text: Sequence[str] = (), **options: Any) -> Chunk:
        """All the `chunks` as one."""
        chunks = list(self.chunks(numeric, text, **options))
        with reading(self.path):
            cells = {name: [c for chunk in chunks for c in chunk.text[name]] for name in text}
            return Chunk(np.concatenate([chunk.values for chunk in chunks]), cells)

    def _position(self, name: str) -> int:
        if name in self._unique:
            return self._unique[name]
        if why := self._source.why_unnamed:
            raise InputError(
                f"{self.path} has no column {quoted(name)}: {why}, so the columns are numbered "
                f"from 0 to {len(self.names) - 1}. Give numbers, or correct that line"
            )
        return find_name(name, self.names, self.path)

    def _bounds(self, rows: slice) -> tuple[int, int | None]:
        if rows.step not in (None, 1):
            raise InputError(f"the rows of {self.path} must be a range A:B, with no step")
        start, stop = rows.start or 0, rows.stop
        if start < 0 or (stop is not None and stop < 0):
            count = self.count()
            if max(abs(start), abs(stop or 0)) > count:
                raise self._range_error(rows, count)
            start, stop, _ = rows.indices(count)
        if stop is not None and stop <= start:
            raise self._range_error(rows, self.count())
        return start, stop

    def _range_error(self, rows: slice, count: int) -> InputError:
        if not count:
            return InputError(f"{self.path} has no data rows")
        ends = (rows.start, rows.stop)
        shown = ":".join("" if end is None else str(end) for end in ends)
        beyond = any(abs(end or 0) > count for end in ends) or rows.start == count
        problem = "go past the end of" if beyond else "select nothing from"
        return InputError(f"rows {shown} {problem} {self.path}, which has {count} data rows")


def open_table(
    path: str,
    wanted: Sequence[str] = (),
    may_be_grid: bool = True,
    encoding: str | None = None,
    header: bool | None = None,
    units: Mapping[str, str] | None = None,
) -> TableFile:
    """Sniffs the layout. `file.h5:/name`, `file.npz:name` and the like choose a part.

    `wanted` are the columns that will be asked for, as far as they are known. They choose among a
    file's grids and sheets, and tell a doubtful header from a title. The last three arguments are
    the command's options."""
    location = locate(path, encoding)
    with reading(location.spec):
        source = _open_source(location, wanted, may_be_grid, header)
    check_table_size(location.spec, 0, len(source.names))
    return TableFile(location.spec, source, units)


def _open_source(
    location: Location, wanted: Sequence[str], may_be_grid: bool, header: bool | None
) -> Source:
    if location.format in ("text", "xlsx"):
        from srinv_mpi.files.text.document import Document
        from srinv_mpi.files.text.layout import find_layout
        from srinv_mpi.files.text.phenotypes import PLINK_SUFFIXES, PhenotypeSource
        from srinv_mpi.files.text.table import TextSource

        layout = find_layout(document := Document(location, wanted), wanted, header)
        for suffix in PLINK_SUFFIXES.intersection(map(str.lower, location.file.suffixes[-2:])):
            return PhenotypeSource(document, layout, suffix)
        return TextSource(document, layout)
    if location.format == "parquet":
        from srinv_mpi.files.binary.parquet import ParquetSource

        return ParquetSource(location)
    if location.format in ("gcta", "plink", "bed"):
        raise InputError(f"{location.spec} is a matrix of GCTA or PLINK, not a table")
    from srinv_mpi.files.binary.table import ArraySource

    return ArraySource(location, wanted, may_be_grid)
