"""K reduced to a diagonal matrix, which serves v K + s I for every v and s. All is collective.

Those matrices have the Krylov space of K, so one run of block Lanczos steps from the data and some
probes gives the quadratic forms and the traces of them all (Border and Becker, 2019)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.subspace import Subspace, subspace_bytes
from srinv_mpi.matrices.contract import RowMatrix

_LEAST_PROBES, _MOST_STEPS, _MEMORY_SHARE = 20, 40, 0.5
# An eigenvalue is known by itself if it is so far above the block's last, with so small a residual.
_ISOLATED_ABOVE, _KNOWN_WITHIN = 2.0, 1e-3


@dataclass(frozen=True)
class Reduction:
    """Whole. For a smooth f, Bᵀ f(K) B is about that of diag(`nodes`) and `data`. Each column of
    `weights`, times f of the nodes, is an independent estimate of the trace of f(K)."""

    nodes: Array
    data: Array
    weights: Array


def reduction_width(columns: int) -> int:
    """Of each pass, for so many columns of data. A product's columns come in eights."""
    return 8 * math.ceil((columns + _LEAST_PROBES) / 8)


def _controlled(weights: Array, nodes: Array, is_known: Array, n: int, trace: float) -> Array:
    """Known eigenvalues count once. The other weights are tilted until they give the count and the
    sum of the other eigenvalues, which removes most of the probes' error from a flat spectrum."""
    weights, rest = np.where(is_known[:, None], 1.0, weights), ~is_known
    powers, usual = np.vander(nodes, 2, True).T, rest * weights.mean(axis=1)
    gaps = np.array([[n], [trace]]) - powers @ weights
    tilts = np.linalg.lstsq(powers * usual @ powers.T, gaps, rcond=1e-10)[0]
    return np.asarray(weights + usual[:, None] * (powers.T @ tilts))


class Reducer:
    """For our rows of the `data`."""

    def __init__(
        self, matrix: RowMatrix, data: Array, settings: Settings, checkpoint: Checkpoint
    ) -> None:
        self._problem, self._columns = Problem(matrix.unshifted(), 0.0, checkpoint), data.shape[1]
        group, layout, width = matrix.group, matrix.layout, reduction_width(data.shape[1])
        probes = range(width - data.shape[1])
        self._start = np.hstack(
            [data, randomness.sign_columns(settings.seed, "probes", layout.mine, probes)]
        )
        spare = _MEMORY_SHARE * (group.memory - matrix.costs.held_bytes)
        steps = max(
            (
                k
                for k in range(_MOST_STEPS + 1)
                if subspace_bytes(layout.longest, k * width) <= spare
            ),
            default=0,
        )
        stage = checkpoint.stage("reduction", about=matrix.fingerprint)
        self._space = Subspace(self._problem, settings.tree, min(steps * width, matrix.n), stage)
        self._nodes, self._rotation = np.empty(0), np.empty((0, 0))

    def _reduction(self) -> Reduction:
        problem, space, width = self._problem, self._space, self._start.shape[1]
        self._nodes, self._rotation = nodes, _ = space.ritz_pairs()
        is_known = nodes > _ISOLATED_ABOVE * nodes[:width][-1]
        residuals = space.with_residuals(nodes[is_known], self._rotation[:, is_known])[1]
        is_known[is_known] = (
            problem.dots(residuals, residuals) <= (_KNOWN_WITHIN * nodes[is_known]) ** 2
        )
        is_known |= space.size == problem.n
        given = space.coefficients(self._start)

        def reduced() -> Reduction:
            data, probes = np.hsplit(self._rotation.T @ given, [self._columns])
            weights = _controlled(probes**2, nodes, is_known, problem.n, problem.trace)
            return Reduction(problem.matrix.scale * np.maximum(nodes, 0), data, weights)

        return problem.group.decide(reduced)

    def steps(self) -> Iterator[Reduction]:
        """Each is closer than the last. They end when the space is full."""
        space, width = self._space, self._start.shape[1]
        if space.size:  # from a checkpoint
            yield self._reduction()
        while space.size < space.room:
            space.extend(space.images[:, -width:] if space.size else self._start)
            yield self._reduction()

    def leading_factor(self) -> Array:
        """Fᵀ for our rows, of the Nyström factor on the leading Ritz vectors. It holds the large
        eigenvalues, such as those of population structure, and so preconditions a solve."""
        nodes, width = self._nodes, self._start.shape[1]
        is_kept = (np.arange(len(nodes)) < width) & (nodes > _KNOWN_WITHIN * nodes[0])
        return np.asarray(
            (self._rotation[:, is_kept] / np.sqrt(nodes[is_kept])).T @ self._space.images.T
        )

    def expanded(self, reduced: Array) -> Array:
        """Our rows of vectors that have these entries in the latest reduction."""
        return np.asarray(self._space.basis @ (self._rotation @ reduced))
