"""Outputs that appear whole or not at all, and checks of their path before the work."""

import os
import shutil
import signal
import stat
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from srinv_mpi.base import InputError, format_bytes
from srinv_mpi.files.failures import cause
from srinv_mpi.files.locate import source_files
from srinv_mpi.files.overwriting import check_replaceable
from srinv_mpi.files.version import FileVersion

_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_unfinished: set[Path] = set()
_inputs: list[FileVersion] = []


def check_output(
    path: str, inputs: Sequence[str] = (), size: int = 0, overwrite: bool = True
) -> None:
    """Refuses a path that cannot take `size` bytes, or that is one of the inputs. Without
    `overwrite`, it also refuses an HDF5 or netCDF file of other data."""
    with _writing(path) as target:
        for spec in inputs if target.exists() else ():
            if any(file.exists() and target.samefile(file) for file in source_files(spec)):
                raise InputError(f"the output {path} would overwrite the input {spec}")
        if target.exists() and _is_mounted(target):
            raise InputError(
                f"cannot write {path}: the file is a mount of its own, which cannot be replaced. "
                "Mount its folder instead, or name another file"
            )
        if not overwrite:
            check_replaceable(target)
        # Permission bits mislead for root, on read-only mounts and under quotas: only trying tells.
        with _temporary_beside(target) as probe:
            probe.write_bytes(b"\0")
        free = shutil.disk_usage(target.parent).free
    if size > free:
        raise InputError(
            f"cannot write {path}: it needs {format_bytes(size)}, and {format_bytes(free)} is free"
        )


def real_path(path: str | Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_same_file(*paths: str | Path) -> bool:
    """Neither need exist. Names that differ only in case are one file on many disks."""
    first, second = map(real_path, paths)
    if first.exists() and second.exists():
        return first.samefile(second)
    is_alike = first.name.casefold() == second.name.casefold()
    return is_alike and is_same_file(first.parent, second.parent)


@contextmanager
def written_from(inputs: FileVersion) -> Iterator[None]:
    """Within this block, no output or checkpoint appears once one of the inputs has changed."""
    _inputs.append(inputs)
    try:
        yield
    finally:
        _inputs.remove(inputs)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """An empty temporary file, which takes the place of `path` if the block succeeds."""
    with _writing(path) as target:
        with _temporary_beside(target) as temporary:
            yield temporary
            _sync(temporary)
            for inputs in _inputs:
                inputs.check()
            with suppress(OSError):  # there may be no earlier file, or no modes on this disk
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(target.parent)


@contextmanager
def _writing(path: str | Path) -> Iterator[Path]:
    """Gives where the bytes go: a link stays, and what it points to is replaced."""
    try:
        target = real_path(path)
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            raise OSError("it is a folder")
        if target.exists() and not target.is_file():
            raise OSError("it is a pipe or a device, not a file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        yield target
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause(error)}") from error


def _is_mounted(target: Path) -> bool:
    """As containers mount single files. `os.path.ismount` misses one from the same disk."""
    import psutil

    return any(each.mountpoint == str(target) for each in psutil.disk_partitions(all=True))


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    """It is gone afterwards, even if a signal ends the process. A handler of the user's stays."""
    # Not mkstemp, whose files only their owner can read.
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.part")
    is_main = threading.current_thread() is threading.main_thread()
    ours = [s for s in _ENDING_SIGNALS if is_main and signal.getsignal(s) == signal.SIG_DFL]
    _unfinished.add(temporary)
    try:
        for number in ours:
            signal.signal(number, _clean_up_and_end)
        temporary.touch(exist_ok=False)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _clean_up_and_end(number: int, _: object) -> None:
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container survives its own signal


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
