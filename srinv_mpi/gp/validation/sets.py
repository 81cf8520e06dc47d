"""Which training rows are left out together. Arrays are whole, and nothing here is collective."""

import math
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, randomness, whole_number
from srinv_mpi.base.labels import label_codes
from srinv_mpi.gp.columns import COVARIATES, ModelColumns, X
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.training_rows import given_columns
from srinv_mpi.kernels.features import EARTH_RADIUS_KM
from srinv_mpi.matrices.products.boxes import concatenated_ranges


def random_folds(count: Any, n: int, seed: int) -> Array:
    if whole_number(count, "folds", least=2) > n:
        raise InputError(f"there are {n} rows, which are too few for {count} folds")
    return np.argsort(np.argsort(randomness.words(seed, "folds", np.arange(n)))) % int(count)


def _blocks(columns: ModelColumns, x: Array, size: float) -> Array:
    """On the sphere, bands of latitude are cut into pieces that are about as wide as high."""
    names = columns.names[X]
    if not columns.angles:
        numbers = [names.index(name) for name in columns.used if name not in columns.labels]
        if not numbers:
            raise InputError("the model has only labels, and so no blocks: leave out by a label")
        with np.errstate(over="ignore"):
            return np.floor(x[:, numbers[:2]] / size)
    longitude, latitude = (np.radians(x[:, names.index(name)]) for name in columns.angles)
    bands = np.floor(latitude / (height := max(size / EARTH_RADIUS_KM, 1e-15)))
    pieces = np.maximum(np.round(2 * math.pi * np.cos((bands + 0.5) * height) / height), 1)
    return np.column_stack([bands, np.floor(longitude / (2 * math.pi) % 1 * pieces)])


def _named(models: list[Model], name: str, x: Array, covariates: Array) -> Array:
    columns = ModelColumns(models[0])
    names = columns.used + columns.names[COVARIATES]
    if not (
        found := [n for n in names if n == name]
        or [n for n in names if n.casefold() == name.casefold()]
    ):
        raise InputError(
            f"the model has no column {name!r}, only {', '.join(dict.fromkeys(names))}: for "
            "another, give the training table with --table, or in Python a label for each row"
        )
    if found[0] in columns.used:
        return x[:, columns.names[X].index(found[0])]
    _ = models[0].training_covariates  # which refuses a model that did not keep them
    return covariates[:, columns.names[COVARIATES].index(found[0])]


def _given(by: Any, n: int) -> Array:
    if (labels := np.asarray(by, object)).shape not in ((n,), (n, 1)):
        raise InputError(f"by must be a column's name, or a label for each of the {n} rows")
    return label_codes(labels.ravel().tolist())


def left_out_sets(models: list[Model], folds: Any, blocks: Any, by: Any, seed: int) -> Array:
    """For each row that the fit was given, the number of its set; -1 if no model has the row."""
    if sum(each is not None for each in (folds, blocks, by)) > 1:
        raise InputError("give one of folds, blocks and by")
    x, covariates = given_columns(models)
    is_used = ~np.isnan(x[:, 0])
    if folds is not None:
        keys = random_folds(folds, int(is_used.sum()), whole_number(seed, "seed", least=0))
    elif blocks is not None:
        keys = _blocks(ModelColumns(models[0]), x[is_used], positive(blocks, "the size of blocks"))
    elif by is not None:
        keys = (_named(models, by, x, covariates) if isinstance(by, str) else _given(by, len(x)))[
            is_used
        ]
    else:
        keys = np.flatnonzero(is_used)
    if not np.isfinite(keys).all():
        raise InputError("a row has no label" if by is not None else "the blocks are too small")
    sets = np.full(len(x), -1)
    sets[is_used] = np.unique(keys, axis=0 if keys.ndim > 1 else None, return_inverse=True)[
        1
    ].ravel()
    if sets.max() < 1:
        cause = "lie in one block: take a smaller size" if blocks else "are in one set"
        raise InputError(f"nothing is left to predict from, since all the rows {cause}")
    return sets


class Sets:
    """The rows of each set, from the set of each row. The sets are numbered anew."""

    def __init__(self, of_rows: Array) -> None:
        _, self.of_rows, self.sizes = np.unique(of_rows, return_inverse=True, return_counts=True)
        self._order = np.argsort(self.of_rows, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    def rows(self, chosen: Array) -> Array:
        """Of these sets, one after the other."""
        return self._order[concatenated_ranges(self._starts[chosen], self.sizes[chosen])]

    def first_rows(self, chosen: Array) -> Array:
        return np.asarray(self._order[self._starts[chosen]])
