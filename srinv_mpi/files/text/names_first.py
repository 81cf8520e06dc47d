"""A text matrix whose names are not its first column, or that has columns of text or of nothing."""

from srinv_mpi.files.names import is_id_name
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import is_missing, is_word, mostly_words
from srinv_mpi.files.text.dialect import usual_width
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.records import is_comment, trimmed


def with_names_first(document: Document) -> Document:
    """With only the names and then the numbers in each row."""
    plain = [row for row in document.sample if not is_comment(row.text)]
    length = usual_width(plain)
    rows = [row.cells for row in plain if len(row.cells) in (length - 1, length)]
    rows = [cells for cells in rows if sum(map(bool, cells[:50])) > 1]
    body = [cells for cells in rows[1:] if len(cells) == length]
    if len(body) < 2:
        return document
    width = max(len(trimmed(cells)) for cells in rows)
    header = [""] * (length - len(rows[0])) + rows[0]
    columns = list(zip(*body, strict=True))[:width]
    text = [at for at, cells in enumerate(columns) if _is_text(cells)]
    names = _names_column(columns, header, text)
    empty = [at for at, cells in enumerate(columns) if not any(cells)]
    if set(text) <= {0} and not names and not empty:
        return document
    order = [] if names is None else [names]
    order += sorted(set(range(width)).difference(text, empty, order))

    top = next(row.line for row in plain if row.cells is rows[0])

    def rewrite(block: Block) -> Block:
        lines = block.data.decode().split("\n")
        for at, text in enumerate(lines):
            cells = text.split(document.separator)
            if block.first_line + at == top and len(cells) == length - 1:  # R's has no corner
                cells = ['""', *cells]
            if len(cells) == length and sum(map(bool, cells)) > 1 and not is_comment(text):
                cells = [f'"{cell}"' if is_comment(cell) else cell for cell in cells]
                lines[at] = document.separator.join(cells[place] for place in order)
        return Block(block.first_line, "\n".join(lines).encode())

    return document.rewritten(rewrite)


def _is_text(cells: tuple[str, ...]) -> bool:
    """A mistake among numbers does not make it so."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return any(map(is_word, filled[:3])) and mostly_words(filled)


def _names_column(columns: list[tuple[str, ...]], header: list[str], text: list[int]) -> int | None:
    """The one that the header repeats; or else, of the text that could be ids, the likeliest."""
    known = set(header)
    distinct = [
        at
        for at, cells in enumerate(columns)
        if (at in text or not header[at] or is_word(header[at])) and len(set(cells)) == len(cells)
    ]
    repeated = [at for at in distinct if known.issuperset(columns[at])]
    labels = [at for at in distinct if at in text and all(columns[at])]
    named = [at for at in labels if is_id_name(header[at]) and header[at].lower() != "fid"]
    return next(iter(repeated + named + labels), None)
