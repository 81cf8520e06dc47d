"""A sparse inverse Cholesky factor of the remainder A - F Fᵀ (Vecchia's approximation).

Each point is conditioned on its nearest earlier neighbours. The result is not below A, so it only
preconditions, and never enters the bounds.
"""

from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from srinv_mpi.base import Array, limit_blas, map_threads, shares, spans
from srinv_mpi.inverse.choice.method import KNOTS
from srinv_mpi.inverse.costs.iteration import NOISE_FOR_SINGLE, sets_in_a_batch
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.lowrank.pivoted import pivoted_factor
from srinv_mpi.inverse.precond.woodbury import InGivenOrder, Preconditioner, capacitance_triangle
from srinv_mpi.inverse.problem import Problem, indefinite, singular
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, Settings
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.gram import sum_over_tree
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.conditioning import conditioning_sets, set_shape
from srinv_mpi.native import core
from srinv_mpi.parallel import ProcessGroup, pick_rows
from srinv_mpi.parallel.halo import RowExchange

# A neighbour with this much noise gets no weight, which is how missing ones are passed over.
ABSENT = 1e100
_CACHED_ENTRIES = 2**16
_DETERMINED = 1e-13
_MOST_KNOTS = 1024
_NOISE_FOR_COARSE = 1e-3  # with less, F Fᵀ in float32 would spoil the weights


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
        result[some] = kernel.conditionals(points[some], noise[some], known)[:, 0]
        unexplained[some] = rows[:, -1] - (result[some, None, :-1] @ rows[:, :-1])[:, 0]
    return result[:, :-1], result[:, -1], unexplained


