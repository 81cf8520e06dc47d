"""What is kept of predictions as they stream by: their scores, and evenly spaced rows."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.reporting.plots import plot_predictions
from srinv_mpi.reporting.scores import Scores

_SAMPLE_ROWS = 50_000


class PredictionLog:
    def __init__(self, total: int) -> None:
        self.scores = Scores()
        self._step, self._seen = max(1, -(-total // _SAMPLE_ROWS)), 0
        self._parts: list[Array] = []  # mean, sd, observed, then the coordinates

    def record(self, results: Array, x: Array, observed: Array) -> None:
        is_seen = ~np.isnan(observed)
        self.scores.add(observed[is_seen], results[is_seen, 0], results[is_seen, 1])
        rows = np.column_stack([results[:, :2], observed, x])
        self._parts.append(rows[-self._seen % self._step :: self._step].copy())
        self._seen += len(rows)

    def spread_over_sd(self, count: int) -> Array:
        """Up to `count` points, at even quantiles of sd."""
        rows = np.vstack(self._parts)
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        return rows[np.unique(((np.arange(count) + 0.5) / count * len(rows)).astype(int)), 3:]

    def plot(self, path: str, x_names: list[str], is_scored: bool) -> None:
        rows = np.vstack(self._parts)
        plot_predictions(path, rows[:, 3:], x_names, rows, rows[:, 2] if is_scored else None)
