"""What a statistician reports: estimates with their standard errors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.families.contract import Family

Entry = dict[str, Any]
_STEP = 1e-4  # of a standard error, or of the value if that is less


def delta_errors(values_at: Callable[[Array], Any], position: Array, covariance: Array) -> Array:
    """The standard errors of functions of the position, by the delta method."""
    sizes = _STEP * np.minimum(np.sqrt(np.diagonal(covariance)), np.abs(position) + (position == 0))
    steps = zip(np.diag(sizes), sizes.tolist(), strict=True)
    slopes = [
        np.subtract(values_at(position + step), values_at(position - step)) / (2 * size or 1)
        for step, size in steps
    ]
    jacobian = np.reshape(slopes, (len(position), len(values_at(position))))
    return np.asarray(np.sqrt(np.maximum(np.sum(jacobian * (covariance @ jacobian), axis=0), 0)))


def entries(names: Sequence[str], values: Any, errors: Any) -> dict[str, Entry]:
    """An error of NaN is one that is not known. A name that repeats gains a mark."""
    table: dict[str, Entry] = {}
    for name, value, error in zip(names, values, errors, strict=True):
        while name in table:
            name += "'"
        table[name] = {"value": float(value), "se": None if np.isnan(error) else float(error)}
    return table


def family_entry(family: Family, is_held: bool, variance: float) -> dict[str, Entry]:
    """Of its own parameter, if it has one. `variance` is that of the logarithm, or 0 if unknown."""
    if not (family.parameter_name and (value := family.parameter)):
        return {}
    error = value * float(variance) ** 0.5 or None
    return {family.parameter_name: {"value": value, "se": error, "held": is_held}}


def aic(loglik: float, estimated: float) -> float:
    return 2 * estimated - 2 * loglik
