"""The values of a kernel's parameters, and how it tells a search of the free ones."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive
from srinv_mpi.base.quantities import stated_unit
from srinv_mpi.kernels.lengths import Length

VARIANCE_RANGE = (1e-6, 1e6)  # times that of y about its trend
_MOST_POSITION = 200.0


@dataclass(frozen=True)
class Free:
    """In place of a parameter's value: a fit estimates it. Elsewhere it is `start`. Not collective.

    start: where the search begins.
    low, high: its bounds; by default those of a parameter that is None.
    """

    start: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            if value is not None or name == "start":
                object.__setattr__(self, name, _finite(value, f"a free parameter's {name}"))
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not low <= self.start <= high or low == high:
            raise InputError(
                f"free needs its start, {self.start:g}, in a range from low up to high"
            )

    def to_record(self) -> list[float | None]:
        """Plain data."""
        return [self.start, self.low, self.high]


Value = float | Free | tuple[float | Free, ...] | None


def _finite(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def checked(value: Any, name: str, is_signed: bool = False) -> Any:
    if isinstance(value, Length):
        return value
    if not isinstance(value, Free):
        return (
            None if value is None else _finite(value, name) if is_signed else positive(value, name)
        )
    for each in (value.start, value.low):
        checked(each, name, is_signed)
    return value


def checked_each(value: Any, name: str) -> Value:
    """One value, or one for each column."""
    if value is None:
        return None
    if unit := stated_unit(value):
        raise InputError(f"{name} must be a plain number, and not in {unit}")
    listed = np.asarray(value, dtype=object)
    if listed.ndim > 1 or listed.size == 0:
        raise InputError(f"{name} must be one number, or one for each column")
    values = tuple(
        positive(each, name) if each is None else checked(each, name) for each in listed.ravel()
    )
    return values if listed.ndim else values[0]


def given(value: Value) -> Any:
    """With each `Free` at its start."""
    if isinstance(value, tuple):
        return tuple(map(given, value))
    if isinstance(value, Length):
        raise InputError(f"the kernel's {value} must here be a plain number, in the points' unit")
    return value.start if isinstance(value, Free) else value


@dataclass(frozen=True)
class DataScales:
    """The sizes to which the ranges of a search are relative."""

    spreads: Array  # the standard deviation of each column of the points
    variance: float  # of y about its trend
    ard: bool  # whether each column gets a scale of its own
    sample: Array  # of the points
    n: int


@dataclass(frozen=True)
class Axis:
    """A free parameter, searched at the position log(value / unit) / rate. An angle's position is
    the radians from `unit`. `bounds`, `starts` and `typical` are multiples of the unit."""

    name: str
    unit: float
    bounds: tuple[float, float]
    starts: tuple[float, ...] = (1.0,)  # tried in step with those of the term's other axes
    typical: float = 1.0  # what a plan assumes
    rate: float = 1.0
    # Of a central difference in the position. Its relative error is about 1e-6, and a smaller step
    # would magnify the rounding of the entries, which matters where the noise is near its floor.
    step: float = 1e-3
    is_angle: bool = False
    is_variance: bool = False
    is_range: bool = False  # whether the matrix nears singularity as it grows
    is_bounded_by_user: bool = False
    period_of: tuple[int, ...] = ()  # for a period, the columns that repeat with it

    def value(self, position: float) -> float:
        if self.is_angle:
            return self.unit + math.degrees(position)
        return self.unit * math.exp(self.rate * position)

    def position(self, multiple: float) -> float:
        """For an angle, `multiple` is the exponential of the position."""
        return min(max(math.log(multiple), -_MOST_POSITION), _MOST_POSITION) / self.rate

    def for_value(self, value: Value) -> list["Axis"]:
        """None leaves this axis as it is, `Free` moves it to its start, and a number has none."""
        if not isinstance(value, Free):
            return [self] * (value is None)
        start, ends = value.start, (value.low, value.high)
        if self.is_angle:
            turns = (
                default if end is None else end - start
                for end, default in zip(ends, (-180, 180), strict=True)
            )
            low, high = (math.exp(math.radians(min(max(turn, -360), 360))) for turn in turns)
        else:
            low = value.low / start if value.low else min(self.bounds[0] * self.unit / start, 0.5)
            high = value.high / start if value.high else max(self.bounds[1] * self.unit / start, 2)
        moved = replace(self, unit=start, bounds=(low, high), starts=(1.0,), typical=1.0)
        return [replace(moved, is_bounded_by_user=ends != (None, None))]


def variance_axis(name: str, scales: DataScales) -> Axis:
    return Axis(name, scales.variance, VARIANCE_RANGE, is_variance=True)
