"""How a kernel tells a search of its free parameters."""

from dataclasses import dataclass

from srinv_mpi.base import Array

Value = float | tuple[float, ...] | None
VARIANCE_RANGE = (1e-6, 1e6)  # times that of y about its trend


@dataclass(frozen=True)
class DataScales:
    """The sizes to which the ranges of a search are relative."""

    spreads: Array  # the standard deviation of each column of the points
    variance: float  # of y about its trend
    ard: bool = False  # whether each column gets a scale of its own


@dataclass(frozen=True)
class Axis:
    """A free parameter. It is searched as log(value / unit), and all else here is in that unit."""

    name: str
    unit: float
    bounds: tuple[float, float]
    starts: tuple[float, ...] = (1.0,)  # tried in step with those of the other axes
    typical: float = 1.0  # what a plan assumes
    is_variance: bool = False
    moves_neighbours: bool = False  # whether it changes which points are nearest


def variance_axis(name: str, scales: DataScales) -> Axis:
    return Axis(name, scales.variance, VARIANCE_RANGE, is_variance=True)
