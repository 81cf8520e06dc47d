"""The rows that a stored model was fitted on, and their further columns in the user's file."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.data.labels import coded_labels
from srinv_mpi.data.query_reader import QueryBlock, QueryReader
from srinv_mpi.data.selection import Selection
from srinv_mpi.gp.columns import ModelColumns, X
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.training_rows import TrainingRows, given_columns


class TrainingTable:
    """Of the estimator that was loaded from `path`. Nothing here is collective.

    coordinates: of each row that the fit was given; NaN where it left the row out."""

    def __init__(self, estimator: Any, path: str) -> None:
        self._models, self.path = estimator._models, path
        if not isinstance(self._models[0], Model):
            raise InputError(f"{path} is the sampler's model: validate takes those of fit")
        self._noises, self._columns = estimator._noises(), [*map(ModelColumns, self._models)]
        self.responses = [model.inputs.y_name or str(at) for at, model in enumerate(self._models)]
        self.n, self.description = estimator.n_samples_fit_, estimator.describe()
        self.description = (
            self.description[0] if isinstance(self.description, list) else self.description
        )
        columns, self.coordinates = self._columns[0], given_columns(self._models)[0]
        self.x_names, self.angles = columns.names[X], columns.angles
        self.units = {name: unit for each in self._columns for name, unit in each.units.items()}
        numbers = [name for name in columns.used if name not in columns.labels]
        self.drawn_columns = [*map(self.x_names.index, self.angles or numbers[:2])]

    def counterpart(self, name: str, other: "TrainingTable") -> str | None:
        """The other's response that stands for this one of ours."""
        if len(self.responses) == len(other.responses) == 1:
            return other.responses[0]
        return name if name in other.responses else None

    def require_comparable(self, other: "TrainingTable") -> None:
        shared = [name for name in self.responses if self.counterpart(name, other)]
        if len(self.coordinates) != len(other.coordinates) or not shared:
            raise InputError(
                f"{self.path} and {other.path} are of different rows or responses, so they cannot "
                "be ranked: validate each by itself"
            )

    def labels(self, selection: Selection, column: str) -> Array:
        """The codes of this column for each row, which is known by its coordinates and its y."""
        if not all(model.inputs.y_name for model in self._models):
            raise InputError("the model's columns have no names: in Python, by= takes the labels")
        selection = replace(selection, y=self.responses, keep=[column], drop_missing=True)
        reader = QueryReader(selection, self._columns, self._noises)
        block, path = QueryBlock.joined([*reader.blocks(2**17)]), selection.input_path
        (cells,), labels = block.text.values(), np.full(len(self.coordinates), np.nan)
        codes = coded_labels(cells, column, path, selection.missing_rule)[0][block.usable]
        for model, y in zip(self._models, block.observed.T, strict=True):
            known, rows = TrainingRows(model), np.flatnonzero(~np.isnan(y))
            theirs, ours = known.places(block.given[rows], y[rows]), known.own_places()
            rows, theirs = rows[theirs >= 0], theirs[theirs >= 0]
            if not np.array_equal(np.sort(theirs), np.sort(ours)):
                raise InputError(
                    f"{path} has {len(rows)} rows with the coordinates and the y of the model's "
                    f"{len(ours)}: give the table of the fit, and its --rows"
                )
            order = np.argsort(ours, kind="stable")
            labels[model.given_rows[order]] = codes[rows[np.argsort(theirs, kind="stable")]]
        return labels
