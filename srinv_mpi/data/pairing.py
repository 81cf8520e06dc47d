"""Pairing the rows of a second table with the input's.

A wrong pairing is a wrong answer that nothing later shows. So two sets of ids are never paired by
position, and a column of ids is never chosen from among several that could be."""

import re
from collections import Counter
from itertools import product

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import listing
from srinv_mpi.files.ids import (
    as_whole_number,
    count_matches,
    loosely,
    match_ids,
    match_present_ids,
    match_records,
)
from srinv_mpi.files.names import fold, holds_ids, is_id_name
from srinv_mpi.files.tables import TableFile

_COLUMNS_SEARCHED = 64
_OWN_ID = ("id", "ids", "iid")
_RELATIVE = re.compile(r"(dam|sire|father|mother|parent|family)(id)?(\d|[\W_].*)?|pat|mat|fam|fid")
_INDEX = re.compile(r"#|x|nr?|no\.?|obs|row.*|index|unnamed.*|__index.*|\d+")
_Candidate = tuple[list[str], list[str]]  # the names of columns, and the ids in them
_BY_POSITION = "or pair the rows by position with --id none"


def joined(columns: list[list[str]]) -> list[str]:
    return [" ".join(cells) for cells in zip(*columns, strict=True)]


def _are_whole(cells: list[str]) -> bool:
    return all(as_whole_number(cell).isdecimal() for cell in cells)


def counts_rows(cells: list[str]) -> bool:
    """Whether these are consecutive whole numbers, in any order."""
    if len(cells) < 2 or not _are_whole(cells):
        return False
    return bool((np.diff(sorted(float(cell) for cell in cells)) == 1).all())


def _free(table: TableFile, data: list[str]) -> list[str]:
    """The columns beside `data`. Of a wide table's numbers, only the first are searched."""
    uses, passed_over = Counter(table.names), {*data, *table.numeric_names()[_COLUMNS_SEARCHED:]}
    return [name for name in uses if name not in passed_over and uses[name] == 1 < len(uses)]


def id_like(table: TableFile, data: list[str]) -> list[str]:
    """The columns beside `data` that may be ids: whole numbers under the name of an id, and words
    or whole numbers that nearly all differ."""

    def may_be_ids(name: str, cells: list[str]) -> bool:
        is_distinct = len(set(cells)) > 0.8 * len(cells)
        return (
            (is_distinct or holds_ids(name, cells))
            if name not in numeric
            else is_distinct and _are_whole(cells)
        )

    numeric = set(table.numeric_names())
    return [name for name in _free(table, data) if may_be_ids(name, table.first_cells(name))]


def _is_index(table: TableFile, name: str) -> bool:
    """Whether it only numbers the rows, as pandas and R do unasked."""
    cells = [*map(as_whole_number, table.first_cells(name))]
    counts = ([str(first + at) for at in range(len(cells))] for first in (0, 1))
    return bool(_INDEX.fullmatch(fold(name))) and cells in counts


def _candidates(
    table: TableFile, named: list[str] | None, data: list[str]
) -> tuple[list[list[str]], bool]:
    """The columns that may hold the ids, and whether the user or the file says that they do."""
    if named and set(map(fold, named)) <= set(map(fold, table.names)):
        return [[table.resolve(name) for name in named]], True
    free = _free(table, data)
    stated = [name for name in free if fold(name).lstrip("#") in _OWN_ID or name == table.id_column]
    singles = stated or [name for name in free if not _RELATIVE.fullmatch(fold(name).lstrip("#"))]
    # GCTA's files begin with the family, then the individual.
    pair = [free[:2]] if free[1:] and free[1] in singles else []
    return [[name] for name in singles] + pair, bool(stated)


def _least_matches(table: TableFile, names: list[str], ids: list[str], given: list[str]) -> int:
    """That show ids in a column which nothing calls so. Numbers can match by chance, and an index
    that starts at 0 nearly matches ids that start at 1."""
    if is_id_name(names[0]) and not names[1:]:
        return len(given)
    return min(len(ids), len(given)) // 2 + 1 if set(names) <= set(table.numeric_names()) else 1


def family_column(table: TableFile) -> str | None:
    first = table.names[0]
    return first if fold(first).lstrip("#") == "fid" or table.id_column is not None else None


def refuse_other_families(table: TableFile, id_names: list[str], families: dict[str, str]) -> None:
    """Where rows are matched by the individual alone. A family of 0, or one that is named after its
    member, is PLINK's way to give none."""
    family, own = family_column(table), id_names[0]
    if not families or family is None or family == own:
        return
    cells = table.read([], [family, own]).text
    pairs = [*zip(cells[family], cells[own], strict=True)]
    if all(families.get(member) == stated for stated, member in pairs):
        return
    known = {as_whole_number(member): as_whole_number(each) for member, each in families.items()}
    for pair in pairs:
        stated, member = map(as_whole_number, pair)
        both = {stated, known.get(member, stated)}
        if len({*map(loosely, both)}) > 1 and not both & {"0", member}:
            raise InputError(
                f"{table.path} has the individual {member} in the family {stated}, but the matrix "
                f"has it in {known[member]}: are those columns swapped? If the families do not "
                f"matter, give --id {own}"
            )


