"""What a table format supplies; row ranges and missing values are handled above it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from srinv_mpi.base import Array
from srinv_mpi.files.text.cells import parse_value, plain_numbers

SAMPLE_ROWS, SAMPLE_CELLS = 200, 10_000


class Part(NamedTuple):
    """One of several stretches of a text file, of about equal length, that processes share out."""

    number: int
    of: int

    @property
    def is_last(self) -> bool:
        return self.number + 1 == self.of


WHOLE = Part(0, 1)


@dataclass(frozen=True)
class Request:
    numeric: list[int]
    text: list[int]
    marks: frozenset[str] = frozenset()  # further spellings of a missing value, in lower case
    start: int = 0
    stop: int | None = None
    has_real_zeros: bool = False  # in a column that PLINK would take for a status
    part: Part = WHOLE


class Unreadable(NamedTuple):
    column: int
    cell: str
    problem: str = ""  # by default, that it is not a number


@dataclass
class Batch:
    """Consecutive rows. Rows in its dictionaries count from the batch's first."""

    values: Array  # NaN where a cell is missing or unreadable
    text: list[list[str]]
    places: Array  # the line or row that a person would look at
    unreadable: dict[int, Unreadable] = field(default_factory=dict)  # by row
    sentinels: dict[int, int] = field(default_factory=dict)  # row: an unused column with one

    def fill(
        self, at: int, column: int, cells: list[str], decimal: str, marks: frozenset[str]
    ) -> None:
        """Parses the cells of the table's `column` into the values' column `at`."""
        plain: Any = plain_numbers(cells) if decimal == "." else None
        self.values[:, at] = values = plain or [parse_value(cell, decimal, marks) for cell in cells]
        if None in values:
            row = values.index(None)
            self.unreadable.setdefault(row, Unreadable(column, cells[row]))


class Source(ABC):
    """A file's rows, and what the file states about its columns."""

    names: list[str]
    rows: int | None = None  # if the file states it
    named = True
    aliases: Mapping[str, int] = MappingProxyType({})  # further names that choose a column
    why_unnamed = ""  # if there is something like a header that could not be used
    unit = "row"  # or "line"
    units: Mapping[str, str] = MappingProxyType({})
    number_columns: Collection[int] | None = None  # None in a format that has no types
    categories: Collection[int] = ()  # columns whose numbers are labels
    id_column: int | None = None  # where the format says that the ids are
    sentinels: tuple[float, ...] = ()  # what it may hold for a gap, besides the usual fill values

    def count(self, part: Part = WHOLE) -> int:
        """The number of data rows, which may take a pass over the file."""
        return (
            sum(len(batch.values) for batch in self.batches(Request([], [], part=part)))
            if self.rows is None
            else self.rows
        )

    @abstractmethod
    def batches(self, request: Request) -> Iterator[Batch]:
        """The requested rows, or as many of them as there are."""

    def sample(self) -> list[list[str]]:
        """The first cells of each column, as text."""
        columns = list(range(len(self.names)))
        rows = min(SAMPLE_ROWS, max(8, SAMPLE_CELLS // len(columns)))
        first = next(self.batches(Request([], columns, stop=rows)), None)
        return [cells[:rows] for cells in first.text] if first else [[] for _ in columns]
