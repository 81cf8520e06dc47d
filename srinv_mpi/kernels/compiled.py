"""Any tree of built-in terms, multiplied out into a sum of products that the C loops run whole."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import imul
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base import Array, InputError, power_of_two, spans
from srinv_mpi.kernels.evaluators import Evaluator, NativeEvaluator
from srinv_mpi.kernels.features import COLUMN, LOOKUP, SPHERE, Feature
from srinv_mpi.kernels.profiles import DOT, EQUAL, MATERN, Shape
from srinv_mpi.native import core, structures

MOST_FACTORS = 64  # once multiplied out


class Multiplicand(NamedTuple):
    """A shape in some features, each over its lengthscale."""

    shape: Shape
    features: tuple[Feature, ...]
    lengthscales: tuple[float, ...]


class Addend(NamedTuple):
    variance: float
    factors: tuple[Multiplicand, ...]


def _is_one_shape_of_distance(factors: Sequence[Multiplicand]) -> bool:
    """Whether it grows smoother away from zero and has one metric, as the fast product needs."""
    if not all(factor.shape.is_radial and not factor.shape.damping for factor in factors):
        return False
    first = factors[0]
    if any(factor.features != first.features for factor in factors):
        return False
    ratios = np.array([factor.lengthscales for factor in factors]) / first.lengthscales
    return bool(np.allclose(ratios, ratios[:, :1], rtol=1e-14, atol=0))


def _merged(factors: Sequence[Multiplicand]) -> tuple[Multiplicand, ...]:
    """A product of squared exponentials is one."""
    gaussians = [factor for factor in factors if factor.shape.is_gaussian]
    if len(gaussians) < 2:
        return tuple(factors)
    scales: dict[Feature, float] = {}
    for factor in gaussians:
        for feature, scale in zip(factor.features, factor.lengthscales, strict=True):
            scales[feature] = 1 / math.hypot(1 / scale, 1 / scales.get(feature, math.inf))
    one = Multiplicand(gaussians[0].shape, tuple(scales), tuple(scales.values()))
    return (one, *(factor for factor in factors if not factor.shape.is_gaussian))


def multiplied_out(sums: Sequence[Sequence[Addend]]) -> list[Addend] | None:
    """None if there would be too many factors."""
    if math.prod(map(len, sums)) > MOST_FACTORS:
        return None
    return [
        Addend(
            math.prod(each.variance for each in chosen),
            _merged([factor for each in chosen for factor in each.factors]),
        )
        for chosen in product(*sums)
    ]


class TreeEvaluator(NativeEvaluator):
    """A prepared point holds each feature once, in a power of two near its least lengthscale."""

    def __init__(
        self,
        addends: Sequence[Addend],
        scale: float | None = None,
        units: dict[Feature, float] | None = None,
    ) -> None:
        self._addends, self.scale = list(addends), scale or max(each.variance for each in addends)
        factors = [factor for addend in addends for factor in addend.factors]
        self._features = list(dict.fromkeys(f for factor in factors for f in factor.features))
        ranges = dict.fromkeys(self._features, math.inf)
        for factor in (each for each in factors if each.shape.is_radial):
            for feature, length in zip(factor.features, factor.lengthscales, strict=True):
                ranges[feature] = min(ranges[feature], length)
        self._units = units or {
            f: float(power_of_two(r)) if r < math.inf else 1.0 for f, r in ranges.items()
        }
        self.units = np.array([self._units[feature] for feature in self._features])
        near = [feature for feature, reach in ranges.items() if reach < math.inf]
        self.ranges = np.array(list(ranges.values())) if near else None
        spheres = {feature.columns for feature in near if feature.kind == SPHERE}
        self.spatial_dim = len({c for f in near for c in f.columns}) + len(spheres) or len(ranges)
        self.is_stationary = len(addends) == 1 and _is_one_shape_of_distance(factors)
        self.is_structured = len(factors) == 1 and not factors[0].shape.is_radial
        self.has_finite_term = any(
            not any(factor.shape.is_radial for factor in each.factors) for each in addends
        )
        self.loops = core.loops()
        if self.loops:
            parts = [
                self._profile_of(factor, addend.variance / self.scale if at == 0 else None)
                for addend in addends
                for at, factor in enumerate(addend.factors)
            ]
            is_plain = len(parts) == 1 and parts[0].starts_term == 1 and not parts[0].is_linear
            self.profile = (
                parts[0]
                if is_plain
                else structures.Profile(len(ranges), None, 1.0, factors=tuple(parts))
            )

    def _weights(self, factor: Multiplicand) -> Array:
        """Of each feature's squared difference, or of its product."""
        weights = np.zeros(len(self._features))
        for feature, length in zip(factor.features, factor.lengthscales, strict=True):
            weights[self._features.index(feature)] += (self._units[feature] / length) ** 2
        return weights

    def _profile_of(self, factor: Multiplicand, starts_term: float | None) -> structures.Profile:
        table, dim = factor.shape.table(), len(self._features)
        scale = 1 / (2 * math.log(2)) if factor.shape.is_gaussian else 1.0
        forms: Any = {"starts_term": starts_term, "is_linear": factor.shape.family == DOT}
        forms["damping"] = factor.shape.damping
        return structures.Profile(dim, self._weights(factor), scale, *(table or ()), **forms)

    def with_scale(self, scale: float) -> Evaluator:
        return self if scale == self.scale else TreeEvaluator(self._addends, scale)

    def entry_flops(self, dim: int) -> float:
        return sum(len(each.factors) for each in self._addends) * (12.0 + 2 * len(self._features))

    def identity(self) -> dict[str, Any]:
        def of(factor: Multiplicand) -> list[Any]:
            features = [
                [f.kind, list(f.columns), f.axis, f.setting, *f.table] for f in factor.features
            ]
            return [
                factor.shape.family,
                repr(factor.shape.order),
                features,
                list(factor.lengthscales),
            ]

        # A common factor rounds the weights.
        return {
            "terms": [[f"{v / self.scale:.13g}", *map(of, factors)] for v, factors in self._addends]
        }

    def prepare(self, points: Array) -> Array:
        prepared = np.empty((*points.shape[:-1], len(self._features)))
        with np.errstate(over="ignore"):
            for at, feature in enumerate(self._features):
                np.divide(feature.of(points), self._units[feature], out=prepared[..., at])
        if prepared.size and max(prepared.max(), -prepared.min()) > 1e150:
            raise InputError("the coordinates are over 1e150 lengthscales: check their units")
        return prepared

    def addends(self, points: Array) -> list[tuple[float, Evaluator, Array]]:
        parts: list[tuple[float, Evaluator, Array]] = []
        for variance, factors in self._addends:
            own = TreeEvaluator([Addend(1.0, factors)], 1.0, self._units)
            places = [self._features.index(feature) for feature in own._features]
            parts.append((variance / self.scale, own, np.ascontiguousarray(points[:, places])))
        return parts

    def without_loadings(self, points: Array) -> tuple[Evaluator, Array, Array] | None:
        *others, last = self._addends[0].factors
        if not others or last.features[0].kind != LOOKUP:
            return None
        apart = TreeEvaluator([Addend(1.0, (*others,)), Addend(1.0, (last,))], 1.0, self._units)
        (_, kernel, sites), (_, coupling, own) = apart.addends(points)
        return kernel, sites, np.asarray(coupling.low_rank_form(own))

    def low_rank_form(self, points: Array) -> Array | None:
        (factor,) = self._addends[0].factors
        return None if factor.shape.family == EQUAL else points * np.sqrt(self._weights(factor))

    def _values(self, factor: Multiplicand, a: Array, b: Array) -> Array:
        from scipy.spatial.distance import cdist

        if factor.shape.family == DOT:
            return np.asarray(a * self._weights(factor) @ b.T)
        return factor.shape.correlation(cdist(a, b, "sqeuclidean", w=self._weights(factor)))

    def _numpy_block(self, a: Array, b: Array, out: Array) -> None:
        out[:] = 0
        for rows in spans(0, len(a), 2**16 // max(1, len(b))):
            for variance, factors in self._addends:
                values = reduce(imul, (self._values(factor, a[rows], b) for factor in factors))
                out[rows] += variance / self.scale * values

    def diagonal(self, a: Array) -> Array:
        total = np.zeros(len(a))
        for variance, factors in self._addends:
            dots = [a**2 @ self._weights(each) for each in factors if each.shape.family == DOT]
            total += variance / self.scale * np.prod(dots, axis=0)
        return total


def plain_matern(addend: Addend, dim: int) -> tuple[float, Array] | None:
    """Its ν and lengthscales, if it is one Matérn kernel on all the columns as they are."""
    (shape, features, lengthscales), *others = addend.factors
    is_plain = features == tuple(Feature(COLUMN, (at,)) for at in range(dim))
    return (
        (shape.order, np.array(lengthscales))
        if is_plain and not others and shape.family == MATERN
        else None
    )
