"""Kernels that fall with the distance, over a lengthscale for each column or one for all."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.kernels.compiled import Multiplicand
from srinv_mpi.kernels.contract import require_given
from srinv_mpi.kernels.features import COLUMN, SPHERE, TURNED, Feature, on_sphere
from srinv_mpi.kernels.lengths import with_lengths
from srinv_mpi.kernels.parameters import Axis, DataScales, Value, checked, checked_each, given
from srinv_mpi.kernels.profiles import RATIONAL, Shape
from srinv_mpi.kernels.terms import Term, is_estimated, option

# In spreads of the points.
_BOUNDS, _STARTS, _TYPICAL = (1e-5, 1e3), (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0), 0.5
_SHORT_STARTS = (2e-5, 6e-5, 2e-4, 6e-4)  # those above the spacing of the points are tried too
_IRRELEVANT = 1e100  # the lengthscale of a constant column
_ALPHA_AXIS = Axis("alpha", 1.0, (1e-2, 1e3))
ONE_ON_SPHERE = "longitude and latitude take one lengthscale, in km"


def _spacing(scales: DataScales, places: list[int]) -> float:
    """The usual distance from a point to the nearest other one, in spreads."""
    from scipy.spatial import cKDTree

    spreads = scales.spreads[places]
    sample = np.unique(scales.sample[:, places] / np.where(spreads > 0, spreads, 1), axis=0)
    nearest = np.median(cKDTree(sample).query(sample[:: len(sample) // 200 + 1], [2])[0])
    return float(nearest * (len(scales.sample) / scales.n) ** (1 / len(places)))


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
        if self.lonlat:
            if (self.ard or scales.ard) and count == 1:
                raise InputError(ONE_ON_SPHERE)
            across = np.linalg.norm(on_sphere(scales.sample[:, places[:2]]).std(axis=0))
            spreads = np.append(across, spreads[2:])
        overall = float(np.linalg.norm(spreads / (spreads.max() or 1)) * spreads.max()) or 1.0
        spacing = _spacing(scales, places) if is_estimated(lengthscale) else 1.0
        starts = (*(each for each in _SHORT_STARTS if each > 2 * spacing), *_STARTS)
        one = Axis("lengthscale", overall, _BOUNDS, starts, _TYPICAL, is_range=True)
        turning = Axis("angle", 1.0, (0, 0), is_angle=True, moves_neighbours=True)
        angles = [] if self.angle is None else turning.for_value(self.angle)
        if not isinstance(lengthscale, tuple):
            asks_each = self.ard or scales.ard
            if asks_each and count > 1 and not is_estimated(lengthscale):
                raise InputError("ard estimates a lengthscale for each column, but one is given")
            has_each = asks_each or self.angle is not None or (self.lonlat and count > 1)
            if not has_each or not is_estimated(lengthscale):
                return {}, one.for_value(lengthscale) + angles
        values: Any = lengthscale if isinstance(lengthscale, tuple) else (lengthscale,) * count
        if len(values) != count and (len(values) > 1 or scales.ard or self.lonlat):
            raise InputError(f"there are {len(values)} lengthscales for {count} column(s)")
        varying = int(np.count_nonzero(spreads))
        units = spreads * math.sqrt(varying) if self.angle is None else np.full(count, overall)
        axes = [
            axis
            for at, (value, unit) in enumerate(zip(values, units.tolist(), strict=False))
            if unit
            for axis in replace(
                one, name=f"lengthscale[{at}]", unit=unit, moves_neighbours=varying > 1
            ).for_value(value)
        ]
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
