"""Gaussian processes with scikit-learn's conventions."""

import os
from dataclasses import fields, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.quantities import column_units
from srinv_mpi.families.catalogue import family_of, given_sizes
from srinv_mpi.families.predictive import checked_levels
from srinv_mpi.files.store.identity import run_identity
from srinv_mpi.gp.exact_regressor import ExactRegressor
from srinv_mpi.gp.fit.each_response import fit_apart, fit_jointly, kernel_for_inputs, noise_in_units
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.joint.space import variance_names
from srinv_mpi.gp.mcmc import summaries
from srinv_mpi.gp.mcmc.sampler import sample
from srinv_mpi.gp.mcmc.sampling import Sampling
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.model_file import ModelFile
from srinv_mpi.gp.noise import SD, VARIANCE, WEIGHT
from srinv_mpi.gp.observations import ChosenCovariates, choose_covariates, observations
from srinv_mpi.gp.regressor import Regressor
from srinv_mpi.inverse.choice.method import settings_for_fit
from srinv_mpi.inverse.covariance import PathLike
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.kernels.matern import SquaredExponential
from srinv_mpi.kernels.tables import column_names
from srinv_mpi.parallel import ProcessGroup, RowBlocks, own_rows

_STATISTICS = {f"{key}_": key for key in ("parameters", "aic", "gain_left", "restricted_loglik")}
_STATISTICS |= {"covariances_": "covariances", "correlations_": "correlations"}
_STATISTICS |= {"advice_": "advice"}
_STATISTICS |= {"coefficient_table_": "coefficients"}


def _load(path: PathLike, comm: Any = None) -> Any:
    """Collective: the estimator in a file from `save`, `srinv fit` or `srinv mcmc`.

    It has the options of the fit, and holds the fitted kernel and noise.

    path: the file, which any number of processes can read.
    comm: an mpi4py communicator; by default the world under a launcher.
    """
    stored = ModelFile.load(ProcessGroup.of(comm), os.fspath(path))
    first, options = stored.models[0], stored.options
    estimator: Regressor = GaussianProcess() if isinstance(first, Model) else GaussianProcessMCMC()
    if isinstance(first, Model):
        options |= {"kernel": first.kernel, "noise": first.noise, "mean": first.mean}
        options |= {"trend": first.trend.kind}
        if first.joint:  # each response has its own variances and noise
            terms = (
                t.with_values(dict.fromkeys(variance_names(t))) for t in sum_terms(first.kernel)
            )
            options |= {"kernel": reduce(add, terms), "noise": None}
        if first.family and first.family.parameter_name:
            options[first.family.parameter_name] = first.family.parameter
    estimator.set_params(**options | {"comm": comm, "lonlat": first.inputs.lonlat})
    estimator._adopt(stored.models, stored.is_vector)
    return estimator