def _require_records(
    table: TableFile, names: list[str], is_stated: bool, cells: dict[str, list[str]]
) -> None:
    """Repeated ids may as well be a relative's, or those of different families' members."""
    if not is_stated:
        raise InputError(
            f"{table.path} has repeated ids in column {names[0]!r}: if those rows are records of "
            "the same individuals, name the column with --id"
        )
    families, own = cells.get(family_column(table) or "", []), cells[names[0]]
    if not names[1:] and len({*zip(families, own, strict=False)}) > len({*own}):
        raise InputError(
            f"{table.path} has repeated ids in different families, which the matrix does not tell "
            "apart: keep only the rows of its individuals"
        )


def rows_by_id(
    table: TableFile,
    ids: list[str],
    named: list[str] | None,
    data: list[str],
    may_lack: bool,
    has_records: bool = False,
) -> tuple[Array | None, list[str]]:
    """The table's row for each id (None to pair by position), and the columns that are not data.
    If it `has_records`, its ids may repeat, and the first result has each row's place in `ids`."""
    candidates, is_stated = _candidates(table, named, data)
    cells = table.read([], list({name for names in candidates for name in names})).text
    every = [(names, given) for names in candidates if (given := joined([cells[n] for n in names]))]
    distinct = [(names, given) for names, given in every if len(set(given)) == len(given)]

    def matching(chosen: list[_Candidate]) -> list[_Candidate]:
        return [
            (names, given)
            for names, given in chosen
            if count_matches(ids, given)
            >= (1 if is_stated else _least_matches(table, names, ids, given))
        ]

    # A column in which ids repeat cannot be the rows' own, and one column is likelier than a pair.
    singles = [(names, given) for names, given in distinct if not names[1:]]
    found = matching(singles) or matching(distinct) or matching(every)[:1]
    if not found:
        if named and table.named and not is_stated:
            table.resolve(named[0])  # refuses it, with the names that there are
        others = [name for name in id_like(table, data) if not _is_index(table, name)]
        if others := (candidates[0] if is_stated else others):
            raise InputError(
                f"the input's ids ({listing(ids, 3)}) are not those in column {others[0]!r} of "
                f"{table.path} ({listing(table.first_cells(others[0]), 3)}), or it is not clear "
                f"that they are its own: name the column of ids with --id, {_BY_POSITION}"
            )
        return None, []
    if has_records and len(set(found[0][1])) < len(found[0][1]):
        _require_records(table, found[0][0], is_stated, cells)
    match = match_records if has_records else match_present_ids
    order, *rivals = (match(ids, given, table.path) for _, given in found)
    taken = [name for names, _ in found for name in names]
    others = [*cells.keys() - {*taken, *table.numeric_names()}]
    keys = set(map(loosely, ids)) if others else set()
    respelt = [  # words that would be ids of the input, but for their spelling
        name
        for name in others
        if not count_matches(ids, cells[name]) and keys.intersection(map(loosely, cells[name]))
    ]
    if respelt or any((rival != order).any() for rival in rivals):
        raise InputError(
            f"several columns of {table.path} hold ids of the input "
            f"({listing(taken + respelt)}): name the rows' own with --id"
        )
    family = table.names[:1] if not table.named and "1" in taken else []
    if not may_lack and (order < 0).any():
        match_ids(ids, found[0][1], table.path)  # refuses it, with those that are absent
    return order, taken + family


def refuse_other_order(first: TableFile, second: TableFile, rows: slice, data: list[str]) -> None:
    """Tables that are about to be paired by position must agree in the ids that they have.

    `data` are the columns of the second that are to be used as numbers."""
    theirs = id_like(second, data)
    if not (ours := id_like(first, []) if theirs else []):
        return
    keys = [
        {
            name: [*map(loosely, cells)]
            for name, cells in table.read([], names, rows=rows).text.items()
        }
        for table, names in ((first, ours), (second, theirs))
    ]
    numeric, agree, doubtful = (first.numeric_names(), second.numeric_names()), False, []
    for (name, cells), (other, other_cells) in product(*(each.items() for each in keys)):
        if cells == other_cells or (name in numeric[0] and len(set(cells)) < len(cells)):
            agree |= cells == other_cells and not _is_index(first, name)
            continue
        is_same_name = first.named and second.named and fold(name) == fold(other)
        are_labels = [
            each not in numbers and not _is_index(table, each)
            for each, numbers, table in zip((name, other), numeric, (first, second), strict=True)
        ]
        is_shuffled = set(cells) == set(other_cells) and not (
            name in numeric[0] and other in numeric[1]
        )
        if is_shuffled or (is_same_name and not name.startswith("unnamed_")):
            doubtful, agree = [(name, other)], False
            break
        doubtful += [(name, other)] * all(are_labels)
    if doubtful and not agree:
        name, other = doubtful[0]
        raise InputError(
            f"{first.path} and {second.path} differ in their ids (columns {name!r} and {other!r}): "
            f"match their rows with --id {name}, {_BY_POSITION}"
        )
