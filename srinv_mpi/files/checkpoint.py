"""Restart state that any number of processes can resume.

A run is a sequence of stages. To save one, each process writes its pieces to a new file, and the
root then replaces the stage's manifest, which lists the pieces. A run killed at any moment
therefore leaves the previous manifest, with every file that it names.
"""

import os
import signal
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base.arrays import Array, positive
from srinv_mpi.base.errors import Checkpointed, InputError
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.stored import add_array, create_stored, open_stored
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import overlap

FORMAT_VERSION = 1
DEFAULT_INTERVAL_SECONDS = 600.0
_KIND, _PREFIX = "checkpoint", "srinv-checkpoint-"
_stop_requested = threading.Event()


def listen_for_stop() -> None:
    """From now on SIGUSR1 means: save at the next chance, then stop."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGUSR1, lambda *_: _stop_requested.set())


class Piece(NamedTuple):
    """Part of a larger matrix called `key`, whose first entry is at `corner`."""

    key: str
    corner: tuple[int, int]
    values: Array


class Checkpoint:
    """With no folder it keeps nothing and costs nothing. Every method is collective."""

    def __init__(
        self,
        group: Group,
        folder: "str | os.PathLike[str] | None" = None,
        every: float | None = None,
    ) -> None:
        if folder is None and every is not None:
            raise InputError("a checkpoint interval needs a checkpoint folder")
        self.group, self.folder = group, None if folder is None else Path(folder)
        interval = DEFAULT_INTERVAL_SECONDS if every is None else every
        self.every = positive(interval, "the checkpoint interval", or_zero=True)
        self.last_saved = time.monotonic()
        self._stages: Counter[str] = Counter()
        self._scope, self._top, self._calls = "", self.folder, 1
        if folder is not None:
            listen_for_stop()

    @property
    def marker(self) -> Path:
        """An empty file that tells a job script of a stop, since srun may not pass on the
        status."""
        return (self.folder or Path()) / f"{_PREFIX}stopped"

    def path(self, name: str) -> Path:
        return (self.folder or Path()) / f"{_PREFIX}{name}.h5"

    def claim(self, describe: Callable[[], dict[str, Any]]) -> None:
        """Tie the folder to this run's data and options, or refuse one that belongs to another."""
        if self.folder is None:
            return
        identity = describe()
        self.group.on_root(lambda: self._claim(identity))

    def _claim(self, identity: dict[str, Any]) -> None:
        path = self.path("run")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot use {self.folder} for checkpoints: {error.strerror}"
            ) from None
        check_output(str(path))
        self.marker.unlink(missing_ok=True)
        written = {name: repr(value) for name, value in identity.items()}
        if not path.exists():
            self._remove(f"*{_PREFIX}*")  # what an interrupted `finish` left
            with create_stored(path, _KIND, FORMAT_VERSION, {"identity": written}):
                return
        with open_stored(path, _KIND, FORMAT_VERSION) as (_, header):
            saved = header["identity"]
        if differing := [name for name in written | saved if saved.get(name) != written.get(name)]:
            raise InputError(
                f"the checkpoint in {self.folder} is of another run (it differs in "
                f"{', '.join(differing)}): use another folder, or delete this one"
            )

    def stage(self, name: str, *, about: Any = None) -> "Stage":
        """The next stage of this name. A resumed run must ask for the same ones in the same order.

        State that was saved `about` something else is of no use, and is passed over."""
        name = self._scope + name
        self._stages[name] += 1
        return Stage(self, f"{name}{self._stages[name]}", repr(about))

    @contextmanager
    def scope(self, name: str) -> Iterator[None]:
        """Stages in here are counted apart, so that a resumed run may skip them all."""
        self._scope = f"{name}."
        try:
            yield
        finally:
            self._scope = ""

    def discard(self, scope: str) -> None:
        """Delete the stages of a scope, once a later stage holds their result."""
        if self.folder is not None:
            self.group.on_root(lambda: self._remove(f"{_PREFIX}{scope}.*"))

    def remember(self, name: str, choose: Callable[[], Any]) -> Any:
        """A small choice, which a resumed run keeps even if it would now choose otherwise."""
        stage = self.stage(name)
        if stage.state is not None:
            return stage.state["choice"]
        choice = choose()
        stage.save({"choice": choice}, may_stop=False)
        return choice

    def finish(self) -> None:
        """Delete the state of a run that has ended."""

        def clear() -> None:
            self._remove(f"{_PREFIX}run.h5", f"*{_PREFIX}*")
            if self.folder != self._top:
                with suppress(OSError):
                    self.path("run").parent.rmdir()

        if self.folder is not None:
            self.group.on_root(clear)

    def next_call(self) -> None:
        """A script that is run again repeats its earlier calls, so each has a folder of its own."""
        self._calls += 1
        if self._top is not None:
            self.folder = self._top / f"call{self._calls}"

    def _remove(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self.path("run").parent.glob(pattern):
                path.unlink(missing_ok=True)


class Stage:
    """`state` is what was last saved, or None. Its values are arrays, or what JSON can hold."""

    def __init__(self, checkpoint: Checkpoint, name: str, about: str) -> None:
        self._checkpoint, self._group = checkpoint, checkpoint.group
        self._name, self._about = name, about
        self.is_active = checkpoint.folder is not None
        self.state: dict[str, Any] | None = None
        self._listed: list[dict[str, Any]] = []
        if self.is_active:
            self.state, self._listed = self._group.decide(self._read_manifest)

    def _read_manifest(self) -> tuple[dict[str, Any] | None, list[dict[str, Any]]]:
        path = self._checkpoint.path(self._name)
        if not path.exists():
            return None, []
        with open_stored(path, _KIND, FORMAT_VERSION) as (file, header):
            if header["about"] != self._about:
                return None, []
            arrays = {key: file[key][()] for key in header["arrays"]}
            return header["state"] | arrays, header["pieces"]

    def fill(self, key: str, corner: tuple[int, int], out: Array) -> list[tuple[slice, slice]]:
        """Copy what was saved of this part of a matrix into `out`, and list where it went."""
        wanted = [slice(first, first + size) for first, size in zip(corner, out.shape, strict=True)]
        filled = []
        with self._group.together():
            for piece in (piece for piece in self._listed if piece["key"] == key):
                has = [slice(first, stop) for first, stop in piece["extent"]]
                target = (overlap(wanted[0], has[0]), overlap(wanted[1], has[1]))
                if out[target].size:
                    path = self._checkpoint.path(piece["file"])
                    with open_stored(path, _KIND, FORMAT_VERSION) as (file, _):
                        out[target] = file[piece["name"]][tuple(map(overlap, has, wanted))]
                    filled.append(target)
        return filled

    def is_due(self) -> bool:
        if not self.is_active:
            return False
        waited = time.monotonic() - self._checkpoint.last_saved
        return bool(self._group.tally(_stop_requested.is_set() or waited >= self._checkpoint.every))

    def save(
        self,
        state: dict[str, Any],
        pieces: Sequence[Piece] = (),
        *,
        keep: Sequence[str] = (),
        may_stop: bool = True,
    ) -> None:
        """Replace the stage's state. Earlier pieces stay if their key is in `keep`.

        Raises `Checkpointed` if any process has been asked to stop."""
        if not self.is_active:
            return
        group = self._group
        with group.costs.phase("write"):
            with group.together():
                written = self._write_pieces([piece for piece in pieces if piece.values.size])
            self._listed = [piece for piece in self._listed if piece["key"] in keep]
            self._listed += [piece for theirs in group.allgather(written) for piece in theirs]
            group.on_root(lambda: self._write_manifest(state))
        self._checkpoint.last_saved = time.monotonic()
        if may_stop and group.tally(_stop_requested.is_set()):
            _stop_requested.clear()
            group.on_root(self._checkpoint.marker.touch)
            raise Checkpointed(
                f"stopped, with its state saved in {self._checkpoint.folder}: run "
                "the same line again"
            )

    def _write_pieces(self, pieces: list[Piece]) -> list[dict[str, Any]]:
        if not pieces:
            return []
        name, listed = f"{self._name}-{uuid.uuid4().hex}", []
        with create_stored(self._checkpoint.path(name), _KIND, FORMAT_VERSION, {}) as file:
            for number, (key, corner, values) in enumerate(pieces):
                dataset = add_array(file, f"piece{number}", shape=values.shape)
                step = (dataset.chunks or values.shape)[0]
                for first in range(0, len(values), step):  # h5py would copy a strided piece whole
                    dataset[first : first + step] = values[first : first + step]
                extent = [[int(c), int(c) + n] for c, n in zip(corner, values.shape, strict=True)]
                listed.append({"key": key, "file": name, "name": dataset.name, "extent": extent})
        return listed

    def _write_manifest(self, state: dict[str, Any]) -> None:
        arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
        plain = {key: value for key, value in state.items() if key not in arrays}
        header = {"about": self._about, "state": plain, "arrays": [*arrays], "pieces": self._listed}
        manifest = self._checkpoint.path(self._name)
        with create_stored(manifest, _KIND, FORMAT_VERSION, header) as file:
            for key, values in arrays.items():
                add_array(file, key, values)
        needed = {self._checkpoint.path(piece["file"]) for piece in self._listed}
        for path in set(manifest.parent.glob(f"*{manifest.stem}-*")) - needed:
            path.unlink(missing_ok=True)
