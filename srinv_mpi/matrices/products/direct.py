"""The product of a kernel matrix with a block of vectors, each entry computed once.

A process takes its own diagonal block, then the blocks shared with the half of the ring ahead of
it. It borrows those processes' rows of V, and hands back their part of the result.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from srinv_mpi.base import Array, map_threads, spans
from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.native.core import Mirror

_STRIPE = 256
# As `Evaluator.product`.
BlockProduct = Callable[[Array, Array, Array, Array, Mirror], None]


def _add_block(
    threads: int,
    product: BlockProduct,
    a: Array,
    va: Array,
    out_a: Array,
    b: Array,
    vb: Array,
    out_b: Array,
) -> None:
    """Adds K(a, b) vb to out_a and K(b, a) va to out_b. If b is a, they add up to K(a, a) va."""
    stripes = list(spans(0, len(a), _STRIPE))
    threads = max(1, min(threads, len(stripes)))

    def work(thread: int) -> Array:
        mirror = np.zeros(vb.shape)
        for rows in stripes[thread::threads]:
            stop_requested.check()
            rest = slice(rows.stop if b is a else 0, None)
            if b is a:
                product(a[rows], a[rows], va[rows], out_a[rows], None)
            product(a[rows], b[rest], vb[rest], out_a[rows], (va[rows], mirror[rest]))
        return mirror

    for mirror in map_threads(work, range(threads), threads):
        out_b += mirror


def ring_product(geometry: Geometry, vectors: Array) -> Array:
    """Collective: our rows of K V."""
    kernel, width = geometry.kernel, vectors.shape[1]
    v = np.zeros((len(vectors), kernel.padded_width(width)))
    v[:, :width] = vectors
    threads = geometry.group.threads if kernel.thread_safe else 1
    out = ring_pass(geometry, kernel.product, geometry.whole, v, threads)
    return np.ascontiguousarray(out[:, :width])


def ring_pass(
    geometry: Geometry, product: BlockProduct, points: Array, v: Array, threads: int
) -> Array:
    """The same by any `product`, which takes all the `points` and our rows `v` as they are."""
    group, layout = geometry.group, geometry.layout
    out, mine = np.zeros(v.shape), points[layout.mine]
    add_block = partial(_add_block, threads, product)
    with group.in_steps() as attempt:
        attempt(partial(add_block, mine, v, out, mine, v, out))
        for step in range(1, group.size // 2 + 1):
            theirs = points[layout.rows_of(group.index + step)]
            their_v = group.shift(v, -step, len(theirs))
            rows, columns = slice(None), slice(None)
            if 2 * step == group.size:  # opposite processes meet the same block, and take half each
                if group.index < step:
                    rows = slice(len(mine) // 2)
                else:
                    columns = slice(len(theirs) // 2, None)
            mirror = np.zeros(their_v.shape)
            ours, borrowed = (
                (mine[rows], v[rows], out[rows]),
                (theirs[columns], their_v[columns], mirror[columns]),
            )
            attempt(partial(add_block, *ours, *borrowed))
            out += group.shift(mirror, step, len(mine))
    return out
