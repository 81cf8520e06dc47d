"""What astropy's tables keep beside their columns, in any format: masks and units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.files.source import Batch, Request


def stated_units(text: str, path: str) -> dict[str, str]:
    """From the YAML that describes a table's columns."""
    if not text:
        return {}
    import yaml

    try:
        columns = yaml.load(text, yaml.BaseLoader).get("datatype", ())  # it builds no objects
        return {column["name"]: column["unit"].strip() for column in columns if column.get("unit")}
    except (yaml.YAMLError, AttributeError, KeyError, TypeError):
        raise InputError(f"{path}: astropy's description of its columns is damaged") from None


class Masks:
    """A column `NAME.mask` is true where NAME is missing."""

    def __init__(self, names: Sequence[str]) -> None:
        masks = {name[:-5]: at for at, name in enumerate(names) if name.endswith(".mask")}
        self._places = {at: masks[name] for at, name in enumerate(names) if name in masks}

    def batches(
        self, read: Callable[[Request], Iterator[Batch]], request: Request
    ) -> Iterator[Batch]:
        masked = sorted(self._places.keys() & {*request.numeric, *request.text})
        masks, kept = [self._places[column] for column in masked], len(request.text)
        for batch in read(replace(request, text=request.text + masks)):
            for column, cells in zip(masked, batch.text[kept:], strict=True):
                rows = np.flatnonzero([cell.lower() in ("true", "1") for cell in cells])
                batch.values[np.ix_(rows, np.equal(request.numeric, column))] = np.nan
                for at in np.flatnonzero(np.equal(request.text, column)):
                    for row in rows:
                        batch.text[at][row] = ""
            yield replace(batch, text=batch.text[:kept])
