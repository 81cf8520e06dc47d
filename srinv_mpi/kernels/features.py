"""Coordinates made from the columns, in which every built-in term is a function of distance."""

import math
from typing import NamedTuple

import numpy as np

from srinv_mpi.base import Array, InputError

EARTH_RADIUS_KM = 6371.0
COLUMN, LABEL, SPHERE, CIRCLE, TURNED = "column", "label", "sphere", "circle", "turned"
LOOKUP = "lookup"


class Feature(NamedTuple):
    """One `axis` of a map of these columns. `setting` is the period, or the angle in degrees.
    A lookup gives the entry of its `table` that the column numbers."""

    kind: str
    columns: tuple[int, ...]
    axis: int = 0
    setting: float = 0.0
    table: tuple[float, ...] = ()

    def of(self, points: Array) -> Array:
        """`points` may have further leading dimensions."""
        first, last = points[..., self.columns[0]], points[..., self.columns[-1]]
        if self.kind == SPHERE:
            return _in_space(first, last)[self.axis]
        if self.kind == CIRCLE:  # the remainder is exact, however many periods have passed
            phase = 2 * np.pi * (np.fmod(first, self.setting) / self.setting)
            return np.sin(phase) if self.axis else np.cos(phase)
        if self.kind == LOOKUP:
            return np.take(self.table, first.astype(np.int64))
        if self.kind == TURNED:
            cos, sin = math.cos(math.radians(self.setting)), math.sin(math.radians(self.setting))
            return cos * last - sin * first if self.axis else cos * first + sin * last
        return first


def _in_space(longitude: Array, latitude: Array) -> list[Array]:
    if len(outside := latitude[np.abs(latitude) > 90]):
        raise InputError(
            f"latitude {outside[0]:g} is not between -90 and 90: the column order is longitude, "
            "then latitude"
        )
    longitude, latitude = np.radians(longitude % 360), np.radians(latitude)
    across = np.cos(latitude)
    axes = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return [EARTH_RADIUS_KM * axis for axis in axes]


def on_sphere(degrees: Array) -> Array:
    """Longitudes and latitudes as points in space, between which distances are chords in km."""
    if degrees.shape[1] != 2:
        raise InputError(f"lonlat needs 2 columns, longitude and latitude, not {degrees.shape[1]}")
    return np.stack(_in_space(*degrees.T), axis=1)


def as_angles(points: Array) -> Array:
    """The inverse of `on_sphere`, with longitudes from -180 to 180."""
    x, y, z = points.T
    return np.asarray(
        np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    )
