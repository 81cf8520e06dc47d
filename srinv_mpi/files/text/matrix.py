"""A matrix as text: bare, with names, under a count line, as a flat list, or as a triangle."""

from itertools import dropwhile, takewhile
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.ids import align_columns
from srinv_mpi.files.kinship import check_count, filled_above, ids_beside
from srinv_mpi.files.limits import check_matrix_shape
from srinv_mpi.files.locate import Location
from srinv_mpi.files.matrix import ParsedMatrix
from srinv_mpi.files.names import is_id_name
from srinv_mpi.files.text.cells import (
    is_integer,
    is_missing,
    is_numeral,
    is_word,
    mostly_words,
    parse_number,
    roundoff_of,
)
from srinv_mpi.files.text.dialect import usual_width
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.entries import read_pairs, read_sparse_pairs
from srinv_mpi.files.text.layout import has_quoted_names, is_remark
from srinv_mpi.files.text.numbers import read_flat, read_rows
from srinv_mpi.files.text.records import Record, is_comment, trimmed

# A matrix, the names of its rows, and some of its entries as they are written.
Parsed = tuple[Any, list[str] | None, list[str]]


def read_text_matrix(location: Location) -> ParsedMatrix:
    document, is_sparse = Document(location), ".grm.sp" in location.file.name.lower()
    ids = ids_beside(location, are_needed=is_sparse)
    rows = [row for row in _trimmed(document.sample) if not is_comment(row.text)]
    listed = list(dropwhile(lambda row: not all(map(is_numeral, row.cells[:2])), rows))
    starts = [parse_number(c) for row in listed[:3] if len(row.cells) == 4 for c in row.cells[:2]]
    matrix: Any
    names, written = None, [row.cells[-1] for row in listed]
    if is_sparse and listed:
        matrix = read_sparse_pairs(document, listed[0].line, len(ids or ()))
    elif starts == [1, 1, 2, 1, 2, 2]:
        matrix = read_pairs(document, listed[0].line)
    else:
        least = 2 if len(ids or ()) == 2 else 3
        matrix, names, written = _read_triangle(document, rows, least) or _read_square(document)
        matrix = filled_above(matrix) if ids else matrix
    check_count(location, None if names else ids, matrix.shape[0])
    entries: Any = matrix if isinstance(matrix, np.ndarray) else [matrix.data]
    has_fractions = any((row != np.round(row)).any() for row in entries)
    return ParsedMatrix(location.spec, matrix, has_fractions * roundoff_of(written), names or ids)


def _trimmed(rows: list[Record]) -> list[Record]:
    return [row._replace(cells=cells) for row in rows if (cells := trimmed(row.cells))]


def _read_triangle(document: Document, sample: list[Record], least: int) -> Parsed | None:
    """Rows of 1, 2, 3, ... numbers, each perhaps behind a name, below titles or a count."""
    for start in range(min(len(sample) - least + 1, 5)):
        body = sample[start : start + 3]
        has_names = all(is_word(row.cells[0]) for row in body)
        is_ragged = all(len(row.cells) == at + has_names for at, row in enumerate(body, 1))
        if is_ragged and all(is_numeral(cell) for row in body for cell in row.cells[has_names:]):
            rows = read_rows(document, body[0].line, 0, has_names)
            matrix = np.zeros((n := len(rows.firsts), n))
            rows.fill(matrix[:, not has_names :])
            matrix[:, 0] += 0 if has_names else rows.first_column()
            if start and is_integer(claimed := sample[start - 1].cells[0]) and int(claimed) != n:
                raise InputError(f"{document.path} announces {claimed} rows, but has {n}")
            names = [name for _, name in rows.firsts] if has_names else None
            return (
                filled_above(matrix),
                names,
                [c for row in sample[start:] for c in row.cells[has_names:]],
            )
        if not is_word(body[0].cells[-1]) and body[0].cells[1:]:
            break
    return None


def _names_first(sample: list[Record]) -> tuple[list[Record], list[int]]:
    """The sample with only the names and then the numbers in each row, and the columns that this
    takes. The names may be in any column, and other columns may hold text or nothing."""
    plain = [row for row in sample if not is_comment(row.text)]
    length = usual_width(plain)
    rows = [
        r
        for r in plain
        if len(r.cells) in (length - 1, length) and sum(map(bool, r.cells[:50])) > 1
    ]
    body = [row.cells for row in rows[1:] if len(row.cells) == length]
    if len(body) < 2:
        return sample, []
    header = [""] * (length - len(rows[0].cells)) + rows[0].cells  # R has no name above its names
    columns = list(zip(*body, strict=True))[: max(len(trimmed(row.cells)) for row in rows)]
    filled = ([cell for cell in cells if not is_missing(cell)] for cells in columns)
    text = [
        at
        for at, cells in enumerate(filled)
        if any(map(is_word, cells[:3])) and mostly_words(cells)
    ]
    names = _names_column(columns, header, text)
    numbers = [at for at, cells in enumerate(columns) if any(cells) and at not in (*text, *names)]
    if set(text) <= {0} and not any(names) and all(map(any, columns)):
        return sample, []
    whole = {
        r.line: r.cells for r in sample if len(r.cells) == length and sum(map(bool, r.cells)) > 1
    }
    whole[rows[0].line], order = header, names + numbers
    return [
        row._replace(cells=[whole[row.line][at] for at in order]) if row.line in whole else row
        for row in sample
    ], order


