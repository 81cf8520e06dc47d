"""The Matérn family, of which the squared exponential is the limit."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from srinv_mpi.base import InputError, positive
from srinv_mpi.kernels.contract import CompiledKernel, require_given
from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.kernels.parameters import Axis, DataScales, Value, variance_axis

_NU_AXIS = Axis("nu", 1.0, (0.2, 10.0), typical=1.5)
# In spreads of the points: the bounds, the starts and a typical value.
_LENGTHSCALES = (1e-5, 1e3), (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0), 0.5
_IRRELEVANT = 1e100  # the lengthscale of a constant column


class MaternFamily(CompiledKernel):
    nu: float | None
    lengthscale: Value
    variance: float | None

    def __post_init__(self) -> None:
        if self.lengthscale is not None:
            given = np.asarray(self.lengthscale, dtype=object)
            if given.ndim > 1 or given.size == 0:
                raise InputError("lengthscale must be one number, or one for each column")
            scales = tuple(positive(value, "lengthscale") for value in given.ravel())
            object.__setattr__(self, "lengthscale", scales if given.ndim else scales[0])
        if self.variance is not None:
            object.__setattr__(self, "variance", positive(self.variance, "variance"))
        if self.nu is not None and self.nu != math.inf:
            object.__setattr__(self, "nu", positive(self.nu, "nu"))

    def _compile(self, dim: int) -> MaternEvaluator:
        require_given([name for name in ("lengthscale", "nu") if getattr(self, name) is None])
        scales = np.array(self.lengthscale, ndmin=1)
        if len(scales) not in (1, dim):
            raise InputError(f"there are {len(scales)} lengthscales for {dim} column(s)")
        return MaternEvaluator(self.nu or 0, np.broadcast_to(scales, dim), self.variance or 1.0)

    def _lengthscale_axes(self, scales: DataScales) -> tuple[Value, list[Axis]]:
        spreads = scales.spreads
        if self.lengthscale is not None:
            if scales.ard and np.size(self.lengthscale) < len(spreads):
                raise InputError("ard estimates a lengthscale for each column, but one is given")
            return self.lengthscale, []
        if not scales.ard:
            overall = float(np.linalg.norm(spreads / (spreads.max() or 1)) * spreads.max()) or 1.0
            return overall, [Axis("lengthscale", overall, *_LENGTHSCALES)]
        varying = np.flatnonzero(spreads).tolist()
        units = np.where(spreads > 0, spreads * math.sqrt(len(varying)), _IRRELEVANT).tolist()
        return tuple(units), [
            Axis(f"lengthscale[{at}]", units[at], *_LENGTHSCALES, moves_neighbours=len(varying) > 1)
            for at in varying
        ]

    def search_space(self, scales: DataScales) -> tuple[Self, list[Axis]]:
        lengthscale, axes = self._lengthscale_axes(scales)
        others = [_NU_AXIS] if self.nu is None else []
        others += [variance_axis("variance", scales)] if self.variance is None else []
        start = self.with_values({"lengthscale": lengthscale} | {a.name: a.unit for a in others})
        start, of_subclass = CompiledKernel.search_space(start, scales)
        return start, axes + others + of_subclass

    def scale_parameters(self) -> list[str]:
        return [] if self._is_overridden else ["variance"]

    def check_on_sphere(self) -> None:
        if np.size(self.lengthscale or 1) > 1:
            raise InputError("longitude and latitude take one lengthscale, in km")

    def describe(self) -> dict[str, Any]:
        name = {math.inf: "se", 0.5: "exponential"}.get(self.nu or 0, "matern")
        described = {"lengthscale": self.lengthscale, "nu": None if name == "se" else self.nu}
        name = repr(self) if self._is_overridden else name
        return {"kernel": name, **described, "variance": self.variance}


@dataclass(frozen=True)
class SquaredExponential(MaternFamily, tag="se"):
    """k = variance · exp(-d²/2), where d is the distance over the lengthscale. Not collective.

    lengthscale: one, or one for each column.
    variance: k(x, x).

    `GaussianProcess` estimates what is None. Elsewhere the variance is then 1.
    """

    lengthscale: Value = None
    variance: float | None = None
    nu = math.inf


@dataclass(frozen=True)
class Matern(MaternFamily, tag="matern"):
    """k = variance · 2 (z/2)^ν K_ν(z) / Γ(ν), where z = √(2ν) d, and d is the distance over the
    lengthscale. Not collective.

    nu: the smoothness; 0.5 is the exponential kernel, and inf the squared exponential.
    lengthscale: one, or one for each column.
    variance: k(x, x).

    `GaussianProcess` estimates what is None. Elsewhere the variance is then 1.
    """

    nu: float | None = None
    lengthscale: Value = None
    variance: float | None = None
