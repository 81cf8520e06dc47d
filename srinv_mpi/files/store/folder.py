"""The files of one run in a checkpoint folder. Only the root changes what the folder is of."""

import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srinv_mpi.base import InputError
from srinv_mpi.files.atomic import check_output, is_same_file, real_path
from srinv_mpi.files.store import format1
from srinv_mpi.files.store.container import create_stored, open_stored
from srinv_mpi.files.store.identity import Identity, differences
from srinv_mpi.files.store.ownership import in_use

FORMAT_VERSION = 2
PREFIX, _KIND = "srinv-checkpoint-", "checkpoint"


def is_needed_for_checkpoints(path: str, folder: str) -> bool:
    """Whether a run would make a folder at `path`, or delete a file there among its own."""
    target, top = real_path(path), real_path(folder)
    is_swept = PREFIX[:-1] in target.name and is_same_file(target.parent, top)
    return is_swept or top.is_relative_to(target)


@dataclass(frozen=True)
class RunFolder:
    """Every file carries `token`, which a run is given when it begins, and keeps when it resumes.
    A run that began in format 1 has none."""

    folder: Path
    token: str | None

    @classmethod
    def claim(cls, folder: Path, identity: Identity) -> "RunFolder":
        """Ties the folder to this run, or refuses one that belongs to another."""
        run = cls(folder, uuid.uuid4().hex)
        folder.mkdir(exist_ok=True)
        check_output(str(run.path("run")))
        if not run.path("run").exists():
            run.remove()  # what an interrupted deletion left
            with run.create("run", {"identity": identity}):
                return run
        with run._open_any("run") as (_, header):
            saved, unrecorded = header["identity"], tuple[str, ...]()
        if header["format_version"] == 1:
            saved, unrecorded = format1.identity(saved), format1.UNRECORDED
        if differing := differences(saved, identity, unrecorded):
            raise InputError(
                f"the checkpoint in {folder} is of another run (it differs in "
                f"{', '.join(differing)}): use another folder, or delete this one"
            )
        return cls(folder, header.get("run"))

    def path(self, name: str) -> Path:
        return self.folder / f"{PREFIX}{name}.h5"

    def create(self, name: str, header: dict[str, Any]) -> AbstractContextManager[Any]:
        return create_stored(self.path(name), _KIND, FORMAT_VERSION, header | {"run": self.token})

    def _open_any(self, name: str) -> AbstractContextManager[Any]:
        cure = f"The checkpoint is damaged: delete {self.folder / PREFIX}* to start again"
        return open_stored(self.path(name), _KIND, FORMAT_VERSION, cure)

    @contextmanager
    def open(self, name: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        with self._open_any(name) as (file, header):
            if header.get("run") != self.token:
                stray = f"{self.path(name)} is of another run than its folder: delete that folder"
                raise in_use(self.folder) if name == "run" else InputError(stray)
            yield file, header

    def manifest(self, name: str) -> dict[str, Any] | None:
        """What a stage has saved: what it is `about`, its `state` and its `pieces`."""
        if not self.path(name).exists():
            return None
        with self.open(name) as (file, header):
            header["state"] |= {key: file[key][()] for key in header["arrays"]}
            return header

    def remove(self, pattern: str = "*", keep: frozenset[Path] = frozenset()) -> None:
        """Deletes the files whose names match, unfinished ones too."""
        for path in set(self.folder.glob(f"*{PREFIX}{pattern}")) - keep:
            path.unlink(missing_ok=True)
