"""The spelling of derived covariates, such as `harmonics(day,365.25,2)*lat`. None is evaluated."""

import math
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from srinv_mpi.base import InputError

POLY, HARMONICS, LOG = "poly", "harmonics", "log"
_FORMS = {
    POLY: "poly(COL,DEGREE[,CENTRE]), with a degree of 1 to 10",
    HARMONICS: "harmonics(COL,PERIOD[,COUNT]), with a positive period and a count of 1 to 100",
    LOG: "log(COL)",
}
_QUOTED = r"'(?:[^']|'')*'|\"[^\"]*\""
_TOKEN = re.compile(rf"(?:^|(?<=[(,*]))\s*(?:{_QUOTED})|.", re.DOTALL)
_CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)


class FormulaFactor(NamedTuple):
    """A column, by name or position, or a `function` of it with these further arguments."""

    column: Any
    function: str | None = None
    numbers: tuple[float, ...] = ()


Term = tuple[FormulaFactor, ...]  # their product


def split(text: str, separator: str = ",") -> list[str]:
    """At those outside quotes and brackets. Brackets that do not pair belong to names."""
    tokens, parts, depth = _TOKEN.findall(text), [""], 0
    are_paired = tokens.count("(") == tokens.count(")")
    for token in tokens:
        depth += are_paired * ((token == "(") - (token == ")"))
        if token == separator and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _name(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0]) if re.fullmatch(_QUOTED, text) else text


def _are_fit(function: str, numbers: tuple[float, ...]) -> bool:
    if function == LOG or not numbers:
        return function == LOG and not numbers
    if len(numbers) > 2 or not all(map(math.isfinite, numbers)):
        return False
    if function == POLY:
        return numbers[0] in range(1, 11)
    return numbers[0] > 0 and (*numbers, 1)[1] in range(1, 101)


def _factor(text: str, is_column: Callable[[str], bool]) -> FormulaFactor:
    if is_column(text) or not (call := _CALL.fullmatch(text)):
        return FormulaFactor(text if is_column(text) else _name(text))
    if (function := call[1].lower()) not in _FORMS:
        raise InputError(
            f"the covariate {text!r} is no column, and no derived one: those are poly(COL,DEGREE), "
            "harmonics(COL,PERIOD,COUNT), log(COL), and products such as a*b"
        )
    column, *words = split(call[2])
    try:
        numbers = tuple(map(float, words))
    except ValueError:
        numbers = (math.nan,)
    if not column or not _are_fit(function, numbers):
        raise InputError(f"the covariate {text!r} must have the form {_FORMS[function]}")
    return FormulaFactor(_name(column), function, numbers)


def parse_terms(chosen: Any, names: Collection[str] = ()) -> list[Term]:
    """From a list of names, positions and formulas, or one text with commas. Whatever is among
    the columns' `names` is that column."""
    folded = {name.casefold() for name in names}

    def is_column(text: str) -> bool:
        return text.casefold() in folded

    def term(entry: Any) -> Term:
        if not isinstance(entry, str) or is_column(entry):
            return (FormulaFactor(entry),)
        if "" in (factors := split(entry, "*")) and "*" in entry:
            raise InputError(f"the covariate {entry!r} lacks a factor: for a power, use poly")
        return tuple(_factor(text, is_column) for text in factors)

    if isinstance(chosen, str):
        chosen = [chosen] if is_column(chosen) else split(chosen)
    return [term(entry) for entry in ([chosen] if isinstance(chosen, int) else chosen)]


def is_derived(term: Term) -> bool:
    return len(term) > 1 or term[0].function is not None


def columns_of(terms: list[Term]) -> list[Any]:
    """Each once, in order."""
    return list(dict.fromkeys(factor.column for term in terms for factor in term))


def with_columns(terms: list[Term], change: Callable[[Any], Any]) -> list[Term]:
    return [tuple(each._replace(column=change(each.column)) for each in term) for term in terms]


def number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def spelt_terms(terms: list[Term]) -> list[str]:
    """As `parse_terms` reads them back."""

    def spelt(factor: FormulaFactor) -> str:
        name = factor.column
        name = name if name.isidentifier() else "'" + name.replace("'", "''") + "'"
        arguments = ",".join([name, *map(number_text, factor.numbers)])
        return f"{factor.function}({arguments})" if factor.function else name

    return ["*".join(map(spelt, term)) for term in terms]
