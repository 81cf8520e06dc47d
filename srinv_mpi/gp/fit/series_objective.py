"""The cheap objective of a time series, whose predictions come from the Kalman filter."""

import math

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.choices import LOO
from srinv_mpi.gp.fit.objectives import LEAST_VARIANCE, PredictiveObjective
from srinv_mpi.gp.fit.space import Candidate, ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import regress
from srinv_mpi.kernels.markov import markov_form
from srinv_mpi.linalg.kalman import KalmanFactor
from srinv_mpi.linalg.timeline import Timeline
from srinv_mpi.parallel import Layout
from srinv_mpi.parallel.channel import Channel
from srinv_mpi.parallel.halo import Arrangement, fetch_rows

_THINNING, _WINDOWS = 16, 4


def _windows(n: int, size: int, is_thinned: bool) -> list[Array]:
    """About `size` places among n sorted rows, in windows that count as independent.

    Windows of consecutive rows show the short scales. If it `is_thinned`, half of the places lie in
    ever thinner windows, which show the longer ones up to the whole span."""
    if size >= n:
        return [np.arange(n)]
    levels = math.ceil(math.log(n / size, _THINNING)) if is_thinned else 0
    length = size // _WINDOWS // (1 + is_thinned)
    starts = (2 * np.arange(_WINDOWS) + 1) * (n - length) // (2 * _WINDOWS)
    windows = [start + np.arange(length) for start in starts]
    for level in range(1, levels + 1):
        length = size // 2 // levels
        span = length * (n / length) ** (level / levels)
        windows.append(np.linspace((n - span) / 2, (n + span) / 2 - 1, length).astype(np.int64))
    return windows


class SeriesObjective(PredictiveObjective):
    """The real thing if the series has at most `size` rows, and otherwise that of some windows of
    it. The root holds them."""

    def __init__(
        self, training: Training, space: ParameterSpace, name: str, timeline: Timeline, size: int
    ) -> None:
        group, order, windows = (
            training.group,
            timeline.order,
            _windows(training.n, size, name != LOO),
        )
        places = np.concatenate(windows)[: None if group.is_root else 0]
        rows = fetch_rows(group, order.layout, places, order.rows)[0]
        (points, self._noise), self._values = training.at(rows), training.values_at(rows)
        assert space.markov_form is not None
        gaps, alone = (
            np.diff(points[:, space.markov_form.column], prepend=0),
            Channel(None, group.costs),
        )
        gaps[np.cumsum([0, *map(len, windows[:-1])])[: len(gaps)]] = np.inf
        self._timeline = Timeline(alone, Arrangement(alone, Layout.even(len(gaps), alone)), gaps)
        self._dim = points.shape[1]
        super().__init__(training, space, name, np.ones(len(rows)))

    def _predict(self, model: Candidate, noise: float, scale: float) -> tuple[Array, Array]:
        form, unit = markov_form(model.kernel, self._dim), model.evaluator.scale
        assert form is not None
        terms = [term._replace(variance=term.variance / unit) for term in form.terms]
        factor = KalmanFactor(self._timeline, terms, self._noise.variances(noise) / scale)
        pivots, width = factor.pivots, 1 if self._is_loo else None
        if not (len(pivots) and pivots.min() > LEAST_VARIANCE):
            return self._values[:, :width], np.full(len(pivots), np.nan)
        innovations = factor.innovations(self._values)[0]
        if not self._is_loo:
            return innovations, pivots
        weighted = innovations / pivots[:, None]
        detrended = weighted @ np.append(1.0, -regress(innovations.T @ weighted))
        variances = 1 / factor.inverse_diagonal
        return factor.back_substituted(detrended[:, None])[0] * variances[:, None], variances
