"""The units of columns, as the CF conventions write them, and converting between two.

Pint knows the sizes of units, and cftime the calendars. Both load only when two units differ."""

import re
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError

DAYS, DATES = "days", "days since 1970-01-01 00:00:00 UTC"
TIME_UNITS = {"M": DATES, "m": DAYS}  # by NumPy's kind
_TIME = re.compile(
    r"(?P<step>.+?)\s+since\s+(?P<epoch>.+?)"
    r"(?: \((?P<calendar>\w+) calendar\))?(?: \((?P<time_scale>\w+) time scale\))?",
    re.IGNORECASE,
)
_EPOCH = re.compile(
    r"([+-]?\d{1,5})(?:-(\d\d?)(?:-(\d\d?))?)?"
    r"(?:(?:T|\s+)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([+-])(\d\d?)(?::?(\d\d))?|0?0:00)?",
    re.IGNORECASE,
)
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_POWER = re.compile(r"\s*(/?)[\s*.]*([A-Za-z_µμ%]+)(?:\s*(?:\^|\*\*)\s*)?(-?\d)?")
# Where scientists' files and Pint differ. To Pint, C is a coulomb and mb a millibarn.
_SPELLINGS = {
    r"(?i)(?:deg(?:rees?)?|°)[ _]?([CFK])(?:elsius|ahrenheit|elvin)?\b": r"deg\1",
    r"(?i)degrees?[ _]?(?:east|north|[EN])\b|°": "degree",
    r"(?i)^rads$": "rad",
    r"^([CF])$": r"deg\1",
    r"^mb$": "mbar",
    "²": "2",
}


class _Size(NamedTuple):
    """A value v in this unit is `factor` v + `zero` in the base units, whose powers are `kind`."""

    kind: Counter[str]
    factor: float = 1.0
    zero: float = 0.0


def with_calendar(unit: str, calendar: str | None, time_scale: str | None = None) -> str:
    """One text for these attributes. The default calendar and UTC go unsaid."""
    calendar, time = (calendar or "standard").strip().lower(), _TIME.fullmatch(unit)
    if not time:
        return unit
    is_modern = calendar == "proleptic_gregorian" and re.match(r"1[6-9]\d\d|2\d{3}", time["epoch"])
    if calendar not in ("standard", "gregorian") and not is_modern:
        unit += f" ({calendar} calendar)"
    return unit if time_scale in (None, "UTC") else f"{unit} ({time_scale} time scale)"


def cf_attributes(unit: str) -> dict[str, str]:
    if not (time := _TIME.fullmatch(unit)):
        return {"units": unit}
    others = {name: time[name] for name in ("calendar", "time_scale") if time[name]}
    return {"units": unit[: time.end("epoch")], **others}


def has_epoch(unit: str | None) -> bool:
    return bool(unit and _TIME.fullmatch(unit))


def step_of(unit: str) -> str:
    """The unit of a difference of two values."""
    return time["step"] if (time := _TIME.fullmatch(unit)) else unit


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _size_of_name(name: str) -> _Size:
    """A name that Pint does not know is a kind of its own."""
    units = _registry()
    # Case tells Mpc from mpc and MJy from mJy, but not PSU from psu, Min from min or Km from km.
    is_word = len(name) > (2 if name.isupper() else 3) and (name.isupper() or name.istitle())
    is_known = bool(units.parse_unit_name(name)) or len(name) == 1 or name[0] == "M"
    prefixes = [prefix for prefix, _, _ in units.parse_unit_name(name.lower())]
    if is_word or (prefixes and not is_known) or (len(name) > 2 and "" in prefixes):
        name = name.lower()
    name = re.sub("^deg([cfk])$", lambda found: "deg" + found[1].upper(), name)
    if not units.parse_unit_name(name):
        return _Size(Counter([name]))
    full = units.get_name(name)
    if full in ("month", "year"):  # they have no fixed length in days
        return _Size(Counter(["months"]), 12 if full == "year" else 1)
    zero, one = (units.Quantity(value, full).to_root_units() for value in (0.0, 1.0))
    factor = float(units.get_root_units(full)[0])
    if not abs(one.magnitude - zero.magnitude - factor) < 1e-9 * factor:  # such as decibels
        return _Size(Counter([full]))
    return _Size(Counter(dict(one.unit_items())), factor, zero.magnitude)


