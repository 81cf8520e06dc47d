"""Gaussian processes with scikit-learn's conventions. docs/python.md lists their options."""

import os
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from srinv_mpi.base.errors import InputError
from srinv_mpi.gp import summaries
from srinv_mpi.gp.fitting import Specification, fit
from srinv_mpi.gp.grid import Grid
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.model_file import load_models
from srinv_mpi.gp.prediction import ModelPredictor
from srinv_mpi.gp.regressor import Regressor
from srinv_mpi.gp.sampler import Sampler, Sampling
from srinv_mpi.gp.verification import sd_gap
from srinv_mpi.inverse.covariance import DEFAULT_TOL, PathLike
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.kernels import BuiltInKernel, Matern, SquaredExponential
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import RowBlocks, gather_everywhere


def _load(path: PathLike, comm: Any = None) -> Any:
    """The estimator in a file from `save`, `srinv fit` or `srinv mcmc`, on any number of
    processes."""
    models, is_vector = load_models(Group(comm), os.fspath(path))
    first = models[0]
    estimator: Regressor
    if isinstance(first, Model):
        estimator = GaussianProcess(first.kernel, first.noise, first.trend.kind, mean=first.mean)
    else:
        estimator = GaussianProcessMCMC()
    estimator.set_params(comm=comm, lonlat=first.inputs.lonlat)
    estimator._is_vector = is_vector
    estimator._adopt(models)
    return estimator


class GaussianProcess(Regressor):
    """Regression with the true covariance matrix.

    What is None in `kernel` is estimated (by default all of a Matérn kernel), and so is a `noise`
    of None. Each column of y gets a model of its own; fitted attributes are then lists."""

    def __init__(
        self,
        kernel: BuiltInKernel | None = None,
        noise: Any = None,
        trend: str = "constant",
        ard: bool = False,
        *,
        objective: str = "likelihood",
        mean: float = 0.0,
        lonlat: bool = False,
        sketch: str = "auto",
        rank: int | str | None = None,
        rank_tol: float | None = None,
        norm: str = "trace",
        tree: str = "butterfly",
        approx: bool = False,
        neighbours: int | None = None,
        tol: float = DEFAULT_TOL,
        logdet_tol: float | None = None,
        seed: int = 0,
        comm: Any = None,
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel, self.noise, self.trend, self.ard = kernel, noise, trend, ard
        self.objective, self.mean, self.lonlat = objective, mean, lonlat
        self.sketch, self.rank, self.rank_tol, self.norm = sketch, rank, rank_tol, norm
        self.tree, self.approx, self.neighbours = tree, approx, neighbours
        self.tol, self.logdet_tol, self.seed = tol, logdet_tol, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    load = staticmethod(_load)

    def fit(self, X: Any, y: Any, covariates: Any = None, known_noise: Any = None) -> Self:
        """`known_noise` holds a variance for each point, to which `noise` is added. An array as
        `noise` means the same, with nothing added."""
        group, noise = self._group(), self.noise
        with group.call():
            if isinstance(noise, RowBlocks) or np.ndim(noise):
                if known_noise is not None:
                    raise InputError(
                        "give the noise of each point once: as noise, or as known_noise"
                    )
                noise, known_noise = 0.0, noise
            with group.together():
                settings = Settings(
                    **{name: getattr(self, name) for name in Settings.__annotations__}
                )
                kernel = Matern() if self.kernel is None else self.kernel
                wanted = Specification(
                    kernel,
                    noise,
                    self.trend,
                    self.mean,
                    bool(self.ard),
                    self.objective,
                    self.tol,
                    self.logdet_tol,
                )
            group.require_same((settings, wanted), "the options")
            models: list[Model] = []
            for given, inputs in self._observations(group, X, y, covariates, known_noise):
                checkpoint = self._checkpoint(group, len(models))
                models.append(fit(group, given, inputs, wanted, settings, checkpoint))
            for column in range(len(models)):
                self._checkpoint(group, column).finish()
        self._adopt(models)
        return self

    def _adopt(self, models: list[Any]) -> None:
        super()._adopt(models)
        self.kernel_, self.noise_, self.loglik_ = map(self._each, ("kernel", "noise", "loglik"))
        self.converged_, self.at_bound_ = self._each("converged"), self._each("at_bound")
        self.loo_rmse_ = self._each("loo_rmse")
        self.coefficients_ = self._each("trend_coefficients")
        self.info_ = self._each("method")

    def sd_gap(self, X: Any) -> float:
        """The largest relative error of the predictive sd at a few points, by exact solves."""
        check_is_fitted(self)
        group = self._group()
        with group.call():
            points = self._points(group, X, reset=False)
            whole = gather_everywhere(group, points.rows, points.layout)
            return max(
                sd_gap(group, p, whole) for p in self._predictors if isinstance(p, ModelPredictor)
            )


class GaussianProcessMCMC(Regressor):
    """The paper's sampler, on a low-rank covariance. Predictions average over the posterior.

    `grid` is like "theta2=0.05:1:100" or "nu=0.5:3:100". The kernel is by default the squared
    exponential. Its variance and the noise are sampled, unless given."""

    def __init__(
        self,
        kernel: BuiltInKernel | None = None,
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
        self.iterations = iterations
        self.burn_in = burn_in
        self.fitc = fitc
        self.standardize = standardize
        self.sketch, self.rank, self.tree, self.seed = sketch, rank, tree, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    load = staticmethod(_load)

    def fit(self, X: Any, y: Any) -> Self:
        group = self._group()
        with group.call():
            with group.together():
                grid = Grid.parse(
                    self.grid, SquaredExponential() if self.kernel is None else self.kernel
                )
                wanted = Sampling(
                    grid, self.noise, self.iterations, self.burn_in, self.fitc, self.standardize
                )
                settings = Settings(self.sketch, self.rank, tree=self.tree, seed=self.seed)
            (given, inputs), *others = self._observations(group, X, y)
            if others:
                raise InputError(f"the sampler takes one column of y, not {len(others) + 1}")
            checkpoint = self._checkpoint(group, 0)
            mixture = Sampler(group, given, inputs, wanted, settings, checkpoint).run()
            checkpoint.finish()
        self._adopt([mixture])
        return self

    def _adopt(self, models: list[Any]) -> None:
        super()._adopt(models)
        self.chain_ = summaries.chain_columns(models[0])
        self.posterior_ = summaries.summaries(models[0])
        self.ess_ = summaries.effective_sizes(models[0])
        self.visited_ = summaries.visited(models[0])
        self.info_ = self._each("method")
