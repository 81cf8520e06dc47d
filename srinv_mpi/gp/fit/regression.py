"""A family's regression with no latent function, from which a fit starts. It is collective."""

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.families.contract import Responses
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.laplace.mode import line_maximum

_MOST_STEPS, _ENOUGH_NATS = 80, 1e-9
# A step that gains nothing, and still moves some row this far, is on its way to infinity.
_RUNS_AWAY, _NAMED_SHARE = 0.2, 0.3


def require_variation(training: Training, responses: Responses) -> None:
    """Refuses counts that are all at one end of their range, whose mean has no estimate."""
    family, y, sizes = vars(responses).values()
    has_some, has_less = training.group.max([int((y > 0).any()), int((y < sizes).any())])
    if family.link == "logit" and not (has_some and has_less):
        outcome = "a success" if has_some else "a failure"
        raise InputError(
            f"y has a single class: every trial is {outcome}, so nothing can be fitted"
        )
    if not has_some:
        raise InputError("every count is zero, so nothing can be fitted")


def _separated(training: Training, names: list[str], step: Array, link: str) -> InputError:
    slopes = np.abs(training.basis @ step)
    slopes[0] *= training.trend.kind == "none"
    named = [
        name
        for name, each in zip(names, slopes, strict=True)
        if each >= _NAMED_SHARE * slopes.max()
    ]
    what = "the classes" if link == "logit" else "rows whose counts are all zero from the others"
    return InputError(
        f"the covariate {' with '.join(named[:8])} separates {what}, so its coefficient would be "
        "infinite: leave it out, merge such a level with another, or give it to the kernel, as "
        "linear(on=...) or group(on=...)"
    )


def regression_mean(
    training: Training, responses: Responses, start: Array, names: list[str]
) -> Array:
    """The coefficients of `training`'s regressors to add to the mean `start`, by Newton's method.
    `names` are those of the trend's columns, for the refusal of one that has no finite estimate."""
    group, design = training.group, training.values[:, 1:]
    coefficients = np.zeros(design.shape[1])
    for _ in range(_MOST_STEPS * bool(len(coefficients))):
        mean = start + design @ coefficients
        weighted = design * responses.curvature(mean)[:, None]
        both = group.sum(np.column_stack([responses.score(mean) @ design, weighted.T @ design]))
        step = group.decide(lambda: np.linalg.lstsq(both[:, 1:], both[:, 0], 1e-15)[0])  # noqa: B023
        change = design @ step
        if not step @ both[:, 0] > _ENOUGH_NATS:
            if group.max(np.abs(change).max(initial=0)) > _RUNS_AWAY and responses.family.is_count:
                raise _separated(training, names, step, responses.family.link)
            break

        def slope_at(length: float, mean: Array = mean, change: Array = change) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(group.sum(change @ responses.score(mean + length * change)))

        coefficients += line_maximum(slope_at) * step
    return coefficients
