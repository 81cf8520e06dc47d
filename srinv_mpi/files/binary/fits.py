"""The tables and images in a FITS file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DAYS, convert, with_calendar
from srinv_mpi.files.failures import import_extra
from srinv_mpi.files.locate import Location
from srinv_mpi.files.names import find_name
from srinv_mpi.files.text.dates import parse_date

_SAME_SCALES = {"TDT": "TT", "ET": "TT", "IAT": "TAI", "GMT": "UTC"}  # by the standard


@contextmanager
def open_fits(location: Location) -> Iterator[dict[str, Any]]:
    fits = import_extra("astropy.io.fits", "fits", location.spec)
    with _strict_about_truncation(), location.file.open("rb") as stream:
        units = fits.open(stream, lazy_load_hdus=False)
        names = [unit.name or str(at) for at, unit in enumerate(units)]
        filled = [at for at, unit in enumerate(units) if unit.size]
        if location.part.isdecimal() and int(location.part) < len(units):
            filled = [int(location.part)]
        elif location.part:
            filled = [find_name(location.part, names, str(location.file), "HDU")]
        arrays = {
            names[at] if names.count(names[at]) == 1 else str(at): _fits_array(units[at])
            for at in filled
            if units[at].size
        }
    with units:
        if not arrays:
            raise InputError(f"{location.spec} holds no data")
        yield arrays


@contextmanager
def _strict_about_truncation() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message=".*truncated")
        yield


def _fits_array(unit: Any) -> Any:
    return unit.data if unit.is_image else _FitsTable(unit)


class _FitsTable:
    def __init__(self, unit: Any) -> None:
        self._rows, self._columns = unit.data, unit.columns
        self._is_text = unit.header["XTENSION"] == "TABLE"
        self.shape = self._rows.shape
        self.units = {c.name: found for c in self._columns if (found := _unit_of(c, unit.header))}
        fields = self[:1].items()
        self.dtype = np.dtype([(name, field.dtype, field.shape[1:]) for name, field in fields])

    def __getitem__(self, rows: slice) -> dict[str, Array]:
        """Fields by name: scaled, and masked where they hold their null value."""
        piece, fields = self._rows[rows], {}
        for column in self._columns:
            with warnings.catch_warnings(action="ignore"):  # about the nulls of a logical column
                values = np.asarray(piece[column.name])
            is_null = self._nulls(np.asarray(piece)[column.name], values, column.null)
            fields[column.name] = values if is_null is None else np.ma.masked_array(values, is_null)
        return fields

    def _nulls(self, stored: Array, values: Array, null: Any) -> Array | None:
        if self._is_text:  # astropy reads these as zeros
            return np.isin(np.char.strip(stored), [b"", str(null or "").strip().encode()])
        if values.dtype.kind == "b" and stored.dtype == np.int8:
            return stored == 0
        if not isinstance(null, int) or values.dtype.kind not in "iuf":
            return None
        # The standard gives the null as it is stored, but astropy writes an unsigned one as it is.
        return (values if null > np.iinfo(stored.dtype).max else stored) == null


def _unit_of(column: Any, header: Any) -> str:
    """A column TIME counts from the epoch in the header, which a clock's offset may move."""
    if column.name.upper() != "TIME" or (epoch := _epoch_in(header)) is None:
        return str(column.unit or "")
    clock = str(header.get("TIMEUNIT", "s")).strip()
    offset = _number_in(header, "TIMEOFFS") or _number_in(header, "TIMEZERO", "TIMEZER") or 0
    shift = convert(np.array(offset), clock, DAYS) if offset else 0
    if shift is None or not abs(days := epoch + float(shift)) < 10**5:
        return str(column.unit or "")
    step = column.unit.rpartition(", ")[2] if column.unit else clock
    scale = str(header.get("TIMESYS", "UTC")).strip().upper().partition("(")[0] or "UTC"
    start = np.datetime64(round(days * 86400e3), "ms")
    return with_calendar(f"{step} since {start}", None, _SAME_SCALES.get(scale, scale))


def _epoch_in(header: Any) -> float | None:
    """In days since 1970."""
    for key, zero in (("MJDREF", 40587), ("JDREF", 2440587.5), ("BJDREF", 2440587.5)):
        if (day := _number_in(header, key)) is not None:
            return day - zero if abs(day - zero) < 10**5 else None
    try:
        return parse_date(str(header.get("DATEREF")))
    except ValueError:
        return None


def _number_in(header: Any, key: str, stem: str = "") -> float | None:
    """For precision, it may be split into a whole part and a fraction."""
    halves = [header[half] for end in "IF" if (half := (stem or key) + end) in header]
    parts = halves or [header.get(key)]
    return sum(parts) if all(isinstance(part, int | float) for part in parts) else None
