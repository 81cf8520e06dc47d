"""A few large sets, each by a solve without its rows. Everything here is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.gp.predict.variances import SdMethod, sampled_rows
from srinv_mpi.gp.validation.precision import NOTHING_LEFT, LeftOut, Precision
from srinv_mpi.gp.validation.sets import Sets
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.parallel import Layout

_ABSENT = 1e13  # a row with this noise, over the kernel's scale, tells nothing
_TOL = 1e-7


def _without(model: Model, is_left_out: Array) -> Model:
    """As far as its variances need it. The knots' posterior would hold the rows left out."""
    kept = np.flatnonzero(~is_left_out)
    shares = None if model.noise_shares is None else model.noise_shares[kept]
    own: Any = {"points": model.points[kept], "solved_noise": model.total_noise(kept)}
    return replace(model, **own, noise_shares=shares, knots=None, weights=np.zeros(len(kept)))


def refitted(
    system: LinearSystem, y: Array, regressors: Array, is_out: Array
) -> tuple[Array, Array, Array]:
    """For our rows that are left out: the errors of their predictions from the rest, the kernel's
    part of those predictions, and the trend's part of their variances. The first is NaN where the
    trend cannot be estimated. The `regressors` are orthonormal.

    The matrix keeps its factor and its products."""
    group = system.group
    gram = group.sum(regressors[~is_out].T @ regressors[~is_out])
    sizes, modes = group.decide(lambda: np.linalg.eigh(gram))
    is_lost = np.sum((regressors @ modes[:, sizes <= NOTHING_LEFT]) ** 2, axis=1) > NOTHING_LEFT
    basis = modes[:, sizes > NOTHING_LEFT] / np.sqrt(sizes[sizes > NOTHING_LEFT])
    values = np.column_stack([y, regressors @ basis])
    noise = np.where(is_out, _ABSENT * system.scale, system.problem.given_noise)
    reduced = system.with_noise(noise, keep_structure=True)
    solved = reduced.solve(seen := values * ~is_out[:, None], _TOL).x
    gram = group.sum(seen[:, 1:].T @ solved)
    covariance = group.decide(lambda: np.linalg.inv(gram[:, 1:]))
    images = reduced.multiply_kernel(solved, _TOL)[is_out]
    reduced.release(keeps_entries=True)
    weights, left = np.append(1.0, -covariance @ gram[:, 0]), values[is_out] - images
    variances = np.sum(left[:, 1:] @ covariance * left[:, 1:], axis=1)
    return np.where(is_lost[is_out], np.nan, left @ weights), images @ weights, variances


def _add_means(precision: Precision, out: LeftOut, is_left_out: Array) -> None:
    """With the trend's part of the variances."""
    system, mine = precision.posterior.system, precision.posterior.layout.mine
    given = precision.model.residuals[mine], precision.regressors[mine], is_left_out[mine]
    rows = system.layout.my_rows[is_left_out[mine]]
    out.errors[rows], _, variances = refitted(system, *given)
    out.variances[rows] += variances


def by_refits(
    precision: Precision, out: LeftOut, sets: Sets, chosen: Array, request: PredictionOptions
) -> SdMethod:
    """Each row is added to `out` on one process. The largest set chooses the way to the variances,
    and checks it, as a prediction does."""
    model, group, method = precision.model, precision.posterior.group, None
    with group.progress("sets") as progress:
        for done, at in enumerate(chosen[np.argsort(-sets.sizes[chosen], kind="stable")]):
            progress.update(done / len(chosen))
            rows = np.flatnonzero(is_left_out := sets.of_rows == at)
            _add_means(precision, out, is_left_out)
            rest = ModelPredictor(_without(model, is_left_out))
            if method is None:
                sample = rows[sampled_rows(len(rows))]
                method = rest.choose_sd(group, model.points[sample], len(rows), request)
            ours = rows[Layout.even(len(rows), group).mine]
            out.variances[ours] += rest.variances(group, method, model.points[ours], request)
    assert method is not None
    return method