class VecchiaWhitener:
    """G = diag(scales) W. Each set has a members x size block of W, whose diagonal is 1.

    `scales` is sets x members. `sets` are places in the local copy that `exchange` makes."""

    def __init__(
        self, group: ProcessGroup, exchange: RowExchange, sets: Array, weights: Array, scales: Array
    ) -> None:
        is_present = sets[:, -weights.shape[1] :] >= 0
        self.logdet = -2 * float(group.sum(np.log(scales[is_present]).sum()))
        self._scales = np.append(scales[is_present], np.zeros(len(exchange) - is_present.sum()))[
            :, None
        ]
        self._rows, self._weights, self._threads = np.maximum(sets, 0), weights, group.threads
        self._exchange = exchange
        self._loops = core.loops() if weights.dtype == np.float32 else None
        if not self._loops:
            self._sparse = self._as_sparse(is_present)

    def _as_sparse(self, is_present: Array) -> Any:
        from scipy.sparse import csr_array

        rows, weights = self._rows, self._weights
        columns, size = np.broadcast_to(rows[:, None], weights.shape)[is_present], rows.shape[1]
        starts = size * np.minimum(np.arange(len(self._scales) + 1), len(columns))
        entries = weights[is_present].astype(float).ravel(), columns.ravel(), starts
        return csr_array(entries, shape=(len(self._scales),) * 2)

    def _multiply(self, vectors: Array, transposed: bool) -> Array:
        width, loops = vectors.shape[1], self._loops
        padded = width if not loops or width == 1 else -(-width // loops.lanes) * loops.lanes
        copy = np.zeros((len(self._scales), padded))
        self._exchange.fetch(vectors, copy[:, :width])
        if transposed:
            copy *= self._scales

        def work(some: slice) -> Array:
            assert loops is not None
            out = np.zeros_like(copy)
            loops.apply_sets(self._weights[some], self._rows[some], copy, out, transposed)
            return out

        if loops and len(self._rows):
            out = reduce(
                iadd, map_threads(work, shares(len(self._rows), self._threads), self._threads)
            )
        else:
            out = copy if loops else (self._sparse.T if transposed else self._sparse) @ copy
        if not transposed:
            out *= self._scales
        return self._exchange.add_back(out[:, :width])

    def apply(self, vectors: Array) -> Array:
        return self._multiply(vectors, False)

    def apply_transpose(self, vectors: Array) -> Array:
        return self._multiply(vectors, True)

    def squared_columns(self) -> Array:
        sums, members = np.zeros(len(self._scales)), self._weights.shape[1]
        for some in spans(0, len(self._rows), 4096):
            rows, weights = self._rows[some], self._weights[some]
            squares = self._scales[rows[:, -members:], 0] ** 2
            np.add.at(sums, rows.ravel(), np.einsum("sm,smj->sj", squares, weights**2).ravel())
        return self._exchange.add_back(sums)


def _localised(sets: Array, members: int) -> tuple[Array, Array]:
    """The rows that the sets need, and the sets as places among those. The members come first, in
    their order, so that a set's rows lie close."""
    own = sets[:, -members:][sets[:, -members:] >= 0]
    rows = np.append(own, np.setdiff1d(np.unique(sets), np.append(own, -1)))
    order = np.argsort(rows).astype(np.int32)
    ascending, places = rows[order], np.empty(sets.shape, np.int32)
    for some in spans(0, len(sets), _CACHED_ENTRIES // sets.shape[1]):
        places[some] = np.where(sets[some] < 0, -1, order[np.searchsorted(ascending, sets[some])])
    return rows, places


def _checked_variances(
    problem: Problem, variances: Array, noise: Array, prior: Array, rows: Array
) -> Array:
    """Of the points that were given as these rows."""
    if problem.has_noise and problem.matrix.is_psd:
        return np.maximum(variances, noise)  # true of the exact values
    relative = variances / (prior + noise)
    if len(rows) and relative.min() <= _DETERMINED:
        row = int(rows[relative.argmin()])
        if not problem.matrix.is_psd and relative.min() < -1e-6:
            raise indefinite(f"given its neighbours, point {row} has a negative variance")
        raise singular(f"its neighbours determine point {row}")
    return variances


def vecchia_preconditioner(factor: LowRank, rank: int, count: int) -> Preconditioner:
    """Collective. The first `rank` columns lie beneath. Only a pivoted factor's may."""
    problem, settings, order = factor.problem, factor.settings, factor.order
    group, matrix, geometry = problem.group, problem.matrix, problem.matrix.geometry
    assert geometry is not None
    kernel, (size, members) = geometry.kernel, set_shape(problem.n, count)
    threads, own = group.threads if kernel.thread_safe else 1, np.arange(size - members, size)

    def search() -> tuple[Array, Array, RowExchange]:
        leaves = None if order.is_as_given else problem.prepared.by_region()[1]
        found = conditioning_sets(geometry, order, count, settings.seed, leaves)
        needed, sets = _localised(found, members)
        return needed, sets, RowExchange(group, order.layout, needed)

    with group.costs.phase("neighbours"), group.progress("neighbours") as progress:
        needed, sets, exchange = problem.structure.keep(
            ("neighbours", count, order.is_as_given), search
        )
        columns = factor.arranged_columns(rank)
        given = [
            problem.noise + matrix.shift,
            matrix.diagonal - matrix.shift,
            matrix.layout.my_rows,
        ]
        copy = exchange.fetch(order.inward(np.column_stack([*given, geometry.ours])))
        points, noise, facts = copy[:, 3:].copy(), copy[:, 0].copy(), copy[:, :3]
        is_single = members > 1 and problem.least_noise > NOISE_FOR_SINGLE
        weights = np.empty((len(sets), members, size), np.float32 if is_single else float)
        # Any weights give a valid preconditioner, but those of a loop must vary smoothly.
        is_coarse = is_single and problem.least_noise > _NOISE_FOR_COARSE
        gram_type = np.float32 if is_coarse and not problem.prepared.is_derived else float
        scales, product = np.ones((len(sets), members)), np.zeros((rank, rank))

        def krige(task: tuple[slice, Array, Array]) -> Array:
            """Fills in these sets, and gives their part of HᵀH."""
            some, features, places = task
            rows, is_absent = sets[some], sets[some] < 0
            noises, beneath = np.where(is_absent, ABSENT, noise[rows]), features[places]
            short = beneath.astype(gram_type, copy=False)
            known = np.asarray(short @ short.transpose(0, 2, 1), float) if rank else None
            result = kernel.conditionals(points.take(rows, axis=0), noises, known, members)
            is_member = ~is_absent[:, own]
            found = result[:, range(members), own][is_member], *facts[rows[:, own][is_member]].T
            scales[some][is_member] = _checked_variances(problem, *found) ** -0.5
            result[:, range(members), own] = -1
            if is_absent.any():
                result[is_absent[:, None] | ~is_member[:, :, None]] = 0
            np.negative(result, out=weights[some])
            whitened = (scales[some][:, :, None] * (weights[some] @ beneath)).reshape(
                rows[:, own].size, rank
            )
            return np.asarray(whitened.T @ whitened)

        def krige_all(tasks: list[tuple[slice, Array, Array]]) -> Array:
            return sum(map(krige, tasks), np.zeros((rank, rank)))

        most = int(group.max(len(sets)))
        for batch in spans(0, most, sets_in_a_batch(size, rank)):
            rows = np.maximum(sets[batch], 0)
            wanted, places = (
                np.unique(rows, return_inverse=True) if rank else (rows[:0, 0], 0 * rows)
            )
            features = np.empty((1, 0))
            if rank:
                features = RowExchange(group, order.layout, needed[wanted]).fetch(columns.T)
            step = max(8, _CACHED_ENTRIES // (size * max(rank, members)) // 8 * 8)
            parts, places = spans(0, len(rows), step), places.reshape(rows.shape)
            tasks = [
                (slice(batch.start + s.start, batch.start + s.stop), features, places[s])
                for s in parts
            ]
            with group.together(), limit_blas(1):
                product += sum(
                    map_threads(
                        krige_all, [tasks[part::threads] for part in range(threads)], threads
                    )
                )
            progress.update(batch.stop / most)
        whitener, triangle = (
            InGivenOrder(VecchiaWhitener(group, exchange, sets, weights, scales), order),
            None,
        )
        if rank:
            product = sum_over_tree(group, product, settings.tree)
            triangle = group.on_root(lambda: capacitance_triangle(product))
        return Preconditioner(group, factor.columns[:rank], whitener, triangle)


@dataclass(frozen=True)
class LocalApproximation:
    """A matrix as knots plus neighbours: the knots' rows, their Cholesky factor, and the whole."""

    rows: Array
    lower: Array
    preconditioner: Preconditioner

    @classmethod
    def of(
        cls,
        problem: Problem,
        settings: Settings,
        factor: LowRank | None,
        made: Preconditioner | None = None,
    ) -> "LocalApproximation":
        """Collective. An approximate model has as many knots as its factor has columns.

        In many dimensions neighbours reach less far, so more of the factor's pivots are kept. A
        preconditioner that was `made` of them all and of neighbours then serves as it is."""
        given = factor
        count = factor.rank if factor and settings.approx else min(KNOTS, problem.n)
        if (
            factor
            and factor.pivots is not None
            and (problem.matrix.costs.dim or 0) > MOST_DIMENSIONS
        ):
            count = max(count, min(factor.rank, _MOST_KNOTS))
        if factor is None or factor.pivots is None:
            factor = pivoted_factor(problem, settings, lambda _: count, count)
        pivots = np.empty(0, np.int64) if factor.pivots is None else factor.pivots
        rows = pivots[: count if problem.has_noise else 0]
        columns = factor.columns[: len(rows)]
        lower = np.tril(pick_rows(problem.group, columns.T, problem.layout, rows))
        if not (made and factor is given and len(rows) == factor.rank > KNOTS):
            made = vecchia_preconditioner(factor, len(rows), DEFAULT_NEIGHBOURS)
        return cls(rows, lower, made)
