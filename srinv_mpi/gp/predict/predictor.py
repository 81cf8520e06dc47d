"""Means and variances at new points. Each point's result depends on that point alone, but for the
fast product's error."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from srinv_mpi.base import Array, limit_blas, map_threads, spans
from srinv_mpi.base.choices import DIRECT, FAST
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.inverse.choice.product import choose_product
from srinv_mpi.inverse.precond.vecchia import krige_sets
from srinv_mpi.inverse.problem import singular
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.linalg.cholesky import cholesky_upper
from srinv_mpi.matrices.contract import MatrixCosts
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.nearest import NearestIndex, spatial_order
from srinv_mpi.matrices.products.costs import fast_flops
from srinv_mpi.matrices.products.cross import fast_cross_product
from srinv_mpi.parallel import Group

NEIGHBOURS = 100
_BATCH = 256
_DENSE_ENTRIES = 2**20


class Predictor(ABC):
    """Local, but for `predict_together`. `noise` is the variance that a new observation adds."""

    inputs: Inputs
    noise: float
    has_known_noise = False  # whether the observations had more, each its own

    def located(self, x: Array) -> Array:
        return on_sphere(x) if self.inputs.lonlat else x

    def predict_together(
        self, group: Group, x: Array, covariates: Array | None, with_variance: bool, product: str
    ) -> tuple[Array, float | None]:
        """Collective: `predict` for our rows, and the error of the fast product if it took one."""
        with group.together():
            return self.predict(x, covariates, group.threads, with_variance), None

    @abstractmethod
    def predict(
        self, x: Array, covariates: Array | None, threads: int, with_variance: bool = True
    ) -> Array:
        """Two columns: the mean, and the variance of the latent function (0 if not asked for)."""


class ModelPredictor(Predictor):
    def __init__(self, model: Model) -> None:
        self.model, self.inputs, self.noise = model, model.inputs, model.noise
        self.kernel, self.has_known_noise = model.evaluator(), bool(model.known_noise.any())
        self.points = self.kernel.prepare(model.points)
        self.relative_noise = model.total_noise / self.kernel.scale

    @cached_property
    def _cholesky(self) -> Array:
        upper = cholesky_upper(self.kernel.block(self.points, self.points), self.relative_noise)
        if upper is None:
            raise singular("its Cholesky factorisation breaks down")
        return upper

    @cached_property
    def index(self) -> NearestIndex:
        return NearestIndex(self.points, self.kernel.distance_units)

    def _exact_variances(self, queries: Array) -> Array:
        variances = self.kernel.diagonal(queries)
        for some in spans(0, len(queries), _DENSE_ENTRIES // len(self.points)):
            cross = self.kernel.block(queries[some], self.points).T
            whitened = solve_triangular(
                self._cholesky, cross, "T", overwrite_b=True, check_finite=False
            )
            variances[some] -= np.einsum("ij,ij->j", whitened, whitened)
        return variances

    def krige(
        self, index: NearestIndex, queries: Array, knots: Knots
    ) -> tuple[Array, Array, Array, Array]:
        """Each query's neighbours, and what `krige_sets` gives for them."""
        near = index.query(queries, min(NEIGHBOURS, len(self.points)), 1)
        distinct, places = np.unique(near, return_inverse=True)
        everyone = np.vstack([self.points[distinct], queries])
        places = np.hstack(
            [places.reshape(near.shape), len(distinct) + np.arange(len(near))[:, None]]
        )
        features = self.kernel.block(everyone, self.points[knots.rows])
        if len(knots.rows):
            features = solve_triangular(
                knots.lower, features.T, lower=True, overwrite_b=True, check_finite=False
            ).T
        noise = np.hstack([self.relative_noise[near], np.zeros((len(near), 1))])
        return near, *krige_sets(self.kernel, everyone[places], noise, features, places)

    def _local(self, queries: Array, knots: Knots, threads: int) -> Array:
        """The knots carry the long range, and each point's neighbours what the knots miss."""
        out, order = np.empty((len(queries), 2)), spatial_order(queries)
        index = self.index

        def work(batch: slice) -> None:
            some = order[batch]
            near, weights, variances, unexplained = self.krige(index, queries[some], knots)
            out[some, 0] = unexplained @ knots.mean + np.sum(
                weights * self.model.residuals[near], axis=1
            )
            if len(knots.rows):
                spread = solve_triangular(knots.triangle, unexplained.T, "T", check_finite=False)
                variances = variances + np.sum(spread**2, axis=0)
            out[some, 1] = variances

        with limit_blas(1):
            map_threads(work, spans(0, len(queries), _BATCH), threads)
        return out

    def predict_together(
        self, group: Group, x: Array, covariates: Array | None, with_variance: bool, product: str
    ) -> tuple[Array, float | None]:
        found, geometry = None, Geometry(self.kernel, self.points)
        if with_variance and self.model.knots is None and "_cholesky" not in vars(self):
            n = len(self.points)
            needed, what = 8 * n * n + 48 * _DENSE_ENTRIES, f"sd from {n} points"
            group.require_spare(needed, what, "predict only the means", spreads=False)
        if self.model.weights is not None and product != DIRECT:
            with group.together():
                queries = self.kernel.prepare(self.located(x))
                choose_product(MatrixCosts(0, 0, 0, 0, geometry.dim, fast_flops(geometry)), product)
            found = fast_cross_product(
                group, geometry, self.model.weights, queries, product != FAST
            )
        sums, error = found or (None, None)
        with group.together():
            return self.predict(x, covariates, group.threads, with_variance, sums), error

    def predict(
        self,
        x: Array,
        covariates: Array | None,
        threads: int,
        with_variance: bool = True,
        sums: Array | None = None,
    ) -> Array:
        """`sums` are the kernel's part of the means, if they are known."""
        model, located = self.model, self.located(x)
        threads = threads if self.kernel.thread_safe else 1
        queries, out = self.kernel.prepare(located), np.zeros((len(x), 2))
        if model.knots is not None and (with_variance or model.weights is None):
            out = self._local(queries, model.knots, threads)
        elif with_variance:
            out[:, 1] = self._exact_variances(queries)
        if sums is not None:
            out[:, 0] = sums
        elif model.weights is not None:
            means, weights = np.zeros((len(x), 1)), model.weights[:, None]
            parts = [(queries[s], self.points, weights, means[s]) for s in spans(0, len(x), _BATCH)]
            map_threads(lambda part: self.kernel.product(*part), parts, threads)
            out[:, 0] = means[:, 0]
        design = model.design(located, x[:, :0] if covariates is None else covariates)
        out[:, 0] += model.mean + design @ model.coefficients
        out[:, 1] = self.kernel.scale * np.maximum(out[:, 1], 0)  # only rounding can go below
        return out
