"""What an exact process adds to predictions: covariances, averages, draws and validation."""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.utils.validation import check_is_fitted

from srinv_mpi.base import (
    Array,
    InputError,
    NotConverged,
    randomness,
    spans,
    whole_number,
)
from srinv_mpi.base.choices import DENSE
from srinv_mpi.families.contract import EXPOSURE, TRIALS
from srinv_mpi.families.predictive import checked_levels
from srinv_mpi.gp.noise import VARIANCE, WEIGHT
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.link_averages import response_averages
from srinv_mpi.gp.predict.predictor import sample_of
from srinv_mpi.gp.predict.variances import SdMethod
from srinv_mpi.gp.regressor import Regressor
from srinv_mpi.gp.validation.sets import left_out_sets
from srinv_mpi.gp.validation.validate import validate
from srinv_mpi.inverse.arguments import per_point
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.parallel import Layout, ProcessGroup, RowBlocks, gather_everywhere


def _seed(group: ProcessGroup, random_state: Any) -> int:
    def draw() -> int:
        if isinstance(random_state, np.random.Generator | np.random.RandomState):
            return int.from_bytes(random_state.bytes(6))
        return secrets.randbits(48)

    is_drawn = random_state is None or hasattr(random_state, "bytes")
    group.require_same(is_drawn or repr(random_state), "random_state")
    if is_drawn:
        return int(group.broadcast(draw()))  # all draw, so that their generators stay alike
    return whole_number(random_state, "random_state", least=0)


def _group_codes(group: ProcessGroup, groups: Any, n: int) -> Array:
    """Whole: each row's place among the sorted labels."""
    in_blocks = isinstance(groups, RowBlocks)
    with group.together():
        labels = np.asarray(groups.rows if in_blocks else groups)
    parts = [part for part in group.allgather(labels) if part.size] if in_blocks else [labels]

    def codes() -> Array:
        if any(part.ndim != 1 for part in parts) or sum(map(len, parts)) != n:
            raise InputError(f"groups must have one label for each of the {n} rows")
        try:
            levels, found = np.unique(np.concatenate(parts), return_inverse=True)
            if all(level is not None and level == level for level in levels.tolist()):
                return found
        except TypeError:
            pass
        raise InputError("groups has a missing label, or mixes text with numbers")

    return group.decide(codes)


def _shares(group: ProcessGroup, layout: Layout, weights: Any, codes: Array) -> Array:
    """Whole: the weights, over the sum of their group's."""
    whole = np.ones((layout.n, 1))
    if weights is not None:
        whole = gather_everywhere(group, per_point(group, layout, weights, "weights"), layout)
    if whole.shape[1] != 1 or (whole < 0).any():
        raise InputError("the weights must be one number for each row, and not negative")
    largest = np.zeros(codes.max() + 1)
    np.maximum.at(largest, codes, whole[:, 0])
    if not largest.all():
        raise InputError("every weight of one group is zero, so it has no average")
    scaled = whole[:, 0] / largest[codes]
    return np.asarray(scaled / np.bincount(codes, scaled)[codes])


def _by_role(known_noise: Any, weight: Any, trials: Any, exposure: Any) -> dict[str, Any]:
    return {VARIANCE: known_noise, WEIGHT: weight, TRIALS: trials, EXPOSURE: exposure}


