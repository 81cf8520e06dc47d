"""One piece of work in a checkpoint: its small state, and its processes' parts of large arrays."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.files.store.container import add_array
from srinv_mpi.files.store.folder import RunFolder
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.parallel import ProcessGroup, overlap


class Piece(NamedTuple):
    """Part of a larger matrix called `key`, whose first entry is at `corner`."""

    key: str
    corner: tuple[int, int]
    values: Array


class Stage:
    """`state` is what was last saved, or None. Its values are arrays, or what JSON can hold.

    Every method is collective. Without a `run`, nothing is ever due or saved."""

    def __init__(
        self,
        group: ProcessGroup,
        run: RunFolder | None,
        name: str,
        about: Identity,
        saved: dict[str, Any] | None,
        is_due: Callable[[], bool],
        on_saved: Callable[[bool], None],
    ) -> None:
        self._group, self._run, self._name, self._about = group, run, name, about
        self.is_due, self._on_saved = is_due, on_saved
        self.state: dict[str, Any] | None = saved["state"] if saved else None
        self._listed: list[dict[str, Any]] = saved["pieces"] if saved else []

    def fill(self, key: str, corner: tuple[int, int], out: Array) -> list[tuple[slice, slice]]:
        """Copies what was saved of this part of a matrix into `out`, and lists where it went."""
        return self.fill_pieces([Piece(key, corner, out)])

    def fill_pieces(self, wanted: Sequence[Piece]) -> list[tuple[slice, slice]]:
        """The same for many parts, with each file opened once."""
        extents = np.array([piece["extent"] for piece in self._listed], np.int64).reshape(-1, 2, 2)
        keys, copies = np.array([piece["key"] for piece in self._listed], str), defaultdict(list)
        for key, corner, out in wanted:
            ends = np.add(corner, out.shape)
            meets = np.maximum(extents[..., 0], corner) < np.minimum(extents[..., 1], ends)
            part = list(map(slice, corner, ends.tolist()))
            for piece in compress(self._listed, meets.all(axis=1) & (keys == key)):
                has = [slice(first, stop) for first, stop in piece["extent"]]
                source, target = tuple(map(overlap, has, part)), tuple(map(overlap, part, has))
                copies[piece["file"]].append((piece["name"], source, out, target))
        with self._group.together():
            for name, listed in copies.items():
                assert self._run is not None
                with self._run.open(name) as (file, _):
                    for dataset, source, out, target in listed:
                        out[target] = file[dataset][source]
        return [(rows, columns) for each in copies.values() for *_, (rows, columns) in each]

    def save(
        self,
        state: dict[str, Any],
        pieces: Sequence[Piece] = (),
        *,
        keep: Sequence[str] = (),
        may_stop: bool = True,
    ) -> None:
        """Replaces the stage's state. Earlier pieces stay if their key is in `keep`.

        Raises `Checkpointed` if any process has been asked to stop."""
        group, run = self._group, self._run
        if run is None:
            return
        with group.costs.phase("write"), stop_requested.interrupting(False):
            with group.together():
                written = self._write_pieces(run, [piece for piece in pieces if piece.values.size])
            self._listed = [piece for piece in self._listed if piece["key"] in keep]
            self._listed += [piece for theirs in group.allgather(written) for piece in theirs]
            group.on_root(lambda: self._write_manifest(run, state))
        self._on_saved(may_stop)

    def _write_pieces(self, run: RunFolder, pieces: list[Piece]) -> list[dict[str, Any]]:
        if not pieces:
            return []
        name, listed = f"{self._name}_{uuid.uuid4().hex}", []
        with run.create(name, {}) as file:
            for number, (key, corner, values) in enumerate(pieces):
                dataset = add_array(file, f"piece{number}", shape=values.shape)
                step = (dataset.chunks or values.shape)[0]
                for first in range(0, len(values), step):  # h5py would copy a strided piece whole
                    dataset[first : first + step] = values[first : first + step]
                extent = [[int(c), int(c) + n] for c, n in zip(corner, values.shape, strict=True)]
                listed.append({"key": key, "file": name, "name": dataset.name, "extent": extent})
        return listed

    def _write_manifest(self, run: RunFolder, state: dict[str, Any]) -> None:
        arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
        small = {key: value for key, value in state.items() if key not in arrays}
        header = {"about": self._about, "state": small, "arrays": [*arrays], "pieces": self._listed}
        # Where there are no locks, opening the run's record shows whether another has taken over.
        with run.open("run"), run.create(self._name, header) as file:
            for key, values in arrays.items():
                add_array(file, key, values)
        run.remove(f"{self._name}_*", frozenset(run.path(piece["file"]) for piece in self._listed))
