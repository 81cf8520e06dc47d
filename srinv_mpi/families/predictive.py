"""The distribution of new observations, where the latent function is normal."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from srinv_mpi.base import EPS, Array, InputError, real_array, spans
from srinv_mpi.families.binomial import Binomial
from srinv_mpi.families.contract import Family, sinh_rule
from srinv_mpi.families.student import StudentT

EXCEED = "exceed"
_BLOCK_ROWS = 512  # a row's quadrature takes up to some thousand numbers
_TAIL_NATS = 23.0  # of the mixture that stands for Student's t
_CDF_RULE, _CRPS_RULE = sinh_rule(49), sinh_rule(21)
_CRPS_KNOTS, _CRPS_REACH = 64, 4.5  # in standard deviations of the latent function


def checked_levels(quantiles: Any, exceed: Any) -> tuple[list[float], float | None]:
    """The levels of quantiles in the order given, and a value to exceed."""
    found = np.ravel(real_array(quantiles, "quantiles")).tolist()
    if not all(0 < level < 1 for level in found) or len({*found}) < len(found):
        raise InputError(f"quantiles must be distinct, above 0 and below 1, not {found}")
    if exceed is not None and real_array(exceed, "exceed").size != 1:
        raise InputError("exceed must be one number")
    return found, None if exceed is None else float(np.ravel(exceed)[0])


class Predictive(ABC):
    """The distribution of a new y at each of some rows. Nothing here is collective.

    `mean` and `sd` are those of y. `mean_latent` and `sd_latent` are the function's, on the link's
    scale. Each method takes one value or one for each row, and gives one for each row. That is NaN
    where the row's own noise, trials or exposure is not known.

    family: of y given the function; None for the Gaussian one.
    mean_latent, variance_latent: of the function.
    sizes: each row's trials, exposure, or noise.
    """

    def __init__(
        self, family: Any, mean_latent: Array, variance_latent: Array, sizes: Array
    ) -> None:
        self.family, self.mean_latent, self._variance = family, mean_latent, variance_latent
        self.sizes = sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: slice | Array) -> Self:
        part = copy.copy(self)
        vars(part).pop("_moments", None)
        part.mean_latent, part._variance = self.mean_latent[rows], self._variance[rows]
        part.sizes = self.sizes[rows]
        return part

    def _by_blocks(self, work: Callable[[Any, Array], Array], values: Any) -> Array:
        values, out = np.broadcast_to(values, len(self)).astype(float), np.full(len(self), np.nan)
        known = np.flatnonzero(~np.isnan(self.sizes + values))
        with np.errstate(over="ignore", divide="ignore"):
            for some in spans(0, len(known), _BLOCK_ROWS):
                out[known[some]] = work(self[known[some]], values[known[some]])
        return out

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if self.family is None:
            return self.mean_latent, self._variance + self.sizes
        found = np.empty((2, len(self)))
        with np.errstate(over="ignore", invalid="ignore"):
            for some in spans(0, len(self), 8 * _BLOCK_ROWS):
                given = self.mean_latent[some], self._variance[some], self.sizes[some]
                found[:, some] = self.family.moments(*given)
        return found[0], found[1]

    @property
    def mean(self) -> Array:
        """That of a new y. For two classes it is the probability of the second."""
        return self._moments[0]

    @property
    def sd(self) -> Array:
        """That of a new y."""
        return np.asarray(np.sqrt(self._moments[1]))

    @property
    def median(self) -> Array:
        """That of a new y."""
        return self.quantile(0.5)

    @property
    def sd_latent(self) -> Array:
        """That of the function."""
        return np.asarray(np.sqrt(self._variance))

    @property
    def is_count(self) -> bool:
        """Whether y takes only whole numbers."""
        return self.family is not None and self.family.is_count

    def cdf(self, y: Any) -> Array:
        """The probability of at most `y`."""
        return self._by_blocks(lambda part, at: part._tail(at, False), y)

    def exceed(self, y: Any) -> Array:
        """The probability of more than `y`."""
        return self._by_blocks(lambda part, at: part._tail(at, True), y)

    def quantile(self, level: Any) -> Array:
        """The least y whose `cdf` reaches this `level`, which is between 0 and 1."""
        if np.any(np.less_equal(level, 0) | np.greater_equal(level, 1)):
            raise InputError("the level of a quantile must be between 0 and 1, such as 0.975")
        return self._by_blocks(type(self)._quantile, level)

    def log_density(self, y: Any) -> Array:
        """At `y`; for a count, the logarithm of its probability."""
        return self._by_blocks(type(self)._log_density, y)

    def crps(self, y: Any) -> Array:
        """The continuous ranked probability score of the observation `y`."""
        return self._by_blocks(type(self)._crps, y)

    def columns(
        self, names: Sequence[str], quantiles: Sequence[float] = (), exceed: float | None = None
    ) -> dict[str, Array]:
        """The attributes with these `names`, then any `quantiles` and the chance to `exceed`."""
        found = {name: getattr(self, name) for name in names}
        found |= {f"q{level!r}": self.quantile(level) for level in quantiles}
        return found | ({} if exceed is None else {EXCEED: self.exceed(exceed)})

    def function_at(self, z: float) -> Array:
        """The mean of y, if the function lay `z` standard deviations above its own mean."""
        f = self.mean_latent + z * self.sd_latent
        return f if self.family is None else self.family.mean(f, self.sizes)

    def _root(self, level: Array, y_at: Callable[[Array, Array], Array], reach: Array) -> Array:
        """The t at which `y_at(t, rows)` has this level. The search for it starts at ±`reach`."""
        from scipy.optimize.elementwise import bracket_root, find_root

        def gap(t: Array, rows: Array) -> Array:
            rows = rows.astype(np.int64)
            return np.asarray(self[rows]._tail(y_at(t, rows), False) - level[rows])

        rows = np.arange(len(level))
        ends = bracket_root(gap, -reach, reach, args=(rows,)).bracket
        found = find_root(gap, ends, args=(rows,), tolerances={"xatol": 1e-10, "xrtol": 1e-10})
        return y_at(found.x, rows)

    @abstractmethod
    def _tail(self, y: Array, is_upper: bool) -> Array: ...

    @abstractmethod
    def _quantile(self, level: Array) -> Array: ...

    @abstractmethod
    def _log_density(self, y: Array) -> Array: ...

    @abstractmethod
    def _crps(self, y: Array) -> Array: ...


class NormalMixture(Predictive):
    """For Gaussian noise, and for Student's t, which is normal with a random precision."""

    def _parts(self, further_nats: float = 0.0) -> tuple[Array, Array]:
        """The logarithm of each part's share, and each row's standard deviation in it."""
        log_shares, precisions = np.zeros(1), np.ones(1)
        if self.family is not None:
            half = self.family.df / 2
            step, reach = (4 + 1.5 * half) ** -0.5, math.sqrt(2 * _TAIL_NATS / half)
            lowest = -reach - _TAIL_NATS / half - further_nats
            if (count := (math.log1p(reach + _TAIL_NATS / half) - lowest) / step) > 4000:
                step *= count / 4000  # so far out, the density is as good as zero
            logs = np.arange(lowest, math.log1p(reach + _TAIL_NATS / half), step)
            log_shares, precisions = half * (logs - np.expm1(logs)), np.exp(logs)
            log_shares -= logsumexp(log_shares)
        variances = self._variance[:, None] + self.sizes[:, None] / precisions
        return log_shares, np.sqrt(np.maximum(variances, 1e-300))

    def _tail(self, y: Array, is_upper: bool) -> Array:
        log_shares, sds = self._parts()
        z = (y - self.mean_latent)[:, None] / sds
        return np.asarray(ndtr(-z if is_upper else z) @ np.exp(log_shares))

    def _quantile(self, level: Array) -> Array:
        unit = np.sqrt(self._variance + self.sizes)
        if self.family is None:
            return np.asarray(self.mean_latent + unit * ndtri(level))
        gaps = copy.copy(self)  # about zero, so that a large mean takes no digits
        gaps.mean_latent = np.zeros(len(self))
        return self.mean_latent + gaps._root(level, lambda t, rows: t * unit[rows], 0 * unit + 2)

    def _log_density(self, y: Array) -> Array:
        gaps, further = y - self.mean_latent, 0.0
        if self.family is not None:  # an outlier's density comes from far smaller precisions
            further = math.log1p(float((gaps**2 / self.sizes).max()) / self.family.df)
        log_shares, sds = self._parts(further)
        terms = log_shares - np.log(sds) - (gaps[:, None] / sds) ** 2 / 2
        return np.asarray(logsumexp(terms, axis=1) - math.log(2 * math.pi) / 2)

    def _crps(self, y: Array) -> Array:
        """E|Y - y| - E|Y - Y'| / 2, in closed form."""
        log_shares, sds = self._parts()
        shares, gaps = np.exp(log_shares), np.abs(y - self.mean_latent)[:, None]
        z = gaps / sds
        distances = gaps * (2 * ndtr(z) - 1) + sds * math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)
        apart = np.sqrt(sds[:, None] ** 2 + sds[:, :, None] ** 2) @ shares
        return np.asarray((distances - apart / math.sqrt(2 * math.pi)) @ shares)


