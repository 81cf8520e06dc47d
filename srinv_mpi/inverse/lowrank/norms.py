"""Measuring what a factor leaves of K, with passes over K."""

import math
from collections.abc import Callable

import numpy as np

from srinv_mpi.base import Array, NotConverged, randomness
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.linalg.tsqr import TSQR

_FROBENIUS_PROBES, _KRYLOV_BLOCK, _MOST_KRYLOV_STEPS = 32, 16, 8
_STANDARD_ERRORS = 4.0
_KRYLOV_MARGIN = 1.1  # Ritz values come from below
Operator = Callable[[Array], Array]


def gaussian_probes(problem: Problem, seed: int, count: int = _FROBENIUS_PROBES) -> Array:
    return randomness.normal_columns(seed, "norms", problem.layout.mine, range(count))


def largest_eigenvalue(problem: Problem, apply: Operator, seed: int) -> float:
    """Collective: of a symmetric operator on our rows, by block Krylov iteration, to about 1%."""
    group, basis = problem.group, np.empty((problem.layout.count, 0))
    images, fresh, estimate = basis, gaussian_probes(problem, seed, _KRYLOV_BLOCK), 0.0
    for _ in range(_MOST_KRYLOV_STEPS):
        # Householder's QR stays orthonormal even when the new block adds nothing.
        qr = TSQR(group, np.hstack([basis, fresh]), "butterfly", None, keep_q=True)
        if len(qr.r) == basis.shape[1]:
            break
        block = qr.apply_q(np.eye(len(qr.r))[:, basis.shape[1] :])
        fresh = apply(block)
        basis, images = np.hstack([basis, block]), np.hstack([images, fresh])
        projected, before = group.sum(basis.T @ images), estimate
        estimate = group.broadcast(
            max(float(np.linalg.eigvalsh(projected + projected.T)[-1]) / 2, 0)
        )
        if estimate <= 1.005 * before:
            break
    return estimate


def _first(passes: Callable[[int], bool], most: int) -> int | None:
    """The least rank from 1 to `most` that passes, by bisection."""
    low, high = 0, most
    if not passes(most):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def smallest_rank(
    problem: Problem, columns: Array, triangle: Array, tol: float, norm: str, seed: int
) -> tuple[int | None, float]:
    """Collective: how many leading columns of F give ‖K - K̂‖ ≤ tol ‖K‖ (None if all do not), and
    the relative error with all of them.

    The trace is exact. The other norms are measured, with a margin, unless the trace
    settles them."""
    group, rank = problem.group, len(columns)
    lengths = group.decide(lambda: np.sum(triangle**2, axis=0))
    gap = max(problem.trace - float(lengths.sum()), 0.0) + problem.rounding / 4
    # Rounded entries give K negative eigenvalues, which no factor has and the trace does not show.
    floor = problem.matrix.uncertainty * (2 * math.sqrt(problem.n) if norm == "trace" else 1)
    if floor > tol * problem.trace:
        raise NotConverged(
            f"the entries of K are rounded, which leaves a {norm} error of up to "
            f"{floor / problem.trace:.2g} of it, above the rank tolerance {tol:g}: loosen that"
        )
    if norm == "trace":
        tails = gap + np.append(np.cumsum(lengths[::-1])[::-1], 0.0)
        tails -= problem.matrix.mean_shift * (problem.n - np.arange(rank + 1))
        errors = (tails + floor) / tails[0]
        return _first(lambda k: errors[k] <= tol, rank), float(errors[-1])

    def remainder(vectors: Array) -> Array:
        return problem.products.product(vectors) - columns.T @ group.sum(columns @ vectors)

    gram = triangle.T @ triangle

    def tail_norm(k: int) -> float:
        tail = gram[k:, k:]
        if not tail.size:
            return 0.0
        return float(np.linalg.eigvalsh(tail)[-1] if norm == "spectral" else np.linalg.norm(tail))

    size = group.decide(lambda: tail_norm(0))  # ‖K̂‖ ≤ ‖K‖

    def adding(left: float) -> Callable[[int], float]:
        return lambda k: left + tail_norm(k)

    with group.costs.phase("iterate"):
        if gap <= tol * size / 20:
            error = adding(gap)
        elif norm == "spectral":
            error = adding(min(gap, _KRYLOV_MARGIN * largest_eigenvalue(problem, remainder, seed)))
        else:
            error = _frobenius_error(problem, columns, remainder, tail_norm, seed)
    return group.decide(
        lambda: (
            _first(lambda k: max(error(k), floor) <= tol * size, rank),
            max(error(rank), floor) / size,
        )
    )


def _frobenius_error(
    problem: Problem,
    columns: Array,
    remainder: Operator,
    tail_norm: Callable[[int], float],
    seed: int,
) -> Callable[[int], float]:
    """‖E + T‖_F from above, for the remainder E and the part T of K̂ that is cut off at
    each rank."""
    probes = gaussian_probes(problem, seed)
    images = remainder(probes)
    squares = problem.dots(images, images)
    crossed = problem.group.sum(columns @ probes) * problem.group.sum(columns @ images)

    def error(k: int) -> float:
        samples = squares + 2 * crossed[k:].sum(axis=0)
        margin = _STANDARD_ERRORS * samples.std(ddof=1) / math.sqrt(len(samples))
        return math.sqrt(max(samples.mean() + margin, 0.0) + tail_norm(k) ** 2)

    return error
