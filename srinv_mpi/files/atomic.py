"""Outputs that appear whole or not at all, and checks of their path before the work."""

import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from srinv_mpi.base import InputError, format_bytes
from srinv_mpi.files.failures import cause
from srinv_mpi.files.locate import source_files


def check_output(path: str, inputs: Sequence[str] = (), size: int = 0) -> None:
    """Refuses a path that cannot take `size` bytes, or that is one of the inputs."""
    with _writing(path):
        target = _target(path)
        for spec in inputs:
            if target.exists() and any(
                map(target.samefile, filter(Path.exists, source_files(spec)))
            ):
                raise InputError(f"the output {path} would overwrite the input {spec}")
        # Permission bits mislead for root, on read-only mounts and under quotas: only trying tells.
        probe = _create_beside(target)
        try:
            probe.write_bytes(b"\0")
        finally:
            probe.unlink()
        free = shutil.disk_usage(target.parent).free
    if size > free:
        raise InputError(
            f"cannot write {path}: it needs {format_bytes(size)}, and {format_bytes(free)} is free"
        )


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """An empty temporary file, which takes the place of `path` if the block succeeds."""
    with _writing(path):
        target = _target(path)
        temporary = _create_beside(target)
        try:
            yield temporary
            _sync(temporary)
            with suppress(OSError):  # there may be no earlier file, or no modes on this disk
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(target.parent)


@contextmanager
def _writing(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause(error)}") from error


def _target(path: str | Path) -> Path:
    """Where the bytes go: a link stays, and what it points to is replaced."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a pipe or a device, not a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    return target


def _create_beside(target: Path) -> Path:
    # Not mkstemp, whose files only their owner can read.
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.part")
    temporary.touch(exist_ok=False)
    return temporary


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