@cache
def _size(unit: str) -> _Size:
    """Of a product of powers, such as m s-1, km/h or the square (K)^2."""
    for spelling, pints in _SPELLINGS.items():
        unit = re.sub(spelling, pints, unit)
    if multiple := re.fullmatch(r"([1-9]\d{0,8}) (\w+)", unit):
        return (one := _size(multiple[2]))._replace(factor=one.factor * int(multiple[1]))
    if square := re.fullmatch(r"\((.+)\)(?:\^|\*\*)?2", unit):
        return _product([(_size(square[1]), 2)])
    if _POWER.sub("", unit) or len(unit) > 60:
        return _Size(Counter([unit]))
    powers = [
        (_size_of_name(name), int(power or 1) * (-1 if over else 1))
        for over, name, power in _POWER.findall(unit)
    ]
    return powers[0][0] if [power for _, power in powers] == [1] else _product(powers)


def _product(powers: list[tuple[_Size, int]]) -> _Size:
    kind, factor = Counter[str](), 1.0
    for size, power in powers:
        kind.update({base: own * power for base, own in size.kind.items()})
        factor *= size.factor**power
    return _Size(kind, factor)


def _epoch(time: re.Match[str]) -> tuple[str, int, float]:
    """The count that its days belong to, the day, and the seconds into it."""
    import cftime

    # cftime's own parser passes over what it cannot read, such as the hour of 2000-01-01T06.
    if not (found := _EPOCH.fullmatch(time["epoch"])):
        raise ValueError(time["epoch"])
    year, month, day_of_month = (int(each or 1) for each in found.groups()[:3])
    calendar: Any = time["calendar"] or "standard"
    day = cftime.datetime(year, month, day_of_month, calendar=calendar)
    hours, minutes, seconds = (float(each or 0) for each in found.groups()[3:6])
    zone = (60 * int(found[8] or 0) + int(found[9] or 0)) * (-1 if found[7] == "-" else 1)
    count = f"{'real' if day.calendar in _REAL_CALENDARS else day.calendar} {time['time_scale']}"
    return count, day.toordinal(), 60 * (60 * hours + minutes - zone) + seconds


def convert(values: Array, given: str, wanted: str, are_differences: bool = False) -> Array | None:
    """None if the units cannot be converted. Differences do not depend on where a zero lies."""
    if given == wanted:
        return values
    times = _TIME.fullmatch(given), _TIME.fullmatch(wanted)
    ours, theirs = _size(step_of(given)), _size(step_of(wanted))
    if ours.kind != theirs.kind or bool(times[0]) != bool(times[1]):
        return None
    shift = ours.zero - theirs.zero
    if times[0] and times[1] and times[0].groups()[1:] != times[1].groups()[1:]:
        try:
            (count, day, seconds), (other, its_day, its_seconds) = map(_epoch, filter(None, times))
        except (ValueError, KeyError, OverflowError):
            return None
        shift = (day - its_day) * 86400 + seconds - its_seconds
        if count != other or (shift and ours.kind != {"second": 1}):
            return None
    shift = 0.0 if are_differences else shift
    is_same = ours.factor == theirs.factor and not shift
    return values if is_same else (values * ours.factor + shift) / theirs.factor


def noise_factor(stated: str | None, y_unit: str | None, is_variance: bool, name: str) -> float:
    """What takes a column of errors to the unit of y, or one of variances to its square."""
    if not stated or not y_unit or (stated == y_unit and (stated == "1" or not is_variance)):
        return 1.0
    ours, theirs = _size(step_of(stated)), _product([(_size(step_of(y_unit)), 1 + is_variance)])
    # Any ratio converts to any other, but an error in % is often relative, and a variance that is
    # labelled like y is not in y's square.
    is_doubtful = stated[-1] not in "2²" if is_variance else "%" in stated
    if ours.kind != theirs.kind or (is_doubtful and not any(ours.kind.values())):
        raise InputError(
            f"{name} is in {stated}, which cannot be converted to {'the square of ' * is_variance}"
            f"y's {y_unit}: convert it, or, if a stated unit is wrong, correct that with --units"
        )
    return ours.factor / theirs.factor
