"""The direct product in float32, which takes under half the time. It only steers an iteration,
or the search of a fit.

Everything here is collective."""

import math

import numpy as np

from srinv_mpi.base import Array, power_of_two, randomness
from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.products.checked import exact_rows
from srinv_mpi.matrices.products.direct import ring_pass
from srinv_mpi.native.core import Mirror

_SMOOTHNESSES = (0.5, 1.5, 2.5)
_CHECKED_ROWS, _MOST_SEPARATE_COLUMNS = 256, 4
_FARTHEST = 1e15  # in lengthscales: its square must fit float32


def has_single_product(geometry: Geometry | None) -> bool:
    """Not collective: whether the C core has this kernel in float32."""
    kernel = geometry and geometry.kernel
    return isinstance(kernel, MaternEvaluator) and bool(kernel.loops) and kernel.nu in _SMOOTHNESSES


def rates_between(upper: Geometry | None, lower: Geometry | None) -> Array | None:
    """Not collective. How much longer each lengthscale of `upper` is, in the logarithm, if both
    have a single product and differ in nothing else."""
    if not (upper and lower and has_single_product(upper) and has_single_product(lower)):
        return None
    first, second = upper.kernel, lower.kernel
    assert isinstance(first, MaternEvaluator) and isinstance(second, MaternEvaluator)
    assert first.ranges is not None and second.ranges is not None
    return np.log(first.ranges / second.ranges) if first.nu == second.nu else None


class SingleProduct:
    """With `rates`, it is that of M's derivative as the logarithms of the lengthscales grow so."""

    def __init__(self, geometry: Geometry, rates: Array | None = None) -> None:
        kernel = geometry.kernel
        assert isinstance(kernel, MaternEvaluator) and kernel.loops
        self._geometry, self._loops, self._order = geometry, kernel.loops, int(kernel.nu)
        self._rates = None if rates is None else rates.astype(np.float32)
        self._rows = randomness.subset(0, "check", geometry.layout.n, _CHECKED_ROWS)
        sample = geometry.pick(self._rows)
        # Sums round far less without a typical entry, whose part is then added in float64.
        typical = geometry.group.decide(lambda: np.float32(kernel.block(sample, sample).mean()))
        self._level = float(typical) if rates is None else 0.0
        centred = geometry.whole - np.median(sample, axis=0)
        centred *= math.sqrt(2 * kernel.nu) / kernel.distance_units
        self._points = np.clip(centred, -_FARTHEST, _FARTHEST).astype(np.float32)

    def deviation(self) -> float:
        """How far it moves M x, over the length of x, as exact rows show for a random x."""
        geometry, rows, points = self._geometry, self._rows, self._points
        signs = randomness.sign_columns(0, "check", geometry.layout.mine, range(1))
        found = np.zeros((len(rows), 1))
        self._product(points[rows], points[geometry.layout.mine], signs.astype(np.float32), found)
        missed = geometry.group.sum(found + self._level * signs.sum()) - exact_rows(
            geometry, rows, signs
        )
        return math.sqrt(np.mean(missed**2))

    def _product(self, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None) -> None:
        self._loops.single_product(self._order, self._level, self._rates, a, b, vb, out_a, mirror)

    def apply(self, vectors: Array) -> Array:
        """Our rows of M V."""
        group, width, wide = self._geometry.group, vectors.shape[1], 2 * self._loops.lanes
        units = power_of_two(group.max(np.abs(vectors).max(axis=0, initial=0)))
        totals = group.sum(np.sum(vectors / units, axis=0))
        padded = width if width % wide <= _MOST_SEPARATE_COLUMNS else -(-width // wide) * wide
        single = np.zeros((len(vectors), padded), np.float32)
        single[:, :width] = vectors / units
        out = ring_pass(self._geometry, self._product, self._points, single, group.threads)
        return np.asarray((out[:, :width] + self._level * totals) * units)
