"""What a fast product is expected to cost, before any tree is built."""

import math

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.matrices.charts import MOST_DIMENSIONS, sphere_radius
from srinv_mpi.matrices.contract import VECTOR_FLOPS, FastCosts
from srinv_mpi.matrices.geometry import Geometry

GEMM_COST = 0.2  # of an entry between two skeletons of a flat level, beside one that is evaluated
_LEAST_LEAF = 80  # fewer points would leave the C loop's tiles half empty
_TYPICAL_TOLERANCE, _SAMPLED_POINTS = 1e-8, 8  # enough to tell a sphere
_EXPANSION_ENTRIES = 600  # for each point: the time of the expansions and of moving rows
# Of all that a run sets up, by the dimension of the points, and on the sphere.
_SET_UP_FLOPS, _SPHERE_SET_UP_FLOPS = {1: 5e9, 2: 2e10, 3: 3e11}, 6e10


def expected_nodes(dim: int, tolerance: float) -> float:
    """In a skeleton, for a rough kernel."""
    digits = -math.log10(tolerance)
    return {1: digits, 2: 0.8 * digits**2 + 8, 3: 7 * digits**2}[dim]


def expected_work(dim: int, is_flat: bool, tolerance: float) -> tuple[float, float]:
    """For even points: the best size of a leaf, and each point's work in evaluated entries."""
    near, far = 3**dim / 2, (6**dim - 3**dim) / 2 / (1 - 0.5**dim)
    far *= expected_nodes(dim, tolerance) ** 2 * (GEMM_COST if is_flat else 1.5)
    leaf = max(_LEAST_LEAF, math.sqrt(far / near))
    return leaf, near * leaf + far / leaf


def takes_tree(kernel: Evaluator, points: Array) -> bool:
    return kernel.is_stationary and points.shape[1] <= MOST_DIMENSIONS


def fast_flops(geometry: Geometry) -> FastCosts | None:
    """Collective. None if no term of the kernel can take it."""
    n = geometry.layout.n
    sample = geometry.pick(np.arange(0, n, max(1, n // _SAMPLED_POINTS)))
    return geometry.group.decide(lambda: _flops(geometry.kernel.addends(sample), n))


def _flops(terms: list[tuple[float, Evaluator, Array]], n: int) -> FastCosts | None:
    set_up, product, column = 0.0, 0.0, 0.0
    terms = [(weight, *(k.without_loadings(x) or (k, x))[:2]) for weight, k, x in terms]
    if not any(kernel.is_structured or takes_tree(kernel, sample) for _, kernel, sample in terms):
        return None
    for _, kernel, sample in terms:
        dim = sample.shape[1]
        entries = float(n) * (dim if kernel.is_structured else n)  # with mirror images
        if takes_tree(kernel, sample):
            is_flat = sphere_radius(sample, np.broadcast_to(kernel.distance_units, dim)) is None
            work = expected_work(dim if is_flat else 2, is_flat, _TYPICAL_TOLERANCE)[1]
            entries = 2 * n * (1.5 * work + _EXPANSION_ENTRIES)
            set_up += _SET_UP_FLOPS[dim] if is_flat else _SPHERE_SET_UP_FLOPS
        product += entries * kernel.entry_flops(dim)
        column += entries * VECTOR_FLOPS
    return FastCosts(set_up, product, column)
