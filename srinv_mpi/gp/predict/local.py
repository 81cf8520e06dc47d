"""Kriging from neighbourhoods, in the units of the kernel's evaluator.

Knots may carry the long range, or features the effects of groups, and the neighbours then carry
what those miss. A point's result does not depend on the others that are asked for with it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from srinv_mpi.base import Array, limit_blas, map_threads, randomness, spans
from srinv_mpi.gp.model import Knots, Model
from srinv_mpi.gp.predict.features import Features, GroupEffects, KnotFeatures
from srinv_mpi.gp.trend import TrendError, weighted_rows
from srinv_mpi.inverse.precond.vecchia import krige_sets
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.nearest import NearestIndex, spatial_order
from srinv_mpi.parallel import Layout, ProcessGroup
from srinv_mpi.parallel.post import Post, scattered_keepers

NEIGHBOURS = 100
_BATCH = 256
# The shares of a shared neighbourhood that come from all the points, and from ever thinner samples.
_LEVELS = {1: 0.7, 8: 0.2, 64: 0.1}
_RADIUS_RANK = 12  # a cell is sized by this neighbour in a sample
_CELL_SIDE = 1.3  # at most, over that neighbour's distance and the root of the dimension
# A cell is halved while it lacks one of so many nearest points, which leave under this share of the
# prior variance.
_ESSENTIAL, _MOST_LEFT, _MOST_HALVINGS = 4, 0.99, 4
_DETERMINED = 1e-13  # a neighbour with less variance left adds nothing


@dataclass(frozen=True)
class Neighbourhood:
    """A point's own nearest, or those of a cell of space, which all points in it share."""

    size: int
    is_shared: bool
    has_knots: bool
    has_effects: bool = False  # of groups, in place of the knots


