"""The leading eigenvalues of K, and how much of K lies outside their subspace."""

import math
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import EPS, Array
from srinv_mpi.inverse.choice.memory import whole_bytes
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.norms import gaussian_probes, largest_eigenvalue
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.linalg.tsqr import TSQR


@dataclass(frozen=True)
class Spectrum:
    """Each eigenvalue of K is at least the one listed, and at most `trace_gap` above it.

    Nothing here is collective.

    eigenvalues: descending.
    trace_gap: trace(K - K̂).
    frobenius_error, spectral_error: estimates of ‖K - QQᵀK‖, where Q spans the sketch. They are 0
        on the dense path, and None beside `vectors`.
    vectors: if they were asked for, a column for each eigenvalue, of length 1.
    residuals: for each of those, ‖K v - λ v‖ over λ, or over 10⁻⁴ of the largest λ if that is more.
    """

    eigenvalues: Array
    trace_gap: float
    frobenius_error: float | None
    spectral_error: float | None
    vectors: Array | None = field(default=None, repr=False)
    residuals: Array | None = None

    @property
    def condition_numbers(self) -> Array:
        """λ₁ / λₘ for each m, and inf where λₘ is lost in rounding."""
        values = self.eigenvalues
        is_resolved = values > 4 * EPS * values[0]
        return np.divide(values[0], values, out=np.full(len(values), np.inf), where=is_resolved)


def dense_spectrum(problem: Problem) -> Spectrum:
    matrix = problem.matrix
    needed = whole_bytes(problem.n)
    problem.group.require_memory(needed, "the whole spectrum", "name a sketch", spreads=False)
    with problem.group.costs.phase("core"):
        values = problem.eigenvalues(-matrix.shift)[::-1]
    return Spectrum(matrix.scale * values, 0.0, 0.0, 0.0)


def sketched_spectrum(low_rank: LowRank, factor: Factor) -> Spectrum:
    problem, seed, tree = low_rank.problem, low_rank.settings.seed, low_rank.settings.tree
    matrix, group = problem.matrix, problem.group
    group.require_memory(16 * factor.rank * problem.layout.longest, "the factor with its Q")
    with group.costs.phase("tsqr"):
        qr = TSQR(group, low_rank.columns.T, tree, None, keep_q=True)

    def outside(vectors: Array) -> Array:
        image = problem.products.product(vectors)
        for _ in range(2):  # once leaves rounding of the size of K, twice of the size of the rest
            image -= qr.apply_q(qr.apply_qt(image))
        return image

    with group.costs.phase("iterate"):
        images = outside(gaussian_probes(problem, seed))
        frobenius = math.sqrt(problem.dots(images, images).mean())
        spectral = math.sqrt(
            largest_eigenvalue(problem, lambda v: problem.products.product(outside(v)), seed)
        )
    # The squared operator cannot resolve what is near rounding, where the other norm can.
    if frobenius < 1e3 * problem.rounding:
        spectral = min(spectral, frobenius)
    errors = (matrix.scale * max(frobenius, spectral), matrix.scale * spectral)
    return Spectrum(factor.eigenvalues, factor.trace_gap, *errors)
