"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from srinv_mpi.base.units import format_seconds

Style = Literal["off", "bar", "lines"]
QUIET_SECONDS = 1.0
FIRST_LINE_SECONDS = 5.0
LONGEST_SILENCE_SECONDS = 120.0
_staged: ContextVar["Progress | None"] = ContextVar("staged", default=None)


def show_stage(stage: str) -> None:
    """Names the stage that a task `in_stages` has reached."""
    if task := _staged.get():
        task.stage = stage
        task.show()


class Progress:
    """Reports one task. Short tasks print nothing."""

    def __init__(self, label: str, style: Style) -> None:
        self._label, self._style = label, style
        self._start = time.monotonic()
        self._next_line = FIRST_LINE_SECONDS
        self._bar: Any = None
        self.stage = ""
        self._within: dict[Progress, str] = {}  # the unfinished tasks of a stage, outermost first

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if task := _staged.get():
            task._within.pop(self, None)
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def in_stages(self) -> Iterator[None]:
        """For a task of unknown length: one line shows its stage, and the tasks within that."""
        token = _staged.set(self)
        try:
            with self:
                yield
        finally:
            _staged.reset(token)

    def show(self) -> None:
        """The line of a task in stages."""
        elapsed = time.monotonic() - self._start
        if self._style != "off" and elapsed >= QUIET_SECONDS:
            within = ", ".join(self._within.values())
            text = f"after {format_seconds(elapsed)}, {self.stage}" + (within and f" ({within})")
            self._put(elapsed, None, text, text)

    def update(self, done: float, detail: str = "") -> None:
        """`done` is the fraction of the work, as well as it is known."""
        done = min(max(done, 0.0), 1.0)
        if task := _staged.get():
            task._within[self] = f"{self._label} {done:.0%}"
            task.show()
            return
        elapsed = time.monotonic() - self._start
        if self._style == "off" or elapsed < QUIET_SECONDS:
            return
        parts = [detail] if detail else []
        if 0 < done < 1:
            parts.append(f"about {format_seconds(elapsed * (1 - done) / done)} left")
        line = ", ".join([f"{done:.0%} after {format_seconds(elapsed)}", *parts])
        self._put(elapsed, done, ", ".join(parts), line)

    def _put(self, elapsed: float, done: float | None, beside_bar: str, line: str) -> None:
        if self._style == "bar":
            self._draw(done, beside_bar)
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed, LONGEST_SILENCE_SECONDS)
            print(f"srinv: {self._label}: {line}", file=sys.stderr, flush=True)

    def _draw(self, done: float | None, text: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            bar = "" if done is None else " {percentage:3.0f}% |{bar:20}|"
            layout = "{desc}" + bar + "{postfix}"
            self._bar = tqdm(
                desc=self._label, total=1, bar_format=layout, leave=False, miniters=0, mininterval=0
            )
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update((done or 0.0) - self._bar.n)