class _OptionAlone:
    """An option that only `get_params` shows. scikit-learn takes any estimator that has an
    attribute `transform` for a transformer."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)[self._name] = value

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        raise AttributeError(f"{self._name} is an option, and no method: get_params() has it")


class GaussianProcess(ExactRegressor):
    """y = trend + f(X) + noise, where f has the covariance `kernel`, solved with the true matrix.

    `fit`, `predict` and the like are collective. Each column of y gets a model of its own, unless
    `joint`, and the fitted attributes are then lists.

    kernel: a `Kernel`, its expression, or one of scikit-learn's; by default `Matern()`. What is
        None or `Free` in it is estimated.
    noise: a variance, one for each point, or None to estimate it.
    trend: "constant", "linear" or "none".
    family: the distribution of y given the function, from `CHOICES`. All but "gaussian" take
        Laplace's approximation. The kernel, the trend and `mean` are then on the link's scale, and
        only "student-t" has noise, which is its squared scale.
    shape, df: hold the family's own parameter. By default it is estimated.
    noise_model: "constant", or "varying" for a noise whose logarithm is a smooth function of the
        inputs. `noise` is then its geometric mean over the data.
    transform: "log" models log y, so that the kernel, the noise and the trend are on that scale.
        Predictions and `loglik_` are for y itself.
    joint: one model of all the columns of y, in which NaN is a cell that was not observed. Each
        term of the kernel has a covariance matrix between them, in `covariances_` and
        `correlations_`. Each column has its own trend and noise.
    ard: estimate a lengthscale for each column.
    objective: "likelihood", "reml", or "loo" for the leave-one-out squared error.
    refine: the most steps on the true likelihood, after the cheap search; 0 only checks. By
        default a fit goes on until it has converged, and raises `NotConverged` if it cannot.
    covariates: the columns of X, by name or position, that are regressors. They are no
        coordinates, but for the terms of the kernel that name them. `kernel_columns_` lists the
        columns that the fitted kernel has. Derived ones, such as "poly(lat,2)",
        "harmonics(day,365.25,2)", "log(area)" or "lat*depth", leave their columns in X. They may
        also be of the columns of `fit`'s own `covariates`.
    similar_labels: as in `KernelMatrix`, for the kernel's labels and those of covariates.
    mean: a known constant mean, with the trend "none".
    lonlat: X holds longitude and latitude, as in `KernelMatrix`, and distances are chords in km.
    approx: make no pass over K, and predict from knots and neighbours.
    tol, logdet_tol: of the final solve and likelihood, as in `Covariance.loglik`.
    sketch, rank, rank_tol, norm, tree, method, neighbours, product, seed, comm, threads, memory,
        checkpoint, checkpoint_every, progress: as in `Covariance`.
    """

    def __init__(
        self,
        kernel: Any = None,
        noise: Any = None,
        trend: str = "constant",
        ard: bool = False,
        *,
        objective: str = "likelihood",
        refine: int | None = None,
        covariates: Any = None,
        similar_labels: str | None = None,
        mean: float = 0.0,
        lonlat: bool = False,
        sketch: str = "auto",
        rank: int | str | None = None,
        rank_tol: float | None = None,
        norm: str = "trace",
        tree: str = "butterfly",
        approx: bool = False,
        neighbours: int | None = None,
        product: str = "auto",
        method: str = "auto",
        tol: float = DEFAULT_TOL,
        logdet_tol: float | None = None,
        seed: int = 0,
        comm: Any = None,
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
        family: str = "gaussian",
        shape: float | None = None,
        df: float | None = None,
        noise_model: str = "constant",
        transform: str = "none",
        joint: bool = False,
    ) -> None:
        self.transform, self.joint = transform, joint
        self.family, self.shape, self.df, self.noise_model = family, shape, df, noise_model
        self.kernel, self.noise, self.trend, self.ard = kernel, noise, trend, ard
        self.objective, self.mean, self.lonlat = objective, mean, lonlat
        self.sketch, self.rank, self.rank_tol, self.norm = sketch, rank, rank_tol, norm
        self.tree, self.approx, self.neighbours, self.product = tree, approx, neighbours, product
        self.method, self.refine, self.covariates = method, refine, covariates
        self.tol, self.logdet_tol, self.seed = tol, logdet_tol, seed
        self.similar_labels = similar_labels
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    transform = _OptionAlone()
    parameters_: Any
    coefficient_table_: Any
    aic_: Any
    advice_: Any
    covariances_: Any
    correlations_: Any
    gain_left_: Any
    restricted_loglik_: Any
    load = staticmethod(_load)
    _in_the_model = ("kernel", "noise", "mean", "trend")

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        known_noise: Any = None,
        sample_weight: Any = None,
        *,
        trials: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Collective: estimates what is None, then solves for the model.

        X, y: a row for each observation, whole or in `RowBlocks`.
        covariates: further regressors of the trend. Text and categories become indicators.
        known_noise: a variance for each point, to which `noise` is added.
        sample_weight: divides `noise` at each point. Rows of weight 0 are left out.
        trials, exposure: of each row, for the families that take them. Rows of 0 are left out.
        """
        group, noise = self._unfitted_group(), self.noise
        with group.call():
            if isinstance(noise, RowBlocks) or np.ndim(noise):
                if known_noise is not None:
                    raise InputError(
                        "give the noise of each point once: as noise, or as known_noise"
                    )
                noise, known_noise = 0.0, noise
                if sample_weight is not None:
                    raise InputError("sample_weight divides one noise, and not one for each point")
            with group.together():
                settings = settings_for_fit(Settings.of(vars(self)))
                checkpoint = self._checkpoint(group)
                family = family_of(self.family, self.shape, self.df)
                sizes = given_sizes(self.family, trials, exposure)
                kernel = self._given_kernel()
            group.require_same((family, sizes is None), "the family")
            chosen = choose_covariates(group, X, covariates, self.covariates, kernel)
            data = chosen, y, known_noise, sample_weight, family, sizes
            observed, is_vector = observations(group, self, *data)
            with group.together():
                kernel, lonlat = kernel_for_inputs(chosen.kernel, observed[0][1])
                forms = {each.name: vars(self)[each.name] for each in fields(Specification)[2:]}
                each = [
                    Specification(kernel, noise_in_units(noise, i), **forms) for _, i in observed
                ]
            tolerances = self.tol, self.logdet_tol, self.refine
            group.require_same((run_identity("fit", each[0]), settings, tolerances), "the options")
            settings.refuse_idle_tol(self.tol)
            observed = [(given, replace(inputs, lonlat=lonlat)) for given, inputs in observed]
            with checkpoint.held():
                fitter = fit_jointly if self.joint else fit_apart
                models = fitter(group, observed, each, settings, checkpoint)
        self._adopt(models, is_vector)
        if family and sizes is not None and (names := column_names(own_rows(sizes))):
            units = dict(zip(names, filter(None, column_units(own_rows(sizes))), strict=False))
            self._name_columns({str(family.size_name): names[0]}, units)
        return self

    def _adopt(self, models: list[Any], is_vector: bool) -> None:
        super()._adopt(models, is_vector)
        self.kernel_, self.noise_, self.loglik_ = map(self._each, ("own_kernel", "noise", "loglik"))
        self.converged_, self.at_bound_ = self._each("converged"), self._each("at_bound")
        self.loo_rmse_ = self._each("loo_rmse")
        self.coefficients_ = self._each("trend_coefficients")
        for attribute, key in _STATISTICS.items():
            found = [(model.statistics or {}).get(key) for model in models]
            setattr(self, attribute, found if found[1:] and not self._is_joint else found[0])
        if self._is_joint:
            self.loglik_, self.converged_ = models[0].loglik, models[0].converged
            self.at_bound_, masks = models[0].at_bound, [model.is_used for model in models]
            whole = [len(model.points) for model in models if model.is_used is None]
            self.n_samples_fit_ = whole[0] if whole else int(np.any(masks, axis=0).sum())

    def name_noise_columns(
        self,
        variance: str | None = None,
        sd: str | None = None,
        weight: str | None = None,
        units: dict[str, str] | None = None,
    ) -> None:
        """Not collective: records which columns of the training table held each row's noise.
        Predictions then take the columns of those names from a new table that has them.

        variance, sd: a variance and a standard deviation, which together were all of `known_noise`.
        weight: the `sample_weight`.
        units: of those columns, by name. A new column that states none is taken to have the same.
        """
        check_is_fitted(self)
        self._name_columns({VARIANCE: variance, SD: sd, WEIGHT: weight}, units or {})

    def _name_columns(self, roles: dict[str, str | None], units: dict[str, str]) -> None:
        if names := {role: name for role, name in roles.items() if name}:
            stated = {role: units[name] for role, name in names.items() if name in units}
            self._with_inputs(noise_columns=names, noise_units=stated or None)

    def _with_inputs(self, **changes: Any) -> None:
        self._models = [
            replace(each, inputs=replace(each.inputs, **changes)) for each in self._models
        ]

    def training_data(self) -> tuple[Array, Array] | None:
        """Not collective: the X and y of the fit. None where the model does not hold them: with
        covariates, `lonlat` or several y."""
        check_is_fitted(self)
        model, *others = self._models
        if others or model.inputs.covariates or model.inputs.lonlat:
            return None
        return model.points.copy(), model.training_y