class LinkedMixture(Predictive):
    """For a family with a link, by quadrature over the latent function."""

    def _tail(self, y: Array, is_upper: bool, rule: tuple[Array, Array] = _CDF_RULE) -> Array:
        """Given f, the tail is a step in f, which may be far sharper than f's own density. A
        Gaussian step of that width has a known integral, and quadrature takes what it leaves."""
        family, sizes, (nodes, weights) = self.family, self.sizes, rule
        y = np.floor(y) if self.is_count else y
        is_below = y < 0 if self.is_count else y <= 0
        is_above = (y >= sizes if isinstance(family, Binomial) else sizes == 0) & ~is_below
        if (is_sure := is_below | is_above).any():
            found = (is_below if is_upper else is_above).astype(float)
            found[~is_sure] = self[~is_sure]._tail(y[~is_sure], is_upper, rule)
            return found
        middle = y + 0.5 * self.is_count
        centre, variance = family.centre(middle, sizes), np.maximum(self._variance, EPS)
        square = 1 / family.curvature(middle, centre, sizes)
        gaps, total = (centre - self.mean_latent) * (1 - 2 * is_upper), variance + square
        narrowing = np.sqrt(square / total)[:, None]
        z = ((centre - self.mean_latent) * np.sqrt(variance) / total)[:, None] + narrowing * nodes
        f = self.mean_latent[:, None] + np.sqrt(variance)[:, None] * z
        given = family.conditional(np.clip(f, -300, 300), sizes[:, None])
        left = (given.sf if is_upper else given.cdf)(y[:, None])
        left -= ndtr((centre[:, None] - f) * (1 - 2 * is_upper) / np.sqrt(square)[:, None])
        rest = (left * np.exp(-(z**2) / 2) * narrowing) @ weights / math.sqrt(2 * math.pi)
        return np.asarray(np.clip(ndtr(gaps / np.sqrt(total)) + rest, 0, 1))

    def _quantile(self, level: Array) -> Array:
        if not self.is_count:
            reach = 2 * self.sd_latent + 1
            return self._root(level, lambda t, rows: np.exp(self.mean_latent[rows] + t), reach)
        # By bisection of log(2 + y), from a count that Markov's inequality shows to be enough.
        low, high = np.full(len(self), -1.0), np.minimum(np.ceil(self.mean / (1 - level)), 2.0**53)
        high = np.minimum(high, self.sizes) if isinstance(self.family, Binomial) else high
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2)) - 2)
            middle = np.clip(middle, low[rows] + 1, high[rows] - 1)
            is_enough = self[rows]._tail(middle, False) >= level[rows]
            high[rows[is_enough]], low[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
        return np.asarray(high)

    def _log_density(self, y: Array) -> Array:
        given = self.mean_latent, self._variance, self.sizes
        return np.asarray(self.family.marginal_log_density(y, *given))

    def _knots(self) -> Array:
        """For each row, ascending values of y that cover its distribution. Small counts are all
        there."""
        sides = []
        for side in (-1, 1):
            f = self.mean_latent + side * _CRPS_REACH * self.sd_latent
            mean, variance = self.family.moments(f, np.zeros(len(f)), self.sizes)
            skew = 3 * variance / np.maximum(mean, 1e-300)
            sides.append(np.maximum(mean + side * (_CRPS_REACH * np.sqrt(variance) + skew), 0))
        low, high = np.floor(sides) if self.is_count else sides
        offset = np.ones(len(self)) if self.is_count else self.function_at(-1.0) / 50
        knots = np.geomspace(low + offset, high + offset, _CRPS_KNOTS, axis=1) - offset[:, None]
        knots[:, 0] = low
        if not self.is_count:
            return np.asarray(knots)
        steps = np.arange(_CRPS_KNOTS)
        knots = np.maximum.accumulate(np.round(knots) - steps, axis=1) + steps
        return np.asarray(knots[:, : int((knots <= high[:, None]).sum(axis=1).max()) + 3])

    def _crps(self, y: Array) -> Array:
        """The integral of (F - 1)² above y and of F² below it, by cubic pieces between knots."""
        if isinstance(self.family, Binomial):
            if (self.sizes == 1).all():
                return np.asarray((self.mean - y) ** 2)
            if (is_common := self.mean_latent > 0).any():  # knots are dense near zero
                mirrored = self[slice(None)]
                mirrored.mean_latent = -np.abs(self.mean_latent)
                return mirrored._crps(np.where(is_common, self.sizes - y, y))
        knots, rows = self._knots(), np.arange(len(self))
        within = np.clip(y, knots[:, 0], knots[:, -1])
        knots[rows, np.abs(knots - within[:, None]).argmin(axis=1)] = within
        each = self[np.repeat(rows, knots.shape[1])]
        cdf = each._tail(knots.ravel(), False, _CRPS_RULE).reshape(knots.shape)
        widths = np.diff(knots)
        rises = np.diff(cdf) / widths
        inner = rises[:, 1:] * widths[:, :-1] + rises[:, :-1] * widths[:, 1:]
        slopes = np.hstack([rises[:, :1], inner / (widths[:, 1:] + widths[:, :-1]), rises[:, -1:]])
        is_above, unit = knots[:, :-1] >= within[:, None], float(self.is_count)
        left, right = cdf[:, :-1] - is_above, cdf[:, 1:] - is_above
        pieces = ((widths + unit) * left**2 + (widths - unit) * right**2) / 2
        pieces += (widths**2 - unit) * (left * slopes[:, :-1] - right * slopes[:, 1:]) / 6
        return np.asarray(pieces.sum(axis=1) + np.abs(y - within))


class LogNormal(Predictive):
    """For a Gaussian model of log y."""

    @property
    def _of_logs(self) -> Predictive:
        return NormalMixture(None, self.mean_latent, self._variance, self.sizes)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            mean = np.exp(self.mean_latent + (total := self._variance + self.sizes) / 2)
            return mean, mean**2 * np.expm1(total)

    @property
    def median(self) -> Array:
        return np.asarray(np.exp(self.mean_latent))

    def function_at(self, z: float) -> Array:
        return np.asarray(np.exp(self.mean_latent + z * self.sd_latent))

    def _tail(self, y: Array, is_upper: bool) -> Array:
        return self._of_logs._tail(np.log(np.maximum(y, 0)), is_upper)

    def _quantile(self, level: Array) -> Array:
        return np.asarray(np.exp(self._of_logs._quantile(level)))

    def _log_density(self, y: Array) -> Array:
        logs = np.log(np.where(y > 0, y, 1))
        return np.where(y > 0, self._of_logs._log_density(logs) - logs, -np.inf)

    def _crps(self, y: Array) -> Array:
        sd = np.sqrt(np.maximum(self._variance + self.sizes, 1e-300))
        z = (np.log(np.maximum(y, 0)) - self.mean_latent) / sd
        return np.asarray(
            y * (2 * ndtr(z) - 1) - 2 * self.mean * (ndtr(z - sd) - ndtr(-sd / 2**0.5))
        )


def predictive(
    family: Family | None, mean: Array, variance: Array, sizes: Array, transform: str | None = None
) -> Predictive:
    """Of the kind that the family or the transform needs."""
    if transform:
        return LogNormal(None, mean, variance, sizes)
    is_additive = family is None or isinstance(family, StudentT)
    return (NormalMixture if is_additive else LinkedMixture)(family, mean, variance, sizes)
