"""Turning what libraries raise into one line that names the file and the cause."""

import errno
import importlib
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from srinv_mpi.base import InputError, SrinvError, SrinvWarning, install_line


def warn(message: str) -> None:
    warnings.warn(message, SrinvWarning, stacklevel=2)


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Parsers raise nearly every kind of exception on a damaged file, so all are caught."""
    try:
        yield
    except (SrinvError, SrinvWarning):
        raise
    except Exception as error:
        raise read_failure(path, error) from error


def read_failure(path: str, error: Exception) -> InputError:
    if isinstance(error, MemoryError):
        return InputError(f"cannot read {path}: it does not fit in memory")
    if is_lock_error(error):
        return InputError(
            f"cannot lock {path}: close any program that is writing it, or, on a file system "
            "without locks, set HDF5_USE_FILE_LOCKING=FALSE"
        )
    if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
        return InputError(f"cannot read {path}: {cause(error)}")
    return InputError(f"cannot read {path}: it is truncated or corrupt ({cause(error)})")


def is_lock_error(error: BaseException) -> bool:
    message = str(error).lower()
    return "unable to lock" in message or "already open for write" in message


def cause(error: BaseException) -> str:
    """The gist of an exception, on one line."""
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return " ".join(str(error).split())[:160] or type(error).__name__


def quoted(cell: str) -> str:
    """A piece of a user's file, safe to show on one line."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listing(names: Sequence[str], most: int = 30) -> str:
    shown = (
        name if name.isprintable() and 0 < len(name) <= 40 else quoted(name)
        for name in names[:most]
    )
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def import_extra(module: str, extra: str, path: str, doing: str = "reading") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{doing} {path} needs an extra: run {install_line(extra)}") from None
