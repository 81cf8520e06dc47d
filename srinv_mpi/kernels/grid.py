"""The paper's grid of kernels, over which its sampler runs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.matern import Matern, MaternFamily, SquaredExponential

PAPER_GRIDS = {"theta2": "theta2=0.05:1:100", "nu": "nu=0.5:3:100"}
_MOST_VALUES = 10_000


@dataclass(frozen=True)
class KernelGrid:
    """θ₂ is the paper's: exp(-θ₂ d²) for the squared exponential, and Matérn's lengthscale."""

    name: str
    low: float
    high: float
    count: int
    base: MaternFamily

    @classmethod
    def parse(cls, text: str | None, base: Any) -> "KernelGrid":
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
        text = text or PAPER_GRIDS["nu" if base.nu is None else "theta2"]
        name, _, numbers = str(text).partition("=")
        try:
            low, high, count = map(float, numbers.split(":"))
        except ValueError:
            low = high = count = math.nan
        is_range = 0 < low <= high < math.inf and (low < high) == (count > 1)
        if name not in PAPER_GRIDS or not is_range or count not in range(1, _MOST_VALUES + 1):
            raise InputError(
                f"the grid {text!r} is not like theta2=0.05:1:100 or nu=0.5:3:100, with "
                f"0 < LO < HI and at most {_MOST_VALUES} values"
            )
        if name == "nu" and base.nu is not None:
            raise InputError("a grid on nu needs the Matérn kernel, with no nu given")
        if name == "nu" and base.lengthscale is None:
            raise InputError(
                f"the grid {text} needs a lengthscale: give one, or take the kernel se, with its "
                f"grid {PAPER_GRIDS['theta2']}"
            )
        if name == "theta2" and (base.lengthscale is not None or base.nu is None):
            raise InputError(
                "a grid on theta2 sets the lengthscale, and needs nu for a Matérn kernel"
            )
        return cls(name, low, high, int(count), base)

    @property
    def values(self) -> Array:
        return np.linspace(self.low, self.high, self.count)

    @property
    def held_variance(self) -> float | None:
        return self.base.variance

    def kernel(self, index: int, spreads: Array | None = None) -> Kernel:
        """At unit variance. Distances are measured in the `spreads` of each column, if given."""
        value, base = float(self.values[index]), self.base
        is_squared = isinstance(base, SquaredExponential)
        scale = base.lengthscale or (1 / math.sqrt(2 * value) if is_squared else value)
        if spreads is not None:
            if np.size(scale) not in (1, len(spreads)):
                raise InputError(
                    f"there are {np.size(scale)} lengthscales for {len(spreads)} column(s)"
                )
            scale = tuple((np.asarray(scale) * np.where(spreads > 0, spreads, 1.0)).tolist())
        return SquaredExponential(scale) if is_squared else Matern(base.nu or value, scale)
