"""The grid of kernels over which the sampler runs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.matern import Matern, MaternFamily, SquaredExponential

PAPER_GRIDS = {"theta2": "theta2=0.05:1:100", "nu": "nu=0.5:3:100"}
_MOST_VALUES = 10_000
# A grid from the data covers these lengthscales, in spacings and in extents of the points, or ν.
_LEAST_SPACINGS, _MOST_EXTENTS, _NU_RANGE = 0.25, 100.0, (0.2, 10.0)


@dataclass(frozen=True)
class KernelGrid:
    """θ₂ is the paper's: exp(-θ₂ d²) for the squared exponential, and Matérn's lengthscale.

    A grid that `is_from_data` is evenly spaced in the logarithm. Until `for_points` has given it
    a range, it has the paper's."""

    name: str
    low: float
    high: float
    count: int
    base: MaternFamily
    is_from_data: bool = False

    @classmethod
    def parse(cls, text: str | None, base: Any, is_standardized: bool = False) -> "KernelGrid":
        """A bare name asks for a grid from the data, which is the default. That of standardised
        points is the paper's."""
        base = SquaredExponential() if base is None else base
        if (
            not isinstance(base, MaternFamily)
            or base._is_overridden
            or str(base).count("free(")
            or base._options()
            or base.angle
        ):
            raise InputError(
                f"the sampler takes a plain Matern or SquaredExponential, not {base!r}"
            )
        name = "nu" if base.nu is None else "theta2"
        text = str(text or (PAPER_GRIDS[name] if is_standardized else name))
        name, _, numbers = PAPER_GRIDS.get(text, text).partition("=")
        try:
            low, high, count = map(float, numbers.split(":"))
        except ValueError:
            low = high = count = math.nan
        is_range = 0 < low <= high < math.inf and (low < high) == (count > 1)
        if name not in PAPER_GRIDS or not is_range or count not in range(1, _MOST_VALUES + 1):
            raise InputError(
                f"the grid {text!r} is not like theta2=0.05:1:100 or nu=0.5:3:100, with "
                f"0 < LO < HI and at most {_MOST_VALUES} values, nor just one of those names"
            )
        if name == "nu" and base.nu is not None:
            raise InputError("a grid on nu needs the Matérn kernel, with no nu given")
        if name == "nu" and base.lengthscale is None:
            raise InputError(
                "a grid on nu needs a lengthscale: give one, or give nu for a grid on theta2"
            )
        if name == "theta2" and (base.lengthscale is not None or base.nu is None):
            raise InputError(
                "a grid on theta2 sets the lengthscale, and needs nu for a Matérn kernel"
            )
        return cls(name, low, high, int(count), base, text in PAPER_GRIDS)

    def for_points(self, spacing: float, extent: float, step: float) -> "KernelGrid":
        """The whole range that points so close and so far apart can tell, at this relative step."""
        ends = np.array([_LEAST_SPACINGS * spacing, _MOST_EXTENTS * extent] if extent else [1, 1])
        if not 1e-140 < ends[0] <= ends[1] < 1e140:
            raise InputError(f"the coordinates span {extent:.1g}, too far from 1: rescale them")
        if self.name == "nu":
            ends = np.array(_NU_RANGE)
        elif isinstance(self.base, SquaredExponential):
            ends = 0.5 / ends[::-1] ** 2
        low, high = ends.tolist()
        return self.between(low, high, 1 + math.ceil((math.log(high) - math.log(low)) / step))

    def between(self, low: float, high: float, count: int) -> "KernelGrid":
        return replace(self, low=low, high=high, count=count if low < high else 1)

    @cached_property
    def values(self) -> Array:
        return (np.geomspace if self.is_from_data else np.linspace)(self.low, self.high, self.count)

    def nearest(self, value: float) -> int:
        return int(np.abs(self.values - value).argmin())

    def describe(self) -> dict[str, Any]:
        ends = {"low": self.low, "high": self.high, "count": self.count}
        return {"name": self.name, **ends, "spacing": "log" if self.is_from_data else "linear"}

    @property
    def held_variance(self) -> float | None:
        return self.base.variance

    def kernel(self, index: int, spreads: Array | None = None) -> Kernel:
        return self.kernel_at(float(self.values[index]), spreads)

    def kernel_at(self, value: float, spreads: Array | None = None) -> Kernel:
        """At unit variance. Distances are measured in the `spreads` of each column, if given."""
        base = self.base
        is_squared = isinstance(base, SquaredExponential)
        scale = base.lengthscale or (1 / math.sqrt(2 * value) if is_squared else value)
        if spreads is not None:
            if np.size(scale) not in (1, len(spreads)):
                raise InputError(
                    f"there are {np.size(scale)} lengthscales for {len(spreads)} column(s)"
                )
            scale = tuple((np.asarray(scale) * np.where(spreads > 0, spreads, 1.0)).tolist())
        return SquaredExponential(scale) if is_squared else Matern(base.nu or value, scale)
