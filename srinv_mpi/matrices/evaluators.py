"""Evaluating a kernel on blocks of points, in C where possible and otherwise in NumPy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, power_of_two, real_array, spans
from srinv_mpi.base.errors import InputError
from srinv_mpi.matrices import matern
from srinv_mpi.native import core

_NUMPY_TILE = 512
_SMALLEST_PIVOT = 1e-13  # as in native/conditional.h


class Evaluator(ABC):
    """All methods are local, and take points that have been through `prepare`."""

    loops: core.Loops | None = None
    thread_safe = False
    # Dividing prepared coordinates by these makes near points the correlated ones.
    distance_units: Array | float = 1.0

    def prepare(self, points: Array) -> Array:
        return np.array(points, order="C")  # a copy, since the user may change theirs

    @abstractmethod
    def block(self, a: Array, b: Array) -> Array:
        """k(a[i], b[j]), as a new C-ordered array."""

    def diagonal(self, a: Array) -> Array:
        parts = [np.diagonal(self.block(a[rows], a[rows])) for rows in spans(0, len(a), 64)]
        return np.concatenate([np.empty(0), *parts])

    def padded_width(self, columns: int) -> int:
        """The width, at least `columns`, at which `product` is fastest."""
        return columns

    def product(
        self,
        a: Array,
        b: Array,
        vb: Array,
        out_a: Array,
        va: Array | None = None,
        out_b: Array | None = None,
    ) -> None:
        """out_a += K(a, b) vb and, if given, out_b += K(b, a) va."""
        for rows in spans(0, len(a), _NUMPY_TILE):
            for columns in spans(0, len(b), _NUMPY_TILE):
                tile = self.block(a[rows], b[columns])
                out_a[rows] += tile @ vb[columns]
                if va is not None and out_b is not None:
                    out_b[columns] += tile.T @ va[rows]

    def conditionals(self, points: Array, noise: Array, known: Array | None = None) -> Array:
        """For each set of points (sets x size x dim): the weights that predict its last point from
        the others, then the variance left, under the covariance K + diag(noise) - known."""
        size = points.shape[1]
        a = np.stack([self.block(each, each) for each in points]) - (0 if known is None else known)
        a[:, range(size), range(size)] += noise
        for j in range(size - 1):
            pivot = a[:, j, j]
            inverse = np.divide(1, pivot, out=np.zeros(len(a)), where=pivot > _SMALLEST_PIVOT)
            a[:, j + 1 :, j] *= inverse[:, None]
            a[:, j + 1 :, j + 1 :] -= a[:, j + 1 :, j, None] * a[:, None, j, j + 1 :]
        result = a[:, -1].copy()
        for i in range(size - 2, 0, -1):
            result[:, :i] -= a[:, i, :i] * result[:, i, None]
        return result


class Stationary(Evaluator):
    """A Matérn or squared-exponential kernel of unit variance.

    Points are divided by `units`, powers of two near the lengthscales. That is exact, so
    differences keep every digit, and it keeps their squares from overflowing."""

    thread_safe = True

    def __init__(self, nu: float, lengthscales: Array, units: Array | None = None) -> None:
        self.nu = nu
        self._units = power_of_two(lengthscales) if units is None else units
        self.distance_units = lengthscales / self._units
        self._weights = np.ascontiguousarray((self._units / lengthscales) ** 2)
        self.loops = core.loops()
        is_shared = bool(np.all(self._weights == self._weights[0]))
        weights, scale = (None, float(self._weights[0])) if is_shared else (self._weights, 1.0)
        if math.isinf(nu) or self.loops is None:
            self.profile = core.Profile(len(lengthscales), weights, scale / (2 * math.log(2)))
        else:
            self.profile = core.Profile(len(lengthscales), weights, scale, *matern.table(nu))

    def prepare(self, points: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = np.ascontiguousarray(points / self._units)
        if scaled.size and max(scaled.max(), -scaled.min()) > 1e300:
            raise InputError("the coordinates are over 1e300 lengthscales: check their units")
        return scaled

    def block(self, a: Array, b: Array) -> Array:
        out = np.empty((len(a), len(b)))
        if self.loops:
            self.loops.block(self.profile, a, b, out)
            return out
        from scipy.spatial.distance import cdist

        for rows in spans(0, len(a), 2**16 // max(1, len(b))):
            squares = cdist(a[rows], b, "sqeuclidean", w=self._weights)
            out[rows] = matern.correlation(self.nu, squares)
        return out

    def diagonal(self, a: Array) -> Array:
        return np.ones(len(a))

    def padded_width(self, columns: int) -> int:
        lanes = self.loops.lanes if self.loops and columns > 2 else 1
        return -(-columns // lanes) * lanes

    def product(
        self,
        a: Array,
        b: Array,
        vb: Array,
        out_a: Array,
        va: Array | None = None,
        out_b: Array | None = None,
    ) -> None:
        if self.loops:
            self.loops.product(self.profile, a, b, vb, out_a, va, out_b)
        else:
            super().product(a, b, vb, out_a, va, out_b)

    def conditionals(self, points: Array, noise: Array, known: Array | None = None) -> Array:
        if self.loops:
            return self.loops.conditionals(self.profile, points, noise, known)
        return super().conditionals(points, noise, known)


class UserFunction(Evaluator):
    """A user's k(Xa, Xb), divided by `scale`."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self._function = function
        self.scale = 1.0

    def refuse_white_noise(self, a: Array) -> None:
        """scikit-learn's kernels leave a WhiteKernel out whenever they are given two arrays."""
        own = getattr(self._function, "diag", None)
        if own and not np.allclose(own(a), self.scale * self.diagonal(a), rtol=1e-10, atol=0):
            raise InputError(
                "the kernel's diagonal has a part that k(Xa, Xb) leaves out, as a WhiteKernel "
                "does: pass that as the noise"
            )

    def block(self, a: Array, b: Array) -> Array:
        if not len(a) or not len(b):
            return np.empty((len(a), len(b)))
        # Copies, because the function may write to its arguments.
        result = self._function(a.copy(), b.copy())
        if (dtype := np.asarray(result).dtype).kind == "f" and dtype.itemsize < 8:
            raise InputError(
                f"the kernel returned {dtype}, whose rounding would void the bounds: compute it "
                "in float64"
            )
        values = real_array(result, "the kernel's result")
        if values.shape != (len(a), len(b)):
            raise InputError(
                f"the kernel returned shape {values.shape} for {len(a)} and {len(b)} points"
            )
        return np.divide(values, self.scale, order="C")
