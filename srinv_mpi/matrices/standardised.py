"""Z, whose columns are standardised genotypes, for some of the variants. Nothing is collective."""

from collections.abc import Iterator

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.linalg import blas
from srinv_mpi.native.calls import PackedCalls


class StandardisedCalls:
    """A column is (x - 2p)/√(2p(1 - p)), and 0 for a missing call. The calls stay packed: it is the
    vectors that are scaled, and the results that are centred."""

    def __init__(self, calls: PackedCalls, frequencies: Array, threads: int) -> None:
        self.calls, self._threads = calls, threads
        self._means, self._scales = 2 * frequencies, (2 * frequencies * (1 - frequencies)) ** -0.5
        self._values = (np.array([0, 1, 2, 0]) - self._means[:, None]) * self._scales[:, None]
        self._values[:, 3] = 0

    def times(self, weights: Array, first: int = 0) -> Array:
        """Z W, for the samples from `first` on."""
        weights = self._scales[:, None] * weights
        sums = self.calls.sum_over_variants(weights, self._means, self._threads, first=first)
        sums -= np.einsum("i,ij->j", self._means, weights)
        return sums

    def gram_times(self, vectors: Array) -> Array:
        """Z Zᵀ V."""
        sums = self.calls.sum_over_samples(vectors, self._means, self._threads)
        sums -= np.outer(self._means, vectors.sum(axis=0))
        sums *= self._scales[:, None]
        return self.times(sums)

    def _rows(self, samples: Array) -> Iterator[tuple[slice, Array]]:
        return self.calls.rows(samples, self._values)

    def gram_columns(self, samples: Array, first: int = 0) -> Array:
        """These columns of Z Zᵀ, from the row `first` on."""
        weights = np.empty((len(self._means), len(samples)))
        for variants, block in self._rows(samples):
            weights[variants] = block.T
        return self.times(weights, first)

    def gram_block(self, samples: Array) -> Array:
        """These rows and columns of Z Zᵀ."""
        lower = np.zeros((len(samples), len(samples)))
        for _, block in self._rows(samples):
            blas.add_gram(lower, 1.0, block)
        return lower + np.tril(lower, -1).T

    def gram_diagonal(self) -> Array:
        """From (x - μ)² = x² - 2μx + μ², where a missing x is μ."""
        means, weights = self._means, self._scales[:, None] ** 2
        squares = self.calls.sum_over_variants(weights, means**2, self._threads, two=4.0)
        crossed = self.calls.sum_over_variants(means[:, None] * weights, means, self._threads)
        return np.maximum(squares - 2 * crossed + means**2 @ weights, 0)[:, 0]
