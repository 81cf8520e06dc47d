"""Whether an input still holds what it held when it was read."""

import hashlib
import time
from pathlib import Path

from srinv_mpi.files.failures import reading
from srinv_mpi.files.locate import source_files

_CLOCK_TICK_SECONDS = 3.0  # more than that of any file system


class FileVersion:
    """Take it before reading. A file can change twice in one tick of the clock and keep its times,
    so one that has just been written is also known by a digest."""

    def __init__(self, path: str) -> None:
        self._path, self._digested_after = path, time.time() - _CLOCK_TICK_SECONDS
        self._marks = self._current_marks()

    def _mark(self, file: Path) -> tuple[object, ...]:
        stat, digest = file.stat(), None
        if stat.st_ctime > self._digested_after:
            with file.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").digest()
        return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, digest

    def _current_marks(self) -> list[tuple[object, ...]]:
        with reading(self._path):
            return [self._mark(file) for file in source_files(self._path) if file.is_file()]

    def is_current(self) -> bool:
        return self._marks == self._current_marks()
