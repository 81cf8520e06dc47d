"""A supernodal sparse Cholesky factorisation on one process, by the CHOLMOD in CVXOPT's wheel.

CVXOPT solves for one column at a time, and gives the factor out only as a large copy. So the
factor's arrays are read in place, through the public part of CHOLMOD's `cholmod_factor`.
"""

import ctypes
import os
import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.linalg.selected_inverse import Supernodes
from srinv_mpi.linalg.sparse_cholesky import Fill
from srinv_mpi.native import core, structures
from srinv_mpi.native.arguments import capsule_address

_BLAS_KERNELS = {"avx512": "SkylakeX", "avx2": "Haswell"}


class _Factor(ctypes.Structure):
    """The first fields of `cholmod_factor`, which have been the same since CHOLMOD 2.1."""

    _fields_ = tuple(
        (name, ctypes.c_size_t)
        for name in (
            *("n", "minor", "Perm", "ColCount", "IPerm", "nzmax", "p", "i", "x", "z", "nz", "next"),
            *("prev", "nsuper", "ssize", "xsize", "maxcsize", "maxesize", "super", "pi", "px", "s"),
        )
    )


def is_available() -> bool:
    """Its solves run on the C core."""
    return core.loops() is not None and find_spec("cvxopt") is not None


def _cvxopt() -> Any:
    """The wheel's OpenBLAS takes its slowest kernels on any processor that is newer than itself,
    unless it is told better while it loads."""
    name, kernel = "OPENBLAS_CORETYPE", _BLAS_KERNELS.get(core.backends()[0])
    if is_told := bool(kernel) and name not in os.environ and "cvxopt" not in sys.modules:
        os.environ[name] = str(kernel)
    try:
        import cvxopt.cholmod
    finally:
        if is_told:
            del os.environ[name]
    return cvxopt


def _view(address: int, length: int, kind: Any = ctypes.c_int64) -> Array:
    return np.ctypeslib.as_array((kind * length).from_address(address))


class Cholmod:
    """Making one orders a symmetric CSR array and counts its fill. `factor` then does the rest.

    `failed_row` is None if the matrix is positive definite."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import triu

        library, upper, n = _cvxopt(), triu(matrix), matrix.shape[0]
        places = (library.matrix(each.astype(np.int64)) for each in (upper.col, upper.row))
        self._matrix = library.spmatrix(library.matrix(upper.data), *places, (n, n))
        self._capsule = library.cholmod.symbolic(self._matrix)
        self._fields = fields = _Factor.from_address(capsule_address(self._capsule))
        if not (fields.n == fields.minor == n and 0 < fields.nsuper <= n <= fields.ssize):
            raise RuntimeError("CHOLMOD gave no supernodal factor: are its options changed?")
        counts = _view(fields.ColCount, n).astype(float)
        self.fill = Fill(int(counts.sum()), float(counts @ counts), is_supernodal=True)
        self._order = _view(fields.Perm, n)
        self.failed_row: int | None = None

    def factor(self) -> "Cholmod":
        fields, matrix = self._fields, vars(self).pop("_matrix")
        try:
            _cvxopt().cholmod.numeric(matrix, self._capsule)
        except ArithmeticError:
            self.failed_row = int(self._order[fields.minor])
            return self
        firsts, row_starts, value_starts = (
            _view(each, fields.nsuper + 1) for each in (fields.super, fields.pi, fields.px)
        )
        values = _view(fields.x, fields.xsize, ctypes.c_double)
        self._lower = structures.SupernodalTriangle(
            firsts, row_starts, value_starts, _view(fields.s, fields.ssize), values
        )
        self.pivots = np.asarray(_cvxopt().cholmod.diag(self._capsule))[:, 0] ** 2
        return self

    def _applied(self, vectors: Array, *tasks: int) -> Array:
        loops, out = core.loops(), np.empty_like(vectors)
        assert loops is not None
        for some in spans(0, vectors.shape[1], loops.lanes):
            work, width = np.zeros((len(vectors), loops.lanes)), some.stop - some.start
            work[:, :width] = vectors[:, some].take(self._order, axis=0)
            for task in tasks:
                loops.supernodal(self._lower, task, work)
            out[self._order, some] = work[:, :width]
        return out

    def solve(self, b: Array) -> Array:
        return self._applied(b, core.SOLVE_DOWN, core.SOLVE_UP)

    def whiten(self, b: Array) -> Array:
        return self._applied(b, core.SOLVE_DOWN)

    def colour(self, z: Array) -> Array:
        return self._applied(z, core.MULTIPLY)

    def supernodes(self) -> tuple[Supernodes, Array]:
        """L, and the row of the matrix that each of its rows is. They last as long as this does."""
        lower = self._lower
        row_starts, value_starts = lower.row_starts.tolist(), lower.value_starts.tolist()

        def rows(k: int) -> Array:
            return lower.rows[row_starts[k] : row_starts[k + 1]]

        def block(k: int) -> Array:
            values = lower.values[value_starts[k] : value_starts[k + 1]]
            return values.reshape(-1, row_starts[k + 1] - row_starts[k]).T

        return Supernodes(lower.firsts, rows, block), self._order
