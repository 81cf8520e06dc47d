"""Variables on named dimensions as a table, with a row for each cell of their grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import listing
from srinv_mpi.files.names import fold


class _Spread:
    """A variable, repeated along those of the grid's dimensions that it lacks."""

    def __init__(self, variable: Any, sizes: dict[str, int]) -> None:
        self._variable, self._sizes = variable, sizes
        self.shape, self.dtype = (math.prod(sizes.values()),), variable.dtype
        self.units, self.conventions = variable.units, variable.conventions

    def __getitem__(self, rows: slice) -> Array:
        if not (cells := range(self.shape[0])[rows]):
            return np.empty(0, self.dtype)
        along = np.unravel_index(np.arange(cells.start, cells.stop), [*self._sizes.values()])
        places = [along[[*self._sizes].index(name)] for name in self._variable.dimensions]
        box = tuple(slice(int(each.min()), int(each.max()) + 1) for each in places)
        inside = tuple(each - side.start for each, side in zip(places, box, strict=True))
        return self._variable[box][inside]


def on_grid(arrays: dict[str, Any], wanted: Sequence[str], path: str) -> dict[str, Any] | None:
    """The variables that lie on the dimensions of those `wanted`, or else of the largest.

    None if there is no such grid, or if the arrays form a table as they are and need none."""
    variables = {
        name: array
        for name, array in arrays.items()
        if len(set(getattr(array, "dimensions", ()))) == len(array.shape)
    }
    shapes = [array.shape for array in arrays.values()]
    is_table = all(len(shape) < 3 and shape[0] == shapes[0][0] for shape in shapes)
    folded = set(map(fold, wanted))
    named = [name for name in variables if fold(name) in folded]
    if not named and not is_table:
        edges = {variable.bounds for variable in variables.values()}
        data = [name for name in variables if name not in edges]
        named = sorted(data, key=lambda name: -math.prod(variables[name].shape))[:1]
    spanned = {dimension for name in named for dimension in variables[name].dimensions}
    # Only a variable on all of them shows that the dimensions cross, and are not alike by chance.
    hosts = [each for each in variables.values() if spanned <= set(each.dimensions)]
    if named and not hosts and not is_table:
        raise InputError(f"{path}: the variables {listing(named)} do not lie on one grid")
    if not spanned or not hosts or (is_table and len(spanned) == 1):
        return None
    host = min(hosts, key=lambda each: (each not in map(variables.get, named), len(each.shape)))
    sizes = {d: size for d, size in zip(host.dimensions, host.shape, strict=True) if d in spanned}
    found = {
        name: _Spread(variable, sizes)
        for name, variable in variables.items()
        if variable.shape == tuple(map(sizes.get, variable.dimensions))
    }
    if uneven := [name for name in named if name not in found]:
        raise InputError(f"{path}: {listing(uneven)} and the rest of its grid differ in length")
    return found
