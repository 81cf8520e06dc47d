"""The cheap objectives of a search: which sample and how many neighbours each one takes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.choices import LIKELIHOOD, LOO
from srinv_mpi.gp.fit.objectives import (
    ExactObjective,
    LeftOutPredictions,
    PredictiveObjective,
    VecchiaObjective,
)
from srinv_mpi.gp.fit.optimiser import (
    Point,
)
from srinv_mpi.gp.fit.series_objective import SeriesObjective
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.linalg.timeline import Timeline
from srinv_mpi.native import core
from srinv_mpi.native.recursions import MOST_STATES


@dataclass(frozen=True)
class Effort:
    """How closely an objective follows the true one."""

    exact_up_to: int  # points
    size: int  # otherwise, of the sample
    neighbours: int


EXACT_LIMIT = 2500  # points, up to which the last search can be on the true objective
SCREENING, ROUGH = Effort(200, 400, 16), Effort(500, 6000, 24)
# Squared errors have heavy tails, so on a small sample their minimum fits a few outliers.
_FINE_SIZES, _FINE_NEIGHBOURS, MOST_NEIGHBOURS = {LIKELIHOOD: 50_000, LOO: 200_000}, 30, 80
_MOST_COORDINATES = 3 * 10**7  # of all the sample's neighbours
# The Kalman filter is far quicker than neighbours, so its samples are this many times as large.
_SERIES_SAMPLES, _LEAST_SERIES_SAMPLE = 4, 5000
_WORK_BYTES = 40 * 2**20
_OTHER_METRIC = 1.5  # the stretch of one axis against another that calls for new neighbours


class SampledObjectives:
    """They stand in for the objective `name`. Its methods are collective."""

    def __init__(self, training: Training, space: ParameterSpace, name: str, seed: int) -> None:
        self._training, self._space, self._name = training, space, name
        self._seed = seed
        form = space.markov_form
        is_series = form is not None and not form.finite and form.states <= MOST_STATES
        self._is_series = is_series and not training.group.tally(core.loops() is None)
        self._kept: tuple[object, Array, PredictiveObjective] | None = None

    def _fine_effort(self, name: str) -> Effort:
        n, count = self._training.n, _FINE_NEIGHBOURS
        room = _MOST_COORDINATES // (count * len(self._training.spreads))
        size = min(_FINE_SIZES[LOO if name == LOO else LIKELIHOOD], max(ROUGH.size, room))
        if n < size:  # the same work buys more neighbours
            count = int(count * (size / n) ** 0.4)
        return Effort(EXACT_LIMIT, size, min(count, MOST_NEIGHBOURS))

    def require_room(self) -> None:
        training, n = self._training, self._training.n
        if n <= EXACT_LIMIT:
            needed = 12.0 * n * n
        else:  # a search's sample may live on beside that of the leave-one-out check
            efforts = [self._fine_effort(name) for name in _FINE_SIZES]
            places: float = sum(min(each.size, n) * (each.neighbours + 1) for each in efforts)
            places *= training.layout.longest / n
            rows = min(places, n) + 2 * min(_FINE_SIZES[LIKELIHOOD], training.layout.longest)
            needed = 8 * (places * (len(training.spreads) + 5) + rows * training.values.shape[1])
        training.group.require_spare(needed + _WORK_BYTES, f"a fit to {n} points", "take fewer")

    def _objective(self, name: str, effort: Effort, near: Array) -> PredictiveObjective:
        """One whose neighbours suit the position `near`. The last is kept while it serves."""
        training, space, group = self._training, self._space, self._training.group
        if self._is_series:
            return self._series_objective(name, effort)
        is_exact, metric = training.n <= effort.exact_up_to, np.zeros(1)
        periods = [at for axis, at in zip(space.axes, near, strict=False) if axis.period_of]
        if not is_exact:
            with group.together():
                kernel = space.at(near).evaluator
            ranges = np.ones(1) if kernel.ranges is None else kernel.ranges
            ranges = ranges[np.isfinite(ranges)]  # those of labels and slopes are infinite
            metric = group.broadcast(np.append(np.log(ranges / ranges[:1]), periods))
        key, most = (name, is_exact or effort), math.log(_OTHER_METRIC)
        if (
            self._kept
            and self._kept[0] == key
            and np.ptp(np.append(metric - self._kept[1], 0)) < most
        ):
            return self._kept[2]
        self._kept = None  # its memory is needed
        objective = (
            ExactObjective(training, space, name)
            if is_exact
            else VecchiaObjective(
                training, space, name, kernel, (effort.size, effort.neighbours), self._seed
            )
        )
        self._kept = key, metric, objective
        return objective

    @cached_property
    def _timeline(self) -> Timeline:
        training, form = self._training, self._space.markov_form
        assert form is not None
        return Timeline.of(training.group, training.layout, training.points[:, form.column])

    def _series_objective(self, name: str, effort: Effort) -> PredictiveObjective:
        size = min(max(_SERIES_SAMPLES * effort.size, _LEAST_SERIES_SAMPLE), self._training.n)
        if self._kept is None or self._kept[0] != (name, size):
            self._kept = None  # its memory is needed
            objective = SeriesObjective(self._training, self._space, name, self._timeline, size)
            self._kept = (name, size), np.zeros(1), objective
        return self._kept[2]

    def expected_information(self, position: Array) -> Array | None:
        """That of all the points, as the rough sample's neighbours give it."""
        objective = self._objective(LIKELIHOOD, ROUGH, position)
        point = objective.differentiated(Point.of_value(position, None))
        return point.information * self._training.n / objective.count if point else None

    def left_out(self, position: Array) -> LeftOutPredictions | None:
        """Each sample point's prediction from the others, on the fine sample."""
        if self._training.is_explained or self._training.n < 2:
            return None
        return self._objective(LOO, self._fine_effort(LOO), position).predictions(position)

    def left_out_rows(
        self, position: Array, effort: Effort | None = None
    ) -> tuple[Array, Array, Array]:
        """Which of our rows are in a sample, by default the fine one, and the error and the
        variance of each one's prediction from its neighbours. None are, if those determine it."""
        training, effort = self._training, effort or self._fine_effort(LOO)
        self.release()
        with training.group.together():
            kernel = self._space.at(position).evaluator
        sample = effort.size, effort.neighbours
        objective = VecchiaObjective(training, self._space, LOO, kernel, sample, self._seed)
        if (found := objective.predictions(position)) is None:
            return np.zeros(training.layout.count, bool), np.empty(0), np.empty(0)
        return objective.is_drawn, found.errors, found.variances

    def release(self) -> None:
        """Frees the sample, whose memory the true likelihood needs."""
        self._kept = None
