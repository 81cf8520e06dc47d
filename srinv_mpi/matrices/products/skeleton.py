"""The few nodes of a box that stand for all its points, as seen from at least one box away.

A box's points are first summed into Chebyshev moments, which move between levels exactly. A pivoted
QR of the kernel between proxy points and the Chebyshev nodes then keeps the nodes that matter.
"""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebpts1, chebvander

from srinv_mpi.base import Array, randomness
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.matrices.charts import Chart
from srinv_mpi.matrices.products.costs import expected_nodes
from srinv_mpi.native import core

MOST_ORDER = {1: 32, 2: 24, 3: 16}  # beyond these, boxes are split in place of being expanded
_SPHERE_EXTRA_ORDER, _SPHERE_FIRST_LEVEL = 2, 2  # its boxes are sheared, and the largest curved
_PROXIES, _PROXIES_FOR_A_NODE = 1500, 2.5
_MIXED_FOR_A_NODE = 1.8
_CHECKED_PROXIES, _CHECKED_PLACES = 600, 100


def basis(places: Array, order: int) -> Array:
    """Products of Chebyshev polynomials at each place; the last axis varies fastest."""
    factors = (chebvander(along, order - 1) for along in places.T)
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(places), -1), factors)


@cache
def _to_coefficients(order: int) -> Array:
    """From values at the Chebyshev nodes of one axis."""
    weights = np.where(np.arange(order) > 0, 2.0, 1.0) / order
    return np.asarray(weights[:, None] * chebvander(chebpts1(order), order - 1).T)


@cache
def child_to_parent(order: int) -> Array:
    """For moments along one axis, from the lower child and from the upper."""
    halves = [chebvander((chebpts1(order) + side) / 2, order - 1) for side in (-1, 1)]
    return np.array([(_to_coefficients(order) @ half).T for half in halves])


def along_each_axis(matrices: list[Array], tensors: Array) -> Array:
    """`tensors` is count x order^dim x columns. Each matrix is shared, or one for each tensor."""
    count, _, columns = shape = tensors.shape
    for axis, matrix in enumerate(matrices):
        order = matrix.shape[-1]
        if columns == 1 and axis == len(matrices) - 1:  # spares many products with one column
            tensors = tensors.reshape(count, -1, order) @ np.swapaxes(matrix, -1, -2)
        else:
            tensors = matrix[..., None, :, :] @ tensors.reshape(count, order**axis, order, -1)
    return tensors.reshape(shape)


def expand(
    places: Array, order: int, leaves: Array, values: Array, moments: Array, down: bool
) -> None:
    """For each leaf (first row, rows, place in `moments`): adds its moments of `values`; or, going
    `down`, adds their transpose to `values`."""
    if loops := core.loops():
        loops.expand(places, order, leaves, values, moments, down)
        return
    for first, size, at in leaves.tolist():
        rows = slice(first, first + size)
        if down:
            values[rows] += basis(places[rows], order) @ moments[at]
        else:
            moments[at] += basis(places[rows], order).T @ values[rows]


def order_needed(kernel: Evaluator, chart: Chart, level: int, tolerance: float) -> int | None:
    """The least that interpolates along an edge of a box, for targets one box away."""
    if not chart.is_flat and level < _SPHERE_FIRST_LEVEL:
        return None
    half, extra = chart.half_sides(level), 0 if chart.is_flat else _SPHERE_EXTRA_ORDER
    targets = np.array([(3, 0), (0, 2), (0.5, 2), (1, 2)][: 1 if chart.dim == 1 else None])
    targets, between = (
        np.pad(targets, ((0, 0), (0, 1)))[:, : len(half)] * half,
        np.linspace(-1, 1, 65),
    )

    def values(places: Array) -> Array:
        return kernel.block(places[:, None] * half * np.eye(1, len(half)), targets)

    for order in range(2, MOST_ORDER[chart.dim] + 1 - extra):
        fitted = chebvander(between, order - 1) @ _to_coefficients(order) @ values(chebpts1(order))
        if np.abs(fitted - values(between)).max() <= tolerance:
            return order + extra
    return None


@dataclass(frozen=True)
class Skeleton:
    """For every box of one level."""

    places: Array  # of its nodes, within [-1, 1]
    from_moments: Array  # to the weights of those nodes
    error: float  # the largest for one entry, on fresh points

    @classmethod
    def of(
        cls, kernel: Evaluator, chart: Chart, level: int, order: int, tolerance: float
    ) -> "Skeleton":
        random, samples = randomness.generator(0, "proxies", level), chart.samples(level)

        def seen_from_afar(places: Array, count: float) -> Array:
            offsets = chart.from_local(places, level, np.zeros(len(samples), int), samples)[1]
            each = max(int(count) // len(samples), int(count) // 5)
            proxies = (chart.proxies(random, each, level, index) for index in samples)
            return np.vstack(list(map(kernel.block, proxies, map(np.ascontiguousarray, offsets))))

        nodes = np.array(list(product(chebpts1(order), repeat=chart.dim)))
        entries = seen_from_afar(nodes, max(_PROXIES, _PROXIES_FOR_A_NODE * len(nodes)))
        cut = tolerance * (len(entries) / _PROXIES) ** 0.5
        # Pivoting is slow, so the rows are first mixed into fewer, or folded into a triangle.
        if 2 * (mixed := int(_MIXED_FOR_A_NODE * expected_nodes(chart.dim, tolerance))) < len(
            nodes
        ):
            triangle = random.normal(0, (2 / mixed) ** 0.5, (mixed, len(entries))) @ entries
        else:
            triangle = scipy.linalg.qr(entries, True, mode="raw", check_finite=False)[1]
        triangle, pivots = scipy.linalg.qr(triangle, True, mode="r", pivoting=True)
        kept = max(1, int(np.sum(np.abs(np.diagonal(triangle)) > cut)))
        interpolation = np.zeros((kept, len(nodes), 1))
        if triangle[0, 0]:
            solved = scipy.linalg.solve_triangular(triangle[:kept, :kept], triangle[:kept])
            interpolation[:, pivots, 0] = solved
        from_moments = along_each_axis([_to_coefficients(order)] * chart.dim, interpolation)[..., 0]
        # Errors are largest at the edges, so a third of the coordinates lie there.
        places = np.clip(random.uniform(-1.5, 1.5, (_CHECKED_PLACES, chart.dim)), -1, 1)
        skeleton = nodes[pivots[:kept]]
        fresh = seen_from_afar(np.vstack([skeleton, places]), _CHECKED_PROXIES)
        errors = fresh[:, :kept] @ (from_moments @ basis(places, order).T) - fresh[:, kept:]
        return cls(skeleton, from_moments, float(np.abs(errors).max()))
