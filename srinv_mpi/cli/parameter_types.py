"""How the text of an option becomes its value."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.data.selection import split_covariates


def choice(name: str) -> click.Choice[str]:
    return click.Choice(sr.CHOICES[name])


def _parsed(name: str, parse: Callable[[str], Any], wanted: str) -> click.ParamType:
    class Parsed(click.ParamType):
        def convert(self, value: Any, param: Any, ctx: Any) -> Any:
            try:
                return parse(value) if isinstance(value, str) else value
            except ValueError:
                self.fail(f"it must be {wanted}, not {value!r}.", param, ctx)

    Parsed.name = name
    return Parsed()


def _rows(text: str) -> slice:
    start, stop = text.split(":")
    return slice(int(start) if start.strip() else None, int(stop) if stop.strip() else None)


def _names(text: str, split: Callable[[str, str], list[str]] = str.split) -> list[str]:
    names = [name.strip() for name in split(text, ",")]
    if "" in names:
        raise ValueError(text)
    return names


def _units(text: str) -> dict[str, str]:
    pairs = {
        name.strip(): unit.strip() for name, unit in (p.rsplit("=", 1) for p in text.split(","))
    }
    if "" in (*pairs, *pairs.values()):
        raise ValueError(text)
    return pairs


def _counts(text: str) -> list[int]:
    values = [float(word) for word in text.split(",")]
    if not all(1 <= value < 1e15 and value.is_integer() for value in values):
        raise ValueError(text)
    return [int(value) for value in values]


def _number(wanted: str, holds: Callable[[float], bool]) -> click.ParamType:
    def parse(text: str) -> float:
        if not (math.isfinite(value := float(text)) and holds(value)):
            raise ValueError(text)
        return value

    return _parsed("float", parse, wanted)


FINITE = _number("a finite number", lambda _: True)
POSITIVE = _number("a positive number", lambda value: value > 0)
NOT_NEGATIVE = _number("zero or a positive number", lambda value: value >= 0)
MARKS = _parsed("V[,V]", lambda text: text.split(","), "a list such as -9999,NA")
NAMES = _parsed("a,b", _names, "a list of names such as u,g,r")
NUMBERS = _parsed(
    "L[,L...]",
    lambda text: [float(word) for word in text.split(",")],
    "one or more numbers, such as 2 or 2,0.5",
)
UNITS = _parsed("COL=UNIT,...", _units, "a list such as temp=degC,depth=m")
COUNTS = _parsed("N[,N...]", _counts, "a list of counts such as 1,2,4")
ROWS = _parsed("A:B", _rows, "a range such as 0:1000")
RANK = _parsed(
    "R|pilot", lambda text: text if text == "pilot" else int(text), "a whole number or pilot"
)
COVARIATES = _parsed("a,b", partial(_names, split=split_covariates), "a list such as a,poly(b,2)")
