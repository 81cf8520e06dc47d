"""Whether a dense factorisation in float32 is likely to serve, as a sample of the rows shows.

What matters is the Frobenius norm of E = L⁻¹A L⁻ᵀ - I. For A scaled to a unit diagonal, it is
about the norm of the rounding A - L Lᵀ, times the mean diagonal of A⁻¹. Each entry of that diagonal
is one over the pivot that its row would have if it came last. So the pivots of a random sample
are extrapolated to the last row.
"""

import math

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array, randomness
from srinv_mpi.linalg.blas import add_gram
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.parallel import pick_rows

NATS_FOR_A_ROW = 1e-6  # the error of logdet that is accepted without being asked for
PROBES, MOST_PROBES = 16, 128
MOST_DEPARTURE = 0.12  # the norm of E: beyond it, the bounds on logdet would not hold
_SAMPLED_SHARE, _MOST_SAMPLED, _CHECKED_ROWS = 1 / 14, 2500, 400
_DOUBT = 2.5  # forecasts tend to be this much too low


def stated_error(norm: float, probes: int) -> float:
    """Of the corrected logdet, at 99% confidence even where E has rank one."""
    return 3.3 * math.sqrt(2 / probes) * norm


def _forecast(sample: Array, least_pivot: float, n: int) -> float:
    """From a principal block with a unit diagonal."""
    size, single = len(sample), sample.astype(np.float32)
    single[np.abs(single) < 1e-12] = 0  # their products would be slow subnormals
    lower, failed = lapack.spotrf(single.T, lower=True, overwrite_a=True)
    if failed:
        return math.inf
    inverses = np.diagonal(lower).astype(float) ** -2
    first, middle, last = (float(inverses[size // 2 // k : size // k].mean()) for k in (4, 2, 1))
    # From one doubling of the rows to the next, their logarithm rises evenly for a kernel. For a
    # flat spectrum it rises twice as much each time.
    rise, earlier = (math.log(max(each, 1.0)) for each in (last / middle, middle / first))
    growth, doublings = min(max(rise / (earlier or 1e-9), 1.001), 2.0), math.log2(n / size / 0.75)
    rise *= growth * (growth**doublings - 1) / (growth - 1)
    mean_inverse = min(last * math.exp(min(rise, 100.0)), max(1 / least_pivot, last))
    some = slice(_CHECKED_ROWS)
    add_gram(missed := sample[some, some].copy(), -1.0, lower[some, some].astype(float))
    count, below = len(missed), np.tril(missed, -1)
    squares = n * np.mean(np.diagonal(missed) ** 2) + 2 * np.sum(below**2) * (n / count) ** 2
    return math.sqrt(squares) * mean_inverse


def is_float32_promising(matrix: RowMatrix, noise: Array, allowed_error: float) -> bool:
    """Collective, for a matrix of thousands of rows whose logdet may err by so much."""
    group, n = matrix.group, matrix.n
    rows = randomness.subset(0, "precision", n, min(round(_SAMPLED_SHARE * n), _MOST_SAMPLED))
    block = matrix.principal(rows)
    noise = pick_rows(group, noise, matrix.layout, rows)

    def is_promising() -> bool:
        assert block is not None
        block[np.diag_indices_from(block)] += noise
        diagonal, order = np.diagonal(block).copy(), np.argsort(randomness.words(0, "order", rows))
        sample = (block / np.sqrt(np.outer(diagonal, diagonal)))[order][:, order]
        norm = _DOUBT * _forecast(sample, max(float((noise / diagonal).min()), 1e-30), n)
        return norm <= MOST_DEPARTURE and stated_error(norm, MOST_PROBES) <= allowed_error

    return group.decide(is_promising)
