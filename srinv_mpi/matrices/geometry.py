"""The points behind a kernel matrix."""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.kernels.evaluators import Evaluator

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Geometry:
    """M[i, j] is `kernel` between rows i and j of `points`, which are whole, and prepared."""

    kernel: Evaluator
    points: Array

    @property
    def dim(self) -> int:
        return self.points.shape[1]


def on_sphere(degrees: Array) -> Array:
    """Longitudes and latitudes as points in space, between which distances are chords in km."""
    if degrees.shape[1] != 2:
        raise InputError(f"lonlat needs 2 columns, longitude and latitude, not {degrees.shape[1]}")
    if len(outside := degrees[np.abs(degrees[:, 1]) > 90, 1]):
        raise InputError(
            f"latitude {outside[0]:g} is not between -90 and 90: the column order is longitude, "
            "then latitude"
        )
    longitude, latitude = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    across = np.cos(latitude)
    axes = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS_KM * np.stack(axes, axis=1)
