"""QR of a tall matrix whose rows are spread over processes.

Each process chains its rows, block by block, into one triangle; a tree merges the triangles.
"""

from typing import Any

import numpy as np
import scipy.linalg

from srinv_mpi.base import EPS, Array, InputError, as_columns, one_of, real_array, whole_number
from srinv_mpi.base.choices import TREES
from srinv_mpi.linalg.chain import SequentialQR
from srinv_mpi.linalg.householder import Fold
from srinv_mpi.parallel import ProcessGroup, block_layout, own_rows
from srinv_mpi.parallel.trees import reduce_matrices


class TSQR:
    """M = QR, for an m x w matrix M. With k = min(m, w), Q is m x k with orthonormal columns,
    also where M is rank deficient.

    `r` (k x w) has the same bits on every process, and a diagonal that is not negative.
    Every method is collective."""

    def __init__(
        self, group: ProcessGroup, rows: Array, tree: str, block_rows: int | None, keep_q: bool
    ) -> None:
        self._group, self._count = group, len(rows)
        self._merges: dict[int, Fold] = {}
        with group.together(), group.progress("QR") as progress:
            chain = SequentialQR(rows, block_rows, keep_q, progress)
        self._chain, triangle = chain.links, chain.triangle

        def merge(top: Array, bottom: Array, child: int | None) -> Array:
            fold = Fold(top, bottom, bottom_is_triangle=True)
            if keep_q and child is not None:
                self._merges[child] = fold
            return fold.take_triangle()

        self._own_rows = len(triangle)
        self.r, self._route = reduce_matrices(group, triangle, merge, tree)
        self._signs = np.where(np.diagonal(self.r) < 0, -1.0, 1.0)[:, None]
        self.r *= self._signs
        self.r += 0.0  # no negative zeros

    def _columns(self, values: Any, name: str, length: int) -> tuple[Array, bool]:
        with self._group.together():
            array = real_array(own_rows(values), name)
            if len(as_columns(array, name)) != length:
                raise InputError(f"{name} has {len(array)} rows where {length} are needed")
        array, _ = block_layout(self._group, array, name)
        return as_columns(array, name), array.ndim == 1

    def apply_qt(self, x_rows: Any) -> Array:
        """Qᵀx, whole, from this process's rows of x."""
        group = self._group
        with group.call():
            x, is_vector = self._columns(x_rows, "x_rows", self._count)
            reduced = x[:0]
            for block, fold in self._chain:
                reduced = fold.forward(reduced, x[block])
            for child in self._route.children:
                fold = self._merges[child]
                reduced = fold.forward(
                    reduced, group.receive((fold.bottom_rows, x.shape[1]), child)
                )
            if self._route.parent is not None:
                group.send(reduced, self._route.parent)
            result = group.broadcast(reduced if group.is_root else None) * self._signs
        return result[:, 0] if is_vector else result

    def apply_q(self, c: Any) -> Array:
        """This process's rows of Q c, for a whole c."""
        group = self._group
        with group.call():
            coefficients, is_vector = self._columns(c, "c", len(self.r))
            width, children = coefficients.shape[1], self._route.children
            coefficients = coefficients * self._signs
            if self._route.parent is not None:
                height = self._merges[children[-1]].rows if children else self._own_rows
                coefficients = group.receive((height, width), self._route.parent)
            for child in reversed(children):
                coefficients, theirs = self._merges[child].backward(coefficients)
                group.send(theirs, child)
            result = np.empty((self._count, width))
            for block, fold in reversed(self._chain):
                coefficients, result[block] = fold.backward(coefficients)
        return result[:, 0] if is_vector else result

    def lstsq(self, b_rows: Any) -> Array:
        """The x of least norm among those that minimise ‖Mx - b‖, whole."""
        with self._group.call():
            reduced = self.apply_qt(b_rows)
            cutoff = EPS * max(self.r.shape[1], 16)
            return self._group.decide(lambda: scipy.linalg.lstsq(self.r, reduced, cutoff)[0])


def triangle_of(group: ProcessGroup, rows: Array, tree: str) -> Array:
    """Collective: R alone. No reflectors are kept, so it needs no copy of the rows."""
    return TSQR(group, rows, tree, None, keep_q=False).r


def tsqr(
    my_rows: Any, comm: Any = None, tree: str = "butterfly", *, block_rows: int | None = None
) -> TSQR:
    """Collective: M = QR, with Q orthonormal also where M is rank deficient.

    The result has `r`, `apply_q`, `apply_qt` and `lstsq`. Q takes as much memory as M.

    my_rows: this process's rows of M, any number, in process order. They are left unchanged.
    comm: an mpi4py communicator; by default the world under a launcher.
    tree: "butterfly", "binary" or "flat".
    block_rows: asks for the paper's chain, Householder folds of that many rows at a time.
    """
    group = ProcessGroup(comm)
    with group.call():
        with group.together():
            rows = real_array(own_rows(my_rows), "my_rows")
            one_of(tree, TREES, "tree")
            if block_rows is not None:
                whole_number(block_rows, "block_rows")
        group.require_same(tree, "tree")
        rows, layout = block_layout(group, rows, "my_rows")
        if rows.ndim != 2 or not rows.shape[1] or not layout.n:
            raise InputError(f"tsqr needs a matrix, not shape {(layout.n, *rows.shape[1:])}")
        return TSQR(group, rows, tree, block_rows, keep_q=True)
