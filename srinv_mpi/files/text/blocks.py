"""Any text file as blocks of whole lines, in UTF-8 with plain line feeds."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from srinv_mpi.base import InputError, format_bytes
from srinv_mpi.files import limits
from srinv_mpi.files.locate import Location, is_compressed, open_decompressed
from srinv_mpi.files.source import WHOLE, Part

BLOCK_BYTES = 1 << 20
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


class Block(NamedTuple):
    first_line: int
    data: bytes  # ends with a line feed

    def from_line(self, line: int) -> "Block":
        if line <= self.first_line:
            return self
        pieces = self.data.split(b"\n", line - self.first_line)
        return Block(line, pieces[-1])


def file_blocks(location: Location, part: Part = WHOLE, width: int = 1) -> Iterator[Block]:
    """The lines count from 1. Each column costs time in each block, so wide ones are larger."""
    line, rest, size = 1, b"", BLOCK_BYTES * min(1 + width // 1000, 16)
    for piece in _as_utf8(_pieces(location, part, size), location):
        data = rest + piece
        # A final carriage return waits, in case the next piece starts with its line feed.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        data, rest = _with_line_feeds(data[:end]), data[end:]
        if data:
            yield Block(line, data)
            line += data.count(b"\n")
        if len(rest) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{location.spec}: line {line} is longer than the limit of "
                f"{format_bytes(limits.MAX_LINE_BYTES)}"
            )
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield Block(line, _with_line_feeds(rest + b"\n"))


def _pieces(location: Location, part: Part, size: int) -> Iterator[bytes]:
    """They end with a line, unless that is too long. A part has the lines that start within it."""
    start, stop = (location.file.stat().st_size * (part.number + at) // part.of for at in (0, 1))
    with open_decompressed(location.file) as stream:
        if part != WHOLE and (is_compressed(location.file) or b"\0" in stream.read(1024)):
            raise InputError(f"{location.spec} can only be read from its start")  # or is UTF-16
        stream.seek(start)
        if start and not stream.readline(size).endswith(b"\n"):
            raise InputError(f"{location.spec} has no line that ends near byte {start}")
        while (left := size if part.is_last else stop - stream.tell()) >= 0:
            if not (piece := stream.read(min(size, left)) + stream.readline(limits.MAX_LINE_BYTES)):
                return
            yield piece


def _as_utf8(pieces: Iterator[bytes], location: Location) -> Iterable[bytes]:
    """Plain ASCII needs no decoding, so the encoding is judged by the first other piece."""
    for piece in pieces:
        if piece.isascii() and b"\0" not in piece and not location.encoding:
            yield piece
            continue
        from chardet import detect

        found = detect(piece, max_bytes=len(piece), include_encodings=_ENCODINGS)["encoding"]
        try:
            texts = codecs.iterdecode(chain([piece], pieces), location.encoding or found or "ascii")
            yield from (text.removeprefix("\ufeff").encode() for text in texts)
        except UnicodeError:
            raise InputError(
                f"{location.spec} is truncated, or is neither text in "
                f"{location.encoding or 'UTF-8, UTF-16 or Windows-1252'} nor a known format: "
                "--encoding names another encoding"
            ) from None


def _with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
