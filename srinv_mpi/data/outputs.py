"""Output files: their checks before the work, their size, and small tables."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.files.atomic import check_output, is_same_file
from srinv_mpi.files.outputs import check_format, open_output
from srinv_mpi.files.store.folder import is_needed_for_checkpoints

# The kinds of output: a table, one with text columns, one of our own HDF5 files, or any other.
TABLE, TABLE_WITH_TEXT, STORED, OTHER = "table", "table with text", "stored", "other"
PREDICTIONS = "predictions"  # a table that may also be netCDF


def check_outputs(
    outputs: Sequence[tuple[str, str, int]], inputs: Sequence[str], checkpoint: Any, overwrite: bool
) -> None:
    """Each output is a path, its kind and about its size in bytes. `checkpoint` is a folder."""
    for (first, *_), (second, *_) in combinations(outputs, 2):
        if is_same_file(first, second):
            raise InputError(f"two outputs have the same path, {first} and {second}: rename one")
    for path, kind, size in outputs:
        if checkpoint and is_needed_for_checkpoints(path, checkpoint):
            raise InputError(
                f"--checkpoint {checkpoint} needs the path {path}: name another output"
            )
        check_output(path, inputs, size, overwrite)
        if kind in (TABLE, TABLE_WITH_TEXT, PREDICTIONS):
            check_format(path, has_text=kind == TABLE_WITH_TEXT, allows_netcdf=kind == PREDICTIONS)
        elif kind == STORED and not path.lower().endswith((".h5", ".hdf5")):
            raise InputError(f"{path} will be an HDF5 file: name it .h5 or .hdf5")


def output_bytes(path: str | None, entries: int) -> int:
    """Text takes some 22 characters for each number, or half that once gzipped."""
    path = (path or "").lower()
    is_text = path.removesuffix(".gz").endswith((".csv", ".tsv", ".txt"))
    return entries * (8 if not is_text else 10 if path.endswith(".gz") else 22)


def write_columns(path: str, columns: Mapping[str, Any], verbatim: bool = False) -> None:
    """Local: a table of numbers and text."""
    text = {name: list(cells) for name, cells in columns.items() if isinstance(cells[0], str)}
    names = [name for name in columns if name not in text]
    with open_output(path, names, text_names=list(text), verbatim=verbatim) as writer:
        writer.write(np.array([columns[name] for name in names], float).T, text)