class GaussianProcessMCMC(Regressor):
    """The posterior of a kernel's scale or smoothness, its variance and the noise, as in the paper.

    It is the true matrix's, to within a grid step or half a standard deviation, or else `fit`
    raises `NotConverged`. Predictions average over it.

    `fit`, `predict` and the like are collective.

    kernel: `SquaredExponential()`, the default, or a `Matern`. A variance of None is sampled.
    grid: like "theta2=0.05:1:100" or "nu=0.5:3:100", which are the paper's and the default with
        `standardize`. Otherwise, or for a bare "theta2" or "nu", it is chosen from the data.
    noise: a variance, or None to sample it.
    iterations, burn_in: of the chain; by default a fifth are burnt.
    rank: sample the paper's approximation instead, at this rank or at its "pilot" rule's.
    fitc: sample the paper's rival approximation, the modified predictive process.
    standardize: measure each column in standard deviations.
    lonlat: as in `GaussianProcess`.
    sketch, tree, seed, comm, threads, memory, checkpoint, checkpoint_every, progress: as in
        `Covariance`.
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        grid: str | None = None,
        noise: float | None = None,
        *,
        iterations: int = 10_000,
        burn_in: int | None = None,
        fitc: bool = False,
        standardize: bool = False,
        lonlat: bool = False,
        sketch: str = "auto",
        rank: int | str | None = None,
        tree: str = "butterfly",
        seed: int = 0,
        comm: Any = None,
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel, self.grid, self.noise, self.lonlat = kernel, grid, noise, lonlat
        self.iterations, self.burn_in = iterations, burn_in
        self.fitc, self.standardize = fitc, standardize
        self.sketch, self.rank, self.tree, self.seed = sketch, rank, tree, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    load = staticmethod(_load)
    _default_kernel = SquaredExponential()

    def fit(self, X: Any, y: Any) -> Self:
        """Collective: finds the posterior, and draws from it.

        X, y: a row for each observation, whole or in `RowBlocks`. y has one column.
        """
        group = self._unfitted_group()
        with group.call():
            with group.together():
                grid = KernelGrid.parse(self.grid, self._given_kernel(), bool(self.standardize))
                forms = self.iterations, self.burn_in, bool(self.fitc), bool(self.standardize)
                settings = Settings.of(vars(self))
                checkpoint = self._checkpoint(group)
            ((given, inputs), *others), is_vector = observations(
                group, self, ChosenCovariates(X, None, None), y
            )
            with group.together():
                wanted = Sampling(grid, noise_in_units(self.noise, inputs), *forms)
            group.require_same((wanted, settings), "the options")
            if others:
                raise InputError(f"the sampler takes one column of y, not {len(others) + 1}")
            mixture = sample(group, given, inputs, wanted, settings, checkpoint, not self.grid)
        self._adopt([mixture], is_vector)
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        latent: bool = False,
        covariates: Any = None,
        known_noise: Any = None,
        *,
        trend_error: bool = True,
        sd_tol: float | None = None,
        check_points: int | None = None,
    ) -> Array | tuple[Array, Array]:
        """Collective: the mean at each row of X, averaged over the posterior.

        X, return_std, latent, covariates, known_noise, sd_tol, check_points: as in
            `GaussianProcess.predict`.
        trend_error: include the uncertainty of the estimated mean. An approximation takes the mean
            of y as known, as the paper does.
        """
        options = {"sd_tol": sd_tol, "check_points": check_points}
        how = {"trend_error": bool(trend_error), "is_latent": bool(latent)}
        own = {VARIANCE: known_noise}
        return self._mean_and_sd(X, covariates, own, return_std, latent, **how, **options)

    def predict_columns(
        self,
        X: Any,
        covariates: Any = None,
        known_noise: Any = None,
        *,
        trend_error: bool = True,
        sd_tol: float | None = None,
        check_points: int | None = None,
        quantiles: Any = (),
        exceed: float | None = None,
    ) -> dict[str, Array]:
        """Collective: `mean`, `sd` and `sd_latent` at once, as the command writes them.

        X, covariates, known_noise, trend_error, sd_tol, check_points: as in `predict`.
        quantiles, exceed: as in `GaussianProcess.predict_columns`, for a normal distribution with
            that mean and sd.
        """
        check_is_fitted(self)
        options: Any = {"sd_tol": sd_tol, "check_points": check_points, "with_latent": True}
        wanted = self._noises()[0].names, *checked_levels(quantiles, exceed)
        own = {VARIANCE: known_noise}
        return self._predict(X, covariates, own, *wanted, trend_error=bool(trend_error), **options)

    def _adopt(self, models: list[Any], is_vector: bool) -> None:
        super()._adopt(models, is_vector)
        self.chain_ = summaries.chain_columns(models[0])
        self.posterior_ = summaries.summaries(models[0])
        self.ess_ = summaries.effective_sizes(models[0])
        self.visited_ = summaries.visited(models[0])
