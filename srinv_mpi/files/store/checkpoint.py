"""Restart state that any number of processes can resume.

A run is a set of named stages. To save one, each process writes its pieces to a new file, and the
root then replaces the stage's manifest, which lists the pieces. A run killed at any moment
therefore leaves the previous manifest, with every file that it names.
"""

import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

from srinv_mpi.base import Array, Checkpointed, InputError, positive
from srinv_mpi.base.stopping import Interrupted, stop_requested
from srinv_mpi.files.store.folder import PREFIX, RunFolder
from srinv_mpi.files.store.format1 import NumberedStages
from srinv_mpi.files.store.identity import Identity, differences, plain
from srinv_mpi.files.store.ownership import listening_for_stop, locked
from srinv_mpi.files.store.stage import Stage
from srinv_mpi.parallel import ProcessGroup

DEFAULT_INTERVAL_SECONDS = 600.0
# An empty file that tells a job script of a stop, since srun may not pass on the status.
_STOPPED = f"{PREFIX}stopped"


class Checkpoint:
    """With no folder, or outside `run`, it keeps nothing and costs nothing. All is collective."""

    def __init__(
        self,
        group: ProcessGroup,
        folder: "str | os.PathLike[str] | None" = None,
        every: float | None = None,
    ) -> None:
        if folder is None and every is not None:
            raise InputError("a checkpoint interval needs a checkpoint folder")
        self.group, self._top = group, None if folder is None else Path(folder)
        interval = DEFAULT_INTERVAL_SECONDS if every is None else every
        self.every = positive(interval, "the checkpoint interval", or_zero=True)
        self._last_saved, self._scope = time.monotonic(), ""
        self._held: ExitStack | None = None
        self._claimed: list[RunFolder] = []
        self._abandoned: list[RunFolder] = []
        self._current: RunFolder | None = None
        self._numbered: NumberedStages | None = None

    @classmethod
    def of(cls, group: ProcessGroup, folder: Any, every: float | None) -> "Checkpoint":
        """A command passes its own, which it holds until its output is written."""
        return folder if isinstance(folder, Checkpoint) else cls(group, folder, every)

    @property
    def is_active(self) -> bool:
        return self._current is not None

    @contextmanager
    def held(self) -> Iterator[None]:
        """The folder is ours, and SIGUSR1 stops the work, until the outermost such block ends. If
        that ends well, the state of its runs is deleted."""
        if self._top is None or self._held is not None:
            yield
            return
        try:
            with listening_for_stop(), ExitStack() as self._held:
                try:
                    with stop_requested.interrupting(True):
                        yield
                except Interrupted:
                    self._stop(self._top)
                self.group.on_root(self._delete)
                self._abandoned = []
                self.group.on_root(self._held.close)  # no process goes on while the lock stands
        except GeneratorExit:  # closing an iterator is not collective, so the next block deletes
            self._abandoned += self._claimed
            raise
        finally:
            self._held, self._claimed = None, []

    @contextmanager
    def run(self, identify: Callable[[], Identity], subfolder: str = "") -> Iterator[None]:
        """Stages in here are saved and resumed. State of another identity is refused."""
        outer = self._current, self._numbered  # of an iterator that is under way
        with self.held():
            if (top := self._top) is not None:
                identity = identify()
                self._current = self.group.decide(lambda: self._claim(top, subfolder, identity))
                self._claimed.append(self._current)
                self._numbered = None if self._current.token else NumberedStages()
            try:
                yield
            finally:
                self._current, self._numbered = outer

    def holds(self, identify: Callable[[], Identity]) -> bool:
        """Whether the folder has the state of the run with this identity."""
        if (top := self._top) is None:
            return False
        identity, is_used = identify(), RunFolder(top, None).path("run").exists

        def matches() -> bool:
            with suppress(InputError, OSError):
                return is_used() and bool(RunFolder.claim(top, identity))
            return False

        return self.group.decide(matches)

    def _claim(self, top: Path, subfolder: str, identity: Identity) -> RunFolder:
        try:
            if self._held is not None and not self._claimed:
                top.mkdir(parents=True, exist_ok=True)
                self._held.enter_context(locked(top))
                (top / _STOPPED).unlink(missing_ok=True)
            return RunFolder.claim(top / subfolder, identity)
        except OSError as error:
            raise InputError(f"cannot use {top} for checkpoints: {error.strerror}") from None

    def _delete(self) -> None:
        for run in self._claimed + self._abandoned:
            run.path("run").unlink(missing_ok=True)  # first, so that the rest is never resumed
            run.remove()
            if run.folder != self._top:
                with suppress(OSError):
                    run.folder.rmdir()

    def stage(
        self,
        kind: str,
        *details: Any,
        about: Callable[[], Identity] = dict,
        size: int | None = None,
    ) -> Stage:
        """The stage with this name. State that was saved `about` something else is passed over.

        `size` is the rank or the width by which format 1 told its stages apart."""
        words = (f"{each:.6g}" if isinstance(each, float) else str(each) for each in details)
        name, run = self._scope + "-".join([kind, *words]), self._current
        if run is None:
            return Stage(self.group, None, name, {}, None, lambda: False, self._saved)
        subject, saved = plain(about()), self.group.decide(lambda: run.manifest(name))
        if saved and self.group.broadcast(differences(saved["about"], subject)):
            saved = None
        if self._numbered:
            earlier = self._numbered.next_name(self._scope, kind, details)
            if found := self.group.decide(lambda: run.manifest(earlier)):
                migrated = self._numbered.migrated(found, kind, size)
                saved = saved or migrated
        return Stage(self.group, run, name, subject, saved, self._is_due, self._saved)

    def _is_due(self) -> bool:
        is_time = time.monotonic() - self._last_saved >= self.every
        return bool(self.group.tally(is_time or stop_requested.is_set()))

    def _saved(self, may_stop: bool) -> None:
        self._last_saved = time.monotonic()
        if self._top and may_stop and self.group.tally(stop_requested.is_set()):
            self._stop(self._top)

    def _stop(self, top: Path) -> NoReturn:
        def mark() -> None:
            top.mkdir(parents=True, exist_ok=True)  # the work may not have begun
            (top / _STOPPED).touch()

        stop_requested.clear()
        self.group.on_root(mark)
        raise Checkpointed(
            f"stopped, with its state saved in {top}: run the same line again"
        ) from None

    @contextmanager
    def scope(self, name: str) -> Iterator[None]:
        """Stages in here have this name in front of theirs."""
        outer, self._scope = self._scope, f"{self._scope}{name}."
        try:
            yield
        finally:
            self._scope = outer

    def discard(self, scope: str) -> None:
        """Deletes the stages of a scope, once a later stage holds their result."""
        if run := self._current:
            self.group.on_root(lambda: run.remove(f"{self._scope}{scope}.*"))

    def scope_at(self, position: Array, earlier: str) -> str:
        """The scope for a search's work at a position, so that a resumed run never finds another's.
        What was saved under the `earlier` one is dropped."""
        scope = "at" + hashlib.sha256(position.tobytes()).hexdigest()[:12]
        if earlier not in ("", scope):
            self.discard(earlier)
        return scope

    def remember(self, choose: Callable[[], Any], kind: str, *details: Any) -> Any:
        """A small choice, which a resumed run keeps even if it would now choose otherwise."""
        stage = self.stage(kind, *details)
        if stage.state is not None:
            return stage.state["choice"]
        choice = choose()
        stage.save({"choice": choice}, may_stop=False)
        return choice
