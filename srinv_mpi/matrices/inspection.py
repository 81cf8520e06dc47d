"""The one pass that checks a stored matrix for finiteness and symmetry, and fingerprints it."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import EPS, Array, InputError, randomness, spans
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.matrices.contract import signature
from srinv_mpi.matrices.sources import EntrySource
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere, overlap

_BLOCK_ENTRIES = 2**18
# What inverting or multiplying in float64 can leave, relative to the matrix's size.
_ARITHMETIC_ASYMMETRY = 1e-10


@dataclass(frozen=True)
class Inspection:
    """Of K scaled to a unit diagonal, so that rows in small units count as much as the others."""

    uncertainty: float  # how far rounding or asymmetry may have moved an eigenvalue
    fingerprint: Identity
    asymmetry: float = 0.0  # its part of the uncertainty


def _refuse_non_finite(source: EntrySource, rows: slice, n: int) -> None:
    bad = np.argwhere(~np.isfinite(source.block(rows, slice(0, n))))
    if not len(bad):
        raise InputError("the matrix is not positive definite: entries dwarf its diagonal")
    row, column = rows.start + bad[0, 0], bad[0, 1]
    raise InputError(f"the matrix has NaN or inf in row {row}, column {column} (counting from 0)")


def inspect(group: ProcessGroup, layout: Layout, source: EntrySource, sizes: Array) -> Inspection:
    """Collective. `sizes` are our rows' positive scales, normally the diagonal.

    Symmetry shows in K v = Kᵀ v for a random v, which needs no transposed reads."""
    n, mine, roundoff = layout.n, layout.mine, float(group.max(source.roundoff))
    weights = 1 / np.sqrt(gather_everywhere(group, sizes, layout))
    probe = weights * randomness.normal_columns(0, "symmetry", slice(0, n), range(1))[:, 0]
    difference, image, squares = np.zeros(n), np.empty(layout.count), 0.0
    # Sums of bit patterns are exact, so they do not depend on how the rows are shared out.
    row_words, column_words = np.zeros(layout.count, np.uint64), np.zeros(n, np.uint64)
    sparse = source.sparse_rows
    step = _BLOCK_ENTRIES // n if sparse is None else layout.count
    with group.together(), group.progress("checking the matrix") as bar, np.errstate(all="ignore"):
        for rows in spans(mine.start, mine.stop, max(step, 8)):
            local = overlap(mine, rows)
            if sparse is None:
                block = source.block(rows, slice(0, n))
                row_words[local] = block.view(np.uint64).sum(axis=1)
                column_words += block.view(np.uint64).sum(axis=0)
            else:
                block, listed = sparse, sparse.tocoo()
                words = listed.data.astype(np.float64).view(np.uint64)
                np.add.at(row_words, listed.row, words)
                np.add.at(column_words, listed.col, words)
            forward = block @ probe
            if len(bad := np.flatnonzero(~np.isfinite(forward))):
                _refuse_non_finite(source, slice(rows.start + bad[0], rows.start + bad[0] + 1), n)
            image[local] = forward * weights[rows]
            difference[rows] += forward
            difference -= probe[rows] @ block
            if roundoff:  # the Frobenius norm then enters the bounds, and must be exact
                scaled = block * weights
                lengths = np.vecdot(scaled, scaled) if sparse is None else (scaled**2).sum(axis=1)
                squares += lengths @ weights[rows] ** 2
            else:
                squares += np.sum(image[local] ** 2)
            bar.update(local.stop / layout.count)
    norm = math.sqrt(max(float(group.sum(squares)), n))
    gaps = np.abs(group.sum(difference)) * weights
    asymmetry = group.decide(lambda: float(np.linalg.norm(gaps)))
    if not asymmetry <= max(8 * roundoff, _ARITHMETIC_ASYMMETRY) * norm:
        raise InputError(
            f"the matrix is not symmetric: it differs from its transpose by {asymmetry / norm:.2g} "
            f"of its size, most in row {gaps.argmax()} (counting from 0); if only one triangle is "
            "filled in, mirror it"
        )
    # An asymmetry below this is only the rounding of the check itself.
    asymmetry = asymmetry if asymmetry > 200 * EPS * norm else 0.0
    row_mix = randomness.mix(
        row_words + randomness.words(0, "row", np.arange(mine.start, mine.stop))
    )
    summary: Array = group.sum(np.append(column_words, row_mix.sum(dtype=np.uint64)))
    # The sums catch a change in one bit, and the image of the probe what cancels in them.
    digests = {"entries": hashlib.sha256(summary.data).hexdigest(), "rounding": roundoff}
    digests |= {"signature": signature(group, layout, image)}
    return Inspection(roundoff * norm + asymmetry, digests, asymmetry)
