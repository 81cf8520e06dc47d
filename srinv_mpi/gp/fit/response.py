"""The transform of y, and what a model keeps of the rows as they were given. All is collective."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.choices import LOG
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.noise import NO_KNOWN_NOISE
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.parallel import ProcessGroup, share_whole


def transformed(group: ProcessGroup, given: Observations, wanted: Specification) -> Observations:
    if wanted.transform != LOG:
        return given
    if given.known_noise.shape[1]:
        raise InputError(NO_KNOWN_NOISE)
    if count := group.tally(int(np.sum(given.y <= 0))):
        least = -float(group.max(-given.y.min(initial=1)))
        raise InputError(
            f"the transform log needs a positive y, but {count} value(s) are not, down to "
            f"{least + 0:g}: for counts, take the family poisson or negative-binomial"
        )
    return replace(given, y=np.log(given.y))


def log_jacobian(group: ProcessGroup, given: Observations, wanted: Specification) -> float:
    """What the log-likelihood of y has more than that of its transform."""
    return -float(group.sum(np.log(given.y).sum())) if wanted.transform == LOG else 0.0


def kept_rows(group: ProcessGroup, given: Observations, wanted: Specification) -> dict[str, Any]:
    """Fields of `Model`."""
    is_transformed = wanted.transform == LOG
    ours = {
        "known_noise": given.known_noise.sum(axis=1),
        "noise_shares": None if given.weights is None else 1 / given.weights,
        "observed": given.y[:, 0] if is_transformed or wanted.distribution else None,
        "sizes": given.sizes,
        "covariates": given.coded if given.coded is not None and given.coded.shape[1] else None,
    }
    kept = {
        name: share_whole(group, np.array(rows), given.layout)
        for name, rows in ours.items()
        if rows is not None
    }
    return kept | {"transform": LOG if is_transformed else None, "is_used": given.is_used}


def left_out_rmse(
    training: Training, errors: Array, variances: Array | float = 0.0, logs: Array | None = None
) -> float:
    """In the units of y, from some of our rows in those of `training`. `logs` has log y there, if
    that is what was fitted."""
    group, errors = training.group, training.y_scale * errors
    if logs is not None:
        with np.errstate(over="ignore"):
            errors = np.exp(logs) * np.expm1(training.y_scale**2 * variances / 2 - errors)
    return math.sqrt(group.sum(errors @ errors) / (group.tally(len(errors)) or math.nan))
