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
from srinv_mpi.files.text.cells import is_integer, is_numeral, is_word, roundoff_of
from srinv_mpi.files.text.dialect import usual_width
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.grid import Grid, number_at, read_flat, read_grid
from srinv_mpi.files.text.layout import has_quoted_names, is_remark
from srinv_mpi.files.text.names_first import with_names_first
from srinv_mpi.files.text.records import Record, is_comment, trimmed
from srinv_mpi.files.text.triangles import (
    lists_pairs,
    ragged_start,
    read_pairs,
    read_ragged,
    read_sparse_pairs,
)


def read_text_matrix(location: Location) -> ParsedMatrix:
    document = Document(location)
    is_sparse = ".grm.sp" in location.file.name.lower()
    ids = ids_beside(location, are_needed=is_sparse)
    rows = [row for row in _trimmed_rows(document) if row.cells and not is_comment(row.text)]
    listed = list(dropwhile(lambda row: not all(map(is_numeral, row.cells[:2])), rows))
    names: list[str] | None = None
    if is_sparse and listed:
        matrix = read_sparse_pairs(document, listed[0].line, len(ids or ()))
    elif lists_pairs(listed):
        matrix = read_pairs(document, listed[0].line)
    elif ragged := ragged_start(rows, least=2 if len(ids or ()) == 2 else 3):
        start, has_names = ragged
        matrix, names = read_ragged(document, rows[start].line, has_names)
        if start and is_integer(count := rows[start - 1].cells[0]) and int(count) != len(matrix):
            raise InputError(f"{document.path} announces {count} rows, but has {len(matrix)}")
        rows = rows[start:]
    else:
        matrix, names, written = _read_square(with_names_first(document))
        return _parsed(location, filled_above(matrix) if ids else matrix, names, ids, written)
    is_listed = is_sparse or lists_pairs(listed)
    written = [cell for row in rows for cell in row.cells[-1 if is_listed else bool(names) :]]
    return _parsed(location, matrix, names, ids, written)


def _parsed(
    location: Location,
    matrix: Any,
    names: list[str] | None,
    ids: list[str] | None,
    cells: list[str],
) -> ParsedMatrix:
    """`names` are from the file itself, `ids` from beside it, and `cells` some of its entries."""
    check_count(location, None if names else ids, matrix.shape[0])
    rows = matrix if isinstance(matrix, np.ndarray) else [matrix.data]
    is_whole = all((row == np.round(row)).all() for row in rows)
    return ParsedMatrix(
        location.spec, matrix, 0.0 if is_whole else roundoff_of(cells), names or ids
    )


def _trimmed_rows(document: Document) -> list[Record]:
    return [row._replace(cells=trimmed(row.cells)) for row in document.sample]


def _read_square(document: Document) -> tuple[Array, list[str] | None, list[str]]:
    """The matrix, its ids, and some of its entries as they are written."""
    rows = _trimmed_rows(document)
    width = usual_width([row for row in rows if not is_comment(row.text)] or rows)
    has_names = bool(rows[-1].cells) and not is_numeral(rows[-1].cells[0])
    rows = [row for row in rows if row.cells and not is_remark(row, width, has_names)]
    above = list(takewhile(lambda row: _is_words(row, width), rows))
    rows = rows[len(above) :]
    if not rows:
        raise InputError(f"{document.path} has no rows of numbers")
    count = _count_in(rows, width)
    if count is not None:
        rows = rows[1:]
        if rows and _is_words(rows[0], width):
            above, rows = rows[:1], rows[1:]
    if not rows:
        raise InputError(f"{document.path} has no rows of numbers")
    if count is not None and width not in (count, count + 1):
        matrix, ids = _flat_matrix(document, rows[0].line, count), None
    else:
        header = above[-1].cells if above and len(above[-1].cells) in (width - 1, width) else None
        if len(rows) > 1 and _is_header_of_numbers(rows[0], rows[1], width):
            header, rows = rows[0].cells, rows[1:]
        matrix, ids = _rows_matrix(document, rows, width, header)
        if count not in (None, len(matrix)):
            raise InputError(f"{document.path} announces {count} rows, but has {len(matrix)}")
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
    cells = rows[0].cells
    if len(rows) < 2 or len(cells) > 2 or len(set(cells)) > 1 or not is_integer(cells[0]):
        return None
    if len(cells) == 2 == width and (len(rows) == 2 or cells[0] != "2"):
        return None
    return int(cells[0]) if len(cells[0]) < 19 and int(cells[0]) > 0 else None


def _is_header_of_numbers(first: Record, second: Record, width: int) -> bool:
    """Numeric ids show by the corner above the row names: it is empty, absent, or a word."""
    if len(first.cells) not in (width - 1, width) or width < 2:
        return False
    corner, names = first.cells[: 1 - width], first.cells[1 - width :]
    if has_quoted_names(first, [second]):
        return True
    if not _look_like_ids(names) or any(map(is_numeral, corner)):
        return False
    return corner == [""] or names[0] == second.cells[0]


def _flat_matrix(document: Document, first_line: int, n: int) -> Array:
    check_matrix_shape(document.path, (n, n))
    values = read_flat(document, first_line)
    if len(values) != n * n:
        raise InputError(
            f"{document.path} starts with the count {n}, but {len(values):,} values follow, not "
            f"{n * n:,}: it is cut short, or not a square matrix"
        )
    return values.reshape(n, n)


def _rows_matrix(
    document: Document, rows: list[Record], width: int, header: list[str] | None
) -> tuple[Array, list[str] | None]:
    has_names = any(is_word(row.cells[0]) for row in rows)
    grid = read_grid(document, rows[0].line, width, has_names)
    firsts = [cell for _, cell in grid.firsts]
    height = len(firsts)
    if height == width - 1:
        names = header[-height:] if header else None
        is_sure = has_names or sorted(names or ()) == sorted(firsts) or (header and not header[0])
        matrix = _assemble(grid, np.empty((height, height)))
        # A matrix that lost its last row has the same shape, but is not symmetric if so read.
        if is_sure or (_could_be_ids(firsts) and _is_symmetric(matrix)):
            return align_columns(matrix, firsts, names)
    if height == width + 1 and header is None and _could_be_ids(rows[0].cells):
        matrix = _with_first_column(document, grid, width)[1:]
        if _is_symmetric(matrix):
            return align_columns(matrix, None, rows[0].cells)
    named_rows = all(map(is_word, firsts))
    check_matrix_shape(document.path, (height, width - named_rows))
    names = header if header and len(header) == width else None
    return align_columns(_with_first_column(document, grid, width), None, names)


def _with_first_column(document: Document, grid: Grid, width: int) -> Array:
    matrix = np.empty((len(grid.firsts), width))
    _assemble(grid, matrix[:, 1:])
    matrix[:, 0] = [number_at(document, line, cell) for line, cell in grid.firsts]
    return matrix


def _assemble(grid: Grid, target: Array) -> Array:
    """Frees each piece once it is copied, so that the matrix is never held twice."""
    end = len(target)
    while grid.pieces:
        piece = grid.pieces.pop()
        target[end - len(piece) : end] = piece
        end -= len(piece)
    return target


def _could_be_ids(cells: list[str]) -> bool:
    return len(cells) > 1 and len(set(cells)) == len(cells) and all(map(is_integer, cells))


def _is_symmetric(matrix: Array) -> bool:
    corner = matrix[:200, :200]
    return bool(np.isfinite(corner).all()) and np.allclose(
        corner, corner.T, rtol=0, atol=1e-4 * np.abs(corner).max()
    )