class LocalKriging:
    """Queries are our own, and prepared. Making one is local, but its methods are collective."""

    def __init__(self, group: ProcessGroup, model: Model) -> None:
        self._group, self._model, self._knots = group, model, model.knots or Knots()
        self.kernel, layout = model.evaluator(), Layout.even(len(model.points), group)
        self.geometry = Geometry(group, layout, self.kernel, self.points(layout.mine))
        self.n, self.rank, self.dim = layout.n, len(self._knots.rows), self.geometry.dim
        at_knots = self.points(self._knots.rows)
        self._of_knots = KnotFeatures(self.kernel, at_knots, self._knots)
        self._no_features = KnotFeatures(self.kernel, at_knots[:0], Knots())
        self._threads = group.threads if self.kernel.thread_safe else 1
        self._indices: dict[int, NearestIndex] = {}

    def points(self, rows: slice | Array) -> Array:
        """Not collective: these training points, prepared."""
        return self.kernel.prepare(self._model.points[rows])

    def noise(self, rows: Array) -> Array:
        """Not collective: that of these training points."""
        return self._model.total_noise(rows) / self.kernel.scale

    def _index(self, stride: int) -> NearestIndex:
        """Of about one in `stride` of the points, at random."""
        if not self._indices:
            self._indices[1] = self.geometry.nearest
        if stride not in self._indices:
            every = self._indices[1]
            is_kept = randomness.uniforms(0, "thinning", every.ours.rows) * stride < 1
            self._indices[stride] = every.where(is_kept | (every.ours.rows == 0))
        return self._indices[stride]

    def _nearest_in(self, queries: Array, *samples: tuple[int, int]) -> list[tuple[Array, Array]]:
        """The distances and rows of the nearest, for each sample's stride and count."""
        parts = [(index := self._index(stride), min(count, index.n)) for stride, count in samples]
        return self._index(1).query_parts(queries / self.kernel.distance_units, parts)

    def _nearest(self, queries: Array, count: int) -> Array:
        return self._nearest_in(queries, (1, count))[0][1]

    @cached_property
    def knots_share(self) -> float:
        """Not collective: of the prior variance, that the knots account for."""
        points = self.points(slice(None, None, max(1, self.n // 500)))
        total = self.kernel.diagonal(points).sum()
        return float(np.sum(self._of_knots.at(points) ** 2) / total) if total else 0.0

    @cached_property
    def effects(self) -> GroupEffects:
        return GroupEffects(self.geometry)

    def features(self, near: Neighbourhood) -> Features:
        if near.has_effects:
            return self.effects
        return self._of_knots if near.has_knots else self._no_features

    def _krige(self, queries: Array, near: Array, carried: Features) -> tuple[Array, Array, Array]:
        """As `krige_sets` gives it."""
        distinct, places = np.unique(near, return_inverse=True)
        everyone = np.vstack([self.points(distinct), queries])
        places = np.hstack(
            [places.reshape(near.shape), len(distinct) + np.arange(len(near))[:, None]]
        )
        noise = np.hstack([self.noise(near), np.zeros((len(near), 1))])
        return krige_sets(self.kernel, everyone[places], noise, carried.at(everyone), places)

    def weights(self, queries: Array, size: int) -> tuple[Array, Array, Array]:
        """For a few queries that are whole: their neighbours, those points' weights without the
        knots, and the variances left."""
        group = self._group
        near = self._nearest(queries[: len(queries) * group.is_root], size)
        return group.decide(lambda: (near, *self._krige(queries, near, self._no_features)[:2]))

    def moments(self, queries: Array, trend: TrendError | None = None) -> Array:
        """The variance and the mean, from the knots and each query's own neighbours. With an
        approximate model's `trend`, further columns hold the same kriging of its regressors."""
        kriged = [(self._model.residuals[:, None], self._knots.mean[:, None])]
        if trend and trend.regressors is not None and trend.knot_means is not None:
            kriged.append((trend.regressors, trend.knot_means))
        return self._by_own_neighbours(queries, NEIGHBOURS, self._of_knots, kriged)

    def _by_own_neighbours(
        self, queries: Array, size: int, carried: Features, kriged: list[tuple[Array, Array]]
    ) -> Array:
        """The variance, and then the kriging of each pair's columns. A pair holds their values at
        the training points, and the means of u that those give."""
        out = np.empty((len(queries), 1 + sum(values.shape[1] for values, _ in kriged)))
        order = spatial_order(queries)

        def work(task: tuple[Array, Array]) -> None:
            some, near = task
            weights, variances, unexplained = self._krige(queries[some], near, carried)
            means = [unexplained @ u + weighted_rows(weights, near, values) for values, u in kriged]
            out[some] = np.column_stack([variances + carried.variance(unexplained), *means])

        for batch in (order[part] for part in self._index(1).batches(len(queries), size)):
            near = self._nearest(queries[batch], size)
            tasks = [(batch[some], near[some]) for some in spans(0, len(batch), _BATCH)]
            with self._group.together(), limit_blas(1):
                map_threads(work, tasks, self._threads)
        return out

    def _centres(self, queries: Array, sides: Array) -> Array:
        units = self.kernel.distance_units
        scaled = queries / units
        centres = np.where(np.abs(scaled) < 1e100, sides * (scaled // sides + 0.5), scaled)
        # A column that tells nothing of distance has infinite units.
        return np.asarray(centres * np.where(np.isinf(units), 0.0, units))

    def _is_ill_served(self, queries: Array, centres: Array, near: Array, sample: Array) -> Array:
        """Not collective: whether a query's `near` points tell of it, but may not all be among its
        cell's. That happens where data are sparse beside a crowd, which then takes all the cell's
        places. The query's nearest in a `sample` of the points show such a crowd."""

        def from_centre(rows: Array) -> Array:
            theirs = self.points(rows.ravel()).reshape(*rows.shape, centres.shape[1])
            return np.linalg.norm((theirs - centres[:, None]) / self.kernel.distance_units, axis=2)

        reach = np.sort(from_centre(sample))[:, (sample.shape[1] - 1) // 2]  # to be safe
        found = from_centre(near).max(axis=1) > reach
        if len(own := queries[found]):
            left = self._krige(own, near[found], self._no_features)[1]
            found[found.copy()] = left < _MOST_LEFT * self.kernel.diagonal(own)
        return np.asarray(found)

    def _cells(self, queries: Array, size: int) -> Array:
        """The centre of each query's cell.

        Cells are the boxes of grids whose spacings are powers of two. A query takes the grid in
        which a box is a little smaller than a neighbourhood there, or a finer one if it must."""
        stride, found = max(1, round(_LEVELS[1] * size / _RADIUS_RANK)), np.empty_like(queries)
        for some in self._index(1).batches(len(queries), _RADIUS_RANK):
            own = queries[some]
            (radii, sample), (_, near) = self._nearest_in(
                own, (stride, _RADIUS_RANK), (1, _ESSENTIAL)
            )
            radii = np.clip(radii[:, -1:], 1e-9, 1e100)
            sides = 2.0 ** np.floor(np.log2(_CELL_SIDE * radii / math.sqrt(self.dim)))
            centres, left = self._centres(own, sides), np.arange(len(own))
            with self._group.together(), np.errstate(over="ignore"):
                for _ in range(_MOST_HALVINGS):
                    left = left[
                        self._is_ill_served(own[left], centres[left], near[left], sample[left])
                    ]
                    sides[left] /= 2
                    centres[left] = self._centres(own[left], sides[left])
            found[some] = centres
        return found

    def _factored(self, points: Array, noise: Array, features: Array) -> tuple[Array, Array]:
        """U for the covariance that the knots leave, and the places of the points that it is of."""

        def covariance() -> Array:
            left = self.kernel.block(points, points).T
            left[np.diag_indices_from(left)] += noise
            if features.shape[1]:
                left = blas.dsyrk(-1.0, features.T, 1.0, left, trans=1, overwrite_c=True)
            return left

        upper, failed = lapack.dpotrf(covariance(), overwrite_a=True, clean=False)
        if not failed and np.diagonal(upper).min() ** 2 > _DETERMINED:
            return upper, np.arange(len(points))
        upper, pivots, rank, _ = lapack.dpstrf(covariance(), _DETERMINED, overwrite_a=True)
        return upper[:rank, :rank], pivots[:rank] - 1

    def _variances_given(self, rows: Array, queries: Array, carried: Features) -> Array:
        features = carried.at(points := self.points(rows))
        upper, kept = self._factored(points, self.noise(rows), features)
        points, features, out = points[kept], features[kept], np.empty(len(queries))
        for some in spans(0, len(queries), 4 * _BATCH):
            own = carried.at(queries[some])
            cross = self.kernel.block(queries[some], points).T - features @ own.T
            whitened = solve_triangular(upper, cross, "T", overwrite_b=True, check_finite=False)
            out[some] = self.kernel.diagonal(queries[some]) - np.sum(own**2, axis=1)
            out[some] -= np.einsum("ij,ij->j", whitened, whitened)
            if carried.rank:
                weights = solve_triangular(upper, whitened, overwrite_b=True, check_finite=False)
                out[some] += carried.variance(own - weights.T @ features)
        return out

    def _by_cells(self, queries: Array, centres: Array, near: Neighbourhood) -> Array:
        out, carried = np.empty(len(queries)), self.features(near)
        order, starts = _runs(centres)
        centres, members = centres[order[starts]], np.split(order, starts[1:])

        def work(task: tuple[Array, Array]) -> None:
            rows, some = task
            out[some] = self._variances_given(np.unique(rows), queries[some], carried)

        for cells in self._index(1).batches(len(centres), near.size):
            samples = [(stride, round(share * near.size)) for stride, share in _LEVELS.items()]
            found = [rows for _, rows in self._nearest_in(centres[cells], *samples)]
            with self._group.together(), limit_blas(1):
                map_threads(
                    work, zip(np.hstack(found), members[cells], strict=False), self._threads
                )
        return out

    def variances(self, queries: Array, near: Neighbourhood) -> Array:
        """The queries of a cell meet on one process, so that it is factored once. Those that are
        many enough to be worth that stay where they are."""
        if not near.is_shared:
            return self._by_own_neighbours(queries, near.size, self.features(near), [])[:, 0]
        group, centres = self._group, self._cells(queries, near.size)
        keepers, (order, starts) = scattered_keepers(group, centres), _runs(centres)
        counts = np.diff(starts, append=len(order))
        keepers[order[np.repeat(counts >= near.size, counts)]] = group.index
        post = Post(group, keepers)
        queries, centres = np.hsplit(post.send(np.hstack([queries, centres])), 2)
        return post.reply(self._by_cells(queries, centres, near))


def _runs(points: Array) -> tuple[Array, Array]:
    """An order in which equal points are together, and where each run of them starts."""
    order = np.lexsort(points.T)
    is_new = (points[order[1:]] != points[order[:-1]]).any(axis=1)
    return order, np.flatnonzero(np.append(len(order) > 0, is_new))
