"""Telling titles, the header and the data apart at the top of a text table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from srinv_mpi.base import InputError
from srinv_mpi.files.astropy_meta import stated_units
from srinv_mpi.files.failures import warn
from srinv_mpi.files.limits import check_table_size
from srinv_mpi.files.names import fold, is_id_name, positions
from srinv_mpi.files.text.cells import is_integer, is_missing, is_numeral, is_word, mostly_words
from srinv_mpi.files.text.dates import is_date
from srinv_mpi.files.text.dialect import usual_width
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.records import WHITESPACE, Record, fits, is_comment, split_untidy, trimmed

_COLUMNS_JUDGED = 1000
_UNIT_OR_RULE = re.compile(r"[\[(][^\d].*[\])]|:?[-=]{3,}:?|")


@dataclass
class TextLayout:
    names: list[str]
    named: bool
    first_line: int  # of the data
    starts_with_text: bool
    aliases: dict[str, int] = field(default_factory=dict)
    sentinels: tuple[float, ...] = ()
    units: dict[str, str] = field(default_factory=dict)  # from a row below the names
    why_unnamed: str = ""


def is_remark(record: Record, width: int, starts_with_text: bool) -> bool:
    """Whether a record is a comment, and not a row that begins with #N/A or an id such as #12."""
    if not is_comment(record.text):
        return False
    if not fits(record.cells, width):
        return True
    first = record.cells[0]
    is_id = starts_with_text and bool(first[1:2].strip()) and any(map(is_numeral, record.cells))
    return not (is_id or is_missing(first))


def has_quoted_names(first: Record, below: list[Record]) -> bool:
    """Quotes on the first row alone make names even of numbers."""
    if not below or not first.text.count('"') >= 2 * len(trimmed(first.cells)) > 0:
        return False
    for row in below:
        if is_numeral(last := ["", *trimmed(row.cells)][-1]):
            return not re.search(f'" *{re.escape(last)} *"', row.text)
    return not any(is_numeral(cell) for row in below for cell in row.cells)


def find_layout(document: Document, wanted: Sequence[str], header: bool | None) -> TextLayout:
    """`wanted` are columns that the user names. `header` settles a doubtful first row."""
    if top := document.preamble:
        stated = top.aliases, top.sentinels, top.units
        return TextLayout(top.names, True, top.first_line, False, *stated)
    layout = _Top(document, wanted).layout(header)
    if document.sample[0].text.startswith("# %ECSV"):
        comments = document.raw_top.partition("\n")[2].split("\n")
        yaml = takewhile(lambda line: line.startswith("#"), comments)
        layout.units |= stated_units(
            "\n".join(line[2:] for line in yaml if line[1:2] != "#"), document.path
        )
    return layout


