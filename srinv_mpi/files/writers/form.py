"""What a writer is asked to write, and what the writers share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from srinv_mpi.base import Array

# Takes rows of values, and their cells for each text column.
Append = Callable[[Array, list[Sequence[str]]], object]


@dataclass(frozen=True)
class Form:
    path: str
    extension: str
    names: list[str]
    text_names: Sequence[str] = ()
    plain: bool = False  # a bare matrix, with no header unless it has ids
    vector: bool = False  # store a single column in one dimension
    verbatim: bool = False  # leave text alone that could be taken for a formula
    # For netCDF: the columns that place a row, a grid's axes, and the attributes of each column.
    coordinates: Sequence[str] = ()
    axes: dict[str, Array] | None = None
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)

    def shape(self, rows: int) -> tuple[int, ...]:
        return (rows,) if self.vector and len(self.names) == 1 else (rows, len(self.names))


@contextmanager
def closed_after(file: Any) -> Iterator[Any]:
    """After a failure, closing often fails too, and must not hide the first cause."""
    try:
        yield file
    except BaseException:
        with suppress(Exception):
            file.close()
        raise
    file.close()


def distinct(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """`names`, with underscores added where a format could not otherwise tell them apart."""
    used, result = set(taken), []
    for name in names:
        while name in used:
            name += "_"
        used.add(name)
        result.append(name)
    return result
