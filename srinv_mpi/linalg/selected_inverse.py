"""The diagonal of A⁻¹ from a sparse Cholesky factor, by selected inversion.

Takahashi's recurrence gives the entries of A⁻¹ on the pattern of L, from the last column to the
first, for about twice the work of the factorisation. A supernode needs them only among the rows
below it, which are all rows of its parent. So the walk down the tree holds just a few dense blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from srinv_mpi.base import Array, spans

# Small supernodes are joined into about this many columns, since each costs a few calls. One with
# more rows than the second figure ends a subtree that the next should not be burdened with.
_JOINED_COLUMNS, _TALL = 32, 128


@dataclass(frozen=True)
class Supernodes:
    """L in blocks of columns: supernode k has those from `firsts[k]` to `firsts[k + 1]`.

    rows: those of a supernode, ascending, of which its own columns are the first. The others are
        all rows of its parent, which is the supernode with the first of them as a column.
    block: its entries in those rows, in Fortran order. Those above the diagonal are never read.
    """

    firsts: Array
    rows: Callable[[int], Array]
    block: Callable[[int], Array]

    @classmethod
    def of_columns(cls, lower: Any, scales: Array) -> "Supernodes":
        """From a CSC array whose columns are to be multiplied by `scales`. It may lack zeros.

        Neighbouring columns are joined, which adds few zeros only if they are in postorder."""
        starts, n = lower.indptr, len(scales)
        counts = np.diff(starts)
        ends = np.flatnonzero(counts[1:] != counts[:-1] - 1) + 1
        is_kept = (np.diff(ends // _JOINED_COLUMNS, prepend=0) > 0) | (counts[ends - 1] > _TALL)
        firsts = np.concatenate([[0], ends[is_kept], [n]])
        rows: list[Array] = []
        inherited: list[list[Array]] = [[] for _ in firsts]
        for k, (first, stop) in enumerate(zip(firsts.tolist(), firsts[1:].tolist(), strict=False)):
            own = lower.indices[starts[first] : starts[stop]]
            rows.append(np.unique(np.concatenate([own, *inherited[k]])))
            if len(below := rows[k][stop - first :]):
                inherited[np.searchsorted(firsts, below[0], "right") - 1].append(below)

        def block(k: int) -> Array:
            first, stop = firsts[k : k + 2]
            entries, out = (
                slice(starts[first], starts[stop]),
                np.zeros((stop - first, len(rows[k]))),
            )
            columns = np.repeat(np.arange(stop - first), counts[first:stop])
            out[columns, np.searchsorted(rows[k], lower.indices[entries])] = lower.data[entries]
            return np.asarray(out.T * scales[first:stop], order="F")

        return cls(firsts, rows.__getitem__, block)

    def parents(self) -> Sequence[int]:
        """-1 for a root."""
        widths = enumerate(np.diff(self.firsts).tolist())
        below = [next(iter(self.rows(k)[width : width + 1]), -1) for k, width in widths]
        found: list[int] = (np.searchsorted(self.firsts, below, "right") - 1).tolist()
        return found


def _inverse_on_rows(block: Array, below: Array) -> tuple[Array, Array]:
    """The inverse among a supernode's columns (its lower triangle), and between the rows below and
    those, from its `block` of L and from the inverse among the rows `below`."""
    width = block.shape[1]
    own = lapack.dpotri(block[:width], lower=True)[0]
    if not len(below):
        return own, block[width:]
    weights = blas.dtrsm(1.0, block[:width], block[width:], side=1, lower=True)
    across = blas.dsymm(-1.0, below, weights, lower=True)
    return blas.dgemm(-1.0, weights, across, 1.0, own, trans_a=True, overwrite_c=True), across


def inverse_diagonal(factor: Supernodes, on_progress: Callable[[float], None]) -> Array:
    """That of (L Lᵀ)⁻¹."""
    firsts, parents = factor.firsts.tolist(), factor.parents()
    diagonal, waiting = np.empty(firsts[-1]), np.bincount(np.add(parents, 1), minlength=len(firsts))
    fronts: dict[int, Array] = {}  # the inverse among a supernode's rows, for its children
    for some in spans(0, len(parents), 256):
        for k in (len(parents) - 1 - done for done in range(some.start, some.stop)):
            width, parent, below = firsts[k + 1] - firsts[k], parents[k], np.empty((0, 0))
            if parent >= 0:
                places = factor.rows(parent).searchsorted(factor.rows(k)[width:])
                below = fronts[parent].T.take(places, 0).take(places, 1).T
                waiting[parent + 1] -= 1
                if not waiting[parent + 1]:
                    del fronts[parent]
            own, across = _inverse_on_rows(factor.block(k), below)
            diagonal[firsts[k] : firsts[k + 1]] = own.diagonal()
            if waiting[k + 1]:
                front = fronts[k] = np.empty((width + len(below),) * 2, order="F")
                front[:width, :width], front[width:, :width] = own, across
                front[width:, width:] = below
        on_progress(some.stop / len(parents))
    return diagonal
