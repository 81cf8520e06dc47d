"""Text tables that declare their columns above the data: GeoEAS (GSLIB) and IPAC."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from srinv_mpi.base import InputError
from srinv_mpi.files.text.blocks import Block
from srinv_mpi.files.text.cells import is_numeral, is_word
from srinv_mpi.files.text.records import in_quotes

_GEOEAS_COUNT = re.compile(rb"[^\n]*\n[ \t]*([1-9]\d{0,5})(?:[ \t]+[-+.\deE]+)*[ \t,;]*\n")
_GEOEAS_SENTINELS = (-999.0, 1e21, -1e21)
_IPAC_TOP = re.compile(rb"((?:\\[^\n]*\n|[ \t]*\n)*+)((?:\|[^\n]*\|[ \t]*\n){1,4})")
_IPAC_TYPES = ("char", "date", "double", "float", "integer", "long", "real")


@dataclass(frozen=True)
class Preamble:
    names: list[str]
    first_line: int  # of the data
    units: dict[str, str] = field(default_factory=dict)
    sentinels: tuple[float, ...] = ()
    aliases: dict[str, int] = field(default_factory=dict)
    as_csv: Callable[[Block], Block] | None = None  # for data in columns of fixed width


def find_preamble(head: Block, path: str) -> Preamble | None:
    return _geoeas(head) or _ipac(head, path)


def _geoeas(head: Block) -> Preamble | None:
    """A title, the number of variables, and a line for each of their names."""
    if not (top := _GEOEAS_COUNT.match(head.data)):
        return None
    count = int(top[1])
    *lines, rest = head.data[top.end() :].decode().split("\n", count)
    names = [line.strip(' \t,;"') for line in lines]
    first_row = re.findall(r"[^\s;]+", rest.lstrip().partition("\n")[0].strip(",; \t"))
    first_row = first_row if len(first_row) == count else ",".join(first_row).split(",")
    # Any table whose second line starts with its number of columns begins in the same way.
    are_rows = all(
        len(re.split(r"[\s,;]+", name)) == count and is_numeral(name.split()[-1])
        for name in names[:2]
        if name
    )
    is_named = len(names) == count and all(map(is_word, names)) and not are_rows
    if not is_named or len(first_row) != count or not any(map(is_numeral, first_row)):
        return None
    firsts = [name.split()[0].rstrip(":,") for name in names]  # a description may follow a name
    uses = Counter(firsts)
    aliases = {first: at for at, first in enumerate(firsts) if uses[first] == 1}
    return Preamble(names, count + 3, sentinels=_GEOEAS_SENTINELS, aliases=aliases)


def _ipac(head: Block, path: str) -> Preamble | None:
    """Names, types, units and nulls between bars, which also mark the columns below."""
    top = _IPAC_TOP.match(head.data)
    if not top or head.data[top.end() :].lstrip()[:1] in (b"|", b"+", b""):
        return None
    lines = top[2].decode().splitlines()
    rows = [[cell.strip(" \t") for cell in line.rstrip()[1:-1].split("|")] for line in lines]
    names = [name.strip("- ") for name in rows[0]]
    kinds, units, nulls = (*rows[1:], *[[""] * len(names)] * 3)[:3]
    is_typed = all(
        any(k.startswith(kind.strip("-").lower()) for k in _IPAC_TYPES) for kind in kinds
    )
    if not is_typed or any(len(row) != len(names) for row in rows):
        return None
    bars = [at for at, letter in enumerate(lines[0]) if letter == "|"]

    def as_line(line: str, number: int) -> str:
        if not line.strip() or line.startswith(("\\", "#")):
            return ""
        if "\t" in line or (line[bars[-1] :] + "".join(line[at : at + 1] for at in bars)).strip():
            raise InputError(
                f"{path}: line {number} does not keep between the bars of its IPAC header"
            )
        if len(line) <= bars[-2] + 1 and kinds[-1][:1] != "c":
            raise InputError(f"{path}: line {number} lacks its last cell: is the file cut short?")
        cells = (line[first + 1 : stop].strip() for first, stop in pairwise(bars))
        kept = ("" if cell == null else cell for cell, null in zip(cells, nulls, strict=True))
        return ",".join(map(in_quotes, kept))

    def as_csv(block: Block) -> Block:
        texts = enumerate(block.data.decode().split("\n")[:-1], block.first_line)
        return Block(block.first_line, "".join(as_line(t, n) + "\n" for n, t in texts).encode())

    stated = {name: unit for name, unit in zip(names, units, strict=True) if unit.strip("-")}
    return Preamble(names, top[0].count(b"\n") + 1, stated, as_csv=as_csv)
