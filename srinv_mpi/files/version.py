"""Noticing that an input has changed, so that no result mixes two versions of a file."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from srinv_mpi.base import Checkpointed, InputError, NotConverged
from srinv_mpi.files.locate import source_files

Result = TypeVar("Result")


class FileVersion:
    """The sizes and times of the files behind these inputs. Take it before reading them."""

    def __init__(self, *paths: str) -> None:
        self._files = [file.absolute() for path in paths for file in source_files(path)]
        self._marks = self._current_marks()
        # A second write within one tick of the file system's clock would leave the times alone.
        for *_, changed in self._marks.values():
            tick = 0.011 if changed % 10**9 else 2.0
            if 0 <= (age := time.time() - changed / 1e9) < tick:
                time.sleep(tick - age)

    def _current_marks(self) -> dict[Path, tuple[int, ...]]:
        marks: dict[Path, tuple[int, ...]] = {}
        for file in self._files:
            with suppress(OSError):  # whoever reads it will say what is wrong
                stat = file.stat()
                marks[file] = stat.st_size, stat.st_mtime_ns, stat.st_ino, stat.st_ctime_ns
        return marks

    def is_current(self) -> bool:
        return self._marks == self._current_marks()

    def check(self) -> None:
        """Refuses a file that has been written to. A new owner, mode or link does no harm."""
        for file, marks in self._current_marks().items():
            if marks[:2] != self._marks.get(file, marks)[:2]:
                raise InputError(
                    f"{file} changed while it was in use: start again, and leave it alone until "
                    "the work has ended"
                )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Within this block, a change is reported in place of the failure that it may cause."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, Checkpointed | NotConverged):
                self.check()
            raise

    def checked(self, read: Callable[..., Result], *arguments: Any) -> Result:
        """What `read` gives, if that is still of this version."""
        with self.blamed():
            result = read(*arguments)
        self.check()
        return result
