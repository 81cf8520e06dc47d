"""Any text file as blocks of whole lines, in UTF-8 with plain line feeds."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from srinv_mpi.base import InputError, format_bytes
from srinv_mpi.files import limits
from srinv_mpi.files.locate import Location, is_compressed, open_decompressed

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


def file_blocks(location: Location, stretch: range = range(2**63)) -> Iterator[Block]:
    """Of the whole file, or of a `stretch` of its bytes, whose lines count from 1."""
    line, rest = 1, b""
    for piece in _as_utf8(_pieces(location, stretch), location):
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


def _pieces(location: Location, stretch: range) -> Iterator[bytes]:
    with open_decompressed(location.file) as stream:
        stream.seek(stretch.start)
        while piece := stream.read(min(BLOCK_BYTES, stretch.stop - stream.tell())):
            yield piece + stream.readline(min(limits.MAX_LINE_BYTES, stretch.stop - stream.tell()))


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


def stretch_of(location: Location, index: int, count: int) -> range:
    """One of `count` stretches of about equal length, each of whole lines."""
    size, ends = location.file.stat().st_size, []
    with location.file.open("rb") as stream:
        if is_compressed(location.file) or b"\0" in stream.read(1024):  # as in UTF-16
            raise InputError(f"{location.spec} can only be read from its start")
        for place in (size * at // count for at in (index, index + 1)):
            stream.seek(place)
            if 0 < place < size and not stream.readline(BLOCK_BYTES).endswith(b"\n"):
                raise InputError(f"{location.spec} has no line that ends near byte {place}")
            ends.append(stream.tell())
    return range(*ends)
