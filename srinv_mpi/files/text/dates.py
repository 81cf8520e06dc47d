"""Dates and times as people write them, in days since 1970.

dateutil reads them. It would also guess at nearly anything, so only known shapes get to it."""

import re
from contextlib import suppress
from datetime import datetime

from srinv_mpi.base.quantities import days_of

DAY_FIRST, MONTH_FIRST = "day first", "month first"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY_FORMS = (
    r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|-\d\d$)",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?:\d{4}|\d\d)",
    rf"\d\d?\.?[- /]?{_MONTH}[- /,.]{{0,2}}(?:\d{{4}}|\d\d)",
    rf"{_MONTH}\.? \d\d?,? \d{{4}}",
)
_DATE = re.compile(
    rf"(?P<day>{'|'.join(_DAY_FORMS)})(?:(?:T|,? +)(?P<hour>\d\d?)"
    r"(?P<clock>:\d\d(?::\d\d(?:[.,]\d{1,12})?)?(?: *[ap]m)?) *"
    r"(?:Z|UTC|GMT|(?P<zone>[a-z]{3,4}))?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)


def is_date(cell: str) -> bool:
    """Whether it is written like one, even if it cannot be read."""
    return bool(_DATE.fullmatch(" ".join(cell.split())))


def orders_allowed_by(cell: str) -> list[str]:
    """For a date such as 13/05/2022; none for one in any other form."""
    found = _DATE.fullmatch(" ".join(cell.split()))
    months = {DAY_FIRST: found["second"], MONTH_FIRST: found["first"]} if found else {}
    return [order for order, month in months.items() if month and int(month) <= 12]


def parse_date(cell: str, order: str | None = None) -> float:
    """Raises a ValueError that says what is wrong with the cell."""
    if cell[4:8:3] == "--" and cell[10:11] in ("", "T", " "):
        with suppress(ValueError):
            return days_of(datetime.fromisoformat(cell))
    from dateutil.parser import parse

    if not (found := _DATE.fullmatch(" ".join(cell.split()))):
        raise ValueError("correct it, or declare it with --missing")
    if not re.search(r"\d{4}", found["day"]):
        raise ValueError("its year has only two digits; write dates as YYYY-MM-DD")
    if found["zone"]:
        raise ValueError("a zone's name is ambiguous; write its offset, such as -05:00")
    if found["first"] and int(found["first"]) != int(found["second"]):
        if order is None and len(orders_allowed_by(cell)) == 2:
            raise ValueError("its day and month could be swapped; write dates as YYYY-MM-DD")
        if order and order not in orders_allowed_by(cell):
            raise ValueError(f"there is no such day, in a column that has the {order}")
    is_next_day = found["hour"] == "24"
    clock = f"{'00' if is_next_day else found['hour'] or '00'}{found['clock'] or ':00'}"
    day = " ".join(re.findall(r"\d+|[a-z]+", found["day"].lower()))
    try:
        is_day_first = bool(found["first"]) and order == DAY_FIRST
        moment = parse(
            f"{day} {clock}{found['offset'] or ''}",
            default=datetime(1970, 1, 1),
            dayfirst=is_day_first,
        )
        if day[:4].isdigit() and int(day.split()[1]) != moment.month:
            raise ValueError
        return days_of(moment) + is_next_day
    except (ValueError, OverflowError):
        raise ValueError("there is no such day or time") from None
