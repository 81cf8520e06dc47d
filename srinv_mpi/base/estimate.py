"""A number with its error."""

import math
from dataclasses import asdict, astuple, dataclass
from numbers import Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """The truth lies in [lower, upper] for certain (None where no bound exists), and within
    `error` of `value` with at least 99% confidence. Nothing here is collective.

    Estimates can be added, subtracted, and multiplied by numbers. Their errors and bounds add.
    `<` and `>` compare their values, and NumPy takes them as floats."""

    value: float
    error: float
    lower: float | None
    upper: float | None

    __array_priority__ = 100  # so that a NumPy number on the left leaves the arithmetic to us

    def __float__(self) -> float:
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __abs__(self) -> float:
        return abs(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Estimate):
            return astuple(self) == astuple(other)
        return self.value == other

    def __hash__(self) -> int:
        return hash(self.value)

    def __lt__(self, other: "Estimate | float") -> bool:
        return self.value < _number(other)

    def __le__(self, other: "Estimate | float") -> bool:
        return self.value <= _number(other)

    def __gt__(self, other: "Estimate | float") -> bool:
        return self.value > _number(other)

    def __ge__(self, other: "Estimate | float") -> bool:
        return self.value >= _number(other)

    def __neg__(self) -> "Estimate":
        return self * -1

    def __add__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, np.ndarray):
            return self.value + other
        if isinstance(other, Estimate):
            return combine(0.0, (1.0, self), (1.0, other))
        return combine(float(other), (1.0, self)) if isinstance(other, Real) else NotImplemented

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self + -other if isinstance(other, Estimate | Real | np.ndarray) else NotImplemented

    def __rsub__(self, other: float) -> "Estimate":
        return -self + other

    def __mul__(self, other: float) -> "Estimate":
        if isinstance(other, np.ndarray):
            return self.value * other
        return combine(0.0, (float(other), self)) if isinstance(other, Real) else NotImplemented

    def __truediv__(self, other: float) -> "Estimate":
        return self * (1 / other) if isinstance(other, Real | np.ndarray) else NotImplemented

    def __rtruediv__(self, other: float) -> float:
        return other / self.value

    __radd__, __rmul__ = __add__, __mul__

    def __str__(self) -> str:
        lower = "-inf" if self.lower is None else f"{self.lower:.12g}"
        upper = "inf" if self.upper is None else f"{self.upper:.12g}"
        return f"{self.value:.12g} +- {self.error:.2g}, certainly in [{lower}, {upper}]"

    def as_dict(self) -> dict[str, float | None]:
        """The four fields, as in the JSON of a command."""
        return asdict(self)


def _number(other: Estimate | float) -> float:
    return other.value if isinstance(other, Estimate) else other


def around(value: float, error: float) -> Estimate:
    """An estimate whose error is itself certain."""
    return Estimate(float(value), float(error), float(value - error), float(value + error))


def bounded(value: float, error: float, lower: float | None, upper: float | None) -> Estimate:
    """An estimate, improved by what its certain bounds say."""
    if lower is not None:
        value, lower = max(value, lower), float(lower)
    if upper is not None:
        value, upper = min(value, upper), float(upper)
    if lower is not None and upper is not None:
        error = min(error, max(value - lower, upper - value))
    return Estimate(float(value), float(error), lower, upper)


def combine(constant: float, *terms: tuple[float, Estimate]) -> Estimate:
    """constant + the sum of weight * estimate. Errors add, so they need not be independent."""
    rounding = 4 * math.ulp(abs(constant) + sum(abs(weight * term.value) for weight, term in terms))

    def end(upper: bool) -> float | None:
        total = constant + (rounding if upper else -rounding)
        for weight, term in (each for each in terms if each[0]):
            bound = term.upper if (weight > 0) == upper else term.lower
            if bound is None:
                return None
            total += weight * bound
        return float(total)

    value = constant + sum(weight * term.value for weight, term in terms)
    error = rounding + sum(abs(weight) * term.error for weight, term in terms)
    return Estimate(float(value), float(error), end(upper=False), end(upper=True))
