"""Columns of dates that a file holds as text or as digits, read as days since 1970."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.base.quantities import days_of
from srinv_mpi.files.names import fold
from srinv_mpi.files.source import Batch, Request, Source, Unreadable
from srinv_mpi.files.text.cells import is_missing, plain_numbers
from srinv_mpi.files.text.dates import is_date, orders_allowed_by, parse_date

_CELLS_JUDGED = 9
_DATE_NAME = re.compile(r"date|time|day|month|yearmon|period|^ym|ymd|yyyy|datum")
_DATE_UNIT = re.compile(r"yy|%y|^(utc|gmt|local|1)$", re.IGNORECASE)  # such as day as %Y%m%d.%f
_DIGIT_FORMS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_DIGIT_FORMS |= {14: "%Y%m%d%H%M%S"}
_DOUBTFUL_FORMS = {"%y%m%d": 6, "%d%m%Y": 8, "%m%d%Y": 8}


def _is_absent(cell: str, marks: Collection[str] = ()) -> bool:
    return is_missing(cell) or cell.strip().lower() in ("nat", "nan", *marks)


def _from_digits(cell: str, form: str | None = None) -> float:
    """Such as 20220131, or 20220131.5 for its noon. Raises a ValueError for anything else."""
    digits, _, fraction = cell.partition(".")
    form = form or _DIGIT_FORMS.get(len(digits))
    part_of_day = float(f"0.{fraction}0")
    if part_of_day and len(digits) != 8:
        raise ValueError("only YYYYMMDD may have a fraction, of the day")
    moment = datetime.strptime(digits, form) if form and digits.isdigit() else None
    if not (moment and form and 1700 < moment.year < 2200 and moment.strftime(form) == digits):
        raise ValueError("write it as YYYYMMDD, like the others")
    return days_of(moment) + part_of_day


def _mostly_fit(cells: list[str], form: str | None = None) -> bool:
    """One cell may be something else, such as a mark of a missing value."""
    misses = 0
    for cell in cells:
        try:
            _from_digits(cell.zfill(_DOUBTFUL_FORMS.get(form or "", 0)), form)
        except ValueError:
            if (misses := misses + 1) > (len(cells) > 3):
                return False
    return bool(cells)


class DateColumns:
    """All is judged from the whole table, so that each part of it is read in the same way.

    `units` are those that are stated. Digits with a unit are dates only if that is "date"."""

    def __init__(
        self, path: str, source: Source, sample: list[list[str]], units: dict[str, str]
    ) -> None:
        self._path, self._source, self._sample = path, source, sample
        self._orders: dict[int, str | None] = {}
        self._in_digits, self._doubtful = set[int](), set[int]()
        self.columns: set[int] = set()
        for column, (name, cells) in enumerate(zip(source.names, sample, strict=True)):
            cells = [cell for cell in dict.fromkeys(cells) if not _is_absent(cell)]
            judged = cells[:_CELLS_JUDGED]
            if (
                judged
                and not plain_numbers(judged)
                and 2 * sum(map(is_date, judged)) >= len(judged)
            ):
                self.columns.add(column)
            elif name in units and not _DATE_UNIT.search(units[name]):
                self._in_digits |= {column} if units[name] == "date" else set()
            elif any(cell[:6].isdigit() and cell[5:] for cell in judged):
                self._judge_digits(
                    column, bool(_DATE_NAME.search(fold(name + units.get(name, "")))), cells
                )
        self.columns |= self._in_digits

    def _judge_digits(self, column: int, is_named_so: bool, cells: list[str]) -> None:
        """The name and the digits must both say so. Where only one does, the user must."""
        is_year_first = _mostly_fit(cells)
        if is_named_so and any(_mostly_fit(cells, form) for form in _DOUBTFUL_FORMS):
            self._doubtful.add(column)
        elif is_named_so and is_year_first:
            self._in_digits.add(column)
        elif (
            is_year_first and len(cells) > 1 and max(cells, key=len)[:8].isdigit() and cells[0][7:]
        ):
            self._doubtful.add(column)

    def _order(self, column: int) -> str | None:
        """Whether the day or the month comes first, as the first date that tells has it."""
        if column not in self._orders and any(map(orders_allowed_by, self._sample[column])):
            batches = self._source.batches(Request([], [column]))
            each = (
                orders_allowed_by(cell)
                for batch in batches
                for cell in dict.fromkeys(batch.text[0])
            )
            self._orders[column] = next((orders[0] for orders in each if len(orders) == 1), None)
        return self._orders.setdefault(column, None)

    def batches(self, request: Request) -> Iterator[Batch]:
        """Those of the source, with the dates among its numbers."""
        for column in self._doubtful.intersection(request.numeric):
            name = self._source.names[column]
            raise InputError(
                f"{self._path}: column {name!r} may hold dates as digits: give --units {name}=date "
                f"if they are like YYYYMMDD, or --units {name}=none if they are plain numbers. "
                "Write other dates as YYYY-MM-DD"
            )
        dated = [at for at, column in enumerate(request.numeric) if column in self.columns]
        if not dated:
            yield from self._source.batches(request)
            return
        plain = [at for at, column in enumerate(request.numeric) if column not in self.columns]
        numeric, as_text = ([request.numeric[at] for at in each] for each in (plain, dated))
        for batch in self._source.batches(
            replace(request, numeric=numeric, text=request.text + as_text)
        ):
            values, kept = np.empty((len(batch.values), len(request.numeric))), len(request.text)
            values[:, plain] = batch.values
            for at, column, cells in zip(dated, as_text, batch.text[kept:], strict=True):
                values[:, at] = self._days(batch, column, cells, request.marks)
            yield replace(batch, values=values, text=batch.text[:kept])

    def _days(
        self, batch: Batch, column: int, cells: list[str], marks: frozenset[str]
    ) -> list[float]:
        order, days = self._order(column), dict.fromkeys(cells, math.nan)
        parse = _from_digits if column in self._in_digits else parse_date
        for cell in days:
            try:
                days[cell] = math.nan if cell.lower() in marks else parse(cell, order)
            except ValueError as error:
                if not _is_absent(cell, marks):
                    problem = Unreadable(column, cell, f"cannot be read as a date: {error}")
                    batch.unreadable.setdefault(cells.index(cell), problem)
                    break
        return [days[cell] for cell in cells]
