"""Where a search begins: at each assignment of scales to terms, and at the likely periods."""

import math
from itertools import product

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.kernels.parameters import Axis

_NOISES = (1e-3, 0.03, 0.5)  # over the variance of y
_BANDS = 3  # of a ladder of scales: short, middling and long
_MOST_ASSIGNMENTS = 27  # all those of three factors; of more, this many are drawn
_PERIODOGRAM_ROWS, _MOST_BINS = 20_000, 2**20
_BINS_IN_A_PERIOD, _OVERSAMPLING = 24, 8
_HARMONICS, _PEAKS = 3, 3


def _factor_of(axis: Axis) -> str:
    return axis.name.rpartition(".")[0]


def _has_ladder(axis: Axis) -> bool:
    return len(axis.starts) > _BANDS


def _assignments(space: ParameterSpace) -> list[dict[str, int]]:
    """The band of each factor that has a ladder of scales. The terms are taken in alphabetical
    order, and equal ones in one order only, so that the user's order does not matter."""
    terms = []
    for term, own in zip(space.terms, space.term_axes, strict=True):
        axes = (axis for axis, is_own in zip(space.axes, own, strict=False) if is_own)
        terms.append((str(term), [*dict.fromkeys(_factor_of(a) for a in axes if _has_ladder(a))]))
    terms.sort(key=lambda term: term[0])
    factors = [factor for _, own in terms for factor in own]
    if _BANDS ** len(factors) <= _MOST_ASSIGNMENTS:
        rows = list(product(range(_BANDS), repeat=len(factors)))
    else:
        drawn = randomness.words(0, "starts", np.arange(_MOST_ASSIGNMENTS * len(factors))) % _BANDS
        rows = drawn.reshape(-1, len(factors)).tolist()
    distinct: dict[str, dict[str, int]] = {}
    for row in rows:
        bands = dict(zip(factors, row, strict=True))
        key = sorted((text, [bands[factor] for factor in own]) for text, own in terms)
        distinct.setdefault(str(key), bands)
    return list(distinct.values())


def _start(space: ParameterSpace, bands: dict[str, int], rung: int, noise: float) -> Array:
    """With each scale at this rung of its band, and the variance of y shared out equally."""
    position = []
    for axis in space.axes:
        ladder = list(axis.starts)
        if _has_ladder(axis):
            ladder = np.array_split(ladder, _BANDS)[bands[_factor_of(axis)]].tolist()
        multiple = ladder[round(rung * (len(ladder) - 1) / 2)]
        position.append(multiple if axis.is_variance else axis.position(multiple))
    position += [noise] * space.has_free_noise
    return np.clip(position, space.domain.lower, space.domain.upper)


def middle_start(space: ParameterSpace) -> Array:
    """The position with every scale in the middle of its ladder."""
    return _start(space, dict.fromkeys(map(_factor_of, space.axes), 1), 1, _NOISES[1])


def start_grids(space: ParameterSpace) -> list[list[Array]]:
    """A few positions for each assignment of scales to terms. The best of each begins a search."""
    grids = []
    for bands in _assignments(space):
        starts = (_start(space, bands, *each) for each in product(range(3), _NOISES))
        grids.append(list({start.tobytes(): start for start in starts}.values()))
    return grids


def revivals(space: ParameterSpace, position: Array) -> list[list[Array]]:
    """For each term whose variance is zero, a grid of positions with a little of it at every scale.
    The search cannot move the scale of such a term, though another one may gain."""
    is_variance, is_idle = space.domain.is_variance, space.is_idle(position)
    noise = float(position[-1]) * space.has_free_noise
    sizes = [0.2 * noise or 1e-3, 0.1 * float(position[is_variance].sum()) or 0.1]
    factors = [_factor_of(axis) for axis in space.axes]
    starts = [
        _start(space, dict.fromkeys(factors, band), rung, 0.0)
        for band, rung in product(range(_BANDS), range(3))
    ]
    grids = []
    for own in space.term_axes:
        if (own & is_idle).any():
            moved = (np.where(own & is_idle, start, position) for start in starts)
            grid = [np.where(own & ~is_idle, size, each) for each in moved for size in sizes]
            grid = [np.clip(each, space.domain.lower, space.domain.upper) for each in grid]
            grids.append(list({each.tobytes(): each for each in grid}.values()))
    return grids


def _less_local_mean(times: Array, y: Array, width: float) -> Array:
    """Takes out the slow part of y, which would drown a period. The times are sorted."""
    rows, sums = np.arange(len(y)), np.append(0, np.cumsum(y))
    first = np.minimum(np.searchsorted(times, times - width / 2), np.maximum(rows - 2, 0))
    stop = np.maximum(np.searchsorted(times, times + width / 2), np.minimum(rows + 3, len(y)))
    return np.asarray(y - (sums[stop] - sums[first]) / (stop - first))


def _peak_periods(columns: Array, y: Array, shortest: float, longest: float) -> list[float]:
    """Where the periodogram of y, with its first harmonics, is highest within a range."""
    width = shortest / _BINS_IN_A_PERIOD
    places = np.rint((columns - np.median(columns, axis=0)) / width)
    is_near = (np.abs(places) < _MOST_BINS / 2).all(axis=1)
    if is_near.sum() < 4:
        return []
    places, y = places[is_near].astype(np.int64), y[is_near]
    span = max(int(np.ptp(places, axis=0).max()), min(longest / width, _MOST_BINS))
    size = 2 ** math.ceil(math.log2(_OVERSAMPLING * span))
    cycles = np.arange(math.ceil(size * width / longest), size // _BINS_IN_A_PERIOD + 1)
    found: list[int] = []
    for is_filtered in (True, False):
        power = np.zeros(size // 2 + 1)
        for column in places.T:
            order = np.argsort(column)
            times, series = column[order], y[order] - y.mean()
            if is_filtered:
                series = _less_local_mean(times, series, longest / width)
            power += np.abs(np.fft.rfft(np.bincount(times % size, series, size))) ** 2
        score = sum(power[h * cycles] / h for h in range(1, _HARMONICS + 1))
        padded = np.pad(score, 1)
        peaks = np.flatnonzero((score > padded[:-2]) & (score >= padded[2:]))
        for peak in cycles[peaks[np.argsort(-np.asarray(score)[peaks])[:_PEAKS]]].tolist():
            if all(abs(peak - other) > size / span / 4 for other in found):
                found.append(peak)
    return [size * width / each for each in found]


def likely_periods(training: Training, space: ParameterSpace, seed: int) -> dict[int, list[float]]:
    """Collective: for the axis of each free period, the positions that are worth a search. The
    likelihood has a narrow peak for every period that fits, so steps alone would not find them."""
    periods = {at: axis for at, axis in enumerate(space.axes) if axis.period_of}
    if not periods:
        return {}
    rows = randomness.subset(seed, "periods", training.n, _PERIODOGRAM_ROWS)
    rows = rows[: len(rows) * training.group.is_root]
    points, y = training.at(rows)[0], training.values_at(rows, with_regressors=False)[:, 0]

    def positions(axis: Axis) -> list[float]:
        shortest, longest = (axis.unit * end for end in axis.bounds)
        peaks = _peak_periods(points[:, list(axis.period_of)], y, shortest, longest)
        return [0.0, *(axis.position(peak / axis.unit) for peak in peaks)]

    return training.group.decide(lambda: {at: positions(axis) for at, axis in periods.items()})
