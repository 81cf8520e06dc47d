"""The periodic kernel: a squared exponential between points on a circle."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.kernels.compiled import Multiplicand
from srinv_mpi.kernels.contract import require_given
from srinv_mpi.kernels.features import CIRCLE, Feature
from srinv_mpi.kernels.lengths import with_lengths
from srinv_mpi.kernels.parameters import Axis, DataScales, Value, checked, checked_each, given
from srinv_mpi.kernels.profiles import MATERN, Shape
from srinv_mpi.kernels.terms import Term, is_estimated, option

_LENGTHSCALE_AXIS = Axis("lengthscale", 1.0, (1e-2, 1e2), (0.5, 1.0, 2.0), is_range=True)
_PERIOD_RANGE = (0.5, 2.0)  # times its start


@dataclass(frozen=True, repr=False)
class Periodic(Term, tag="periodic"):
    """k = variance · exp(-2 Σ sin²(π Δ / period) / lengthscale²), over its columns. Not collective.

    period: a number, or `Free` with a start. A fit searches all of its range, by default from
        half to twice the start.
    lengthscale: relative to the period; one, or one for each column.
    variance, on, ard: as in `Matern`.
    """

    period: Value = None
    lengthscale: Value = None
    variance: Value = None
    ard: bool = option(False)
    _family = "periodic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is None:
            raise InputError("a periodic kernel needs its period, as a number or as free(start)")
        self._set("period", checked(with_lengths(self.period, "period"), "period"))
        self._set("lengthscale", checked_each(self.lengthscale, "lengthscale"))
        self._set("ard", bool(self.ard) and not isinstance(self.lengthscale, tuple))

    def _factor(self, places: list[int]) -> Multiplicand:
        require_given(["lengthscale"] * (self.lengthscale is None))
        scales = np.array(given(self.lengthscale), ndmin=1)
        if len(scales) not in (1, len(places)):
            raise InputError(f"there are {len(scales)} lengthscales for {len(places)} column(s)")
        features = (
            Feature(CIRCLE, (at,), axis, given(self.period)) for at in places for axis in (0, 1)
        )
        each = np.broadcast_to(scales, len(places)).repeat(2).tolist()
        return Multiplicand(Shape(MATERN, math.inf), tuple(features), tuple(each))

    def _own_space(self, scales: DataScales) -> tuple[dict[str, Value], list[Axis]]:
        places, period, values = (
            self._places(len(scales.spreads)),
            given(self.period),
            self.lengthscale,
        )
        # A step of 1 shifts the phase across the data by about a radian.
        rate = min(1.0, period / (2 * math.pi * scales.spreads[places].max() or period))
        axis = Axis("period", period, _PERIOD_RANGE, rate=rate, period_of=tuple(places))
        axes = axis.for_value(self.period)
        if (self.ard or scales.ard) and is_estimated(values) and len(places) > 1:
            values = (values,) * len(places)  # type: ignore[assignment]
        if not isinstance(values, tuple):
            return {}, axes + _LENGTHSCALE_AXIS.for_value(values)
        for at, value in enumerate(values):
            axes += replace(_LENGTHSCALE_AXIS, name=f"lengthscale[{at}]").for_value(value)
        return {"lengthscale": tuple(given(value) or 1.0 for value in values)}, axes
