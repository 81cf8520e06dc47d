"""Matching rows by their ids."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import listing, quoted
from srinv_mpi.files.names import unguarded

_PAIR_SEPARATOR = re.compile(r"[\s:_]+")
_WHOLE_NUMBER = re.compile(r"\d{1,40}(\.\d{0,40})?(e\+?\d\d?)?", re.IGNORECASE | re.ASCII)


def as_whole_number(name: str) -> str:
    """0070, 70.0 and 7e1 are how spreadsheets and programs write the id 70."""
    if name.isascii() and name.isdigit():
        return name.lstrip("0") or "0"
    if not _WHOLE_NUMBER.fullmatch(name) or (value := Decimal(name)) != int(value):
        return name
    return str(int(value)) if value < 2**53 else name


def loosely(name: str) -> str:
    """What is left of an id without its case, punctuation, leading zeros and R's leading X."""
    words = re.findall(r"\d+|[^\W\d_]+", as_whole_number(name).casefold())
    return (
        "".join(word.lstrip("0") or "0" for word in words[words[:1] == ["x"] and bool(words[1:]) :])
        or name
    )


def _spelt_alike(wanted: Sequence[str], given: Sequence[str]) -> tuple[list[str], list[str]]:
    """Both lists, in the spelling under which most ids match and no two become the same.

    GCTA names a person by family and individual. An id "FID IID" also matches FID:IID and
    FID_IID, and a wanted IID matches a given "FID IID"."""
    options = [plain := (list(map(_tidy, wanted)), list(map(_tidy, given)))]
    if set(plain[0]) <= set(plain[1]):
        return plain
    if all(" " in name for name in plain[0]):
        options.append(([*map(_as_pair, plain[0])], [*map(_as_pair, plain[1])]))
    elif all(name.count(" ") == 1 for name in plain[1]):
        options.append((plain[0], [pair.split(" ")[1] for pair in plain[1]]))
    options += [(_with_numbers(ours), _with_numbers(theirs)) for ours, theirs in options]
    distinct = [len(set(each)) for each in plain]
    usable = [both for both in options if [len(set(each)) for each in both] == distinct]
    return max(usable, key=lambda both: len(set(both[0]).intersection(both[1])))


def count_matches(wanted: Sequence[str], given: Sequence[str]) -> int:
    ours, theirs = _spelt_alike(wanted, given)
    return len(set(ours).intersection(theirs))


def match_present_ids(
    wanted: Sequence[str], given: Sequence[str], source: str, least: int = 1
) -> Array:
    """Indices into `given`, in the order of `wanted`, with -1 for the ids that are absent.

    `source` names the file of `given`. It is refused unless it has at least `least` of them."""
    _refuse_repeats(list(map(_tidy, wanted)), f"cannot match the rows of {source}: the matrix")
    _refuse_repeats(list(map(_tidy, given)), source)
    ours, theirs = _spelt_alike(wanted, given)
    unused = {name: at for at, name in enumerate(theirs)}
    order = np.array([unused.pop(name, -1) for name in ours], np.intp)
    absent = [wanted[at] for at in np.flatnonzero(order < 0).tolist()]
    similar = {loosely(_tidy(given[at])): given[at] for at in unused.values()} if absent else {}
    for name in absent if similar else ():
        if other := similar.get(loosely(_tidy(name))):
            raise InputError(
                f"{source} has the id {quoted(other)}, which is nearly {quoted(name)}: spell them "
                "alike, or delete that row if they are not the same"
            )
    if len(order) - len(absent) < least:
        raise InputError(
            f"{source} has no row for {len(absent)} of the {len(wanted)} ids: {listing(absent, 5)} "
            f"(its own ids are {listing(given, 3)})"
        )
    return order


def match_ids(wanted: Sequence[str], given: Sequence[str], source: str) -> Array:
    """The same, where every wanted id must be there."""
    return match_present_ids(wanted, given, source, len(wanted))


def match_records(ids: Sequence[str], given: Sequence[str], source: str) -> Array:
    """For each of the `given` ids, which may repeat, its place in `ids`, or -1."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(given))}
    order, owners = match_present_ids(ids, list(numbers), source), np.full(len(numbers), -1)
    owners[order[order >= 0]] = np.flatnonzero(order >= 0)
    return owners[[numbers[name] for name in given]]


def padded_records(owners: Array, n: int) -> tuple[Array, Array]:
    """The records that have an owner, in the order of those, and an empty one for each of the n
    that has none: their owners, and their places among the given ones or -1."""
    known, absent = np.flatnonzero(owners >= 0), np.setdiff1d(np.arange(n), owners)
    rows, places = np.append(owners[known], absent), np.append(known, np.full(len(absent), -1))
    order = np.argsort(rows, kind="stable")
    return rows[order], places[order]


def align_columns(
    matrix: Array, row_names: list[str] | None, column_names: list[str] | None
) -> tuple[Array, list[str] | None]:
    """The matrix with its columns in the order of its rows, and its ids."""
    if row_names is None:
        return matrix, None if column_names is None or _are_stock(column_names) else column_names
    if column_names and column_names != row_names and sorted(column_names) == sorted(row_names):
        position = {name: at for at, name in enumerate(column_names)}
        if len(position) == len(row_names):
            matrix = matrix[:, [position[name] for name in row_names]]
    return matrix, row_names


def _are_stock(names: list[str]) -> bool:
    """The names that pandas, R and MATLAB give to columns that have none."""
    stock = (("", 0), ("V", 1), ("X", 1), ("Var", 1))
    return any(
        all(name == f"{prefix}{at}" for at, name in enumerate(names, start))
        for prefix, start in stock
    )


def _tidy(name: str) -> str:
    if (name := str(name)).isascii() and name.isalnum():  # as most are, and a cohort has many
        return name
    return " ".join(unicodedata.normalize("NFC", unguarded(name)).split())


def _with_numbers(names: list[str]) -> list[str]:
    return [
        " ".join(map(as_whole_number, name.split(" "))) if " " in name else as_whole_number(name)
        for name in names
    ]


def _as_pair(name: str) -> str:
    return _PAIR_SEPARATOR.sub(" ", name)


def _refuse_repeats(names: list[str], owner: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{owner} has {len(repeated)} repeated id(s): {listing(repeated, 5)}")
