"""The training data, rescaled so that nothing later depends on the user's units."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import EPS, Array, InputError
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.gp.fit.summary import entries
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.noise_model import NoiseModel
from srinv_mpi.gp.trend import Trend, centre_and_spread, regress
from srinv_mpi.kernels.columns import trend_columns
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.parallel import Layout, ProcessGroup, digest_rows, gather_everywhere, pick_rows
from srinv_mpi.parallel.halo import fetch_rows

_SAMPLED_POINTS = (64, 2000)  # to tell the size of a kernel, and the scales of the data


@dataclass(frozen=True)
class Observations:
    """Our rows of what the user gave. The first four are matrices. `covariates` holds the
    regressors, and like `known_noise` may have no columns."""

    layout: Layout
    x: Array
    y: Array
    covariates: Array
    known_noise: Array
    weights: Array | None = None  # that divide the noise, as a vector
    sizes: Array | None = None  # the trials or the exposure, likewise
    coded: Array | None = None  # the covariates behind the regressors
    is_used: Array | None = None  # whole: which of the user's rows these are, unless they are all

    @property
    def users_rows(self) -> Array:
        """The number of each of our rows among the user's."""
        rows = self.layout.my_rows
        return rows if self.is_used is None else np.flatnonzero(self.is_used)[rows]

    def where(self, group: ProcessGroup, is_kept: Array) -> "Observations":
        """Collective: some of the user's rows."""
        if (layout := Layout.of_blocks(int(is_kept.sum()), group)).n == self.layout.n:
            return self
        _, *parts, _ = vars(self).values()
        kept: list[Any] = [part if part is None else part[is_kept] for part in parts]
        is_used = gather_everywhere(group, is_kept.astype(np.uint8), self.layout) > 0
        return replace(Observations(layout, *kept), is_used=is_used)

    def identifier(
        self, group: ProcessGroup, task: str, inputs: Inputs, *options: Any, **others: Any
    ) -> Callable[[], Identity]:
        """For a checkpoint of work on these observations."""

        def identify() -> Identity:
            parts = ("x", "y", "covariates", "known_noise")
            digests = {part: digest_rows(group, self.layout, getattr(self, part)) for part in parts}
            for part in ("weights", "sizes"):
                if (vector := getattr(self, part)) is not None:
                    digests[part] = digest_rows(group, self.layout, vector[:, None])
            return run_identity(task, *options, lonlat=inputs.lonlat, **digests, **others)

        return identify


