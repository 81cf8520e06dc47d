"""A variogram of users' data, with the curve that a fitted model expects."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans, whole_number
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.pair_sums import DEFAULT_BINS, Expected, Variogram, empirical
from srinv_mpi.kernels.columns import coded_points, with_degrees
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.parallel import GivenRows, Layout, ProcessGroup, RowBlocks, gather_everywhere

_BLOCK = 64


def _whole_y(group: ProcessGroup, y: Any, layout: Layout) -> Array:
    if (rows := GivenRows(group, y, "y", layout).rows).shape[1] != 1:
        raise InputError(f"a variogram takes one y, not {rows.shape[1]}")
    return gather_everywhere(group, rows[:, 0], layout)


def _plain_points(group: ProcessGroup, X: Any, lonlat: bool) -> tuple[Array, Layout]:
    is_in_blocks = isinstance(X, RowBlocks)
    with group.together():
        coded = with_degrees(None, coded_points(None, X.rows if is_in_blocks else X)[1], lonlat)
        if any(coded.levels):
            raise InputError("a variogram needs coordinates that are numbers, and not labels")
    given = GivenRows(group, RowBlocks(coded.values) if is_in_blocks else coded.values, "X")
    with group.together():
        return on_sphere(given.rows) if lonlat else given.rows, given.layout


def _measured(estimator: Any, x: Array, on: list[str] | None) -> Array:
    """The coordinates in which distances are taken."""
    columns = estimator._columns()
    names, numbers = (
        columns.names["coordinates"],
        [n for n in columns.used if n not in columns.labels],
    )
    chosen = on or columns.angles or numbers
    if not chosen or not {*chosen} <= {*numbers}:
        raise InputError(f"the distances must be in the model's coordinates: {', '.join(numbers)}")
    if {*chosen} & {*columns.angles}:
        if {*chosen} != {*columns.angles}:
            raise InputError(f"distances on the sphere take {' and '.join(columns.angles)} alone")
        return on_sphere(x[:, [*map(names.index, columns.angles)]])
    return x[:, [*map(names.index, chosen)]]


def _expected(model: Model, points: Array, noises: Array) -> Expected:
    kernel = model.evaluator()

    def semivariances(first: Array, second: Array) -> Array:
        a, b = kernel.prepare(points[first]), kernel.prepare(points[second])
        shared = [np.diagonal(kernel.block(a[some], b[some])) for some in spans(0, len(a), _BLOCK)]
        own = (kernel.diagonal(a) + kernel.diagonal(b)) / 2 - np.concatenate([np.empty(0), *shared])
        return np.asarray(kernel.scale * own + (noises[first] + noises[second]) / 2)

    return semivariances


def _of_model(
    estimator: Any,
    response: int,
    data: tuple[Any, Any, Any],
    on: Any,
    options: tuple[Any, Any, int],
) -> Variogram:
    X, y, covariates = data
    with estimator._asking(X, covariates) as (group, given, regressors, _):
        model, noise = estimator._models[response], estimator._noises()[response]
        if not isinstance(model, Model) or noise.has_link:
            raise InputError(
                "a variogram shows the covariance of a fit's y, and not the sampler's or one on a "
                "link's scale: check that model with validate"
            )
        values = _whole_y(group, y, given.layout)
        if model.transform and (values <= 0).any():
            raise InputError("the model is of log y, so y must be positive")
        with group.together():
            points = on_sphere(given.rows) if model.inputs.lonlat else given.rows
            trend = model.design(points, design := regressors[slice(None)]) @ model.coefficients
            shares = 1.0 if model.noise_shares is None else model.noise_shares.mean()
            noises = (
                model.noise * shares * model.noise_factors(points, design)
                + model.known_noise.mean()
            )
            noises = model.family.residual_variance(trend, noises) if model.family else noises
            measured = _measured(estimator, given.rows, [on] if isinstance(on, str) else on)
        points, trend, noises, measured = (
            gather_everywhere(group, each, given.layout)
            for each in (points, trend, noises, measured)
        )
        residuals = (np.log(values) if model.transform else values) - trend
        return empirical(group, measured, residuals, options, _expected(model, points, noises))


def variogram(
    X: Any,
    y: Any,
    bins: int = DEFAULT_BINS,
    max_distance: float | None = None,
    *,
    lonlat: bool = False,
    model: Any = None,
    covariates: Any = None,
    on: Any = None,
    response: int = 0,
    seed: int = 0,
    comm: Any = None,
) -> Variogram:
    """Collective: half the mean square difference of y, in equal bins of distance.

    Up to 20 million close pairs are all used. Beyond that they are sampled, with a stated error.

    X, y: a row for each observation, whole or in `RowBlocks`.
    bins: how many.
    max_distance: where they end; by default at a third of the diagonal of the points' box.
    lonlat: X holds longitude and latitude, and distances are chords in km.
    model: a fitted `GaussianProcess`. The variogram is then of y less the model's trend, after any
        transform, and has the model's curve too. X is as in its `predict`.
    covariates: as in the model's `predict`.
    on: the names of the model's coordinates to measure distance in. By default they are its
        longitude and latitude, or else all that are numbers.
    response: which of the model's columns of y this is.
    seed: of the sampling.
    comm: an mpi4py communicator; by default the world under a launcher. A model has its own.
    """
    options = bins, max_distance, whole_number(seed, "seed", least=0)
    group = model._group() if model is not None else ProcessGroup.of(comm)
    with group.call():
        group.require_same((options, lonlat, on, response), "the options")
        if model is not None:
            if lonlat and not model._columns().angles:
                raise InputError("the model was fitted without lonlat, so its distances are planar")
            if response not in range(len(model._models)):
                raise InputError(f"the model has no response {response}")
            return _of_model(model, response, (X, y, covariates), on, options)
        if covariates is not None or on is not None or response:
            raise InputError("covariates, on and response apply only with a model")
        ours, layout = _plain_points(group, X, bool(lonlat))
        points = gather_everywhere(group, ours, layout)
        return empirical(group, points, _whole_y(group, y, layout), options)
