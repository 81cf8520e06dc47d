"""What is kept of predictions as they stream by: their scores, and enough rows for a picture."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.data.grid import Grid
from srinv_mpi.data.prediction_output import ColumnMetadata
from srinv_mpi.data.query_reader import QueryReader
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.families.scores import Scores
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.training_rows import TrainingRows
from srinv_mpi.kernels.features import as_angles
from srinv_mpi.reporting.prediction_plots import Picture, plot_predictions

_SAMPLE_ROWS, _GRID_POINTS = 60_000, 500_000
NO_SCORES = Scores().summary()


class PredictionLog:
    """Of one response of a fitted estimator. Its training rows are counted, and not scored."""

    def __init__(
        self, model: Any, response: int, total: int, grid: Grid | None, keeps_rows: bool
    ) -> None:
        self._response = response
        self._scores, self._total, self._grid, self._keeps_rows = Scores(), total, grid, keeps_rows
        self._parts: list[Array] = []
        self._model, self._seen, self._in_training = model, 0, 0

    @cached_property
    def _training(self) -> TrainingRows:
        rows: TrainingRows = self._model._training_rows(self._response)
        return rows

    def _is_kept(self, rows: Array) -> Array:
        """A grid is thinned to a coarser grid, and a table at random."""
        if self._grid is None or sum(len(axis) > 1 for axis in self._grid.axes.values()) > 2:
            return randomness.uniforms(0, "picture", rows) < _SAMPLE_ROWS / self._total
        sizes = [len(axis) for axis in self._grid.axes.values()]
        most = max(
            math.isqrt(_GRID_POINTS), min(_SAMPLE_ROWS, _GRID_POINTS * max(sizes) // self._total)
        )
        pairs = zip(self._grid.places(rows), sizes, strict=True)
        return np.all([places % -(-size // most) == 0 for places, size in pairs], axis=0)

    def record(self, predicted: Predictive, given: Array, observed: Array) -> None:
        """`given` are the coordinates and the covariates of the rows."""
        x, is_scored = given[:, : self._model.n_features_in_], ~np.isnan(observed)
        if is_scored.any():
            is_known = self._training.places(given[is_scored], observed[is_scored]) >= 0
            is_scored[is_scored] = ~is_known
            observed = np.where(is_scored, observed, np.nan)
            self._in_training += int(is_known.sum())
        self._scores.add(predicted[is_scored], observed[is_scored])
        if self._keeps_rows:
            is_kept = self._is_kept(self._seen + np.arange(len(x)))
            latent = predicted.mean_latent, predicted.sd_latent**2, predicted.sizes
            self._parts.append(np.column_stack([*latent, observed, x])[is_kept])
        self._seen += len(x)

    def summary(self) -> dict[str, Any]:
        """The scores of the held-out rows, and the number of training rows among the others.

        The whole training set, by itself, has one fair score: the fit's leave-one-out error."""
        scores, model = self._scores.summary(), self._model._models[self._response]
        scored = "held-out rows" if scores["rmse"] is not None else None
        if not scored and self._in_training == len(model.points) and hasattr(model, "loo_rmse"):
            scores["rmse"], scored = model.loo_rmse, "leave-one-out, by the fit"
        count = self._in_training if "_training" in vars(self) else None
        return {"training_rows": count, "scored": scored, **scores}

    def rows(self) -> tuple[Predictive, Array, Array]:
        """Of those that were kept: the predictions, any observed y, and the coordinates."""
        rows = np.vstack(self._parts)
        return (
            self._model._noises()[self._response].predictive(*rows[:, :3].T),
            rows[:, 3],
            rows[:, 4:],
        )


class PredictionReport:
    """The logs of all the responses. Only the root has the `reader`, and records."""

    def __init__(
        self, model: Any, total: int, reader: QueryReader | None, keeps_rows: bool
    ) -> None:
        self._model, self._reader, grid = model, reader, reader.grid if reader else None
        self._logs = [
            PredictionLog(model, at, total, grid, keeps_rows) for at in range(len(model._models))
        ]

    def record(self, predicted: list[Predictive], given: Array, observed: Array) -> None:
        for log, each, y in zip(self._logs, predicted, observed.T, strict=True):
            log.record(each, given, y)

    def summary(self) -> dict[str, Any]:
        """Where several responses were scored, their keys are under `responses`."""
        scored = [*self._reader.scored] if self._reader else []
        if len(scored) < 2:
            return self._logs[(*scored, 0)[0]].summary()
        names = self._reader.scored if self._reader else {}
        return {**NO_SCORES, "responses": {names[at]: self._logs[at].summary() for at in scored}}

    def plot(self, path: str) -> None:
        assert self._reader is not None
        pictures = []
        for at, (log, model) in enumerate(zip(self._logs, self._model._models, strict=True)):
            places = as_angles(model.points) if model.inputs.lonlat else model.points
            y = (
                model.training_y
                if isinstance(model, Model) and not model.inputs.covariates
                else None
            )
            pictures.append(Picture(*log.rows(), ColumnMetadata(self._reader, at), places, y))
        plot_predictions(path, pictures)
