"""The QR of one process's rows, folded block by block into one triangle.

Short blocks stay in cache and within LAPACK's 32-bit indices. Householder folds take any rows.
Once R is that of a fair sample, there is a faster way for further rows B. With Z = B R⁻¹ and
UᵀU = I + ZᵀZ, [R; B] = ([I; Z] U⁻¹) (U R). Its rounding grows with the norm of Z, which is checked,
and not with the condition number of R.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import bandwidth, blas, lapack

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.base.progress import Progress
from srinv_mpi.linalg.householder import Fold
from srinv_mpi.linalg.triangle import Triangle

_LEAST_WIDTH = 64  # below this, picking rows costs more than it saves
_GROWTH = 4  # of the rows folded so far, in one step
_MOST_LEVERAGE, _MOST_GRAM = 8.0, 100.0  # the squared norms of a row of Z, and of Z


class Link(Protocol):
    """A factor of Q. `forward` applies its transpose to the triangle's rows and to its own."""

    def forward(self, top: Array, bottom: Array) -> Array: ...

    def backward(self, coefficients: Array) -> tuple[Array, Array]: ...


class _Stack:
    """[I; Z]"""

    def __init__(self, z: Array) -> None:
        self._z = z

    def forward(self, top: Array, bottom: Array) -> Array:
        return top + self._z.T @ bottom

    def backward(self, coefficients: Array) -> tuple[Array, Array]:
        rows, columns = coefficients.shape
        if rows == columns and not bandwidth(coefficients)[0]:  # as they are for Q itself
            return coefficients, blas.dtrmm(1.0, coefficients, self._z.T, trans_a=True).T
        return coefficients, self._z @ coefficients


class _Rescale:
    """U⁻¹, which has no rows of its own."""

    def __init__(self, upper: Array) -> None:
        self._upper = upper

    def forward(self, top: Array, bottom: Array) -> Array:
        return np.asarray(blas.dtrsm(1.0, self._upper, top, trans_a=True))

    def backward(self, coefficients: Array) -> tuple[Array, Array]:
        return blas.dtrsm(1.0, self._upper, coefficients), coefficients[:0]


class SequentialQR:
    """rows = Q `triangle`. With `keep_q`, `links` lists Q's factors, each with its rows.

    `block_rows` asks for the plain chain: Householder folds of that many rows, in their order."""

    def __init__(
        self, rows: Array, block_rows: int | None, keep_q: bool, progress: Progress
    ) -> None:
        self._rows, self._keep_q, self._progress, self._done = rows, keep_q, progress, 0
        count, width = rows.shape
        self._block_rows = block_rows or (2**16 // max(width, 1) if width < _LEAST_WIDTH else 2048)
        self.triangle = np.empty((0, width))
        self.links: list[tuple[Array, Link]] = []
        if block_rows or width < _LEAST_WIDTH or count < 8 * width:
            self._reflect(np.arange(count), block_rows or max(width, self._block_rows))
            return
        # In a random order, the first rows are a fair sample even of sorted ones.
        order, taken = randomness.generator(0, "chain of rows", 0).permutation(count), 3 * width
        self._reflect(np.sort(order[:taken]), width)
        while taken < count:
            self._reflect(self._absorb(np.sort(order[taken : _GROWTH * taken])), self._block_rows)
            taken *= _GROWTH

    def _advance(self, count: int) -> None:
        self._done += count
        self._progress.update(self._done / len(self._rows))

    def _take(self, some: Array, room: Array | None = None) -> Array:
        """A copy, in the order in which the rows lie in memory. It may use `room`."""
        rows = self._rows
        if rows.flags.c_contiguous:
            return rows.take(some, axis=0, out=room, mode="clip")  # the default mode would buffer
        return rows.T.take(some, axis=1).T if rows.flags.f_contiguous else rows[some]

    def _reflect(self, chosen: Array, first: int) -> None:
        for block in (slice(0, first), *spans(first, len(chosen), self._block_rows)):
            if len(some := chosen[block]):
                fold = Fold(self.triangle, np.asfortranarray(self._take(some)))
                self.triangle = fold.take_triangle()
                self.links += [(some, fold)] * self._keep_q
                self._advance(len(some))

    def _absorb(self, chosen: Array) -> Array:
        """Folds in those rows that R represents well, and returns the others."""
        if not np.diagonal(self.triangle).all():
            return chosen
        self.triangle = np.asfortranarray(self.triangle)
        gram, before = np.eye(len(self.triangle), order="F"), self._done
        links: list[tuple[Array, Link]] = []
        lower, outliers = Triangle(self.triangle.T), []
        # One large array gets huge pages, where many small ones would not.
        store = np.empty((len(chosen), len(gram))) if self._keep_q else None
        for block in spans(0, len(chosen), self._block_rows):
            some = chosen[block]
            z = self._take(some, None if store is None else store[block])
            lower.solve(z.T)
            with np.errstate(over="ignore", invalid="ignore"):
                is_ordinary = np.einsum("ij,ij->i", z, z) <= _MOST_LEVERAGE
            outliers.append(some[~is_ordinary])
            z[~is_ordinary] = 0
            by_columns = z.flags.f_contiguous
            gram = blas.dsyrk(1.0, z if by_columns else z.T, 1.0, gram, by_columns, False, True)
            if self._keep_q and len(some := some[is_ordinary]):
                if len(some) < len(z):
                    z[: len(some)] = z[is_ordinary]
                links.append((some, _Stack(z[: len(some)])))
            self._advance(int(is_ordinary.sum()))
        if not _is_below(gram, _MOST_GRAM):
            self._done = before
            return chosen
        upper = lapack.dpotrf(gram, overwrite_a=True)[0]
        self.triangle = blas.dtrmm(1.0, upper, self.triangle, overwrite_b=True)
        self.links += [*links, (chosen[:0], _Rescale(upper))] * self._keep_q
        return np.concatenate(outliers)


def _is_below(upper_gram: Array, limit: float) -> bool:
    """Whether every eigenvalue is."""
    room = -upper_gram
    room[np.diag_indices_from(room)] += limit
    return not lapack.dpotrf(room, overwrite_a=True, clean=False)[1]
