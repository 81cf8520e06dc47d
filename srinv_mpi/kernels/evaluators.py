"""Evaluating a kernel on blocks of points, in C where possible and otherwise in NumPy."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, power_of_two, real_array, spans
from srinv_mpi.kernels import matern_correlation
from srinv_mpi.kernels.profiles import MATERN, Shape
from srinv_mpi.native import core, structures
from srinv_mpi.native.core import Mirror

_NUMPY_TILE = 512
_SMALLEST_PIVOT = 1e-13  # as in native/conditional.h


class Evaluator(ABC):
    """k = `scale` times what these methods give. They are local, and take points that have been
    through `prepare`. Their thresholds assume a diagonal near 1: see `normalised`."""

    scale = 1.0
    is_psd = False  # whether that is known
    is_stationary = False  # whether k depends only on the difference, and falls along each axis
    is_structured = False  # whether it has a `low_rank_form`
    has_finite_term = False  # whether any of its `addends` has a rank that does not grow with n
    spatial_dim: int | None = (
        None  # of the space that prepared points lie in, if they have more columns
    )
    thread_safe = False
    profile: structures.Profile | None = None  # for the C loops, if they can run this kernel
    # Coordinates are held in `units`. Points are correlated within about `ranges` of each other.
    units: Array | float = 1.0
    ranges: Array | None = None
    column_ranges: Array | None = None  # the same for the columns as they are given, where known

    @property
    def distance_units(self) -> Array | float:
        """Dividing prepared coordinates by these makes near points the correlated ones."""
        return 1.0 if self.ranges is None else self.ranges / self.units

    def prepare(self, points: Array) -> Array:
        return np.array(points, order="C")  # a copy, since the user may change theirs

    def with_scale(self, scale: float) -> "Evaluator":
        """The same kernel. Points must be prepared again."""
        return self if scale == self.scale else SumEvaluator([self], scale)

    def normalised(self, largest_diagonal: float) -> "Evaluator":
        return self.with_scale(self.scale * float(power_of_two(largest_diagonal)))

    def addends(self, points: Array) -> list[tuple[float, "Evaluator", Array]]:
        """Weights and kernels that add up to this one, each with the points prepared for it."""
        return [(1.0, self, points)]

    def without_loadings(self, points: Array) -> tuple["Evaluator", Array, Array] | None:
        """If this addend is k(x, x') z·z' for cells: k, each cell's x as k takes it, and its z."""
        return None

    def low_rank_form(self, points: Array) -> Array | None:
        """Z, with K = Z Zᵀ on these points; or None if K only tells which of them are equal."""
        raise NotImplementedError

    def entry_flops(self, dim: int) -> float:
        """The GEMM flops that take as long as one entry of a mirrored product."""
        return 200.0

    def identity(self) -> dict[str, Any] | None:
        """What determines the kernel up to its scale, or None if that is the user's code."""
        return None

    def check(self, points: Array) -> None:  # noqa: B027
        """Refuses a kernel that would mislead on these few points."""

    @abstractmethod
    def block(self, a: Array, b: Array) -> Array:
        """k(a[i], b[j]), as a new C-ordered array."""

    def diagonal(self, a: Array) -> Array:
        parts = [np.diagonal(self.block(a[rows], a[rows])) for rows in spans(0, len(a), 64)]
        return np.concatenate([np.empty(0), *parts])

    def padded_width(self, columns: int) -> int:
        """The width, at least `columns`, at which `product` is fastest."""
        return columns

    def product(self, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None) -> None:
        """out_a += K(a, b) vb and, with a mirror, out_b += K(b, a) va."""
        for rows in spans(0, len(a), _NUMPY_TILE):
            for columns in spans(0, len(b), _NUMPY_TILE):
                tile = self.block(a[rows], b[columns])
                out_a[rows] += tile @ vb[columns]
                if mirror:
                    mirror[1][columns] += tile.T @ mirror[0][rows]

    def interact(self, points: Array, pairs: Array, shifts: Array, v: Array, out: Array) -> None:
        """For each pair (a, rows of a, b, rows of b): `product` with a's points moved by its shift,
        mirrored unless a is b."""
        for (first, count, other, others), shift in zip(pairs.tolist(), shifts, strict=True):
            a, b = slice(first, first + count), slice(other, other + others)
            mirror = None if a == b else (v[a], out[b])
            self.product(points[a] + shift, points[b], v[b], out[a], mirror)

    def conditionals(
        self, points: Array, noise: Array, known: Array | None = None, members: int = 1
    ) -> Array:
        """`points` is sets x size x dim. For each of a set's last `members` points: the weights
        that predict it from those before, then the variance left, then zeros. The covariance is
        K + diag(noise) - known."""
        size = points.shape[1]
        a = np.stack([self.block(each, each) for each in points]) - (0 if known is None else known)
        a[:, range(size), range(size)] += noise
        for j in range(size - 1):
            pivot = a[:, j, j]
            inverse = np.divide(1, pivot, out=np.zeros(len(a)), where=pivot > _SMALLEST_PIVOT)
            a[:, j + 1 :, j] *= inverse[:, None]
            a[:, j + 1 :, j + 1 :] -= a[:, j + 1 :, j, None] * a[:, None, j, j + 1 :]
        result = np.tril(a)[:, -members:]
        for i in range(size - 2, 0, -1):
            later = result[:, max(0, i + 1 - size + members) :]
            later[:, :, :i] -= a[:, None, i, :i] * later[:, :, i, None]
        return result


class NativeEvaluator(Evaluator):
    """One that the C loops run, where they have loaded."""

    is_psd = thread_safe = True
    loops: core.Loops | None

    @abstractmethod
    def _numpy_block(self, a: Array, b: Array, out: Array) -> None: ...

    def block(self, a: Array, b: Array) -> Array:
        out = np.empty((len(a), len(b)))
        if self.loops and self.profile:
            self.loops.block(self.profile, a, b, out)
        else:
            self._numpy_block(a, b, out)
        return out

    def padded_width(self, columns: int) -> int:
        lanes = self.loops.lanes if self.loops and columns > 2 else 1
        return -(-columns // lanes) * lanes

    def product(self, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None) -> None:
        if self.loops and self.profile:
            self.loops.product(self.profile, a, b, vb, out_a, mirror)
        else:
            super().product(a, b, vb, out_a, mirror)

    def interact(self, points: Array, pairs: Array, shifts: Array, v: Array, out: Array) -> None:
        if self.loops and self.profile:
            self.loops.interact(self.profile, points, pairs, shifts, v, out)
        else:
            super().interact(points, pairs, shifts, v, out)

    def conditionals(
        self, points: Array, noise: Array, known: Array | None = None, members: int = 1
    ) -> Array:
        if self.loops and self.profile:
            return self.loops.conditionals(self.profile, points, noise, known, members)
        return super().conditionals(points, noise, known, members)


class MaternEvaluator(NativeEvaluator):
    """A Matérn or squared-exponential kernel, whose `scale` is its variance.

    Its `units` are powers of two near the lengthscales. Dividing by them is exact, so differences
    keep every digit, and it keeps their squares from overflowing."""

    is_stationary = True

    def __init__(self, nu: float, lengthscales: Array, variance: float = 1.0) -> None:
        self.nu, self._lengthscales, self.scale = nu, lengthscales, variance
        self.ranges, self.units = lengthscales, power_of_two(lengthscales)
        self.column_ranges = lengthscales
        self._weights = np.ascontiguousarray((self.units / lengthscales) ** 2)
        self.loops = core.loops()
        if self.loops:
            is_shared = bool(np.all(self._weights == self._weights[0]))
            weights, factor = (None, float(self._weights[0])) if is_shared else (self._weights, 1.0)
            table = Shape(MATERN, nu).table() or ()
            factor = factor if table else factor / (2 * math.log(2))
            self.profile = structures.Profile(len(lengthscales), weights, factor, *table)

    def entry_flops(self, dim: int) -> float:
        return 12.0 + 2 * dim

    def identity(self) -> dict[str, Any]:
        return {"nu": repr(self.nu), "lengthscale": self._lengthscales.tolist()}

    def prepare(self, points: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = np.ascontiguousarray(points / self.units)
        if scaled.size and max(scaled.max(), -scaled.min()) > 1e300:
            raise InputError("the coordinates are over 1e300 lengthscales: check their units")
        return scaled

    def _numpy_block(self, a: Array, b: Array, out: Array) -> None:
        from scipy.spatial.distance import cdist

        for rows in spans(0, len(a), 2**16 // max(1, len(b))):
            squares = cdist(a[rows], b, "sqeuclidean", w=self._weights)
            out[rows] = matern_correlation.correlation(self.nu, squares)

    def diagonal(self, a: Array) -> Array:
        return np.ones(len(a))


class FunctionEvaluator(Evaluator):
    """A user's k(Xa, Xb)."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self._function = function

    def check(self, points: Array) -> None:
        """scikit-learn's kernels leave a WhiteKernel out whenever they are given two arrays."""
        own = getattr(self._function, "diag", None)
        if own and not np.allclose(own(points), self.diagonal(points), rtol=1e-10, atol=0):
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
        return np.array(values, order="C")


class CombinedEvaluator(Evaluator):
    """It holds points as the user gave them, and each term prepares those that it is asked for."""

    def __init__(self, terms: list[Evaluator], scale: float) -> None:
        self.terms, self.scale = terms, scale
        self.is_psd = all(term.is_psd for term in terms)
        self.thread_safe = all(term.thread_safe for term in terms)
        known = [term.column_ranges for term in terms if term.column_ranges is not None]
        self.ranges = self.column_ranges = np.min(known, axis=0) if known else None

    def entry_flops(self, dim: int) -> float:
        return sum(term.entry_flops(dim) for term in self.terms)

    def identity(self) -> dict[str, Any] | None:
        terms = [term.identity() for term in self.terms]
        return None if None in terms else {"terms": terms, "combined by": self._combined_by()}

    @abstractmethod
    def _combined_by(self) -> object: ...

    def check(self, points: Array) -> None:
        for term in self.terms:
            term.check(term.prepare(points))

    @abstractmethod
    def _combine(self, values: Iterator[Array]) -> Array:
        """From each term's values, which it may overwrite."""

    def block(self, a: Array, b: Array) -> Array:
        return self._combine(term.block(term.prepare(a), term.prepare(b)) for term in self.terms)

    def diagonal(self, a: Array) -> Array:
        return self._combine(term.diagonal(term.prepare(a)) for term in self.terms)


class SumEvaluator(CombinedEvaluator):
    def __init__(self, terms: list[Evaluator], scale: float) -> None:
        super().__init__(terms, scale)
        self.has_finite_term = any(term.has_finite_term for term in terms)

    @property
    def weights(self) -> list[float]:
        return [term.scale / self.scale for term in self.terms]

    def addends(self, points: Array) -> list[tuple[float, Evaluator, Array]]:
        return [
            (outer * inner, addend, prepared)
            for outer, term in zip(self.weights, self.terms, strict=True)
            for inner, addend, prepared in term.addends(term.prepare(points))
        ]

    def _combined_by(self) -> object:
        return [f"{weight:.13g}" for weight in self.weights]  # a common factor rounds them

    def _combine(self, values: Iterator[Array]) -> Array:
        return reduce(operator.iadd, map(operator.imul, values, self.weights))

    def padded_width(self, columns: int) -> int:
        return max(term.padded_width(columns) for term in self.terms)

    def product(self, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None) -> None:
        for term, weight in zip(self.terms, self.weights, strict=True):
            weighted = (weight * mirror[0], mirror[1]) if mirror else None
            term.product(term.prepare(a), term.prepare(b), weight * vb, out_a, weighted)

    def conditionals(
        self, points: Array, noise: Array, known: Array | None = None, members: int = 1
    ) -> Array:
        if len(self.terms) > 1:
            return super().conditionals(points, noise, known, members)
        (term,), (weight,) = self.terms, self.weights
        known = None if known is None else known / weight
        result = term.conditionals(term.prepare(points), noise / weight, known, members)
        result[:, range(members), range(-members, 0)] *= weight
        return result


class TranslatedEvaluator(SumEvaluator):
    """Of a function that we have a kernel for. Its factors are stored as the function's were."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__([evaluator], 1.0)

    def identity(self) -> None:
        return None


class ProductEvaluator(CombinedEvaluator):
    def __init__(self, terms: list[Evaluator]) -> None:
        super().__init__(terms, math.prod(term.scale for term in terms))

    def _combined_by(self) -> object:
        return "product"

    def _combine(self, values: Iterator[Array]) -> Array:
        return reduce(operator.imul, values)
