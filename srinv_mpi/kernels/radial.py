"""Kernels that fall with the distance, over a lengthscale for each column or one for all."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.kernels.compiled import Multiplicand
from srinv_mpi.kernels.contract import require_given
from srinv_mpi.kernels.features import COLUMN, SPHERE, TURNED, Feature, on_sphere
from srinv_mpi.kernels.lengths import with_lengths
from srinv_mpi.kernels.parameters import Axis, DataScales, Value, checked, checked_each, given
from srinv_mpi.kernels.profiles import RATIONAL, Shape
from srinv_mpi.kernels.terms import Term, is_estimated, option

# In spreads of the points.
_BOUNDS, _TYPICAL = (1e-5, 1e3), 0.5
_LEAST_OVER_SPACING = 0.01  # the bound falls to this times the spacing, if that is lower
_LEAST_STARTS, _COMPARED_POINTS = 6, 150
_IRRELEVANT = 1e100  # the lengthscale of a constant column
_ALPHA_AXIS = Axis("alpha", 1.0, (1e-2, 1e3))
ONE_ON_SPHERE = "longitude and latitude take one lengthscale, in km"


def lengthscale_axis(points: Array, n: int, unit: float) -> Axis:
    """For a sample of n points, in this unit. Its starts run from their spacing to their extent.
    They leave out the scales at which few points lie apart, such as those between distant sites."""
    from scipy.spatial.distance import cdist

    distinct, spacing, apart = np.unique(points, axis=0), 0.1, np.ones(1)
    distances = cdist(distinct[:: len(distinct) // _COMPARED_POINTS + 1], distinct)
    if (distances > 0).any(axis=1).all():
        nearest = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
        spacing = float(nearest * (len(points) / n) ** (1 / points.shape[1]))
        apart = np.sort(distances[distances > 0])
    low, high = spacing / 2, 2 * apart[len(apart) * 9 // 10]
    starts = np.geomspace(low, high, max(_LEAST_STARTS, round(2 * math.log10(high / low)) + 1))
    below, above = (np.searchsorted(apart, each * starts) / len(apart) for each in (0.1, 3))
    if (is_seen := (above - below > 0.05) | (above <= 0.05)).sum() >= _LEAST_STARTS - 2:
        starts = starts[is_seen]
    bounds = min(_BOUNDS[0], _LEAST_OVER_SPACING * spacing), _BOUNDS[1]
    return Axis("lengthscale", unit, bounds, tuple(starts.tolist()), _TYPICAL, is_range=True)


def _local_spreads(sample: Array, spreads: Array) -> Array:
    """Each column's spread; or where a stray value or a distant site makes that ten times too
    large, the spread that the differences between most of its values suggest."""
    some = sample[:: len(sample) // _COMPARED_POINTS + 1]
    found = spreads.copy()
    for at, column in enumerate(some.T):
        gaps = np.abs(column[:, None] - column)
        # A fifth of the differences of normal values are below 0.36 standard deviations.
        local = np.quantile(gaps[gaps > 0], 0.2) / 0.36 if gaps.any() else math.inf
        found[at] = local if local < spreads[at] / 10 else spreads[at]
    return found


@cache
def _axis_along(place: int) -> list[Feature]:
    """A fit compiles its kernel at every step, and a table may have very many columns."""
    return [Feature(COLUMN, (place,))]


@dataclass(frozen=True, repr=False)
class Radial(Term):
    _: KW_ONLY
    ard: bool = option(False)
    lonlat: bool = option(False)
    angle: Value = field(default=None, kw_only=True, repr=False)
    _is_radial = True

    def __post_init__(self) -> None:
        super().__post_init__()
        lengths = with_lengths(self._lengthscale, "lengthscale")
        self._set("lengthscale", checked_each(lengths, "lengthscale"))
        self._set("angle", checked(self.angle, "angle", is_signed=True))
        self._set("ard", bool(self.ard) and not isinstance(self._lengthscale, tuple))
        self._set("lonlat", bool(self.lonlat))
        if self.lonlat and self.angle is not None:
            raise InputError("an angle does not go with lonlat, which has one lengthscale")

    @property
    def _lengthscale(self) -> Value:
        lengthscale: Value = getattr(self, "lengthscale")  # noqa: B009 (a field of each subclass)
        return lengthscale

    def parameters(self) -> dict[str, Value]:
        """Each parameter by name, None where it is left to a fit."""
        values = super().parameters()
        angle = values.pop("angle")
        return values if angle is None else values | {"angle": angle}

    @abstractmethod
    def _shape(self) -> Shape: ...

    def _axes_of(self, places: list[int]) -> list[list[Feature]]:
        """The features that each lengthscale divides."""
        if (self.lonlat and len(places) < 2) or (self.angle is not None and len(places) != 2):
            raise InputError(
                f"{'lonlat' if self.lonlat else 'an angle'} needs 2 columns, not {len(places)}"
            )
        if angle := given(self.angle):
            return [[Feature(TURNED, tuple(places), axis, angle)] for axis in range(2)]
        sphere = [[Feature(SPHERE, tuple(places[:2]), axis) for axis in range(3)]] * self.lonlat
        return sphere + list(map(_axis_along, places[2 * self.lonlat :]))

    def _factor(self, places: list[int]) -> Multiplicand:
        require_given(["lengthscale"] * (self._lengthscale is None))
        axes, scales = self._axes_of(places), np.array(given(self._lengthscale), ndmin=1).tolist()
        if self.lonlat and len(scales) != len(axes):
            further = f", and each further column another: {len(axes)} in all" * (len(axes) > 1)
            raise InputError(ONE_ON_SPHERE + further)
        if len(scales) not in (1, len(axes)):
            raise InputError(f"there are {len(scales)} lengthscales for {len(axes)} column(s)")
        pairs = [
            (f, scales[at % len(scales)]) for at, features in enumerate(axes) for f in features
        ]
        return Multiplicand(self._shape(), *map(tuple, zip(*pairs, strict=True)))

    def _own_space(self, scales: DataScales) -> tuple[dict[str, Value], list[Axis]]:
        places, lengthscale = self._places(len(scales.spreads)), self._lengthscale
        spreads, count = scales.spreads[places], len(self._axes_of(places))
        points, columns = scales.sample[:, places], np.arange(len(places))
        if self.lonlat:
            if (self.ard or scales.ard) and count == 1:
                raise InputError(ONE_ON_SPHERE)
            points = np.hstack([on_sphere(points[:, :2]), points[:, 2:]])
            spreads = np.append(np.linalg.norm(points[:, :3].std(axis=0)), spreads[2:])
            columns = np.append([0, 0], np.arange(count))  # the lengthscale of each
        overall = float(np.linalg.norm(spreads / (spreads.max() or 1)) * spreads.max()) or 1.0
        turning = Axis("angle", 1.0, (0, 0), is_angle=True)
        angles = [] if self.angle is None else turning.for_value(self.angle)
        if not isinstance(lengthscale, tuple):
            asks_each = self.ard or scales.ard
            if asks_each and count > 1 and not is_estimated(lengthscale):
                raise InputError("ard estimates a lengthscale for each column, but one is given")
            has_each = asks_each or self.angle is not None or (self.lonlat and count > 1)
            if not has_each or not is_estimated(lengthscale):
                is_free = is_estimated(lengthscale)
                one = is_free and lengthscale_axis(points / overall, scales.n, overall)
                return {}, (one.for_value(lengthscale) if one else []) + angles
        values: Any = lengthscale if isinstance(lengthscale, tuple) else (lengthscale,) * count
        if len(values) != count and (len(values) > 1 or scales.ard or self.lonlat):
            raise InputError(f"there are {len(values)} lengthscales for {count} column(s)")
        varying = int(np.count_nonzero(spreads))
        units = spreads * math.sqrt(varying) if self.angle is None else np.full(count, overall)
        axes = []
        if any(map(is_estimated, values)):
            shrunk = np.ones(count)
            if self.angle is None and not self.lonlat:
                shrunk = _local_spreads(points, spreads) / np.where(spreads > 0, spreads, 1)
            divisors = np.where(units > 0, units * shrunk, np.inf)[columns]
            each = lengthscale_axis(points / divisors, scales.n, 1.0)
            for at in np.flatnonzero(units[: len(values)]).tolist():
                axes += replace(
                    each,
                    name=f"lengthscale[{at}]",
                    unit=float(units[at]),
                    bounds=(each.bounds[0] * shrunk[at], each.bounds[1]),
                    starts=tuple((shrunk[at] * np.array(each.starts)).tolist()),
                ).for_value(values[at])
        return {
            "lengthscale": tuple(given(value) or _IRRELEVANT for value in values)
        }, axes + angles

    def check_on_sphere(self) -> None:
        if isinstance(self._lengthscale, tuple) and len(self._lengthscale) > 1:
            raise InputError(ONE_ON_SPHERE)


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Radial, tag="rq"):
    """k = variance · (1 + d²/(2α))^(-α), a mixture of squared exponentials. Not collective.

    alpha: the smaller, the wider the range of their lengthscales.
    lengthscale, variance, on, ard, angle, lonlat: as in `Matern`.
    """

    alpha: Value = None
    lengthscale: Value = None
    variance: Value = None
    _family = "rq"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("alpha", checked(self.alpha, "alpha"))

    def _shape(self) -> Shape:
        require_given(["alpha"] * (self.alpha is None))
        return Shape(RATIONAL, given(self.alpha))

    def _own_space(self, scales: DataScales) -> tuple[dict[str, Value], list[Axis]]:
        shapes, axes = super()._own_space(scales)
        return shapes, axes + _ALPHA_AXIS.for_value(self.alpha)
