"""Random slopes and random intercepts: the two kernels that need no lengthscale."""

from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.kernels.compiled import Multiplicand
from srinv_mpi.kernels.features import COLUMN, LABEL, Feature
from srinv_mpi.kernels.parameters import Axis, DataScales, Value
from srinv_mpi.kernels.profiles import DOT, EQUAL, Shape
from srinv_mpi.kernels.terms import Term


@dataclass(frozen=True, repr=False)
class Linear(Term, tag="linear"):
    """k = variance · x·x'. Not collective.

    variance: that of each slope.
    on: as in `Matern`.
    """

    variance: Value = None
    _family = "linear"

    def _factor(self, places: list[int]) -> Multiplicand:
        return Multiplicand(
            Shape(DOT), tuple(Feature(COLUMN, (at,)) for at in places), (1.0,) * len(places)
        )

    def _typical_size(self, scales: DataScales) -> float:
        points = scales.sample[:, self._places(len(scales.spreads))]
        return float(np.mean(np.sum(points**2, axis=1))) or 1.0

    def _variance_space(self, scales: DataScales) -> list[Axis]:
        return super()._variance_space(
            replace(scales, variance=scales.variance / self._typical_size(scales))
        )


@dataclass(frozen=True, repr=False)
class Group(Term, tag="group"):
    """k = variance where two points have the same label, and otherwise 0. Not collective.

    variance: that between groups.
    on: the columns of labels, which are text or numbers. Other terms leave them out by default.
    """

    variance: Value = None
    _family = "group"
    _takes_labels = True

    def _factor(self, places: list[int]) -> Multiplicand:
        return Multiplicand(
            Shape(EQUAL), tuple(Feature(LABEL, (at,)) for at in places), (1.0,) * len(places)
        )