class Training:
    """Collective to make. Arrays are our rows, but for `samples`.

    `values` holds y, less its least-squares trend and over `y_scale`, and then the regressors.
    Those are the trend's design times `basis`: orthogonal, and without dependent columns."""

    def __init__(
        self,
        group: ProcessGroup,
        given: Observations,
        trend: str,
        mean: float,
        lonlat: bool,
        kernel: Kernel | None = None,
        y_scale: float | None = None,
    ) -> None:
        """y_scale: by default the spread of y about its trend."""
        self.group, self.layout, self.n = group, given.layout, given.layout.n
        with group.together():
            points = on_sphere(given.x) if lonlat else given.x.copy()  # the model keeps them
        self.spreads = centre_and_spread(group, points)[1]
        with group.together():
            sloped = trend_columns(kernel, points) if kernel and trend == "linear" else points
        self.trend = Trend.of(group, trend, sloped, given.covariates)
        design = self.trend.design(sloped, given.covariates)
        self.basis, self._undetermined = self.trend.orthogonal_basis(group, design)
        design, self.regressors = design @ self.basis, self.basis.shape[1]
        varying = np.count_nonzero(self.trend.inverse_spread) + (trend != "none")
        if self.regressors < min(varying, self.n):
            group.warn(
                "the regressors depend on each other, so the data do not determine all of their "
                "coefficients: those have no standard error"
            )
        (centre,), (spread,) = centre_and_spread(group, given.y - mean, trend != "none")
        both = np.hstack([(given.y - mean - centre) / (spread or 1), design])
        gram = group.sum(both.T @ both)
        fitted = group.decide(lambda: regress(gram))
        residual = (both[:, :1] - design @ fitted[:, None]) * spread
        self.coefficients = self.basis @ fitted * spread + centre * np.eye(1, len(self.basis))[0]
        size = abs(centre) + spread
        (self.y_scale,) = centre_and_spread(group, residual, centred=False)[1].tolist()
        # Then the trend explains everything, and there is nothing to estimate.
        self.is_explained = y_scale is None and self.y_scale <= 64 * EPS * size
        self.y_scale = y_scale or self.y_scale
        if self.is_explained:
            self.y_scale, residual = EPS * (size or 1.0), np.zeros_like(residual)
        if not 1e-140 < self.y_scale < 1e140:
            raise InputError(
                f"y varies by {self.y_scale:.1g}, whose square cannot be held: rescale it"
            )
        self.points, self.values = points, np.hstack([residual / self.y_scale, design])
        known = given.known_noise.sum(axis=1) / self.y_scale**2
        strided = [np.arange(0, self.n, max(1, self.n // count)) for count in _SAMPLED_POINTS]
        self.samples = [pick_rows(group, points, self.layout, rows) for rows in strided]
        self._sampled_rows = strided[-1]
        self._take(NoiseModel(known, None if given.weights is None else 1 / given.weights))

    def _take(self, noise: NoiseModel) -> None:
        ends = [noise.known.max(initial=0), -noise.known.min(initial=np.inf)]
        most, negated_least = self.group.max(ends).tolist()
        self.noise, self.has_known_noise, self.least_known_noise = noise, most > 0, -negated_least
        shares = pick_rows(self.group, noise.slopes(), self.layout, self._sampled_rows)
        self.usual_share = float(np.median(shares))

    def with_noise(self, noise: NoiseModel) -> "Training":
        """Collective: the same data, with other noise at each row."""
        other = copy.copy(self)
        other._take(noise)
        return other

    def where(self, is_kept: Array) -> "Training":
        """Collective: some of our rows, in the same units and with the same regressors."""
        other = copy.copy(self)
        other.layout = Layout.of_blocks(int(is_kept.sum()), self.group)
        other.n, other.noise = other.layout.n, self.noise[is_kept]
        other.points, other.values = self.points[is_kept], self.values[is_kept]
        return other

    def standardised(self) -> "Training":
        """As if y had been given in our units."""
        other = copy.copy(self)
        other.y_scale = 1.0
        return other

    def with_response(self, y: Array, coefficients: Array) -> "Training":
        """With another y in our units, which is less these further multiples of the regressors."""
        other = copy.copy(self)
        other.values = np.column_stack([y, self.values[:, 1:]])
        other.coefficients = self.coefficients + self.y_scale * self.basis @ coefficients
        return other

    def at(self, rows: Array) -> tuple[Array, NoiseModel]:
        """Collective: the points and the noise of any global rows."""
        noise = (part for part in (self.noise.known, self.noise.shares) if part is not None)
        points, *theirs = fetch_rows(self.group, self.layout, rows, self.points, *noise)
        return points, NoiseModel(*theirs)

    def values_at(self, rows: Array, with_regressors: bool = True) -> Array:
        """Collective: `values` at any global rows."""
        values = self.values[:, : None if with_regressors else 1]
        return fetch_rows(self.group, self.layout, rows, values)[0]

    def require_spare_rows(self) -> None:
        if self.n <= self.regressors:
            raise InputError(
                f"too few rows: the trend's {self.regressors} coefficient(s) fit {self.n} "
                "sample(s) exactly, which leaves nothing to estimate a variance from"
            )

    def coefficients_with(self, weights: Array) -> Array:
        """Of the trend's design, where `values @ weights` is what it leaves of y."""
        return np.asarray(self.coefficients - self.y_scale * self.basis @ weights[1:, 0])

    def coefficient_table(
        self, names: list[str], weights: Array, covariance: Array | None
    ) -> dict[str, Any]:
        """In the user's units. `covariance` is in ours, and of our regressors' coefficients."""
        size, errors = len(names), np.full(len(names), np.nan)
        if covariance is not None:
            turned = np.reshape(
                [self.trend.in_user_units(unit) for unit in np.eye(size)], (size, size)
            )
            ours = self.basis.T @ turned
            errors = self.y_scale * np.sqrt(np.sum(ours * (covariance @ ours), axis=0))
            beyond = self._undetermined @ (self._undetermined.T @ turned)
            errors[np.abs(beyond).sum(axis=0) > 1e-4 * np.abs(turned).sum(axis=0)] = np.nan
        values = self.trend.in_user_units(self.coefficients_with(weights))
        return entries(names, values, np.where(errors > 0, errors, np.nan))
