"""A text file or a sheet as a source of table rows."""

import math
import re
from collections.abc import Iterator

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import warn
from srinv_mpi.files.sentinels import SENTINEL_DIGITS, is_fill_value
from srinv_mpi.files.source import Batch, Request, Source
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import parse_number
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.layout import TextLayout, is_remark
from srinv_mpi.files.text.parser import parse_rows
from srinv_mpi.files.text.records import fits, is_blank, is_comment, record, split

_TOTAL = re.compile(rb'^"?(grand )?totals?:?"? *[,;|\t ]', re.IGNORECASE | re.MULTILINE)
_ODD_STARTS = b"\n#%/` \t\0\xc2"  # the first bytes of lines that may be blank or comments


class TextSource(Source):
    def __init__(self, document: Document, layout: TextLayout) -> None:
        self._document, self._layout = document, layout
        self.names, self.named, self.aliases = layout.names, layout.named, layout.aliases
        self.units, self.sentinels = layout.units, layout.sentinels
        self.unit, self.why_unnamed = self._document.unit, layout.why_unnamed

    def sample(self) -> list[list[str]]:
        width, layout = len(self.names), self._layout
        rows = [
            row.cells
            for row in self._document.sample
            if row.line >= layout.first_line
            and fits(row.cells, width)
            and not is_remark(row, width, layout.starts_with_text)
        ]
        return [[row[at] for row in rows] for at in range(width)]

    def batches(self, request: Request) -> Iterator[Batch]:
        done, first_blank = 0, math.inf
        for block in self._document.blocks(self._layout.first_line, request.part):
            rows, edges, empty_rows = self._data_rows(block)
            first_blank, start, done = min([first_blank, *empty_rows]), done, done + len(rows)
            stop = done if request.stop is None else request.stop
            if len(rows := rows[max(request.start - start, 0) : stop - start]):
                last_line = block.first_line + rows[-1] if request.part.is_last else math.inf
                if request.numeric and first_blank < last_line:
                    where = self._document.at(int(first_blank))
                    warn(f"{where} and any other rows of empty cells were skipped")
                yield self._parse(block, rows, edges, request)
            if request.stop is not None and done >= request.stop:
                return

    def _data_rows(self, block: Block) -> tuple[Array, Array, list[int]]:
        """Which of the block's lines hold data; where each line starts, and the last one ends;
        and the numbers of the lines that have nothing but separators."""
        separator, width = self._document.separator, len(self.names)
        codes, empty_rows = np.frombuffer(block.data, np.uint8), []
        edges = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
        is_data = ~np.isin(codes[edges[:-1]], list(_ODD_STARTS + separator.encode()))
        for at in np.flatnonzero(~is_data).tolist():
            text, line = block.data[edges[at] : edges[at + 1] - 1].decode(), block.first_line + at
            if is_blank(text, separator):
                empty_rows += [line] * (text.count(separator) + 1 >= width > 1)
            else:
                is_data[at] = not is_comment(text) or not is_remark(
                    record(line, text, separator), width, self._layout.starts_with_text
                )
        return np.flatnonzero(is_data), edges, empty_rows

    def _parse(self, block: Block, rows: Array, edges: Array, request: Request) -> Batch:
        document, width, lines = self._document, len(self.names), block.first_line + rows
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        data = b"".join(block.data[edges[run[0]] : edges[run[-1] + 1]] for run in runs)
        dialect = document.separator, document.decimal, width, request
        mark = document.separator.encode()
        surplus = mark * (data.count(mark, 0, data.index(b"\n")) + 1 - width)
        batch = parse_rows(
            data.replace(surplus + b"\n", b"\n") if surplus else data, lines, *dialect
        )
        batch = batch or parse_rows(self._cut_to_width(data, lines), lines, *dialect)
        assert batch is not None
        suspects = SENTINEL_DIGITS.finditer(block.data) if len(request.numeric) < width else ()
        hits = np.searchsorted(edges, [found.start() for found in suspects], "right") - 1
        for row in np.flatnonzero(np.isin(rows, hits)).tolist():
            text = block.data[edges[rows[row]] : edges[rows[row] + 1] - 1].decode()
            values = [parse_number(c, document.decimal) for c in split(text, document.separator)]
            filled = np.flatnonzero(is_fill_value(np.array(values, float))).tolist()
            if unused := set(filled) - set(request.numeric):
                batch.sentinels[row] = min(unused)
        # A spreadsheet's closing row. Where several rows begin so, it names a category.
        is_last = not block.data[edges[rows[-1] + 1] :].strip(b"\n,;\t ")
        is_total = request.numeric and is_last and _TOTAL.match(block.data, edges[rows[-1]])
        if is_total and len(_TOTAL.findall(block.data)) == 1:
            raise InputError(
                f"{document.at(lines[-1])} looks like a total, not an observation: delete it, or "
                "leave it out with --rows :-1"
            )
        return batch

    def _cut_to_width(self, data: bytes, lines: Array) -> bytes:
        """Without the empty cells beyond the last column. Any other wrong length is refused."""
        separator, width, kept = self._document.separator, len(self.names), []
        for line, text in zip(lines, data.decode().split("\n"), strict=False):
            if not fits(cells := split(text, separator), width):
                raise InputError(
                    f"{self._document.at(line)} has {len(cells)} cell(s), not {width}: is the file "
                    "cut short, or a separator misplaced?"
                )
            kept.append((separator.join(text.split(separator)[:width]) or '""') + "\n")
        return "".join(kept).encode()
