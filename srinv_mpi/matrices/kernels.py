"""The built-in kernels, as users name them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, as_columns, positive
from srinv_mpi.base.errors import InputError
from srinv_mpi.matrices.evaluators import Stationary

Lengthscale = float | tuple[float, ...]


class BuiltInKernel:
    """A parameter left as None is estimated by `GaussianProcess`. Elsewhere the variance is
    then 1, and the others must be given."""

    nu: float | None
    lengthscale: Lengthscale | None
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

    @property
    def has_several_lengthscales(self) -> bool:
        return isinstance(self.lengthscale, tuple) and len(self.lengthscale) > 1

    def __call__(self, a: Any, b: Any = None) -> Array:
        """The kernel between the rows of a and of b (by default a itself)."""
        left, right = as_columns(a, "a"), as_columns(a if b is None else b, "b")
        if left.shape[1] != right.shape[1]:
            raise InputError(f"a has {left.shape[1]} column(s), but b has {right.shape[1]}")
        unit = self.evaluator(left.shape[1])
        return (self.variance or 1.0) * unit.block(unit.prepare(left), unit.prepare(right))

    def evaluator(self, dim: int) -> Stationary:
        """This kernel at unit variance, for points with `dim` columns."""
        if self.nu is None or self.lengthscale is None:
            name = "lengthscale" if self.lengthscale is None else "nu"
            raise InputError(f"the kernel needs a {name}; only a fit can estimate it")
        scales = np.atleast_1d(self.lengthscale)
        if len(scales) not in (1, dim):
            raise InputError(f"there are {len(scales)} lengthscales for {dim} column(s)")
        return Stationary(self.nu, np.broadcast_to(scales, dim))


@dataclass(frozen=True)
class SquaredExponential(BuiltInKernel):
    """variance · exp(-d²/2), where d is the distance over the lengthscale (one, or one per
    column)."""

    lengthscale: Lengthscale | None = None
    variance: float | None = None
    nu = math.inf


@dataclass(frozen=True)
class Matern(BuiltInKernel):
    """The Matérn kernel with argument sqrt(2 nu) d, where d is the distance over the lengthscale
    (one, or one per column). nu = 0.5 is the exponential kernel, and nu = inf the squared one."""

    nu: float | None = None
    lengthscale: Lengthscale | None = None
    variance: float | None = None
