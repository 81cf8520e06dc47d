"""A fitted Gaussian process: plain numbers and arrays, the same on every process."""

from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.estimate import Estimate
from srinv_mpi.gp.trend import Trend
from srinv_mpi.matrices.kernels import BuiltInKernel


@dataclass(frozen=True)
class Inputs:
    """What a model needs to be given for each point. Names are None where the data had none."""

    dim: int
    covariates: int = 0
    lonlat: bool = False
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None
    y_name: str | None = None


@dataclass(frozen=True)
class Knots:
    """The low-rank part of the predictive variance, at unit variance: f = φᵀu + the rest, where
    φ = lower⁻¹ k(knots, x), and u has posterior covariance (UᵀU)⁻¹ for U = `triangle`."""

    rows: Array = field(default_factory=lambda: np.empty(0, np.int64))
    lower: Array = field(default_factory=lambda: np.empty((0, 0)))
    triangle: Array = field(default_factory=lambda: np.empty((0, 0)))
    mean: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Model:
    """In the user's units. The mean at x is mean + trend + k(x, points) · weights, for the kernel
    at unit variance. An approximate model has no weights, and uses the knots and `residuals`."""

    inputs: Inputs
    kernel: BuiltInKernel
    noise: float
    mean: float
    trend: Trend
    coefficients: Array
    points: Array  # in km, for longitude and latitude
    residuals: Array  # y less its mean and trend
    known_noise: Array
    weights: Array | None
    knots: Knots | None  # None where variances are exact
    loglik: Estimate
    loo_rmse: float
    objective: str
    converged: bool
    at_bound: list[str]
    method: dict[str, object]

    @property
    def variance(self) -> float:
        return float(self.kernel.variance or 1.0)

    @property
    def relative_noise(self) -> Array:
        return (self.noise + self.known_noise) / self.variance

    @property
    def trend_coefficients(self) -> Array:
        return self.trend.in_user_units(self.coefficients)
