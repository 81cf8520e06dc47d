"""Matrices that text lists entry by entry: Matrix Market's, and GCTA's .grm and .grm.sp."""

import math
import re
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import quoted
from srinv_mpi.files.kinship import from_lower
from srinv_mpi.files.limits import check_matrix_shape, check_table_size
from srinv_mpi.files.locate import Location
from srinv_mpi.files.text.cells import roundoff_of
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.numbers import read_columns
from srinv_mpi.files.text.records import WHITESPACE, is_comment

_BANNER = re.compile(
    r"%+matrixmarket matrix (array|coordinate) (\w+) (general|symmetric|hermitian)"
)


def read_market(location: Location, square: bool = False) -> tuple[Any, float]:
    """The dense or sparse array, and the rounding error of its written digits.

    SciPy's reader does not serve: it ends a value at the first odd character, so 1,5 becomes 1."""
    document, path = Document(location, separator=WHITESPACE), location.spec
    document.decimal = "."
    rows = [row for row in document.sample if not is_comment(row.text)]
    if not (banner := _BANNER.fullmatch(document.sample[0].text.lower())) or not rows:
        raise InputError(
            f"{path} does not start with Matrix Market's header for a general or symmetric matrix"
        )
    is_dense, is_symmetric = banner[1] == "array", banner[3] != "general"
    if banner[2] in ("complex", "pattern"):
        raise InputError(f"{path} is marked {banner[2]}, and only real matrices are supported")
    if not re.fullmatch(r"\+?\d{1,18} " * (3 - is_dense), rows[0].text + " "):
        raise InputError(
            f"{path} needs {3 - is_dense} sizes below its header, not {quoted(rows[0].text)}"
        )
    height, width, *listed = map(int, rows[0].cells)
    if square or is_symmetric:
        check_matrix_shape(path, (height, width))
    else:
        check_table_size(path, height, width)
    lines, entries = read_columns(document, rows[0].line + 1, 1 if is_dense else 3)
    claimed = (
        listed[0] if listed else height * (height + 1) // 2 if is_symmetric else height * width
    )
    if claimed != len(entries):
        cause = "is it truncated?" if len(entries) < claimed else "its line of sizes is wrong"
        raise InputError(f"{path} claims {claimed:,} entries, but has {len(entries):,}: {cause}")
    values = entries[:, -1]
    roundoff = roundoff_of(row.cells[-1] for row in rows[1:]) if (values % 1).any() else 0.0
    if not is_dense:
        return _sparse(document, lines, entries, (height, width), 1, is_symmetric), roundoff
    if is_symmetric:  # the lower triangle by columns is, backwards, that of the reversal by rows
        return from_lower(values[::-1], height)[::-1, ::-1], roundoff
    return values.reshape(width, height).T, roundoff


def read_pairs(document: Document, first_line: int) -> Array:
    """GCTA's .grm: two individuals, their number of markers, and the entry."""
    lines, records = read_columns(document, first_line, 4)
    row, column, _, entries = records.T
    with np.errstate(over="ignore", invalid="ignore"):
        is_in_place = row * (row - 1) / 2 + column == np.arange(1, len(row) + 1)
    for line in lines[~(is_in_place & (column >= 1) & (column <= row))]:
        raise InputError(
            f"{document.at(line)} is not the next pair of a lower triangle: is a line missing?"
        )
    n = math.isqrt(2 * len(entries))
    if len(entries) != n * (n + 1) // 2:
        raise InputError(f"{document.path} ends inside a row of its triangle: is it cut short?")
    return from_lower(entries, n)


def read_sparse_pairs(document: Document, first_line: int, n: int) -> Any:
    """GCTA's .grm.sp: two individuals, counted from 0, and an entry that is not zero."""
    lines, entries = read_columns(document, first_line, 3)
    matrix = _sparse(document, lines, entries, (n, n), 0, is_symmetric=True)
    if np.count_nonzero(entries[:, 0] == entries[:, 1]) < n:
        raise InputError(f"{document.path} lacks part of its diagonal: is it cut short?")
    return matrix


def _sparse(
    document: Document,
    lines: Array,
    entries: Array,
    shape: tuple[int, int],
    first: int,
    is_symmetric: bool,
) -> Any:
    """From rows, columns and values. The rows and columns count from `first`."""
    from scipy.sparse import coo_array, tril

    places = entries[:, :2] - first
    for line in lines[((places < 0) | (places >= shape) | (places % 1 > 0)).any(axis=1)]:
        raise InputError(
            f"{document.at(line)} has an entry outside its {shape[0]:,} rows and {shape[1]:,} "
            f"columns, which count from {first}"
        )
    row, column = (np.sort(places)[:, ::-1] if is_symmetric else places).astype(np.int64).T
    matrix = coo_array((entries[:, 2], (row, column)), shape=shape)
    if is_symmetric and matrix.tocsr().nnz != len(entries):
        raise InputError(f"{document.path} is symmetric, but lists an entry or its mirror twice")
    return matrix + tril(matrix, -1).T if is_symmetric else matrix
