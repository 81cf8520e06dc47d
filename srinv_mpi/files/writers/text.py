"""Appending to CSV, TSV and space-separated text."""

import gzip
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from srinv_mpi.base import Array, spans
from srinv_mpi.files.failures import quoted, warn
from srinv_mpi.files.text.cells import is_word
from srinv_mpi.files.text.records import in_quotes
from srinv_mpi.files.writers.form import Append, Form

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_PIECE_VALUES = 1 << 16
_FORMULA = re.compile(r"[\t\r]|\s*(?:[=@]|[+-].)", re.DOTALL)
_NUMBER = re.compile(r" *[+-]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][+-]?[0-9]+)? *")
# Every separator that a reader might try, and the marks that start a comment.
_NEEDS_QUOTES = r'[",;|\t\r\n]|^ *(?:[#%`]|//)'


def is_formula(cell: str) -> bool:
    """Whether a spreadsheet would run this text, which is then written with an apostrophe."""
    return bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


@contextmanager
def appending(path: Path, form: Form) -> Iterator[Append]:
    lines, is_packed = _Lines(form), form.extension.endswith(".gz")
    # Digits hardly compress further at higher levels, which are several times slower.
    packed = partial(gzip.GzipFile, "", "wb", 1, mtime=0)
    with path.open("wb") as file, packed(file) if is_packed else nullcontext(file) as stream:
        if form.text_names or not form.plain:
            stream.write(lines.header())

        def append(values: Array, text: list[Sequence[str]]) -> None:
            for rows in spans(0, len(values), _PIECE_VALUES // max(values.shape[1], 1)):
                stream.write(lines.rows(values[rows], [cells[rows] for cells in text]))

        yield append


class _Lines:
    def __init__(self, form: Form) -> None:
        self._form, self._has_warned = form, False
        self._separator = _SEPARATORS[form.extension.removesuffix(".gz")]
        self._spaced = self._separator == " "
        self._needs_quotes = re.compile(_NEEDS_QUOTES + ("| |^$" if self._spaced else ""))
        self._template = self._separator.join(["%.17g"] * len(form.names))

    def header(self) -> bytes:
        names = [*self._form.text_names, *self._form.names]
        # Quotes tell a reader that names such as 1 and 2 are not data.
        always = not all(map(is_word, names))
        line = self._separator.join(self._cell(name, always) for name in names)
        # As a comment, so that numpy.loadtxt and gnuplot read the file as it is.
        prefix = "# " if self._spaced and not self._form.text_names else ""
        return _encoded([prefix + line])

    def rows(self, values: Array, text: list[Sequence[str]]) -> bytes:
        lines = [self._template % tuple(row) for row in values.tolist()]
        if not self._spaced:
            lines = [line.replace("nan", "") for line in lines]
        if text:
            columns = [[self._cell(cell) for cell in cells] for cells in text]
            lines = [self._separator.join(row) for row in zip(*columns, lines, strict=True)]
        # A row of nothing but missing values must not look like a blank line.
        blank = self._separator + " "
        return _encoded([line if line.strip(blank) else '""' + line.lstrip(" ") for line in lines])

    def _cell(self, cell: str, always_quote: bool = False) -> str:
        if not (self._form.verbatim or self._spaced) and is_formula(cell):
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"{self._form.path}: text that a spreadsheet would take for a formula, such as "
                    f"{quoted(cell)}, got a leading apostrophe; --verbatim leaves it as it is"
                )
            cell = "'" + cell
        return in_quotes(cell) if always_quote or self._needs_quotes.search(cell) else cell


def _encoded(lines: list[str]) -> bytes:
    return ("\n".join(lines) + "\n").encode(errors="surrogateescape")
