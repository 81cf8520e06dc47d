"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from typing import Any, Literal

from srinv_mpi.base.units import format_seconds

Style = Literal["off", "bar", "lines"]
QUIET_SECONDS = 1.0
FIRST_LINE_SECONDS = 5.0
LONGEST_SILENCE_SECONDS = 120.0


class Progress:
    """Reports one task. Short tasks print nothing."""

    def __init__(self, label: str, style: Style) -> None:
        self._label, self._style = label, style
        self._start = time.monotonic()
        self._next_line = FIRST_LINE_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, done: float, detail: str = "") -> None:
        """`done` is the fraction of the work, as well as it is known."""
        elapsed = time.monotonic() - self._start
        if self._style == "off" or elapsed < QUIET_SECONDS:
            return
        done = min(max(done, 0.0), 1.0)
        parts = [detail] if detail else []
        if 0 < done < 1:
            parts.append(f"about {format_seconds(elapsed * (1 - done) / done)} left")
        if self._style == "bar":
            self._draw(done, ", ".join(parts))
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed, LONGEST_SILENCE_SECONDS)
            line = ", ".join([f"{done:.0%} after {format_seconds(elapsed)}", *parts])
            print(f"srinv: {self._label}: {line}", file=sys.stderr, flush=True)

    def _draw(self, done: float, text: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}% |{bar:20}|{postfix}"
            self._bar = tqdm(
                desc=self._label, total=1, bar_format=layout, leave=False, miniters=0, mininterval=0
            )
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)
