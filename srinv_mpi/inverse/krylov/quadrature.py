"""log det B = trace log B by Lanczos quadrature on random sign probes, with its error."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from srinv_mpi.base import Array

# Standard errors to the stated error: 99.9% for a normal mean, leaving room for skewed probes.
_COVERAGE = 3.3


def nodes_and_vectors(diagonal: Array, off_diagonal: Array) -> tuple[Array, Array]:
    # Long recurrences repeat their nodes: stemr can then fail, and stev takes cubic time.
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stevd")
    return np.maximum(nodes, 1e-300), vectors


def _rule(diagonal: Array, off_diagonal: Array) -> tuple[Array, Array]:
    """Its nodes, and the first and last entry of each eigenvector."""
    nodes, vectors = nodes_and_vectors(diagonal, off_diagonal)
    return nodes, vectors[[0, -1]]


@dataclass(frozen=True)
class Probes:
    """For each probe z: bounds on zᵀ log(B) z, the value of zᵀ log²(B) z, and the value that is
    taken for the first, which is about the middle of its bounds."""

    n: int
    least_node: float
    lower: Array
    upper: Array
    squared: Array
    values: Array

    @classmethod
    def integrate(
        cls, n: int, recurrences: list[tuple[Array, Array]], least_eigenvalue: float | None
    ) -> "Probes":
        """Gauss's rule overestimates a logarithm, and Radau's, with a node below the spectrum,
        underestimates it. If B's least eigenvalue is unknown, the least node seen stands in."""
        rules = [_rule(diagonal, off[:-1]) for diagonal, off in recurrences]
        least_node = min(nodes[0] for nodes, _ in rules)
        floor = (
            least_node / 4 if least_eigenvalue is None else 0.99 * min(least_eigenvalue, least_node)
        )
        sums = np.empty((3, len(rules)))
        for probe, ((diagonal, off), (nodes, vectors)) in enumerate(
            zip(recurrences, rules, strict=True)
        ):
            corner = floor + off[-1] ** 2 * np.sum(vectors[-1] ** 2 / (nodes - floor))
            more_nodes, more_vectors = _rule(np.append(diagonal, corner), off)
            weights, logs = n * vectors[0] ** 2, np.log(nodes)
            radau = n * more_vectors[0] ** 2 @ np.log(np.maximum(more_nodes, floor))
            sums[:, probe] = min(radau, weights @ logs), weights @ logs, weights @ logs**2
        lower, upper, squared = sums
        return cls(n, float(least_node), lower, upper, squared, (lower + upper) / 2)

    def __len__(self) -> int:
        return len(self.lower)

    def joined(self, earlier: "Probes | None") -> "Probes":
        if earlier is None:
            return self
        parts = ("lower", "upper", "squared", "values")
        joined = (np.append(getattr(earlier, part), getattr(self, part)) for part in parts)
        return Probes(self.n, min(self.least_node, earlier.least_node), *joined)

    @property
    def value(self) -> float:
        return float(np.mean(self.values))

    @property
    def blend(self) -> float:
        """How far `value` is from the middle of its bounds."""
        return abs(self.value - float(np.mean(self.lower + self.upper) / 2))

    @property
    def truncation(self) -> float:
        return float(np.mean(self.upper - self.lower) / 2)

    @property
    def sampling_error(self) -> float:
        """A few probes may by luck agree. Their variance is also at most twice the squared
        Frobenius norm of log B less its mean, which the same probes estimate far more steadily."""
        seen = float(np.var(self.upper, ddof=1))
        most = 2 * float(np.mean(self.squared) - np.mean(self.upper) ** 2 / self.n)
        return _COVERAGE * math.sqrt(max(seen, min(most, 4 * seen)) / len(self))
