"""The dates and units that Python's arrays and tables carry."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.conversion import DATES, DAYS, TIME_UNITS, with_calendar
from srinv_mpi.base.labels import is_null
from srinv_mpi.base.table import Table

_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_ISO_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d\d([T ]\d.*)?)?")


def days_of(moment: date | timedelta) -> float:
    """Since 1970, for a date. One with no time zone is taken for UTC."""
    if isinstance(moment, timedelta):
        return moment / _DAY
    if not isinstance(moment, datetime):
        return float((moment - _EPOCH.date()).days)
    return (moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)) / _DAY


def _as_time(cell: Any) -> Any:
    """The start of a period of pandas, or the date that an ISO string gives."""
    if isinstance(cell, str):
        return datetime.fromisoformat(cell + "-01" * (len(cell) == 7))
    return getattr(cell, "start_time", cell)


def time_unit(column: Any, of_labels: bool = False) -> str | None:
    """That of `as_numbers`, if it has dates or durations. As labels, text and periods are none."""
    kind = getattr(getattr(column, "dtype", None), "kind", None)
    if kind in ("O", "U"):
        first = next((cell for cell in np.asarray(column).flat if not is_null(cell)), None)
        is_iso = isinstance(first, str) and _ISO_DATE.fullmatch(first)
        if not of_labels and (is_iso or hasattr(first, "start_time")):
            return DATES
        kind = "M" if isinstance(first, date) else "m" if isinstance(first, timedelta) else kind
    return TIME_UNITS.get(str(kind))


def as_numbers(column: Any) -> Array:
    """Dates and durations count in days. What is masked or missing is NaN."""
    kind = column.dtype.kind
    if kind in "Mm":
        is_plain = isinstance(column.dtype, np.dtype)
        times = np.asarray(column, None if is_plain else f"{kind}8[us]")
        days = (times - np.zeros((), f"{kind}8[D]")) / np.timedelta64(1, "D")
        return np.where(np.ma.getmask(column), np.nan, days)
    if kind == "c":
        raise ValueError("they are complex")
    if time_unit(column):
        return np.array([np.nan if is_null(cell) else days_of(_as_time(cell)) for cell in column])
    if np.ma.isMaskedArray(column):
        return np.asarray(np.ma.filled(column.astype(float), np.nan))
    return np.asarray(column, float)


def stated_unit(values: Any) -> str | None:
    """That of a quantity of astropy or Pint, or of an array of xarray."""
    if hasattr(values, "iloc"):  # its attributes may be its columns
        return None
    if isinstance(attributes := getattr(values, "attrs", None), dict):
        unit = attributes.get("units")
        return with_calendar(str(unit), attributes.get("calendar")) if unit else None
    unit = values.units if hasattr(values, "magnitude") else getattr(values, "unit", None)
    return None if unit is None else str(unit) or None


def column_units(table: Any) -> list[str | None]:
    """For each column of an array or a table, the unit of its `as_numbers`, if it has one."""
    if isinstance(table, Table):
        return [table.units.get(name) for name in table.columns]
    if hasattr(table, "iloc") and table.ndim == 2:
        kinds = enumerate(getattr(dtype, "kind", "") for dtype in table.dtypes)
        return [time_unit(table.iloc[:, at]) if kind in "MmOU" else None for at, kind in kinds]
    shape = getattr(table, "shape", None)
    if shape is None or len(shape) not in (1, 2):
        return []
    if len(shape) == 2 and isinstance(table, np.ndarray) and table.dtype.kind in "OU":
        return [time_unit(column) for column in table.T]
    return [time_unit(table) or stated_unit(table)] * (*shape, 1)[1]


def has_times(table: Any) -> bool:
    return not isinstance(table, Table) and bool({DATES, DAYS} & set(column_units(table)))
