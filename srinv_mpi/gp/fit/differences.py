"""An objective's information, corrected by differences of its gradient. Nothing is collective."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.fit.optimiser import Domain, Point


def difference_steps(
    point: Point, domain: Domain, count: int, longest: float
) -> tuple[Array, Array]:
    """The free ones among the first `count` axes, and a step in a row for each. The steps are along
    uncorrelated directions, so that a ridge does not magnify their errors. Each is a standard error
    long, but moves no logarithm by more than `longest`."""
    position, is_free = point.position, domain.is_inside(point.position)
    axes = np.flatnonzero((is_free & (np.diagonal(point.information) > 0))[:count])
    units = np.where(domain.is_variance, position, 1.0)[axes]
    values, modes = np.linalg.eigh(point.information[np.ix_(axes, axes)] * np.outer(units, units))
    steps = np.zeros((len(axes), len(position)))
    steps[:, axes] = (modes * np.maximum(values, longest**-2) ** -0.5).T * units
    is_outside = (position + steps < domain.lower) | (position + steps > domain.upper)
    steps[is_outside.any(axis=1)] *= -1
    return axes, np.clip(position + steps, domain.lower, domain.upper) - position


def with_differences(
    point: Point, domain: Domain, axes: Array, steps: Array, falls: Array
) -> Array:
    """The information, with the rows of these axes from the gradient's `falls` along the `steps`.
    Where that shows no maximum, as along a parameter that has no effect, it stays as it was."""
    found, own = point.information.copy(), np.ix_(axes, axes)
    is_free = domain.is_inside(point.position) & (np.diagonal(found) > 0)
    try:
        inverse = np.linalg.inv(steps[:, axes])
        found[axes] = inverse @ falls
        found[:, axes] = found[axes].T
        along = falls @ steps.T  # its errors are alike in these coordinates
        found[own] = inverse @ (along + along.T) @ inverse.T / 2
        np.linalg.cholesky(found[np.ix_(is_free, is_free)])
    except np.linalg.LinAlgError:
        return point.information
    return found
