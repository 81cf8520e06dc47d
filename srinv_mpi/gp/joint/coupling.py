"""A covariance matrix between responses, as axes of the optimiser. Nothing here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.fit.optimiser import Domain

_MOST_SLOPE = 1e3
_REVIVAL = 1e-4  # added to the diagonal of a B whose axes are made anew
_NEGLIGIBLE = 1e-16  # stands for a variance of zero, beside responses whose own are about 1


@dataclass(frozen=True)
class Coupling:
    """B = U D Uᵀ, where U is a unit lower triangle for the responses in this `order`.

    The first axes hold D: each response's variance, given those before it. The others hold the
    slopes in U. So B is always semidefinite, and a zero in D is a correlation of ±1."""

    order: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Array) -> tuple["Coupling", Array]:
        """For a definite B, and its position. Pivoting leaves the variances that may vanish for
        the last, where no slope depends on them."""
        from scipy.linalg import lapack

        factor, pivots, *_ = lapack.dpstrf(matrix, tol=0.0, lower=True)
        roots, below = np.diagonal(factor), np.tril_indices(len(matrix), -1)
        return cls(tuple((pivots - 1).tolist())), np.append(roots**2, (factor / roots)[below])

    @property
    def size(self) -> int:
        return len(self.order) * (len(self.order) + 1) // 2

    @property
    def domain(self) -> Domain:
        is_variance = np.arange(self.size) < len(self.order)
        ends = np.where(is_variance, np.array([[0], [np.inf]]), [[-_MOST_SLOPE], [_MOST_SLOPE]])
        return Domain(ends[0], ends[1], is_variance, is_variance)

    def _slopes(self, position: Array) -> Array:
        count = len(self.order)
        slopes = np.eye(count)
        slopes[np.tril_indices(count, -1)] = position[count:]
        return slopes[np.argsort(self.order)]

    def loadings(self, position: Array) -> Array:
        """L, with B = L Lᵀ."""
        variances = np.maximum(position[: len(self.order)], _NEGLIGIBLE)
        return np.asarray(self._slopes(position) * np.sqrt(variances))

    def matrix(self, position: Array) -> Array:
        return np.asarray(np.inner(*[self.loadings(position)] * 2))

    def derivative(self, position: Array, axis: int) -> Array:
        slopes, count = self._slopes(position), len(self.order)
        if axis < count:
            return np.outer(slopes[:, axis], slopes[:, axis])
        row, column = (each[axis - count] for each in np.tril_indices(count, -1))
        half = position[column] * np.outer(np.eye(count)[self.order[row]], slopes[:, column])
        return np.asarray(half + half.T)

    def is_idle(self, position: Array) -> Array:
        """Which axes have no effect: the slopes on a response that has no variance left."""
        count = len(self.order)
        return np.append(np.zeros(count, bool), position[np.tril_indices(count, -1)[1]] == 0)


def repivoted(matrices: list[Array]) -> tuple[list[Coupling], list[Array]]:
    """The couplings that suit these matrices, and positions that give nearly the same ones."""
    added = _REVIVAL * np.diag(np.minimum(np.diagonal(sum(matrices, np.eye(1) * 1e-6)), 1))
    pairs = [Coupling.of(matrix + added) for matrix in matrices]
    return [coupling for coupling, _ in pairs], [position for _, position in pairs]


def joined(domains: Sequence[Domain]) -> Domain:
    return Domain(
        *map(np.concatenate, zip(*(vars(each).values() for each in domains), strict=True))
    )


def start_correlations(products: Array, counts: Array) -> Array:
    """A safely definite guess, from sums over the rows that have both of two responses."""
    means = products / np.maximum(counts, 1)
    means /= np.sqrt(np.outer(*[np.diagonal(means)] * 2))
    values, modes = np.linalg.eigh(means * counts / (counts + 3))
    guess = modes * np.maximum(values, 0.05) @ modes.T
    return np.asarray(guess / np.sqrt(np.outer(*[np.diagonal(guess)] * 2)))


def coupling_tables(
    key: str,
    names: list[str],
    matrix_at: Callable[[Array], Array],
    position: Array,
    covariance: Array,
) -> dict[str, Any]:
    """A B's part of a report's `parameters`, `covariances` and `correlations`, under this `key`.
    `matrix_at` gives it in the user's units, and `covariance` is that of the position."""
    pairs = [*combinations(range(len(names)), 2)]
    rows, columns = np.array([*zip(*[range(len(names))] * 2, strict=True), *pairs]).T

    def values_at(at: Array) -> Array:
        entries, roots = (matrix := matrix_at(at))[rows, columns], np.sqrt(np.diagonal(matrix))
        ratios = entries / roots[rows] / roots[columns]
        return np.append(entries, np.clip(ratios[len(names) :], -1, 1))

    values, errors = values_at(position), summary.delta_errors(values_at, position, covariance)
    errors[errors <= 1e-7 * np.abs(values)] = np.nan  # at a bound
    labels = [f"{names[a]},{names[b]}" for a, b in pairs]
    own = [f"{key}[{label}]" for label in (*names, *labels)]
    entries = summary.entries(own, values[: len(own)], errors[: len(own)])
    return {
        "parameters": {name: entry | {"held": False} for name, entry in entries.items()},
        "covariances": {key: matrix_at(position).tolist()},
        "correlations": {key: summary.entries(labels, values[len(own) :], errors[len(own) :])},
    }
