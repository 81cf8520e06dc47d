"""What a run has cost this process."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PHASES = ("read", "sketch", "tsqr", "core", "neighbours", "iterate", "write")


class Costs:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.passes = self.bytes_sent = self.messages = self.io_bytes_sent = self.io_messages = 0
        self._open: list[str] = []
        self._since = 0.0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase. One that runs inside another stops the outer clock."""
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def count_message(self, size: int, copies: int = 1) -> None:
        """Handing out input and collecting output grow with n, and are counted apart."""
        if {"read", "write"} & set(self._open):
            self.io_bytes_sent += copies * size
            self.io_messages += copies
        else:
            self.bytes_sent += copies * size
            self.messages += copies

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            name = self._open[-1]
            self.seconds[name] = self.seconds.get(name, 0.0) + now - self._since
        self._since = now


def peak_memory_bytes() -> int:
    # Linux carries ru_maxrss over from the parent process, so its own counter comes first.
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
