"""The one pass that checks a stored matrix for finiteness and symmetry, and fingerprints it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array, spans
from srinv_mpi.base.errors import InputError
from srinv_mpi.matrices.sources import MemorySource, Source
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout

_BLOCK_ENTRIES = 2**17
# What inverting or multiplying in float64 can leave, relative to the matrix's size.
_ARITHMETIC_ASYMMETRY = 1e-10


@dataclass(frozen=True)
class Inspection:
    norm: float  # Frobenius, over `unit`
    asymmetry: float  # about ‖K - Kᵀ‖_F, over `unit`
    digest: str


def _refuse_non_finite(source: Source, rows: slice, n: int) -> None:
    bad = np.argwhere(~np.isfinite(source.block(rows, slice(0, n))))
    if not len(bad):
        raise InputError("the matrix is not positive definite: entries dwarf its diagonal")
    row, column = rows.start + bad[0, 0], bad[0, 1]
    raise InputError(f"the matrix has NaN or inf in row {row}, column {column} (counting from 0)")


def inspect(group: Group, layout: Layout, source: Source, unit: float) -> Inspection:
    """Collective. Symmetry shows in K v = Kᵀ v for a random v, which needs no transposed reads."""
    n, mine = layout.n, layout.mine
    probe = randomness.normal_columns(0, "symmetry", slice(0, n), range(1))[:, 0] / unit
    difference, squares = np.zeros(n), 0.0
    # Sums of bit patterns are exact, so they do not depend on how the rows are shared out.
    row_words, column_words = np.zeros(layout.count, np.uint64), np.zeros(n, np.uint64)
    sparse = source.rows if isinstance(source, MemorySource) and source.is_sparse else None
    step = _BLOCK_ENTRIES // n if sparse is None else layout.count
    with group.together(), group.progress("checking the matrix") as bar, np.errstate(all="ignore"):
        for rows in spans(mine.start, mine.stop, max(step, 4)):
            local = slice(rows.start - mine.start, rows.stop - mine.start)
            if sparse is None:
                block = source.block(rows, slice(0, n))
                values, words = block.ravel(), block.view(np.uint64)
                row_words[local] = words.sum(axis=1)
                column_words += words.sum(axis=0)
            else:
                block, listed = sparse, sparse.tocoo()
                values = listed.data.astype(np.float64)
                np.add.at(row_words, listed.row, values.view(np.uint64))
                np.add.at(column_words, listed.col, values.view(np.uint64))
            forward = block @ probe
            if len(bad := np.flatnonzero(~np.isfinite(forward))):
                _refuse_non_finite(source, slice(rows.start + bad[0], rows.start + bad[0] + 1), n)
            difference[rows] += forward
            difference -= probe[rows] @ block
            is_extreme = not 1e-100 < unit < 1e100
            squares += np.sum((values / unit) ** 2) if is_extreme else values @ values / unit**2
            bar.update(local.stop / layout.count)
    norm, gaps = float(np.sqrt(group.sum(squares))), np.abs(group.sum(difference))
    asymmetry = group.decide(lambda: float(np.linalg.norm(gaps)))
    if not asymmetry <= max(8 * source.roundoff, _ARITHMETIC_ASYMMETRY) * norm:
        raise InputError(
            f"the matrix is not symmetric: it differs from its transpose by {asymmetry / norm:.2g} "
            f"of its size, most in row {gaps.argmax()} (counting from 0); if only one triangle is "
            "filled in, mirror it"
        )
    row_mix = randomness.mix(
        row_words + randomness.words(0, "row", np.arange(mine.start, mine.stop))
    )
    summary: Array = group.sum(np.append(column_words, row_mix.sum(dtype=np.uint64)))
    return Inspection(norm, asymmetry, hashlib.sha256(summary.data).hexdigest())
