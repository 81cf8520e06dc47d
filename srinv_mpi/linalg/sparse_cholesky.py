"""A sparse Cholesky factorisation on one process, by SciPy's SuperLU in its symmetric mode.

With pivots taken from the diagonal, its L U is Uᵀ D⁻¹ U, where D is the diagonal of U.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.linalg.selected_inverse import Supernodes
from srinv_mpi.native import core

# SuperLU counts in 32 bits: the factor's nonzeros, its first guess at them, which is 30 times the
# matrix's, and the bytes of its work array, which are up to 108 for each row at our panel size.
MOST_FILL, MOST_NONZEROS, MOST_ROWS = 2**30, (2**31 - 1) // 30, (2**31 - 1) // 108
_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_CROWDED = 10  # a row with this many times √n nonzeros goes last, since it would stall the ordering
_MESH_BAND, _FIRST_PART, _GROWTH = 3.0, 2000, 1.6


@dataclass(frozen=True)
class Fill:
    """What factoring a matrix will take. If it is not complete, it should take at least that."""

    nonzeros: int  # of one triangle
    flops: float
    is_complete: bool = True
    obstacle: str = ""  # why SuperLU cannot take the matrix, whatever the memory
    is_supernodal: bool = False  # whether CHOLMOD is to factor it, and not SuperLU


def size_obstacle(n: int, nonzeros: int) -> str:
    """Why SuperLU cannot index a matrix of this size, or nothing if it can."""
    for count, most, what in ((n, MOST_ROWS, "rows"), (nonzeros, MOST_NONZEROS, "nonzeros")):
        if count > most:
            return f"SuperLU's 32-bit sizes allow {most:,} {what}, and the matrix has {count:,}"
    return ""


def fill_reducing_order(matrix: Any) -> Array:
    """By minimum degree. SuperLU gives it only with a factor, so it makes one that drops all."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    is_crowded = np.diff(matrix.indptr) > _CROWDED * np.sqrt(matrix.shape[0])
    rest = np.flatnonzero(~is_crowded)
    pattern = matrix[rest][:, rest] if is_crowded.any() else matrix.copy()
    pattern.data[:] = 1e-30
    if len(rest):
        pattern = (pattern + eye_array(len(rest))).T.tocsc()
        found = spilu(pattern, 0.5, 1, "basic", "MMD_AT_PLUS_A", panel_size=1, **_SYMMETRIC)
        rest = rest[np.argsort(found.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_crowded)])


def _count_fill_in_python(starts: Array, columns: Array, most: int, counts: Array) -> Array:
    """The twin of native/fill.c."""
    n = len(counts)
    parent, last_row, found = list(range(n)), list(range(n)), [0] * n
    for k in range(n):
        for j in columns[starts[k] : starts[k + 1]].tolist() if most >= 0 else ():
            while j < k and last_row[j] != k:
                parent[j] = k if parent[j] == j else parent[j]
                last_row[j], found[j], most, j = k, found[j] + 1, most - 1, parent[j]
    counts[:] = found
    return np.array(parent)


def _eliminate(ordered: Any, most: int) -> tuple[Array, Array]:
    """For each column of a CSR pattern's factor: its count below the diagonal, and its parent."""
    counts, loops = np.zeros(ordered.shape[0], np.int64), core.loops()
    count = loops.count_fill if loops else _count_fill_in_python
    pattern = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
    return counts, count(*pattern, most, counts)


def _postorder(lower: Any) -> Array:
    """An order of a factor's columns in which each subtree of the elimination tree is together."""
    parents, n = _eliminate(lower.tocsr(), 2**62)[1].tolist(), lower.shape[0]
    sizes, places, free = [1] * n, [0] * n, [0] * n + [n]
    parents = [n if parent == column else parent for column, parent in enumerate(parents)]
    for column, parent in enumerate(parents):
        if parent < n:
            sizes[parent] += sizes[column]
    for column in reversed(range(n)):  # each subtree ends where its parent's free places do
        places[column] = free[column] = free[parents[column]] - 1
        free[parents[column]] -= sizes[column]
    return np.argsort(places)


def count_fill(ordered: Any, most: int) -> Fill:
    """Exactly, for a symmetric CSR matrix, unless there are over `most` nonzeros."""
    counts = _eliminate(ordered, most)[0]
    below = int(counts.sum())
    return Fill(below + len(counts), float(np.sum((counts + 1.0) ** 2)), below <= most)


def hopeless_fill(matrix: Any, most: int, most_flops: float) -> Fill | None:
    """Ordering takes long where the fill is large. So a matrix whose band is wider than a mesh's is
    first tried in growing parts, and given up once those point beyond a limit."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n, size, before = matrix.shape[0], _FIRST_PART, 1e300
    if n <= 2 * size:
        return None
    outwards = reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]
    places = np.argsort(outwards)
    band = (np.repeat(places, np.diff(matrix.indptr)) - places[matrix.indices]).max(initial=0)
    while band > _MESH_BAND * n ** (2 / 3) and _GROWTH * size < n:
        part = matrix[outwards[:size]][:, outwards[:size]]
        order = fill_reducing_order(part)
        found = count_fill(part[order][:, order], most)
        # Fill grows at least in proportion. With a rival to fall back on, it is taken to go on
        # growing as it has, up to the square of the size.
        growth = math.log(found.flops / before, _GROWTH) if most_flops < math.inf else 1.0
        power, before = min(max(growth, 1.0), 3.0), found.flops
        nonzeros = int(found.nonzeros * (n / size) ** ((1 + power) / 2))
        expected = Fill(nonzeros, found.flops * (n / size) ** power, is_complete=False)
        if expected.nonzeros > most or expected.flops > most_flops:
            return expected
        size = int(_GROWTH * size)
    return None


class SparseCholesky:
    """Of A, given as `ordered` = A[order][:, order]. `failed_row` is None if A is positive
    definite, and -1 if it is not and SuperLU does not say where."""

    def __init__(self, ordered: Any, order: Array) -> None:
        from scipy.sparse.linalg import splu

        self.failed_row: int | None = -1
        try:
            self._lu = lu = splu(ordered.T.tocsc(), "NATURAL", relax=1, panel_size=10, **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" in str(error):
                return
            raise MemoryError(str(error)) from None
        places = np.argsort(lu.perm_c)
        self._given_order, self._order, self.pivots = order, order[places], lu.U.diagonal()
        # A zero on the diagonal makes it pivot on another row.
        bad = np.flatnonzero(~(self.pivots > 0) | (lu.perm_r != lu.perm_c)[places])
        self.failed_row = int(self._order[bad[0]]) if len(bad) else None

    def solve(self, b: Array) -> Array:
        x = np.empty_like(b)
        x[self._given_order] = self._lu.solve(b[self._given_order])
        return x

    def whiten(self, b: Array) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        out, roots = np.empty_like(b), np.sqrt(self.pivots)[:, None]
        out[self._order] = (
            spsolve_triangular(self._lu.L, b[self._order], unit_diagonal=True) / roots
        )
        return out

    def colour(self, z: Array) -> Array:
        out = np.empty_like(z)
        out[self._order] = self._lu.L @ (np.sqrt(self.pivots)[:, None] * z[self._order])
        return out

    def supernodes(self) -> tuple[Supernodes, Array]:
        """L, and the row of the matrix that each of its rows is."""
        order = _postorder(lower := self._lu.L)
        lower = lower[:, order]
        lower.indices, lower.has_sorted_indices = (
            np.argsort(order).astype(np.int32)[lower.indices],
            False,
        )
        return Supernodes.of_columns(lower, np.sqrt(self.pivots[order])), self._order[order]