class _Top:
    """The sampled records, and what the later of them say about each column."""

    def __init__(self, document: Document, wanted: Sequence[str]) -> None:
        self.document, self.wanted = document, wanted
        plain = [row for row in document.sample if not is_comment(row.text)] or document.sample
        length = usual_width(plain)
        usual = [row for row in plain if len(row.cells) == length]
        self.width = max(1, *(len(trimmed(row.cells)) for row in usual))
        check_table_size(document.path, 0, self.width)
        self.later = usual[len(usual) // 2 :]
        columns = [[row.cells[at] for row in self.later] for at in range(self.width)]
        self.numeric = [at for at, column in enumerate(columns) if not mostly_words(column)]
        self.starts_with_text = 0 not in self.numeric
        text = set(range(self.width)).difference(self.numeric)
        self.dated = [at for at in text if any(map(is_date, columns[at][-3:]))]
        self.rows = [
            row for row in document.sample if not is_remark(row, self.width, self.starts_with_text)
        ]
        self.is_padded = length > self.width  # the data end in a separator
        for at, row in enumerate(self.rows):
            names = trimmed(row.cells)
            # A header that is a name short stays so, when every line gains a separator.
            if len(row.cells) == length - 1 and len(names) == self.width - 1:
                self.rows[at] = row._replace(cells=names)
        if not self.rows:
            raise InputError(f"{document.path} has no data rows, only comments")

    def layout(self, has_header: bool | None) -> TextLayout:
        header = self._find_header()
        if header is not None:
            self._refuse_shifted_names(self.rows[header], self.rows[header + 1 :])
            return self._below(header, self.rows[header].cells[: self.width])
        first = next((at for at, row in enumerate(self.rows) if not self._is_title(row)), 0)
        if first:
            return self._after_titles(first)
        layout = TextLayout(positions(self.width), False, self.rows[0].line, self.starts_with_text)
        if names := self._commented_names():
            layout.names, layout.named = names, True
            layout.aliases = {str(at): at for at in range(self.width)}
            return layout
        for row, names in self._comments_above():
            if len(names) > 1 and all(map(_is_name, names)):
                layout.why_unnamed = layout.why_unnamed or self._mismatch(row, names)
        if len(self.rows) > 1 and self.rows[0].cells == positions(self.width):
            is_header = self._numbers_the_columns() if has_header is None else has_header
            layout.first_line = self.rows[is_header].line
        return layout

    def _numbers_the_columns(self) -> bool:
        """pandas heads unnamed columns with 0, 1, ..., and writes no float as a whole number."""
        columns = zip(*(row.cells for row in self.rows[1:]), strict=False)
        has_integers = [any(map(is_integer, column)) for column in columns][: self.width]
        if all(has_integers) or (self.width > 2 and not any(has_integers)):
            return not any(has_integers)
        raise InputError(
            f"{self._at(self.rows[0])} may number the columns, or be data: say which with "
            "--header or --no-header"
        )

    def _refuse_shifted_names(self, header: Record, rows: list[Record]) -> None:
        """R writes no name above its row names. Empty cells at the end of a line hide that."""
        rows = [row for row in rows if fits(row.cells, self.width)]
        firsts = [row.cells[0] for row in rows]
        if not header.cells[0] or len(rows) < 2 or len(set(firsts)) < len(rows):
            return
        if header.cells[self.width - 1]:
            is_short = self.is_padded and len(header.cells) == self.width
            are_rs = rows[0].text[:1] == '"' and _number_rows(rows, "")  # R quotes its row names
            is_doubtful = is_short and are_rs and not is_id_name(header.cells[0])
        else:
            are_labels = self.starts_with_text or all(map(str.isdigit, firsts))
            is_doubtful = are_labels and all(header.cells[: self.width - 1])
        if is_doubtful:
            raise InputError(
                f"{self._at(header)} has a name too few, for the first column (as above R's row "
                "names) or for the last: give every column a name"
            )

    def _find_header(self) -> int | None:
        """The fullest row of names before the data; above it may stand titles or group names."""
        best, most, wanted = None, (False, 0), set(map(fold, self.wanted))
        for at, row in enumerate(self.rows):
            if not fits(row.cells, self.width):
                continue
            if self._is_header(at, may_be_numbers=best is None):
                own = {cell for cell in row.cells if cell and not cell.endswith(":")}
                names = bool(wanted) and wanted <= set(map(fold, own)), len(own)
                is_apart = best is not None and row.line > self.rows[at - 1].line + 1
                if best is None or names > most or (names == most and is_apart):
                    best, most = at, names
                if not self.numeric:
                    break
            elif self._is_filled(row):
                break
        return best

    def _is_filled(self, row: Record) -> bool:
        """Unlike a title or a setting that a spreadsheet padded to the table's width."""
        columns = self.numeric or range(self.width)
        return 2 * sum(bool(row.cells[column]) for column in columns) > len(columns)

    def _is_header(self, at: int, may_be_numbers: bool) -> bool:
        row = self.rows[at]
        cells = row.cells[: self.width]
        if self.width > 1 and len(trimmed(cells)) < 2:
            return False
        if any(is_date(cells[column]) for column in self.dated):
            return False
        judged = [cells[column] for column in self.numeric[:_COLUMNS_JUDGED]] or cells
        words, numbers = sum(map(is_word, judged)), [c for c in judged if is_numeral(c)]
        if words > len(numbers):
            return True
        if not may_be_numbers or at + 1 == len(self.rows):
            return False
        return (
            (words > 0 and all(map(is_integer, numbers)) and not self._has_integers_below(cells))
            or is_id_name(cells[0])
            or (self.width > 1 and cells == ["", *positions(self.width - 1)])
            or has_quoted_names(row, self.rows[at + 1 :])
        )

    def _has_integers_below(self, cells: list[str]) -> bool:
        """If so, years as names cannot be told from a first row with a bad cell."""
        columns = [column for column in self.numeric if is_numeral(cells[column])]
        return all(is_integer(row.cells[column]) for row in self.later for column in columns)

    def _below(self, header: int, names: list[str]) -> TextLayout:
        names = [name.strip() or f"unnamed_{at}" for at, name in enumerate(names)]
        last, units = self.rows[header], dict[str, str]()
        for row in self.rows[header + 1 : header + 3]:
            if not any(row.cells) or not all(map(_UNIT_OR_RULE.fullmatch, row.cells)):
                break
            last, pairs = row, zip(names, row.cells, strict=False)
            units |= {name: cell[1:-1].strip() for name, cell in pairs if cell[:1] in ("[", "(")}
        if self.width == 1 and self.document.decimal == "," and '"' not in self.later[-1].text:
            warn(f"{self.document.path} was read as one column of decimal commas")
        first_line = last.line + 1 + last.text.count("\n")
        return TextLayout(names, True, first_line, self.starts_with_text, units=units)

    def _is_title(self, row: Record) -> bool:
        cells = trimmed(row.cells)
        if fits(row.cells, self.width) and (len(cells) != 1 or self.width == 1):
            return False
        return all(map(is_word, cells)) or any(
            is_word(cells[column]) for column in self.numeric if column < len(cells)
        )

    def _after_titles(self, first: int) -> TextLayout:
        above, row = self.rows[first - 1], self.rows[first]
        names = trimmed(above.cells)
        labels = [other.cells[0] for other in self.rows[first:]]
        are_labels = self.starts_with_text or row.text.startswith('"') or _count_up(labels)
        is_one_short = len(names) == self.width - 1  # R has no name above its row names
        if is_one_short and (are_labels or self._may_be_row_names(names, self.rows[first:])):
            return self._below(first - 1, ["", *names])
        is_adjacent = row.line == above.line + 1
        if len(names) > 1 and is_adjacent and self.document.separator != WHITESPACE:
            raise InputError(
                f"{self._at(above)} has {len(names)} names, but the rows below it have "
                f"{self.width} cells; if it is a title, start it with #"
            )
        warn(f"{self._at(above)} does not name {self.width} columns, and was read as a title")
        layout = TextLayout(positions(self.width), False, row.line, self.starts_with_text)
        layout.why_unnamed = self._mismatch(above, names) if len(names) > 1 else ""
        return layout

    def _may_be_row_names(self, names: list[str], rows: list[Record]) -> bool:
        """R keeps the numbers of the rows that a subset came from."""
        if not _number_rows(rows, names[0]):
            return False
        if self.document.separator == WHITESPACE or len(names) == 1:  # it may as well be a title
            return bool(set(map(fold, self.wanted)) & set(map(fold, names)))
        # An unquoted decimal comma also makes a cell too many.
        return self.document.separator != "," or any("." in row.text for row in rows)

    def _mismatch(self, row: Record, names: list[str]) -> str:
        return f"{self.document.unit} {row.line} has {len(names)} names for {self.width} columns"

    def _comments_above(self) -> Iterator[tuple[Record, list[str]]]:
        """The last few before the data, the nearest first, each with its words."""
        for row in [row for row in self.document.sample if row.line < self.rows[0].line][::-1][:3]:
            yield row, trimmed(split_untidy(row.text.lstrip("#%/ "), self.document.separator))

    def _commented_names(self) -> list[str] | None:
        """A header behind a comment mark, as numpy.savetxt writes it."""
        for row, names in self._comments_above():
            if len(names) == self.width and not row.text.startswith("```"):
                is_quoted = row.text.count('"') >= 2 * self.width
                is_prose = self.width == 1 and " " in names[0]
                names[0] = names[0] or "unnamed_0"  # the mark itself heads the row numbers
                if is_quoted or (not is_prose and all(map(_is_name, names))):
                    return names
        return None

    def _at(self, row: Record) -> str:
        return self.document.at(row.line)


def _is_name(cell: str) -> bool:
    return is_word(cell) and any(map(str.isalpha, cell)) and not cell.endswith(":")


def _number_rows(rows: list[Record], first_name: str) -> bool:
    """Whether the first cells could be row numbers, and the first name is not theirs."""
    labels = [row.cells[0] for row in rows]
    is_theirs = is_id_name(first_name) or first_name.lower().endswith("id")
    return not is_theirs and len(set(labels)) == len(labels) > 0 and all(map(str.isdigit, labels))


def _count_up(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == [str(at + 1) for at in range(len(cells))]
