"""A sparse inverse Cholesky factor of the remainder A - F Fᵀ (Vecchia's approximation).

Each point is conditioned on its nearest earlier neighbours. The result is not below A, so it only
preconditions, and never enters the bounds.
"""

import numpy as np

from srinv_mpi.base import Array, limit_blas, map_threads, shares, spans
from srinv_mpi.inverse.precond.woodbury import Preconditioner, capacitance_triangle
from srinv_mpi.inverse.problem import Problem, indefinite, singular
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.gram import sum_over_tree
from srinv_mpi.matrices.nearest import earlier_neighbours, spatial_order
from srinv_mpi.parallel import Group, Layout, share_whole
from srinv_mpi.parallel.halo import Halo

# A neighbour with this much noise gets no weight, which is how missing ones are passed over.
ABSENT = 1e100
_BATCH_ENTRIES = 2**22
_CACHED_ENTRIES = 2**16
_DETERMINED = 1e-13


def krige_sets(
    kernel: Evaluator, points: Array, noise: Array, features: Array, places: Array
) -> tuple[Array, Array, Array]:
    """Kriging of the last point of each set from the others, under K + diag(noise) - F Fᵀ, where
    `features[places]` are the sets' rows of F.

    Returns the weights, the variances left, and the part of each last row of F that the same
    weights do not predict."""
    (sets, size), rank = places.shape, features.shape[1]
    result, unexplained = np.empty((sets, size)), np.empty((sets, rank))
    for some in spans(0, sets, max(8, _CACHED_ENTRIES // (size * max(rank, size)) // 8 * 8)):
        rows = features[places[some]]
        known = rows @ rows.transpose(0, 2, 1) if rank else None
        result[some] = kernel.conditionals(points[some], noise[some], known)
        unexplained[some] = rows[:, -1] - (result[some, None, :-1] @ rows[:, :-1])[:, 0]
    return result[:, :-1], result[:, -1], unexplained


class VecchiaWhitener:
    """G, from the global columns and the values of each of our rows' entries, diagonal last."""

    def __init__(self, group: Group, layout: Layout, columns: Array, values: Array) -> None:
        from scipy.sparse import csr_array

        wanted, places = np.unique(columns, return_inverse=True)
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        whole = csr_array(
            (values.ravel(), places.ravel(), starts), shape=(len(values), len(wanted))
        )
        self._count, self._halo = len(values), Halo(group, layout, wanted)
        self._blocks = [whole[:, part] for part in self._halo.parts]
        self.logdet = -2 * float(group.sum(np.log(values[:, -1]).sum()))

    def apply(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for block, rows in zip(self._blocks, self._halo.borrow(vectors), strict=True):
            out += block @ rows
        return out

    def apply_transpose(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        self._halo.add_back((block.T @ vectors for block in self._blocks), out)
        return out

    def squared_columns(self) -> Array:
        out = np.zeros(self._count)
        self._halo.add_back((block.multiply(block).sum(axis=0) for block in self._blocks), out)
        return out


def _checked_variances(problem: Problem, variances: Array, local: Array) -> Array:
    if problem.has_noise and problem.matrix.is_psd:
        return np.maximum(variances, problem.noise[local])  # true of the exact values
    relative = variances / problem.diagonal[local]
    if len(local) and relative.min() <= _DETERMINED:
        row = problem.layout.mine.start + local[relative.argmin()]
        if not problem.matrix.is_psd and relative.min() < -1e-6:
            raise indefinite(f"given its neighbours, point {row} has a negative variance")
        raise singular(f"its neighbours determine point {row}")
    return variances


def vecchia_preconditioner(
    problem: Problem, columns: Array, count: int, settings: Settings
) -> Preconditioner:
    """Collective. `columns` is Fᵀ for our rows, of a pivoted factor or of rank 0."""
    group, layout, rank = problem.group, problem.layout, len(columns)
    assert problem.matrix.geometry is not None
    kernel, points = problem.matrix.geometry.kernel, problem.matrix.geometry.points
    threads = group.threads if kernel.thread_safe else 1
    own = np.arange(layout.mine.start, layout.mine.stop)
    with group.costs.phase("neighbours"), group.progress("neighbours") as progress:
        near = earlier_neighbours(
            points, kernel.distance_units, own, count, settings.seed, group.threads
        )
        sets = np.hstack([near, own[:, None]])
        is_absent = sets < 0
        sets = np.where(is_absent, own[:, None], sets)
        noise, order = share_whole(group, problem.noise, layout), spatial_order(points[own])
        values, product = np.empty(sets.shape), np.zeros((rank, rank))

        def krige(task: tuple[Array, Array, Array]) -> Array:
            local, features, places = task
            noises = np.where(is_absent[local], ABSENT, noise[sets[local]])
            kriged = krige_sets(kernel, points[sets[local]], noises, features, places)
            weights, variances, unexplained = kriged
            scales = 1 / np.sqrt(_checked_variances(problem, variances, local))[:, None]
            values[local, :-1] = np.where(is_absent[local, :-1], 0.0, -weights * scales)
            values[local, -1:] = scales
            return unexplained * scales

        for batch in spans(
            0, layout.longest, max(64, _BATCH_ENTRIES // ((count // 2 + 1) * max(rank, 64)))
        ):
            local = order[batch]
            wanted, places = np.unique(sets[local], return_inverse=True)
            features, halo = np.empty((len(wanted), rank)), Halo(group, layout, wanted)
            for part, rows in zip(halo.parts, halo.borrow(columns.T), strict=True):
                features[part] = rows
            places = places.reshape(len(local), count + 1)
            with group.together(), limit_blas(1):
                tasks = [
                    (local[some], features, places[some]) for some in shares(len(local), threads)
                ]
                for whitened in map_threads(krige, tasks, threads):
                    product += whitened.T @ whitened
            progress.update(batch.stop / layout.longest)
        whitener = VecchiaWhitener(group, layout, sets, values)
        if not rank:
            return Preconditioner(group, columns, whitener, None)
        product = sum_over_tree(group, product, settings.tree)
        triangle = group.on_root(lambda: capacitance_triangle(product))
        return Preconditioner(group, columns, whitener, triangle)
