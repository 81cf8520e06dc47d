"""A text file or a sheet, with its separator found and its first records at hand."""

import re
from collections.abc import Callable, Iterator, Sequence

from srinv_mpi.base import InputError
from srinv_mpi.files.limits import check_table_size
from srinv_mpi.files.locate import Location
from srinv_mpi.files.source import WHOLE, Part
from srinv_mpi.files.text.blocks import Block, file_blocks
from srinv_mpi.files.text.dialect import find_decimal, find_separator, sample_records
from srinv_mpi.files.text.preambles import find_preamble
from srinv_mpi.files.text.records import is_comment, tidy, tidy_blocks

_SEPARATOR_LINE = re.compile(rb'"?sep=([,;\t|])"?[,;]*\n', re.IGNORECASE)
_MARKUP = re.compile(rb'\s*(<!doctype|<html|<\?xml|\{\s*"|\[\s*[\[{])', re.IGNORECASE)
_HEAD_LINES = 8


class Document:
    """`wanted` are the columns that the user names, and None for a matrix."""

    def __init__(
        self, location: Location, wanted: Sequence[str] | None = None, separator: str | None = None
    ) -> None:
        self.path, self._location = location.spec, location
        self.unit, self._sheet = "line", None
        if location.format == "xlsx":
            from srinv_mpi.files.text.workbook import sheet_as_csv

            self._sheet, self.unit, separator = sheet_as_csv(location, wanted or ()), "row", ","
        head = self._head()
        self.raw_top = head.data.decode()
        if _MARKUP.match(head.data):
            raise InputError(f"{self.path} is HTML, XML or JSON, not rows of numbers")
        if declared := _SEPARATOR_LINE.match(head.data):
            separator, head = declared[1].decode(), head.from_line(2)
        longest = max(head.data.split(b"\n", 2 * _HEAD_LINES)[: 2 * _HEAD_LINES], key=len)
        check_table_size(self.path, 0, max(map(longest.count, (b",", b";", b"\t"))) + 1)
        self._as_csv: Callable[[Block], Block] = lambda block: block
        self.preamble = None if wanted is None else find_preamble(head, self.path)
        if self.preamble:
            head = head.from_line(self.preamble.first_line)
            if self.preamble.as_csv:
                self._as_csv, separator = self.preamble.as_csv, ","
        self.separator = separator or find_separator(head)
        self.sample = sample_records(tidy(self._as_csv(head), self.separator), self.separator)
        if not self.sample:
            raise InputError(f"{self.path} is empty")
        cells = (cell for row in self.sample if not is_comment(row.text) for cell in row.cells)
        self.decimal = find_decimal(cells, self.separator)

    def at(self, line: int) -> str:
        """The start of a message about a line."""
        return f"{self.path}: {self.unit} {line}"

    def blocks(self, first_line: int, part: Part = WHOLE) -> Iterator[Block]:
        """Tidy blocks from this line on. The lines of a later part count from its own start."""
        blocks = self._sheet or file_blocks(self._location, part, len(self.sample[-1].cells))
        wanted = (block.from_line(1 if part.number else first_line) for block in blocks)
        filled = (self._as_csv(block) for block in wanted if block.data)
        return tidy_blocks(filled, self.separator, self.path, not part.is_last)

    def _head(self) -> Block:
        data = b""
        for block in self._sheet or file_blocks(self._location):
            data += block.data
            if data.count(b"\n") >= _HEAD_LINES and len(data) >= 1 << 16:
                break
        # Splitting a sample under each separator should not cost a whole block.
        lines = data.split(b"\n", 2000)
        if len(lines) > 2000 and not is_comment(lines[1000].decode()):
            data = data[: len(data) - len(lines[-1])]
        return Block(1, data)
