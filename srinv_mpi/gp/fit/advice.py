"""What a Gaussian fit's own residuals say of the model that would suit the data better."""

import math

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.parallel import Layout, ProcessGroup, gather_to_root

_MOST_ROWS, _LEAST_ROWS, _ROWS_IN_A_CELL = 10_000, 40, 20
_PARTS, _CELLS, _MOST_COLUMNS = 5, 16, 12  # of one coordinate, and of all together
_LEAST_RATIO = 1.5  # of two parts' spreads, and by how many standard deviations chance is passed:
_BEYOND_CHANCE = 8.0
# A normal residual is beyond this many standard deviations once in 2,000 times.
_FAR_OUT, _FAR_SHARE, _LEAST_FAR = 3.5, 0.005, 4


def _partitions(points: Array) -> list[Array]:
    """Ways to put the rows, which are in a random order, in a few parts by their place."""
    from scipy.spatial import cKDTree

    points = points[:, np.ptp(points, axis=0) > 0][:, :_MOST_COLUMNS]
    ranks, most = points.argsort(axis=0).argsort(axis=0), len(points) // _ROWS_IN_A_CELL
    found = [*(ranks * min(_PARTS, most) // len(points)).T]
    return found + ([cKDTree(ranks[: min(_CELLS, most)]).query(ranks)[1]] if found else [])


def _on_residuals(points: Array, z: Array, is_varying: bool) -> list[str]:
    roots, scales, ratio = np.sqrt(np.abs(z)), np.ones(len(z)), 1.0  # the roots are nearly normal
    for parts in _partitions(points) if np.ptp(roots) else ():
        parts = np.unique(parts, return_inverse=True)[1]
        counts = np.bincount(parts)
        means = np.bincount(parts, roots) / counts
        excess = counts @ (means - roots.mean()) ** 2 / roots.var() - (len(counts) - 1)
        spreads = means[counts >= _ROWS_IN_A_CELL] ** 2 + 1e-300
        if (
            excess > _BEYOND_CHANCE * math.sqrt(2 * len(counts))
            and spreads.max() > ratio * spreads.min()
        ):
            scales, ratio = means[parts] ** 2 + 1e-300, spreads.max() / spreads.min()
    sizes, found = np.abs(z) / scales, []
    far = int(np.sum(sizes > _FAR_OUT * np.median(sizes) / 0.6745))
    if far >= max(_LEAST_FAR, _FAR_SHARE * len(z)):
        found.append(
            f"{far / len(z):.1%} of the leave-one-out residuals are beyond {_FAR_OUT} standard "
            "deviations: --family student-t suits such heavy tails"
        )
    if ratio > _LEAST_RATIO and not is_varying:
        found.append(
            f"the leave-one-out residuals are {min(ratio, 1e6):.2g} times as large in some places "
            "as in others: --noise-model varying follows that"
        )
    return found


def advice(
    group: ProcessGroup, rows: Array, points: Array, y: Array, z: Array, is_varying: bool
) -> str | None:
    """Collective. `z` has the standardised leave-one-out residuals at our `rows`, with `points`.
    `y` is at all of our rows."""
    are_binary, are_counts = (
        not group.tally(bool(is_other.any()))
        for is_other in ((y != 0) & (y != 1), (y < 0) | (y != np.round(y)))
    )
    zeros, n = group.tally(int(np.sum(y == 0))), group.tally(len(y))
    if are_binary and 0 < zeros < n:
        return "y is all 0 and 1: --family bernoulli gives probabilities"
    if are_counts and 0.1 * n < zeros < n:
        return "y holds counts with many zeros: --family poisson or negative-binomial suits them"
    keys = randomness.uniforms(0, "advice", rows)
    is_kept = (keys * group.tally(len(rows)) < _MOST_ROWS) & np.isfinite(z)
    table = np.column_stack([each[is_kept] for each in (keys, z, points)])
    table = gather_to_root(group, table, Layout.of_blocks(len(table), group))

    def judge() -> str | None:
        if len(ordered := table[table[:, 0].argsort()]) < _LEAST_ROWS:
            return None
        return "; ".join(_on_residuals(ordered[:, 2:], ordered[:, 1], is_varying)) or None

    return group.decide(judge)
