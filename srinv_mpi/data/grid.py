"""A regular grid of points, which reads like a table. Its first axis varies fastest."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.base.labels import label_code
from srinv_mpi.files.binary.columns import make_batch
from srinv_mpi.files.source import Batch, Request, Source
from srinv_mpi.files.text.dates import parse_date

_BATCH_ROWS = 2**17
_MOST_ON_AN_AXIS, _MOST_POINTS = 10**7, 10**12
_DATE = r"(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?)?)"
_FORM = "NAME=FIRST:LAST:COUNT or NAME=VALUE, with commas between them"


def _axis(name: str, text: str) -> Array:
    """A single value may be a label. Dates are given as text."""
    if re.fullmatch(_DATE, text):
        return np.array([text])
    if dates := re.fullmatch(rf"{_DATE}:{_DATE}:(\d+)", text):
        try:
            days = _axis(name, f"{parse_date(dates[1])}:{parse_date(dates[2])}:{dates[3]}")
        except ValueError as error:
            raise InputError(f"--grid: {name}={text} is not a range of dates: {error}") from None
        times = np.round(days * 86400).astype("M8[s]")
        return np.datetime_as_string(times, "s" if (days % 1).any() else "D")
    try:
        numbers = [float(word) for word in text.split(":")]
    except ValueError:
        if ":" in text or not text:
            raise InputError(f"--grid takes {_FORM}, not {name}={text}") from None
        return np.array([text])
    if len(numbers) == 1 and math.isfinite(numbers[0]) and label_code(text) != numbers[0]:
        return np.array([text])  # such as 007
    if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
        raise InputError(f"--grid takes {_FORM}, not {name}={text}")
    first, last, count = numbers if numbers[1:] else (*numbers, *numbers, 1.0)
    if not (count.is_integer() and 1 <= count <= _MOST_ON_AN_AXIS):
        raise InputError(
            f"--grid: the last number of {name}={text} is the count of points, from 1 to "
            f"{_MOST_ON_AN_AXIS:,}, and not their spacing"
        )
    if (count == 1) != (first == last):
        raise InputError(f"--grid: {name}={text} must have two different ends, or a single point")
    return np.linspace(first, last, int(count))


@dataclass(frozen=True)
class Grid:
    axes: dict[str, Array]

    @classmethod
    def parse(cls, text: str) -> "Grid":
        axes: dict[str, Array] = {}
        for part in text.split(","):
            name, _, values = (word.strip() for word in part.rpartition("="))
            if not name:
                raise InputError(f"--grid takes {_FORM}, not {part!r}")
            if name in axes:
                raise InputError(f"--grid names {name!r} twice")
            axes[name] = _axis(name, values)
        if (grid := cls(axes)).n > _MOST_POINTS:
            raise InputError(f"--grid has {grid.n:.1e} points, which is too many")
        return grid

    @property
    def n(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def numeric_axes(self) -> list[str]:
        return [name for name, axis in self.axes.items() if axis.dtype.kind == "f"]

    def places(self, rows: Array) -> list[Array]:
        """Along each axis."""
        return [*np.unravel_index(rows, [*map(len, self.axes.values())], order="F")]


class GridSource(Source):
    unit = "point"

    def __init__(self, grid: Grid) -> None:
        self._grid, self.names, self.rows = grid, list(grid.axes), grid.n
        self.units = dict.fromkeys(grid.numeric_axes, "none")  # whatever their names, no dates

    def batches(self, request: Request) -> Iterator[Batch]:
        for rows in spans(0, min(request.stop or self._grid.n, self._grid.n), _BATCH_ROWS):
            places = self._grid.places(np.arange(rows.start, rows.stop))
            columns = (axis[at] for axis, at in zip(self._grid.axes.values(), places, strict=True))
            yield make_batch(dict(enumerate(columns)), rows, request)
