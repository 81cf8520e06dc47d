"""Where the classes that stored pickles name have gone. A pickle names each by its module."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each module that is gone: its successor, and the classes that a pickle may ask it for.
_MOVED = {
    "kernels.algebra": ("kernels.contract", ("Product", "Sum")),
    "matrices.algebra": ("matrices.matrix", ("MatrixSum",)),
    "matrices.kernels": ("kernels.matern", ("Matern", "SquaredExponential")),
    "parallel.chain": ("linalg.chain", ("_Rescale", "_Stack")),
    "parallel.group": ("parallel.process_group", ("Group",)),
    "parallel.householder": ("linalg.householder", ("Fold",)),
    "parallel.tsqr": ("linalg.tsqr", ("TSQR",)),
}
_RENAMED = {"Group": "ProcessGroup"}


def _find(successor: str, classes: tuple[str, ...], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    return getattr(import_module(f"srinv_mpi.{successor}"), _RENAMED.get(name, name))


def register() -> None:
    """Puts a stand-in for each such module where `pickle` will look for it."""
    for name, moved in _MOVED.items():
        module = sys.modules[f"srinv_mpi.{name}"] = ModuleType(f"srinv_mpi.{name}")
        vars(module)["__getattr__"] = partial(_find, *moved)
