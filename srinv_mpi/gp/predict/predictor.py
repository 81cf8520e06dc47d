"""A fitted model's posterior at new points. Everything is in the user's units."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import (
    Array,
    InputError,
    NotConverged,
    NotPositiveDefinite,
    randomness,
    spans,
)
from srinv_mpi.base.choices import AUTO, DIRECT, FAST
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict import draws, variances
from srinv_mpi.gp.predict.contract import Moments, PredictionOptions, Predictor
from srinv_mpi.gp.predict.draws import Needs
from srinv_mpi.gp.predict.exact import ExactPosterior
from srinv_mpi.gp.predict.local import LocalKriging
from srinv_mpi.gp.predict.variances import SdMethod, SdSearch
from srinv_mpi.gp.trend import TrendError
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice import method as choice
from srinv_mpi.inverse.choice.product import choose_product
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.contract import sum_terms
from srinv_mpi.matrices.contract import MatrixCosts
from srinv_mpi.matrices.products.costs import fast_flops
from srinv_mpi.matrices.products.cross import fast_cross_product, shared_cross_product
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere, pick_rows

_COPIES = 8  # of a column over the training points and the queries, that a product may hold
_BLOCK_ENTRIES = 2**19
_FEW_QUERIES = 100  # whose kernel entries take less time than sorting them into a time series
_WITHOUT_TREND_ERROR = "leave that out with --no-trend-error, or trend_error=False in Python"

# It takes some of the trend's independent errors, and what one sd of each adds at our queries.
Absorb = Callable[[slice, Array], None]


def sample_of(group: ProcessGroup, ours: Array) -> tuple[Array, int]:
    """Collective: some of all the rows, whole and in a random order, and the number of all."""
    layout = Layout.of_blocks(len(ours), group)
    rows = variances.sampled_rows(layout.n)
    return pick_rows(group, ours, layout, rows), layout.n


def _entries_at_once(group: ProcessGroup) -> int:
    """How many results the trend's error may be found for at a time, on each process."""
    spare = max(group.memory - memory.BASE_BYTES, group.memory / 8)
    return int(min(spare / 4, 2**30) / 8 / _COPIES)


