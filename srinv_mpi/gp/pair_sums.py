"""The empirical variogram, from all the close pairs or from a sample of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, randomness, spans, whole_number
from srinv_mpi.parallel import ProcessGroup

DEFAULT_BINS, _MOST_BINS = 15, 1000
_ALL_PAIRS_UP_TO = 2e7
# Otherwise each band of distances gets about so many pairs, among at least so many points.
_BAND_PAIRS, _LEAST_POINTS, _BAND_RATIO = 1.5e6, 200_000, 3
_COUNTED_POINTS, _PAIRS_AT_ONCE, _BATCHES, _T_99 = 3000, 2e5, 16, 2.95
_KEPT_PAIRS = 2000  # of each bin, for a model's curve
# A model's semivariance for each of some pairs of rows.
Expected = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Variogram:
    """An entry for each bin of distances. It is NaN where the bin has no pair. Not collective.

    low, high: the bin's ends. It includes the upper one, and the first also includes zero.
    distance: the mean over its pairs.
    semivariance: half the mean square difference of y.
    error: how far sampling the pairs may have moved that, at 99%; 0 where all were used.
    pairs: how many there are. It is an estimate where they were sampled.
    model: the semivariance that the model expects of those pairs, or None without a model.
    """

    low: Array
    high: Array
    distance: Array
    semivariance: Array
    error: Array
    pairs: Array
    model: Array | None = None


@dataclass(frozen=True)
class _Band:
    """Bins that are counted together, among these rows. Only rows of one part make pairs."""

    bins: range
    rows: Array
    parts: int
    neighbours: float  # that a row is expected to have


def _bands(points: Array, edges: Array, seed: int) -> list[_Band]:
    from scipy.spatial import cKDTree

    n, bins = len(points), len(edges) - 1
    tree = cKDTree(points[randomness.subset(seed, "variogram", n, _COUNTED_POINTS)])
    shares = (tree.count_neighbors(tree, edges[1:]) - tree.n + 1) / tree.n / (tree.n - 1)
    if shares[-1] * n * (n - 1) / 2 <= _ALL_PAIRS_UP_TO:
        return [_Band(range(bins), np.arange(n), 1, shares[-1] * n)]
    bands, stop = [], bins
    while stop:
        first, share = stop // _BAND_RATIO, shares[stop - 1]
        count = min(n, max(_LEAST_POINTS, math.ceil(math.sqrt(2 * _BAND_PAIRS / share))))
        parts = max(1, round(share * count**2 / 2 / _BAND_PAIRS))
        rows = randomness.shuffled_subset(seed + stop, "variogram", n, count)
        bands.append(_Band(range(first, stop), rows, parts, share * count / parts))
        stop = first
    return bands


def _pairs(
    group: ProcessGroup, points: Array, band: _Band, reach: float
) -> Iterator[tuple[Array, Array, Array]]:
    """Our share of them, in both orders: the places among the band's rows, and the distances."""
    from scipy.spatial import cKDTree

    located = points[band.rows]
    if band.parts > 1:  # a further coordinate keeps them out of each other's reach
        apart = 2 * (np.ptp(located, axis=0).max() + reach)
        located = np.column_stack([located, apart * (np.arange(len(located)) % band.parts)])
    tree = cKDTree(located, balanced_tree=False)
    chunks = [*spans(0, tree.n, int(min(_PAIRS_AT_ONCE / band.neighbours, 2**16)))]
    for some in chunks[group.index :: group.size]:
        own = tree.indices[some]
        found = cKDTree(located[own]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        is_pair = own[found["i"]] != found["j"]
        yield own[found["i"][is_pair]], found["j"][is_pair], found["v"][is_pair]


def _edges(points: Array, bins: Any, max_distance: Any) -> Array:
    if whole_number(bins, "bins") > _MOST_BINS:
        raise InputError(f"bins must be at most {_MOST_BINS}")
    if len(points) < 2 or not 1e-140 < (diagonal := math.hypot(*np.ptp(points, axis=0))) < 1e140:
        raise InputError("a variogram needs points that lie apart, by less than 1e140")
    reach = diagonal / 3 if max_distance is None else positive(max_distance, "max_distance")
    return np.linspace(0, reach, bins + 1)


class _SampledPairs:
    """Those of each bin with the least random keys, whichever process meets them."""

    def __init__(self, bins: int, n: int, seed: int) -> None:
        self._n, self._seed, self._limits, self._held = n, seed, np.ones(bins), np.empty((0, 4))

    def _keep(self, candidates: Array) -> None:
        """Each has a bin, a key and two rows."""
        ordered = candidates[np.lexsort((candidates[:, 1], candidates[:, 0]))]
        ranks = np.arange(len(ordered)) - np.searchsorted(ordered[:, 0], ordered[:, 0])
        self._held, last = ordered[ranks < _KEPT_PAIRS], ordered[ranks == _KEPT_PAIRS - 1]
        self._limits[last[:, 0].astype(int)] = last[:, 1]

    def offer(self, first: Array, second: Array, bins: Array) -> None:
        keys = randomness.uniforms(self._seed, "pairs", first * self._n + second)
        new = np.flatnonzero((keys < self._limits[bins]) & (first < second))
        self._keep(
            np.vstack([self._held, np.transpose([v[new] for v in (bins, keys, first, second)])])
        )

    def means(self, group: ProcessGroup, expected: Expected) -> Array:
        """Collective: in each bin."""
        self._keep(np.vstack(group.allgather(self._held)))
        (bins, _, first, second), size = self._held.astype(np.int64).T, len(self._limits)
        counts = np.bincount(bins, minlength=size)
        sums = group.decide(lambda: np.bincount(bins, expected(first, second), size))
        return np.asarray(sums / np.where(counts, counts, np.nan))


def empirical(
    group: ProcessGroup,
    points: Array,
    y: Array,
    options: tuple[Any, Any, int],
    expected: Expected | None = None,
) -> Variogram:
    """Collective, from whole arrays. `options` are the bins, the largest distance and a seed."""
    bins, max_distance, seed = options
    edges = group.decide(lambda: _edges(points, bins, max_distance))
    n, sums, chances = len(points), np.zeros((3, bins * _BATCHES)), np.ones(bins)
    sample = _SampledPairs(bins, n, seed) if expected else None
    for band in group.decide(lambda: _bands(points, edges, seed)):
        whole, extra = divmod(len(band.rows), band.parts)
        together = extra * (whole + 1) * whole + (band.parts - extra) * whole * (whole - 1)
        chances[band.bins], values = together / n / (n - 1), y[band.rows]
        batches = (randomness.words(seed, "batches", band.rows) % _BATCHES).astype(np.int64)
        with group.together():
            for first, second, distances in _pairs(group, points, band, edges[band.bins.stop]):
                at = np.clip(np.searchsorted(edges, distances) - 1, 0, band.bins.stop - 1)
                first, second, distances, at = (
                    v[at >= band.bins.start] for v in (first, second, distances, at)
                )
                cells = at * _BATCHES + batches[first]
                terms = None, distances, (values[first] - values[second]) ** 2 / 2
                sums += [np.bincount(cells, each, sums.shape[1]) for each in terms]
                if sample:
                    sample.offer(band.rows[first], band.rows[second], at)
    counts, distances, squares = group.sum(sums).reshape(3, bins, _BATCHES)
    total = np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)
    means = squares.sum(axis=1) / total
    # A batch holds the pairs of its own points, and each pair has two, so its spread counts twice.
    spreads = np.linalg.norm(squares - means[:, None] * counts, axis=1) / total
    errors = 2 * _T_99 * spreads * np.sqrt(1 - chances)
    pairs = np.round(counts.sum(axis=1) / 2 / chances)
    curve = sample.means(group, expected) if sample and expected else None
    return Variogram(
        edges[:-1], edges[1:], distances.sum(axis=1) / total, means, errors, pairs, curve
    )