class ExactRegressor(Regressor):
    tol: float

    def _request(self, group: ProcessGroup, **options: Any) -> PredictionOptions:
        """An iteration that was asked for is kept to. Otherwise solves take the cheapest way."""
        with group.together():
            own = vars(self)
            settings = Settings(product=own["product"])
            if not own["approx"] and own["method"] != DENSE:
                asked = Settings.of(own)
                settings = settings if asked.leaves_method_open else asked
        return super()._request(group, settings=settings, tol=min(self.tol, DEFAULT_TOL), **options)

    def _stacked(self, each: list[Array], axis: int = -1) -> Array:
        return each[0] if self._is_vector else np.stack(each, axis)

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        latent: bool = False,
        covariates: Any = None,
        known_noise: Any = None,
        *,
        sample_weight: Any = None,
        return_cov: bool = False,
        trend_error: bool = True,
        sd_tol: float | None = None,
        check_points: int | None = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> Array | tuple[Array, Array]:
        """Collective: the mean of a new observation at each row of X.

        X: whole, or in `RowBlocks`. The result is alike.
        return_std: also return the standard deviation of a new observation there.
        return_cov: also return the covariance of such observations, by exact solves.
        latent: give those of the function, without the noise and on the link's scale.
        covariates: as in `fit`. Named ones are matched by name.
        known_noise: a further variance of each new observation.
        sample_weight: divides the noise of each new observation, as in `fit`. After a fit with
            weights or known noise, the sd of an observation needs them.
        trend_error: include the uncertainty of the trend's coefficients (universal kriging).
            False takes their estimates as known.
        sd_tol: the relative error that sd may have at 95% of the points. By default 0.05, and
            none for an approximate model. One that is out of reach raises `NotConverged`.
        check_points: how many exact solves check sd; by default 32. 0 leaves it unchecked.
        trials, exposure: of each new observation. By default they are the column of X that held
            them in the fit, or else 1.
        """
        if return_std and return_cov:
            raise InputError("ask for return_std or return_cov, not both")
        options: Any = {"trend_error": bool(trend_error), "is_latent": bool(latent)}
        own = _by_role(known_noise, sample_weight, trials, exposure)
        if not return_cov:
            options |= {"sd_tol": sd_tol, "check_points": check_points}
            return self._mean_and_sd(X, covariates, own, return_std, latent, **options)
        check_is_fitted(self)
        if (self._noises()[0].family or self._noises()[0].transform) and not latent:
            raise InputError("for this model, return_cov gives the function's: add latent=True")
        with self._asking(X, covariates, None if latent else own) as asked:
            group, points, extra, noise = asked
            request, layout = self._request(group, **options), points.layout
            means, covariances = [], []
            for predictor, added in zip(self._predictors, noise.T, strict=True):
                mean, rows = predictor.covariance(group, points.rows, extra, request)
                rows[range(layout.count), range(layout.n)[layout.mine]] += added
                means.append(self._alike(group, points, mean))
                covariances.append(self._alike(group, points, rows))
        return self._stacked(means), self._stacked(covariances)

    def predict_columns(
        self,
        X: Any,
        covariates: Any = None,
        known_noise: Any = None,
        *,
        sample_weight: Any = None,
        trend_error: bool = True,
        sd_tol: float | None = None,
        check_points: int | None = None,
        sd_method: SdMethod | None = None,
        trials: Any = None,
        exposure: Any = None,
        quantiles: Any = (),
        exceed: float | None = None,
    ) -> dict[str, Array]:
        """Collective: `mean`, `sd` and `sd_latent` at once, as the command writes them. A model of
        another family, or with varying noise, has `mean_latent` too.

        X, covariates, known_noise, sample_weight, trend_error, sd_tol, check_points, trials,
            exposure: as in `predict`.
        sd_method: from `choose_sd`, in place of choosing and checking one for these rows.
        quantiles: levels such as 0.025, each of which adds a column such as `q0.025` of a new y.
        exceed: adds the column `exceed`, the probability that a new y is above this.
        """
        check_is_fitted(self)
        options: Any = {"sd_tol": sd_tol, "check_points": check_points, "sd_method": sd_method}
        own = _by_role(known_noise, sample_weight, trials, exposure)
        wanted = self._noises()[0].names, *checked_levels(quantiles, exceed)
        options |= {"trend_error": bool(trend_error), "with_latent": True}
        return self._predict(X, covariates, own, *wanted, **options)

    def predict_distribution(
        self,
        X: Any,
        covariates: Any = None,
        known_noise: Any = None,
        *,
        sample_weight: Any = None,
        trials: Any = None,
        exposure: Any = None,
        trend_error: bool = True,
        sd_tol: float | None = None,
        check_points: int | None = None,
    ) -> Any:
        """Collective: the `Predictive` distribution of a new y at each row of X, for its quantiles,
        probabilities and scores. Where y has several columns, it is a list of them.

        X, covariates, known_noise, sample_weight, trials, exposure, trend_error, sd_tol,
            check_points: as in `predict`.
        """
        own, wanted = (
            _by_role(known_noise, sample_weight, trials, exposure),
            ("mean_latent", "sd_latent", "sizes"),
        )
        options: Any = {
            "trend_error": bool(trend_error),
            "sd_tol": sd_tol,
            "check_points": check_points,
        }
        found = self._predict(X, covariates, own, wanted, **options).values()
        columns = (np.atleast_2d(each.T) for each in found)
        each = [
            noise.predictive(means, sds**2, sizes)
            for noise, means, sds, sizes in zip(self._noises(), *columns, strict=True)
        ]
        return each[0] if self._is_vector else each

    def predict_quantiles(self, X: Any, quantiles: Any = (0.025, 0.975), **options: Any) -> Array:
        """Collective: those of a new y, with a row for each of X and the levels last.

        quantiles: the levels, each between 0 and 1.
        X, and further options: as in `predict_distribution`.
        """
        levels, found = checked_levels(quantiles, None)[0], self.predict_distribution(X, **options)
        each = [found] if self._is_vector else found
        with self._group().together():
            if any(np.isnan(predicted.sizes).any() for predicted in each):
                lacking = self._noises()[0].lacking(())
                raise InputError(lacking or "a row whose own noise is missing has no quantiles")
        return self._stacked([np.transpose([*map(p.quantile, levels)]) for p in each], axis=1)

    def predict_terms(self, X: Any, covariates: Any = None) -> dict[str, Array]:
        """Collective: the mean of the `trend`, and of `term1`, `term2`, ... of the kernel's sum.
        They add up to the mean of the function.

        X, covariates: as in `predict`.
        """
        with self._asking(X, covariates) as (group, points, extra, _):
            each = [
                self._alike(
                    group, points, one.terms(group, points.rows, extra, self._request(group))
                )
                for one in self._predictors
            ]
        found = self._stacked(each)
        return {name: found[:, at] for at, name in enumerate(self._models[0].term_names)}

    def validate(
        self,
        folds: int | None = None,
        blocks: float | None = None,
        by: Any = None,
        *,
        seed: int = 0,
        sd_tol: float | None = None,
    ) -> Any:
        """Collective: a `Validation`, in which each training row is predicted from the others. The
        kernel and the noise are held, and the coefficients estimated anew. By default one row is
        left out at a time. Where y has several columns, the result is a list.

        folds: leave out each of so many random sets of rows.
        blocks: leave out squares of this size in the first two coordinates; in km on the sphere.
        by: leave out each level of this column of the model, or of these labels of the fit's rows.
        seed: of the folds.
        sd_tol: as in `predict`. A `NotConverged` has the result as `results["validation"]`.
        """
        check_is_fitted(self)
        group, found, missed = self._group(), list[Any](), list[Any]()
        with group.call(), group.costs.phase("predict"):
            request, are_apart = (
                self._request(group, sd_tol=sd_tol),
                blocks is not None or by is not None,
            )
            sets = group.decide(lambda: left_out_sets(self._models, folds, blocks, by, seed))
            fits = [
                ([model], each) for model, each in zip(self._models, self._predictors, strict=True)
            ]
            for models, predictor in [(self._models, fits[0][1].cells)] if self._is_joint else fits:
                each, shortfall = validate(group, models, predictor, sets, are_apart, request)
                found, missed = found + each, missed + [shortfall] * bool(shortfall)
                if len(fits) > len(models):
                    predictor.forget_solvers()
        result: Any = found[0] if self._is_vector else found
        if missed:
            raise NotConverged(missed[0]).with_results({"validation": result})
        return result

    def _coordinates(self, group: ProcessGroup, X: Any) -> Array:
        """Our rows, whether or not the covariates come with them."""
        check_is_fitted(self)
        return self._points(group, X).rows

    def choose_sd(
        self,
        X: Any,
        total: int | None = None,
        sd_tol: float | None = None,
        check_points: int | None = None,
    ) -> SdMethod:
        """Collective: an `SdMethod` for predictions that are made block by block.

        X: a random sample of the points. A few hundred are enough.
        total: the number of all the points; by default those of X.
        sd_tol, check_points: as in `predict`. A missed tolerance shows in the result.
        """
        group = self._group()
        with group.call(), group.costs.phase("predict"):
            ours, (predictor, *others) = self._coordinates(group, X), self._predictors
            if others and not self._is_joint:
                raise InputError("choose_sd takes a model of one y, or a joint one")
            sample, count = sample_of(group, predictor.located(group, ours))
            total = count if total is None else whole_number(total, "total", least=count)
            method: SdMethod = predictor.choose_sd(
                group,
                sample,
                total,
                self._request(group, sd_tol=sd_tol, check_points=check_points, with_latent=True),
            )
        self.info_.update(method.describe())
        return method

    def sd_gap(self, X: Any) -> float:
        """Collective: the largest relative error of sd, as it was last predicted, by exact solves.

        X: a few points.
        """
        group = self._group()
        with group.call():
            ours, request = self._coordinates(group, X), self._request(group)
            whole = gather_everywhere(group, ours, Layout.of_blocks(len(ours), group))
            return float(max(each.sd_gap(group, whole, request) for each in self._predictors))

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = None,
        latent: bool = True,
        *,
        covariates: Any = None,
        known_noise: Any = None,
        sample_weight: Any = None,
        trend_error: bool = True,
        trials: Any = None,
        exposure: Any = None,
    ) -> Array:
        """Collective: joint draws given the data, with a row for each of X and the draws last.

        n_samples: how many.
        random_state: a seed or a NumPy generator; by default a fresh seed. `info_` then has
            `draw_seed`, and `draw_error`: the most variance that the draws lack in any direction.
        latent: draw the function itself, on the link's scale, and not new observations.
        X, covariates, known_noise, sample_weight, trend_error, trials, exposure: as in `predict`.
        """
        given = None if latent else _by_role(known_noise, sample_weight, trials, exposure)
        with self._asking(X, covariates, given) as asked:
            group, points, extra, sizes = asked
            group.require_same((n_samples, latent), "n_samples and latent")
            count, seed = whole_number(n_samples, "n_samples"), _seed(group, random_state)
            request, each = self._request(group, trend_error=bool(trend_error)), []
            asking = group, points.rows, extra, request
            drawn = self._predictors[0].all_draws(*asking, seed, count) if self._is_joint else []
            for at, (predictor, info) in enumerate(zip(self._predictors, self._infos, strict=True)):
                own = seed + at * 2**64
                draws, lacking = drawn[at] if drawn else predictor.draws(*asking, own, count)
                for some in spans(0, 0 if latent else count, 16):
                    rows, columns = points.layout.mine, range(count)[some]
                    normals = randomness.normal_columns(own, "new noise", rows, columns)
                    if family := predictor.model.family:
                        given_f = family.conditional(draws[:, some], sizes[:, [at]])
                        draws[:, some] = given_f.ppf(ndtr(normals))
                    else:
                        draws[:, some] += np.sqrt(sizes[:, [at]]) * normals
                if predictor.model.transform and not latent:
                    np.exp(draws, out=draws)
                info.update(draw_seed=seed, draw_error=max([lacking, *(part[1] for part in drawn)]))
                each.append(self._alike(group, points, draws))
        return self._stacked(each, axis=1)

    def predict_average(
        self,
        X: Any,
        groups: Any,
        weights: Any = None,
        *,
        covariates: Any = None,
        trend_error: bool = True,
        latent: bool = False,
    ) -> tuple[Array, Array]:
        """Collective: the mean of the latent function over each group of rows, and its sd, which
        is within 1% of the exact one. Both are whole, in the order of `np.unique(groups)`.

        groups: a label for each row of X.
        weights: one for each row, such as its area. Only their ratios within a group matter.
        latent: for a family with a link, stay on the link's scale. By default the average is of the
            probability or the rate, and a part of its sd then comes from draws.
        X, covariates, trend_error: as in `predict`.
        """
        with self._asking(X, covariates) as (group, points, extra, _):
            if not points.layout.n:
                raise InputError("X has no rows")
            codes = _group_codes(group, groups, points.layout.n)
            shares = _shares(group, points.layout, weights, codes)
            request = replace(self._request(group), trend_error=bool(trend_error))
            group.require_same(bool(latent), "latent")
            is_bent = self._noises()[0].latent_scale and not latent
            average: Any = response_averages if is_bent else type(self._predictors[0]).averages
            each = [
                average(predictor, group, points.rows, extra, request, codes, shares)
                for predictor in self._predictors
            ]
        means, variances = map(list, zip(*each, strict=True))
        return self._stacked(means), np.sqrt(self._stacked(variances))
