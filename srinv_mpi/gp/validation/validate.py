"""From a model and its left-out sets to a `Validation` of each response. All is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.families.contract import NOISE
from srinv_mpi.families.predictive import Predictive, predictive
from srinv_mpi.families.scores import Scores, normal_residuals, row_scores
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.noise_model import NoiseModel
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.gp.validation.baseline import least_squares_errors
from srinv_mpi.gp.validation.precision import Precision
from srinv_mpi.gp.validation.result import Validation
from srinv_mpi.gp.validation.sets import Sets
from srinv_mpi.gp.validation.ways import left_out
from srinv_mpi.kernels.columns import label_places
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere

_CLEARLY_WORSE = 1.05  # the model's rmse over the trend's


def _has_link(model: Model) -> bool:
    return model.family is not None and model.family.size_name != NOISE


def _sizes(model: Model) -> Array:
    """The noise, the trials or the exposure of each training row."""
    if _has_link(model):
        return np.ones(len(model.points)) if model.sizes is None else model.sizes
    factors = model.noise_factors(model.points, model.inputs.design.at(model.training_covariates))
    return NoiseModel(model.known_noise, model.noise_shares).times(factors).variances(model.noise)


def _tangent(model: Model) -> Model:
    """The Gaussian model that moves as Student's mode does. The fitted one has the same curvature
    at every row, and so would leave some of an ordinary row's own y in its prediction."""
    assert model.family is not None and model.weights is not None
    scores, noise = model.weights / model.evaluator().scale, model.total_noise(slice(None))
    effect = model.residuals - scores * noise
    latent = model.mean + model.training_design @ model.coefficients + effect
    own = 1 / model.family.step_curvature(model.training_y, latent, _sizes(model), 0.0)
    return replace(model, residuals=effect + scores * own, solved_noise=own, trend_error=None)


def _scored(group: ProcessGroup, predicted: Predictive, y: Array) -> Array:
    """The mean, the sd, z and the row scores, as rows. The processes share the quadratures."""
    layout = Layout.even(len(y), group)
    with group.together():
        part, own = predicted[layout.mine], y[layout.mine]
        columns = [
            part.mean,
            part.sd,
            normal_residuals(part, own, layout.my_rows),
            *row_scores(part, own),
        ]
    return gather_everywhere(group, np.column_stack(columns), layout).T


def _trend_rmse(model: Model, folds: Array, is_known: Array) -> float | None:
    """That of least squares on the model's regressors, if those are linear in y itself."""
    if _has_link(model) or model.transform or not (design := model.training_design).size:
        return None
    errors = least_squares_errors(design, model.training_y - model.mean, Sets(folds))
    return float(np.sqrt(np.mean(errors[is_known] ** 2)))


def _validation(
    group: ProcessGroup,
    model: Model,
    errors: Array,
    variances: Array,
    folds: Array,
    own: dict[str, Any],
) -> Validation:
    """`errors` and `variances` are those of the model's own rows, on the function's scale."""
    with group.together():
        y, sizes = model.training_y, _sizes(model)
        means = model.mean + model.training_design @ model.coefficients + model.residuals - errors
    is_known, rows = ~np.isnan(errors), model.given_rows
    if not is_known.any():
        raise InputError(
            "no row can be predicted, since each set has a level of a covariate to itself: leave "
            "out other sets, or make that covariate a group() term"
        )

    def padded(values: Array, places: Array = rows) -> Array:
        out = np.full((*values.shape[:-1], len(folds)), np.nan)
        out[..., places] = values
        return out

    known = padded(np.array([means, variances, sizes])[:, is_known], rows[is_known])
    predicted = predictive(model.family, known[0], known[1], known[2], model.transform)
    found, scores = _scored(group, predicted[rows[is_known]], y[is_known]), Scores()
    scores.add_scored(found[3:], model.family, found[0], y[is_known])
    summary, plain = (
        scores.summary(),
        group.decide(lambda: _trend_rmse(model, folds[rows], is_known)),
    )
    if plain and (rmse := summary["rmse"] or 0.0) > _CLEARLY_WORSE * plain:
        group.warn(
            f"least squares on the trend alone predicts the left-out rows better than the model "
            f"does: its rmse is {plain:.4g}, against {rmse:.4g}"
        )
    info = {
        "trend_rmse": plain,
        "n": len(y),
        "unpredictable": int(np.sum(~is_known)),
        **own["info"],
    }
    mean, sd, z, *by_row = padded(found, rows[is_known])
    arrays = padded(y), mean, sd, z, folds
    return Validation(*arrays, summary, info, predicted, np.array(by_row), own["are_apart"])


def validate(
    group: ProcessGroup,
    models: list[Model],
    predictor: ModelPredictor,
    folds: Array,
    are_apart: bool,
    request: PredictionOptions,
) -> tuple[list[Validation], str | None]:
    """Of one model, or those of a joint one, whose cells are then the `predictor`'s. `folds` has
    the set of each row that the fit was given. It also says why sd missed its tolerance."""
    first, rows = models[0], np.concatenate([model.given_rows for model in models])
    order = np.argsort(rows, kind="stable")  # of the cells
    sets, request = Sets(folds[rows[order]]), replace(request, is_latent=_has_link(first))
    precision = Precision.of(predictor.model, predictor.cheapest_exact(group, request))
    labels = sorted(label_places(first.kernel, first.points.shape[1]))
    found, shortfall = left_out(precision, sets, labels, request)
    if first.family and not _has_link(first):
        predictor.forget_solvers()
        tangent = ModelPredictor(_tangent(first))
        precision = Precision.of(tangent.model, tangent.cheapest_exact(group, request))
        moved, missed = left_out(precision, sets, labels, request)
        errors = moved.errors + first.residuals - tangent.model.residuals
        found, shortfall = replace(found, errors=errors), shortfall or missed
    cuts, places = np.cumsum([len(model.points) for model in models])[:-1], np.argsort(order)
    own = {"info": {"sets": len(sets.sizes), **found.facts}, "are_apart": are_apart}
    scales = first.joint.scales if first.joint else [1.0]
    return [
        _validation(
            group, model, scale * found.errors[at], scale**2 * found.variances[at], folds, own
        )
        for model, scale, at in zip(models, scales, np.split(places, cuts), strict=True)
    ], shortfall