def _names_column(columns: list[tuple[str, ...]], header: list[str], text: list[int]) -> list[int]:
    """The one that the header repeats; or else, of the text that could be ids, the likeliest."""
    known = set(header)
    could_be = (
        at for at in range(len(columns)) if at in text or not header[at] or is_word(header[at])
    )
    distinct = [at for at in could_be if len(set(columns[at])) == len(columns[at])]
    repeated = [at for at in distinct if known.issuperset(columns[at])]
    labels = [at for at in distinct if at in text and all(columns[at])]
    named = [at for at in labels if is_id_name(header[at]) and header[at].lower() != "fid"]
    return (repeated + named + labels)[:1]


def _read_square(document: Document) -> Parsed:
    sample, order = _names_first(document.sample)
    rows = _trimmed(sample)
    width = usual_width([row for row in rows if not is_comment(row.text)] or rows)
    has_names = bool(rows) and not is_numeral(rows[-1].cells[0])
    rows = [row for row in rows if not is_remark(row, width, has_names)]
    above = list(takewhile(lambda row: _is_words(row, width), rows))
    rows = rows[len(above) :]
    if n := _count_in(rows, width):
        above, rows = (rows[1:2], rows[2:]) if _is_words(rows[1], width) else (above, rows[1:])
    if not rows:
        raise InputError(f"{document.path} has no rows of numbers")
    if n and width not in (n, n + 1):
        check_matrix_shape(document.path, (n, n))
        if len(values := read_flat(document, rows[0].line)) != n * n:
            raise InputError(
                f"{document.path} starts with the count {n}, but {len(values):,} values follow, "
                f"not {n * n:,}: it is cut short, or not a square matrix"
            )
        return values.reshape(n, n), None, [cell for row in rows for cell in row.cells]
    header = above[-1].cells if above and len(above[-1].cells) in (width - 1, width) else None
    if len(rows) > 1 and _is_header_of_numbers(rows[0], rows[1], width):
        header, rows = rows[0].cells, rows[1:]
    matrix, ids = _rows_matrix(document, rows, width, header, order)
    if n not in (None, len(matrix)):
        raise InputError(f"{document.path} announces {n} rows, but has {len(matrix)}")
    return matrix, ids, [cell for row in rows for cell in row.cells[ids is not None :]]


def _is_words(row: Record, width: int) -> bool:
    """A title or a header, rather than a row with its name or with one bad cell."""
    words = sum(map(is_word, row.cells))
    if len(row.cells) != width:
        return words > 0 and (2 * words >= len(row.cells) or len(row.cells) < width - 1)
    names = row.cells[1:]
    return words == width or (any(map(is_word, names)) and _look_like_ids(names))


def _look_like_ids(cells: list[str]) -> bool:
    """Fractions are entries of the matrix, unless words outnumber them."""
    fractions = sum(is_numeral(cell) and not is_integer(cell) for cell in cells)
    return len(set(cells)) == len(cells) and (not fractions or sum(map(is_word, cells)) > fractions)


def _count_in(rows: list[Record], width: int) -> int | None:
    """The order, if the first row gives it as `n` or `n n`."""
    cells = rows[0].cells if rows[1:] else [""]
    if len(cells) > 2 or len(set(cells)) > 1 or not is_integer(cells[0]):
        return None
    if len(cells) == 2 == width and (len(rows) == 2 or cells[0] != "2"):
        return None
    return int(cells[0]) if len(cells[0]) < 19 and int(cells[0]) > 0 else None


def _is_header_of_numbers(first: Record, second: Record, width: int) -> bool:
    """Numeric ids show by the corner above the row names: it is empty, absent, or a word."""
    if len(first.cells) not in (width - 1, width) or width < 2:
        return False
    corner, names = first.cells[: 1 - width], first.cells[1 - width :]
    are_ids = _look_like_ids(names) and not any(map(is_numeral, corner))
    return has_quoted_names(first, [second]) or (
        are_ids and (corner == [""] or names[0] == second.cells[0])
    )


def _rows_matrix(
    document: Document,
    sample: list[Record],
    width: int,
    header: list[str] | None,
    order: list[int],
) -> tuple[Array, list[str] | None]:
    has_names = any(is_word(row.cells[0]) for row in sample)
    rows = read_rows(document, sample[0].line, width, has_names, order)
    firsts, height = [cell for _, cell in rows.firsts], len(rows.firsts)
    if height == width - 1:
        names = header[-height:] if header else None
        is_sure = has_names or sorted(names or ()) == sorted(firsts) or (header and not header[0])
        matrix = rows.fill(np.empty((height, height)))
        # A matrix that lost its last row has the same shape, but is not symmetric if so read.
        if is_sure or _is_symmetric_under(firsts, matrix):
            return align_columns(matrix, firsts, names)
    has_ids_above = height == width + 1 and header is None and all(map(is_integer, sample[0].cells))
    check_matrix_shape(document.path, (height - has_ids_above, width - all(map(is_word, firsts))))
    matrix = np.empty((height, width))
    matrix[:, 0] = rows.first_column()
    rows.fill(matrix[:, 1:])
    if has_ids_above and _is_symmetric_under(sample[0].cells, matrix[1:]):
        return align_columns(matrix[1:], None, sample[0].cells)
    check_matrix_shape(document.path, matrix.shape)
    return align_columns(matrix, None, header if header and len(header) == width else None)


def _is_symmetric_under(cells: list[str], matrix: Array) -> bool:
    """Whether the cells could be ids, and the matrix that they leave is symmetric."""
    corner = matrix[:200, :200]
    could_be_ids = len(set(cells)) == len(cells) > 1 and all(map(is_integer, cells))
    return bool(
        could_be_ids
        and np.isfinite(corner).all()
        and abs(corner - corner.T).max() <= 1e-4 * abs(corner).max()
    )
