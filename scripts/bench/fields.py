"""Generated spatial data, and exact answers for it, in NumPy alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

VARIANCE, NOISE = 4.0, 0.02
CLUSTERS, CLUSTER_SD = 200, 0.003
EARTH_RADIUS_KM = 6371.0
FEATURES = 256


class Layout(NamedTuple):
    label: str
    dim: int
    lengthscale: float = 0.03


LAYOUTS = {
    "uniform": Layout("uniform", 2),
    "clustered": Layout("clustered", 2),
    "sphere": Layout("on the sphere", 2, 670.0),
    "cube": Layout("in 3-D", 3),
}


def locations(layout: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A table's coordinates, and the points between which distances are straight lines."""
    random = np.random.default_rng(0)
    if layout == "clustered":
        centres = random.random((CLUSTERS, 2))
        points = centres[random.integers(CLUSTERS, size=n)] + random.normal(0, CLUSTER_SD, (n, 2))
    else:
        points = random.random((n, LAYOUTS[layout].dim))
    if layout != "sphere":
        return points, points
    lon, lat = np.pi * (2 * points[:, 0] - 1), np.arcsin(2 * points[:, 1] - 1)  # even in area
    axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.degrees(np.column_stack([lon, lat])), EARTH_RADIUS_KM * np.column_stack(axes)


def observations(points: np.ndarray, lengthscale: float) -> np.ndarray:
    """Nearly a draw from the exponential model, by random Fourier features, plus noise.

    Its frequencies are normal vectors over a half-normal number. That number is laid on a
    logarithmic grid and weighted, so that a few features are rough at every scale."""
    random, divisors = np.random.default_rng(1), np.geomspace(1e-4, 4, FEATURES)
    weights = divisors * np.exp(-(divisors**2) / 2)
    amplitudes = np.sqrt(2 * VARIANCE * weights / weights.sum()).astype(np.float32)
    frequencies = random.standard_normal((points.shape[1], FEATURES)) / divisors / lengthscale
    turns, phases = frequencies / (2 * np.pi), random.random(FEATURES)
    y = random.normal(0, math.sqrt(NOISE), len(points))
    for first in range(0, len(points), 256):
        angles = points[first : first + 256] @ turns + phases
        angles -= np.rint(angles)
        y[first : first + 256] += np.cos(2 * np.pi * angles.astype(np.float32)) @ amplitudes
    return y


def exponential(distances: np.ndarray) -> np.ndarray:
    return np.exp(-distances)


def matern_three_halves(distances: np.ndarray) -> np.ndarray:
    scaled = math.sqrt(3) * distances
    return (1 + scaled) * np.exp(-scaled)


def some_rows(n: int) -> np.ndarray:
    """500 of them, or as many as take a few seconds."""
    return np.random.default_rng(2).choice(n, min(n, 500, max(64, 500_000_000 // n)), replace=False)


def exact_rows(
    kernel: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    lengthscale: float,
    rows: np.ndarray,
    vector: np.ndarray,
) -> np.ndarray:
    """These rows of the correlation matrix, times the vector."""
    total, chosen, step = np.zeros(len(rows)), points[rows].T, 2**14 // len(rows)
    for first in range(0, len(points), step):
        some = slice(first, first + step)
        squares = sum((a[:, None] - b) ** 2 for a, b in zip(points[some].T, chosen, strict=True))
        total += vector[some] @ kernel(np.sqrt(squares) / lengthscale)
    return total


def sampled_residual(
    points: np.ndarray, lengthscale: float, rows: np.ndarray, x: np.ndarray, y: np.ndarray
) -> float:
    """An estimate of ‖y - (K + noise) x‖ / ‖y‖ from these rows."""
    image = VARIANCE * exact_rows(exponential, points, lengthscale, rows, x) + NOISE * x[rows]
    return math.sqrt(np.mean((y[rows] - image) ** 2) / np.mean(y**2))


def tensor_grid(side: int, lengthscale: float, noise: float) -> tuple[np.ndarray, dict[str, float]]:
    """A shuffled table of a grid with a draw from the SE model, and its logdet and loglik.

    K is the Kronecker product of one matrix for each axis. The axes differ in length."""
    random = np.random.default_rng(3)
    axes = [np.linspace(0, length, side) for length in (1.0, 0.9)]
    (first, u), (second, v) = (
        np.linalg.eigh(np.exp(-(((axis[:, None] - axis) / lengthscale) ** 2) / 2)) for axis in axes
    )
    eigenvalues = np.outer(first, second) + noise
    y = u @ (np.sqrt(eigenvalues) * random.standard_normal((side, side))) @ v.T
    logdet, quadratic = np.log(eigenvalues).sum(), ((u.T @ y @ v) ** 2 / eigenvalues).sum()
    loglik = -(quadratic + logdet + y.size * math.log(2 * math.pi)) / 2
    table = np.column_stack([part.ravel() for part in (*np.meshgrid(*axes, indexing="ij"), y)])
    return table[random.permutation(y.size)], {"logdet": float(logdet), "loglik": float(loglik)}
