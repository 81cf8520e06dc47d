"""The step of a search: the best one by a quadratic model, within bounds."""

import numpy as np

from srinv_mpi.base import Array

# It keeps a search from drifting along a ridge that gains nothing.
_DAMPING = 0.02


def bounded_step(
    position: Array, gradient: Array, curvature: Array, bounds: tuple[Array, Array], radius: float
) -> tuple[Array, float]:
    """Downhill, by at most `radius` along each axis: the new position, and the fall it promises."""
    from scipy.optimize import lsq_linear

    lower, upper = (
        np.maximum(bounds[0] - position, -radius),
        np.minimum(bounds[1] - position, radius),
    )
    if not len(position):
        return position, 0.0
    values, modes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 0) + _DAMPING + 1e-12 * np.abs(values).sum())
    box = lower, np.maximum(upper, np.nextafter(lower, np.inf))
    step = lsq_linear((modes * roots).T, -(gradient @ modes) / roots, box, "bvls").x
    return np.clip(position + step, *bounds), -float(gradient @ step + step @ curvature @ step / 2)
