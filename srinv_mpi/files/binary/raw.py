"""Reading at an offset straight into an array. A memory map would stay resident."""

import os
from pathlib import Path

from srinv_mpi.base import Array


class RawFile:
    def __init__(self, file: Path) -> None:
        self.stream = file.open("rb", buffering=0)
        self.size = os.fstat(self.stream.fileno()).st_size

    def read_into(self, target: Array, offset: int) -> None:
        """Fills a contiguous array of bytes."""
        done = 0
        while done < target.nbytes:  # one call reads at most 2 GiB
            count = os.preadv(self.stream.fileno(), [target.data.cast("B")[done:]], offset + done)
            if not count:
                raise EOFError("it became shorter while it was read")
            done += count

    def close(self) -> None:
        self.stream.close()