class ModelPredictor(Predictor):
    """Every method is collective. Queries are our rows, unless they are called whole."""

    def __init__(self, model: Model) -> None:
        self.model, self.inputs, self.noise = model, model.inputs, model.noise
        self.kernel = model.evaluator()
        self._place: Any = None
        self._local: LocalKriging | None = None
        self._exact: dict[Any, ExactPosterior] = {}
        self._solved_trend: TrendError | None = None
        self._last_sd_method: SdMethod | None = None

    def forget_solvers(self) -> None:
        self._exact.clear()

    def _kriging(self, group: ProcessGroup) -> LocalKriging:
        """It and the solvers are kept while the processes and their resources stay the same."""
        place = id(group.comm), group.threads, group.memory
        if group.tally(self._local is None or self._place != place):
            with group.together():
                self._local, self._exact = LocalKriging(group, self.model), {}
            self._place = place
        assert self._local is not None
        return self._local

    def exact_posterior(
        self, group: ProcessGroup, settings: Settings, tol: float
    ) -> ExactPosterior:
        kriging = self._kriging(group)
        if (key := (settings, tol)) not in self._exact:
            self._exact[key] = ExactPosterior(group, self.model, kriging, settings, tol)
        return self._exact[key]

    def cheapest_exact(self, group: ProcessGroup, request: PredictionOptions) -> ExactPosterior:
        product = request.settings.product
        return self.exact_posterior(
            group, Settings(product=product if product == DIRECT else "auto"), request.tol
        )

    def _trend(
        self, group: ProcessGroup, request: PredictionOptions, method: SdMethod | None = None
    ) -> TrendError | None:
        """The trend's error, if it is asked for. It is solved for where the model did not keep it,
        or kept only a provisional one. That serves the sd of single points, by `method`: a loose
        fit's always, and an approximate model's where sd is rough and solves are costly."""
        model, kept = self.model, self.model.trend_error
        if not request.trend_error or not len(model.coefficients):
            return None
        is_rough = method and method.is_rough and len(model.points) > choice.DENSE_LIMIT
        if kept and (kept.regressors is None or is_rough or (method and kept.weights is not None)):
            return kept
        if kept is None and self.inputs.covariates:
            raise InputError(
                "this model is from an earlier version, which did not keep what the trend's error "
                f"needs of its covariates: fit it again, or {_WITHOUT_TREND_ERROR}"
            )
        if group.tally(self._solved_trend is None):
            exact = self.cheapest_exact(group, request)
            if kept and kept.regressors is not None:
                basis, regressors = kept.root, np.array(kept.regressors[exact.layout.mine])
            else:
                with group.together():
                    ours = model.points[exact.layout.mine]
                    design = model.design(ours, ours[:, :0])
                basis = model.trend.orthogonal_basis(group, design)[0]
                regressors = design @ basis
            try:
                self._solved_trend = exact.trend_error(basis, regressors)
            except (NotConverged, NotPositiveDefinite) as error:
                raise NotConverged(
                    f"the trend's error could not be found ({error}): {_WITHOUT_TREND_ERROR}"
                ) from None
        return self._solved_trend

    def _kernel_sums(
        self, group: ProcessGroup, located: Array, columns: list[Array], request: PredictionOptions
    ) -> tuple[Array, dict[str, Any]]:
        """`columns` are weights for all the training points."""
        geometry, product = self._kriging(group).geometry, request.settings.product
        weights = np.hstack([each[geometry.layout.mine] for each in columns])
        if product == AUTO and geometry.dim == 1 and group.tally(len(located)) > _FEW_QUERIES:
            series = self.cheapest_exact(group, request).system.series
            if series:
                return series.cross_product(located, weights) / self.kernel.scale, {}
        costs = fast_flops(geometry)
        with group.together():
            queries = self.kernel.prepare(located)
            choose_product(MatrixCosts(0, 0, 0, 0, geometry.dim, costs), product)
        if (
            costs
            and product != DIRECT
            and (found := fast_cross_product(geometry, costs, weights, queries, product != FAST))
        ):
            return found[0], {"product": FAST, "product_error": found[1]}
        return shared_cross_product(geometry, weights, queries), {}

    def _design_times(
        self, group: ProcessGroup, located: Array, covariates: Array, by: Array
    ) -> Array:
        """The design of our queries times a matrix. A wide design is never held whole."""
        out = np.empty((len(located), by.shape[1]))
        with group.together():
            for rows in spans(0, len(located), _BLOCK_ENTRIES // max(1, len(by))):
                out[rows] = self.model.design(located[rows], covariates[rows]) @ by
        return out

    def _by_neighbours(
        self, group: ProcessGroup, located: Array, covariates: Array, trend: TrendError | None
    ) -> tuple[Array, Array, Array]:
        """An approximate model's kriged residuals, its variances, and what its own `trend` adds."""
        found, width = np.zeros((3, len(located))), 2 + (trend.root.shape[1] if trend else 0)
        for rows in spans(0, int(group.max(len(located))), _entries_at_once(group) // width):
            with group.together():
                queries = self.kernel.prepare(located[rows])
            part = self._kriging(group).moments(queries, trend)
            found[0, rows], found[1, rows] = part[:, 1], np.maximum(part[:, 0], 0)
            if trend:
                spread = self._design_times(group, located[rows], covariates[rows], trend.root)
                found[2, rows] = np.sum((spread - part[:, 2:]) ** 2, axis=1)
        return found[0], self.kernel.scale * found[1], found[2]

    def _means(
        self,
        group: ProcessGroup,
        located: Array,
        covariates: Array,
        request: PredictionOptions,
        trend: TrendError | None = None,
        absorb: Absorb | None = None,
    ) -> tuple[Moments, Array]:
        """The means, with an approximate model's unchecked variances, and the variance that the
        trend's error adds. Its first columns share the means' product. `absorb` is given them all,
        as many at a time as the memory allows."""
        model, facts = self.model, dict[str, Any]()
        means = self._design_times(group, located, covariates, model.coefficients[:, None])[:, 0]
        means += model.mean
        if model.weights is None:
            own = trend if trend and trend.weights is None else None
            kriged, rough, added = self._by_neighbours(group, located, covariates, own)
            means += kriged
        else:
            rough, added = None, np.zeros(len(located))
        if trend is None or trend.weights is None:
            root, weights = np.empty((len(model.coefficients), 0)), model.points[:, :0]
        else:
            root, weights = trend.root, trend.weights
        rows = int(group.max(len(located))) + len(model.points) // group.size
        # With the means' column, a whole number of vectors.
        width = max(1, _entries_at_once(group) // max(rows, 1) // 8) * 8 - 1
        first = [] if model.weights is None else [model.weights[:, None]]
        for some in [*spans(0, weights.shape[1], width)] or [slice(0, 0)] * len(first):
            sums, facts = self._kernel_sums(group, located, [*first, weights[:, some]], request)
            if first:
                means, sums, first = means + sums[:, 0], sums[:, 1:], []
            spread = self._design_times(group, located, covariates, root[:, some]) - sums
            added += np.einsum("ij,ij->i", spread, spread)
            if absorb and spread.shape[1]:
                absorb(some, spread)
        return Moments(means, rough, facts), added

    @cached_property
    def _of_terms(self) -> list["ModelPredictor"]:
        return [
            ModelPredictor(replace(self.model, kernel=term, scale=None, knots=None))
            for term in sum_terms(self.model.kernel)
        ]

    def terms(
        self, group: ProcessGroup, x: Array, covariates: Array, request: PredictionOptions
    ) -> Array:
        """The mean of the trend, and then of each term of the kernel, as columns."""
        model, located = self.model, self.located(group, x)
        if model.weights is None:
            raise InputError("an approximate model has no mean for each term: fit an exact one")
        parts = [
            model.mean + self._design_times(group, located, covariates, model.coefficients[:, None])
        ]
        for term in self._of_terms:
            sums = term._kernel_sums(group, located, [model.weights[:, None]], request)[0]
            parts.append(term.kernel.scale / self.kernel.scale * sums)
        return np.hstack(parts)

    def _search(self, group: ProcessGroup, request: PredictionOptions, total: int) -> SdSearch:
        noise = 0.0 if request.is_latent else self.noise
        if self.model.noise_function:
            noise *= math.exp(self.model.noise_function.limits[0])
        if self.model.noise_shares is not None:  # a new observation may have a large weight too
            noise *= min(1.0, float(np.quantile(self.model.noise_shares, 0.05)))
        exact = self.cheapest_exact(group, request)
        return SdSearch(exact, self._kriging(group), noise, total, request.with_latent)

    def choose_sd(
        self, group: ProcessGroup, sample: Array, total: int, request: PredictionOptions
    ) -> SdMethod:
        """`sample` is whole, located, and in a random order."""
        tol, count, model = request.sd_tol, request.check_points, self.model
        method, is_approximate = variances.unchecked(self._kriging(group)), model.weights is None
        if count == 0 and tol is not None:
            raise InputError("a tolerance on sd needs points to check it at")
        is_unimproved = model.knots is not None and (count == 0 or (is_approximate and tol is None))
        try:
            if total and not is_unimproved:
                search, count = self._search(group, request, total), count or variances.CHECK_POINTS
                method = search.run(sample, tol, count, was_small=model.knots is None)
            elif total and count:
                method = self._search(group, request, total).checked(method, sample[:count])
        except (NotConverged, NotPositiveDefinite) as error:
            cure = "--check-points 0, or check_points=0 in Python, takes it unchecked"
            method = replace(method, shortfall=f"sd could not be checked ({cure}), since {error}")
        # An approximation was asked for, and its sd is that of its own means.
        if method.shortfall and is_unimproved:
            group.warn(method.shortfall)
            method = replace(method, shortfall=None)
        self._last_sd_method = method
        return method

    def sd_gap(self, group: ProcessGroup, whole: Array, request: PredictionOptions) -> float:
        """Of the method that was last used, or else of that which these points would get."""
        located = self.located(group, whole)
        method = self._last_sd_method or self.choose_sd(group, located, len(whole), request)
        if method.near is None:
            return 0.0  # the variances are themselves exact solves
        found = self._search(group, request, len(whole)).checked(method, located)
        if found.shortfall:
            group.warn(found.shortfall)
        return found.gap or 0.0

    def variances(
        self, group: ProcessGroup, method: SdMethod, ours: Array, request: PredictionOptions
    ) -> Array:
        """Of the function at our located queries, for a known trend."""
        is_local = method.near and not method.near.has_effects
        exact = None if is_local else self.cheapest_exact(group, request)
        return variances.variances_by(group, method, self._kriging(group), exact, ours)

    def moments(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        with_variance: bool,
    ) -> Moments:
        located = self.located(group, x)
        if not with_variance:
            return self._means(group, located, covariates, request)[0]
        method = request.sd_method
        if method is None:
            method = self.choose_sd(group, *sample_of(group, located), request)
        trend = self._trend(group, request, method)
        found, added = self._means(group, located, covariates, request, trend)
        latent = found.variances
        if latent is None or method.near != variances.unchecked(self._kriging(group)).near:
            latent = self.variances(group, method, located, request)
        self._last_sd_method = method
        missed = None if request.sd_method else method.shortfall
        return Moments(found.means, latent + added, found.facts | method.describe(), missed)

    def _whole(self, group: ProcessGroup, x: Array) -> tuple[Array, Array, Layout]:
        """Our queries, all of them, and the layout of ours."""
        located, layout = self.located(group, x), Layout.of_blocks(len(x), group)
        return located, gather_everywhere(group, located, layout), layout

    def covariance(
        self, group: ProcessGroup, x: Array, covariates: Array, request: PredictionOptions
    ) -> tuple[Array, Array]:
        """Our means, and our rows of the latent function's covariance."""
        (located, queries, layout), trend = self._whole(group, x), self._trend(group, request)
        whole = self.exact_posterior(group, request.settings, request.tol).covariance(queries)

        def absorb(_: slice, spread: Array) -> None:
            spread = gather_everywhere(group, spread, layout)
            np.add(whole, spread @ spread.T, out=whole)

        found = self._means(group, located, covariates, request, trend, absorb)[0]
        return found.means, whole[layout.mine]

    def averages(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        codes: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        """The mean and variance of Σ w f(x) for each code from 0. All of these are whole, and each
        code's weights add up to 1."""
        (located, queries, layout), trend = self._whole(group, x), self._trend(group, request)
        added = np.zeros(codes.max() + 1)

        def averaged(ours: Array) -> Array:
            sums = np.bincount(codes[layout.mine], weights[layout.mine] * ours, len(added))
            return np.asarray(sums, float)

        def absorb(_: slice, spread: Array) -> None:
            added[:] += np.sum(group.sum([averaged(each) for each in spread.T]) ** 2, axis=0)

        found = self._means(group, located, covariates, request, trend, absorb)[0]
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(added) + 1))
        exact = self.exact_posterior(group, request.settings, request.tol)
        latent = exact.variances_of_sums(queries[order], weights[order], starts)
        return group.sum(averaged(found.means)), latent + added

    def draws(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        seed: int,
        count: int,
    ) -> tuple[Array, float]:
        """Our rows, and the most variance that they lack in any direction."""
        located, queries, layout = self._whole(group, x)
        group.require_spare(16.0 * layout.longest * count, f"{count} draws", "take fewer")
        trend, lacking = self._trend(group, request), 0.0
        exact = self.exact_posterior(group, request.settings, request.tol)
        if draws.is_by_covariance(len(self.model.points), layout.n, count):
            ours = draws.by_covariance(exact, queries, seed, count, layout)
        else:
            needs = self._needs(group, queries, request)
            exact.free_dense_factor()
            ours, lacking = draws.by_matheron(
                exact, self.model, queries, seed, count, layout, request.settings, needs
            )

        def absorb(directions: slice, spread: Array) -> None:
            for some in spans(0, count, _BLOCK_ENTRIES // max(spread.shape)):
                normals = randomness.normal_columns(seed, "trend", directions, range(count)[some])
                ours[:, some] += spread @ normals

        ours += self._means(group, located, covariates, request, trend, absorb)[0].means[:, None]
        return ours, lacking

    def _needs(self, group: ProcessGroup, queries: Array, request: PredictionOptions) -> Needs:
        """How accurate draws at these whole queries must be, as a sample of them shows."""
        kriging = self._kriging(group)
        sample = queries[variances.sampled_rows(len(queries))]
        share = Layout.even(len(sample), group)
        rough = variances.unchecked(kriging) if self.model.knots else SdMethod("dense")
        latent = self.variances(group, rough, sample[share.mine], request)
        found = Needs.of(kriging, sample, gather_everywhere(group, latent, share))
        needs: Needs = group.broadcast(found)
        return needs
