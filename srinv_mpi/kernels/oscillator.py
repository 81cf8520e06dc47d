"""The kernel of a damped harmonic oscillator that white noise drives."""

import math
from dataclasses import dataclass, replace

from srinv_mpi.base import InputError
from srinv_mpi.kernels.compiled import Multiplicand
from srinv_mpi.kernels.contract import require_given
from srinv_mpi.kernels.features import COLUMN, Feature
from srinv_mpi.kernels.lengths import with_lengths
from srinv_mpi.kernels.parameters import Axis, DataScales, Value, checked, given
from srinv_mpi.kernels.profiles import OSCILLATOR, Shape
from srinv_mpi.kernels.radial import lengthscale_axis
from srinv_mpi.kernels.terms import Term, is_estimated

# A search begins with a broad line, which feels any period within a few times its own.
_QUALITY_AXIS = Axis("quality", 1.0, (1e-2, 1e5), (0.7, 1.5, 3.0))
_QUALITY_LIMITS = (1e-6, 1e9)  # beyond them, float64 loses the slow decay or the phase
_PERIOD_STEP = 1e-6  # of a difference: it must lie well within the narrowest line


@dataclass(frozen=True, repr=False)
class SHO(Term, tag="sho"):
    """k = variance · exp(-ωτ/2Q) (cos ηωτ + sin(ηωτ)/(2ηQ)), where τ is the time between two
    points, ω = 2π/period, Q = quality and η = √(1 - 1/(4Q²)). Not collective.

    period: that of the undamped oscillator. A quantity or a duration is converted to the
        column's unit.
    quality: about π times the number of periods over which it keeps its phase. At 1/2 the kernel is
        Matérn's of ν = 1.5, and below that it does not oscillate.
    variance: k(x, x).
    on: its one column, by name or position; by default the only one.
    """

    period: Value = None
    quality: Value = None
    variance: Value = None
    _family = "sho"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("period", checked(with_lengths(self.period, "period"), "period"))
        self._set("quality", checked(self.quality, "quality"))
        least, most = _QUALITY_LIMITS
        if self.quality is not None and not least <= given(self.quality) <= most:
            raise InputError(f"quality must be from {least:g} to {most:g}, not {self.quality}")

    def _column(self, places: list[int]) -> int:
        if len(places) != 1:
            raise InputError(f"sho takes one column, and not {len(places)}: name it with on=")
        return places[0]

    def _factor(self, places: list[int]) -> Multiplicand:
        require_given([name for name in ("period", "quality") if getattr(self, name) is None])
        time, radian = Feature(COLUMN, (self._column(places),)), given(self.period) / (2 * math.pi)
        return Multiplicand(Shape(OSCILLATOR, given(self.quality)), (time,), (radian,))

    def _own_space(self, scales: DataScales) -> tuple[dict[str, Value], list[Axis]]:
        column, axes = self._column(self._places(len(scales.spreads))), []
        if is_estimated(self.period):
            spread = float(scales.spreads[column]) or 1.0
            radian = lengthscale_axis(scales.sample[:, [column]] / spread, scales.n, spread)
            axis = replace(radian, name="period", unit=2 * math.pi * spread, step=_PERIOD_STEP)
            axes = axis.for_value(self.period)
        return {}, axes + _QUALITY_AXIS.for_value(self.quality)
