"""A fitted Gaussian process: plain numbers and arrays, the same on every process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError
from srinv_mpi.base.choices import GAUSSIAN, VARYING
from srinv_mpi.families.contract import NOISE, Family
from srinv_mpi.gp.covariates import covariate_names
from srinv_mpi.gp.design import Design
from srinv_mpi.gp.noise_function import NoiseFunction
from srinv_mpi.gp.noise_model import NoiseModel
from srinv_mpi.gp.trend import Trend, TrendError
from srinv_mpi.kernels.columns import angle_places, label_places, trend_columns, with_lonlat
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.kernels.evaluators import Evaluator


def point_names(names: list[str] | None, dim: int) -> list[str]:
    return names or list(map(str, range(dim)))


@dataclass(frozen=True)
class Inputs:
    """What a model needs to be given for each point. Names are None where the data had none."""

    dim: int
    covariates: int = 0
    lonlat: bool = False
    x_names: list[str] | None = None
    covariate_names: list[str] | None = None
    y_name: str | None = None
    levels: list[list[str] | None] | None = None  # of each covariate, if any is categorical
    units: dict[str, str] | None = None  # of the columns that had any; None in format 1
    # The fields below are None in formats 1 and 2.
    y_unit: str | None = None
    groups: dict[str, list[str]] | None = None  # the labels of the kernel's columns of text
    in_degrees: list[str] | None = None  # the angles that the fit converted from another unit
    in_both_roles: list[int] | None = None  # places in the X of the fit: covariates left in it
    noise_columns: dict[str, str] | None = None  # in the training table, by role
    noise_units: dict[str, str] | None = None  # of those, by role
    classes: list[str] | None = None  # the labels of y that stand for 0 and 1, if it had any
    terms: list[str] | None = None  # the regressors' formulas, if any is derived

    @property
    def design(self) -> Design:
        names = covariate_names(self.covariate_names, self.covariates)
        return Design(names, self.levels or [None] * self.covariates, self.terms)

    def describe(self, own: dict[str, Any], angles: Sequence[int] = ()) -> dict[str, Any]:
        """`angles` are the places of a longitude and a latitude that the kernel takes as such."""
        names = point_names(self.x_names, self.dim)
        angles = (0, 1) if self.lonlat else angles
        found = {"x": self.x_names, **own, "y": self.y_name, "lonlat": bool(angles) or None}
        return found | {"angles": [names[at] for at in angles] or None, "units": self.units or None}


@dataclass(frozen=True)
class Knots:
    """The low-rank part of the predictive variance, over the scale: f = φᵀu + the rest, where
    φ = lower⁻¹ k(knots, x), and u has posterior covariance (UᵀU)⁻¹ for U = `triangle`."""

    rows: Array = field(default_factory=lambda: np.empty(0, np.int64))
    lower: Array = field(default_factory=lambda: np.empty((0, 0)))
    triangle: Array = field(default_factory=lambda: np.empty((0, 0)))
    mean: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Model:
    """In the user's units. The mean at x is mean + trend + k(x, points) · weights, for the kernel
    over its scale. An approximate model has no weights, and uses the knots and `residuals`."""

    inputs: Inputs
    kernel: Kernel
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
    scale: float | None = None  # None in format 1, where it is always the evaluator's own
    noise_shares: Array | None = None  # what multiplies the noise at each point, if it was weighted
    statistics: dict[str, Any] | None = None  # what `GaussianProcess` reports; None in format 1
    trend_error: TrendError | None = None  # None in format 1, and in an approximate model

    # The fields below are None in formats 1 and 2. For a `family`, all of the above is the Gaussian
    # model on the link's scale that has the posterior of Laplace's approximation.
    family: Family | None = None
    noise_function: NoiseFunction | None = None
    solved_noise: Array | None = None  # the diagonal that A adds to K, if there is one of those two
    observed: Array | None = None  # y, if there is a family or a transform
    sizes: Array | None = None  # a family's trials or exposure
    transform: str | None = None  # all of the above but `loglik` and `loo_rmse` is then of log y
    covariates: Array | None = None  # at the points, coded
    is_used: Array | None = None  # for each row that the fit was given, if it left any out
    joint: "Joint | None" = None  # the first of several responses holds what they share

    def total_noise(self, rows: slice | Array) -> Array:
        """At these training points."""
        if self.solved_noise is not None:
            return self.solved_noise[rows]
        return NoiseModel(self.known_noise, self.noise_shares)[rows].variances(self.noise)

    @property
    def own_kernel(self) -> Kernel:
        """As a function of the columns that the user gives."""
        return with_lonlat(self.kernel) if self.inputs.lonlat else self.kernel

    def design(self, points: Array, covariates: Array) -> Array:
        sloped = trend_columns(self.kernel, points) if self.trend.kind == "linear" else points
        return self.trend.design(sloped, covariates)

    @property
    def given_rows(self) -> Array:
        """The number of each point among the rows that the fit was given."""
        return np.arange(len(self.points)) if self.is_used is None else np.flatnonzero(self.is_used)

    @property
    def training_covariates(self) -> Array:
        if self.covariates is None and self.inputs.covariates:
            raise InputError(
                "this model is from an earlier version, which did not keep its covariates: fit it "
                "again"
            )
        return self.points[:, :0] if self.covariates is None else self.covariates

    @property
    def training_design(self) -> Array:
        return self.design(self.points, self.inputs.design.at(self.training_covariates))

    @property
    def training_y(self) -> Array:
        if self.observed is not None:
            return self.observed.copy()
        return np.asarray(self.residuals + self.mean + self.training_design @ self.coefficients)

    def noise_factors(self, points: Array, covariates: Array) -> Array:
        """What multiplies `noise` at these points."""
        if self.noise_function is None:
            return np.ones(len(points))
        return self.noise_function.at(trend_columns(self.kernel, points), covariates)

    @property
    def term_names(self) -> list[str]:
        return ["trend", *(f"term{at + 1}" for at in range(len(sum_terms(self.kernel))))]

    def evaluator(self) -> Evaluator:
        compiled = self.kernel.evaluator(self.points.shape[1])
        return compiled.with_scale(self.scale or compiled.scale)

    @property
    def trend_coefficients(self) -> Array:
        return self.trend.in_user_units(self.coefficients)

    def describe(self) -> dict[str, Any]:
        own = {**self.own_kernel.describe(), "noise": self.noise, "trend": self.trend.kind}
        own |= {"coefficients": self.trend_coefficients, "covariates": self.inputs.covariate_names}
        own |= {"mean": self.mean or None, "noise_per_point": bool(self.known_noise.any()) or None}
        own |= self.family.describe() if self.family else {"family": GAUSSIAN}
        own |= {"transform": self.transform, "terms": self.inputs.terms}
        own |= {"classes": self.inputs.classes, "noise_model": self.noise_function and VARYING}
        if self.family and self.family.size_name != NOISE:
            own["noise"] = None
        names = point_names(self.inputs.x_names, self.inputs.dim)
        own |= {
            "labels": [names[at] for at in sorted(label_places(self.kernel, self.points.shape[1]))]
            or None
        }
        if levels := self.inputs.levels:
            listed = self.inputs.covariate_names or map(str, range(len(levels)))
            own["levels"] = {name: each for name, each in zip(listed, levels, strict=True) if each}
        return self.inputs.describe(own, angle_places(self.kernel, self.points.shape[1]))


@dataclass(frozen=True)
class Joint:
    """Several responses as one process. The `Model` of each is then only its marginal prior, with
    its rows and its trend, and has no weights.

    `cells` has a point for each observed cell, row by row, whose last coordinate numbers the
    response. Its y is the cell's residual over the response's entry in `scales`. Its covariates
    have a block of columns for each response: that one's design times its entry in `bases`."""

    cells: Model
    scales: Array
    bases: list[Array]
