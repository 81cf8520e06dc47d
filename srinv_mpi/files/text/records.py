"""Bringing text into a tidy form, in which each line is a record and each separator parts cells.

Real files have line breaks inside quotes, quotes that never close, padding around quotes and runs
of spaces. `tidy` takes these away. It hides the characters that only belong to a cell behind
Unicode's noncharacters, until `revealed` gives them back."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.files import limits
from srinv_mpi.files.text.blocks import Block

WHITESPACE = " "  # as a separator: any run of spaces and tabs
COMMENT_MARKS = ("#", "%", "//", "```")
_HIDDEN = {mark: chr(0xFDD0 + at) for at, mark in enumerate('"\n \t,;|')}
_REVEAL = str.maketrans({hidden: mark for mark, hidden in _HIDDEN.items()})
_STRAY_QUOTE, _LINE_BREAK = _HIDDEN['"'], _HIDDEN["\n"]


class Record(NamedTuple):
    line: int
    text: str
    cells: list[str]


def tidy(block: Block, separator: str) -> Block:
    """Each record stays on the line where it began."""
    data = _with_plain_quotes(block.data, separator) if b'"' in block.data else block.data
    if separator == WHITESPACE:
        codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
        is_surplus = codes == ord(" ")
        is_surplus[:-1] &= is_surplus[1:] | (codes[1:] == ord("\n"))
        data = codes[~is_surplus].tobytes().replace(b"\n ", b"\n").removeprefix(b" ")
    return Block(block.first_line, data)


def _cell_ends(separator: str) -> str:
    return " \t\n" if separator == WHITESPACE else separator + "\n"


def _with_plain_quotes(data: bytes, separator: str) -> bytes:
    """A quote counts only if it opens a cell, and closes at the end of one."""
    ends, padding = _cell_ends(separator), "" if separator == WHITESPACE else " *+"
    if re.fullmatch(f'(?:[^"]*+(?<![^{ends}])"[^"{ends}]*+"(?=[{ends}]))*+[^"]*+'.encode(), data):
        return data
    hide = str.maketrans({mark: _HIDDEN[mark] for mark in ends})
    quoted = f'(?<![^{ends}]){padding}("[^"]*+(?:""[^"]*+)*+"){padding}(?=[{ends}])'
    text = re.sub(
        f'(?m)(^# .*)|{quoted}|"',
        lambda found: found[1] or (found[2] or _STRAY_QUOTE).translate(hide),
        data.decode(),
    )
    if _LINE_BREAK in text:
        text = "\n".join(line + "\n" * line.count(_LINE_BREAK) for line in text.split("\n"))
    return text.encode()


def tidy_blocks(
    blocks: Iterable[Block], separator: str, path: str, is_cut_short: bool = False
) -> Iterator[Block]:
    """Joins blocks that would part inside a quoted cell. With `is_cut_short`, more follows them."""
    ends, stray, held = _cell_ends(separator), _STRAY_QUOTE, None
    open_cell = re.compile(rf'(?<![^{ends}]) *+{stray}(?:[^"{stray}]|{stray}{stray}|"")*+\Z')
    for block in blocks:
        block = Block(held.first_line, held.data + block.data) if held else block
        done, held = tidy(block, separator), None
        if b'"' not in block.data or done == block or not open_cell.search(done.data.decode()):
            yield done
        elif len((held := block).data) > limits.MAX_LINE_BYTES:
            raise InputError(f"{path}: a quote after line {block.first_line} is never closed")
    if held and is_cut_short:
        raise InputError(f"{path} has been cut inside a quoted cell")
    if held:
        yield tidy(held, separator)


def lines_of(block: Block) -> Iterator[tuple[int, str]]:
    """Those of a tidy block that are not empty, with their numbers."""
    lines = enumerate(block.data.decode().split("\n"), block.first_line)
    return ((line, text) for line, text in lines if text.strip(" "))


def record(line: int, text: str, separator: str) -> Record:
    return Record(line, revealed(text), split(text, separator))


def split(text: str, separator: str) -> list[str]:
    """The cells of a tidy line, without their quotes and the spaces that pad them."""
    cells = text.split(separator)
    if '"' in text:
        cells = [c[1:-1].replace('""', '"') if c[:1] == '"' == c[1:][-1:] else c for c in cells]
    is_plain = text.isascii() and (separator == WHITESPACE or " " not in text)
    return cells if is_plain else [revealed(cell).strip(" ") for cell in cells]


def split_untidy(text: str, separator: str) -> list[str]:
    return split(
        tidy(Block(1, text.encode() + b"\n"), separator).data.decode().rstrip("\n"), separator
    )


def revealed(text: str) -> str:
    return text if text.isascii() else text.translate(_REVEAL)


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cells[width:])


def in_quotes(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def is_blank(text: str, separator: str) -> bool:
    """A spreadsheet's empty row. A quoted empty cell makes it a row of missing values instead."""
    return not text.strip(separator + " \t\xa0\0")


def is_comment(text: str) -> bool:
    return text.lstrip(" ").startswith(COMMENT_MARKS)
