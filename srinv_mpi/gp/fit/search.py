"""The initial search, on cheap objectives. It finds which maximum is worth climbing."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.choices import LIKELIHOOD, LOO
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit import samples, starts
from srinv_mpi.gp.fit.objectives import (
    ExactObjective,
    PredictiveObjective,
)
from srinv_mpi.gp.fit.optimiser import (
    MOST_STEPS,
    Optimum,
    Point,
    begin,
    maximise,
    next_position,
    saved_optimum,
)
from srinv_mpi.gp.fit.samples import Effort, SampledObjectives
from srinv_mpi.gp.fit.space import NOISE, ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.problem import singular

_FEW_DIMENSIONS, _BYTES_FOR_EACH = 3, 1500  # where all points may be used, and what each then takes
# Every start gets a few steps. The best third go on, on a closer objective. The few best maxima
# that are distinct and not far behind are kept as runners-up.
_TRIAL_STEPS, _ROUGH_STEPS, _ROUGH_NATS = 2, 25, 0.05
_LEAST_SURVIVORS, _FINALISTS, _DISTINCT_NATS, _FAR_BEHIND_NATS = 4, 3, 0.2, 10.0
_CLEARLY_BETTER = 0.02  # of the leave-one-out RMSE
_SUBSET_ROWS, _SUBSET_NOISE = 2000, 1e-2


def _value_at(objective: PredictiveObjective, position: Array) -> float:
    point = objective.at(position)
    return -math.inf if point is None or point.value is None else point.value


def _best_of(objective: PredictiveObjective, positions: list[Array]) -> Array:
    return max(positions, key=lambda position: _value_at(objective, position))


def _best_first(found: list[Optimum | None]) -> list[Optimum]:
    """By what each is expected to reach."""
    return sorted(filter(None, found), key=lambda each: -each.value - each.gain_left)


class InitialSearch(SampledObjectives):
    """The searches for the maximum of the objective `name`. Its methods are collective."""

    def __init__(
        self,
        training: Training,
        space: ParameterSpace,
        name: str,
        seed: int,
        checkpoint: Checkpoint,
    ) -> None:
        super().__init__(training, space, name, seed)
        self._checkpoint, self._has_resumed = checkpoint, False

    def _note_resumed(self) -> None:
        if not self._has_resumed:
            self._training.group.note("resuming the search")
        self._has_resumed = True

    def _climb(
        self,
        objective: PredictiveObjective,
        start: Array,
        name: str,
        enough: float = _ROUGH_NATS,
        most_steps: int = _ROUGH_STEPS,
        rivals: Sequence[Optimum | None] = (),
    ) -> Optimum | None:
        """`name` is that of its stage in a checkpoint."""
        stage = self._checkpoint.stage("searched", name)
        if (state := saved_optimum(objective, stage)) is None:
            state = begin(objective, start)
        else:
            self._note_resumed()
        rival = max((each.value for each in rivals if each), default=None)
        return state and maximise(objective, state, enough, most_steps, stage, rival)

    def _climb_near(
        self, effort: Effort, position: Array, name: str, enough: float, most_steps: int, turns: int
    ) -> tuple[PredictiveObjective, Optimum]:
        """With neighbours that suit the start. Each further turn is taken if they do not suit the
        result of the last."""
        objective = self._objective(self._name, effort, position)
        for turn in range(turns):
            if not (found := self._climb(objective, position, f"{name}{turn}", enough, most_steps)):
                raise singular("some points are determined by their neighbours")
            if turn + 1 == turns:
                break
            position, earlier = found.position, objective
            if (objective := self._objective(self._name, effort, position)) is earlier:
                break
        assert found
        return objective, found

    def _with_best_periods(self, grids: list[list[Array]]) -> list[list[Array]]:
        """The grids at each free period's best candidates. They are found for one period at a time,
        by a few steps from each likely one. Where those steps ended are starts too, since a search
        from a poor start can lose its period."""
        lead, middle = np.zeros(len(self._space.names)), grids[len(grids) // 2]
        shifts, reached = [lead], []
        for axis, periods in starts.likely_periods(self._training, self._space, self._seed).items():
            tried = []
            for number, period in enumerate(periods):
                shift = lead + period * np.eye(len(lead))[axis]
                objective = self._objective(self._name, samples.SCREENING, middle[0] + shift)
                start = _best_of(objective, [each + shift for each in middle])
                found = self._climb(objective, start, f"period{axis}-{number}", most_steps=5)
                tried.append((found.value if found else -math.inf, shift))
                reached += [[found.position]] if found else []
            tried.sort(key=lambda pair: -pair[0])
            lead = tried[0][1]
            shifts = [
                lead,
                *(s for value, s in tried[1:3] if value > tried[0][0] - _FAR_BEHIND_NATS),
            ]
        return [
            *([start + shift for start in grid] for shift in shifts for grid in grids),
            *reached,
        ]

    def _common_objective(self, effort: Effort, position: Array) -> PredictiveObjective:
        """One whose neighbours depend only on the position's periods. Values from different
        neighbours differ by more than rival maxima do, so rivals must share theirs."""
        is_period = self._space.where(*(axis.name for axis in self._space.axes if axis.period_of))
        near = np.where(is_period, position, starts.middle_start(self._space))
        return self._objective(self._name, effort, near)

    def _trials(self, given: list[Array]) -> list[Optimum]:
        """A few steps from every start, on the cheapest objective. The best come first."""
        grids, tried = self._with_best_periods(starts.start_grids(self._space)), []
        for at, grid in enumerate([*grids, *([each] for each in given)]):
            objective = self._common_objective(samples.SCREENING, grid[0])
            start = _best_of(objective, grid)
            tried.append(self._climb(objective, start, f"trial{at}", most_steps=_TRIAL_STEPS))
        return _best_first(tried)

    def _maxima(self, trials: list[Optimum]) -> list[Optimum]:
        """Those that the best trials lead to, and then any from reviving a term, the best first."""
        found: list[Optimum | None] = []
        for at, each in enumerate(trials[: max(_LEAST_SURVIVORS, len(trials) // 3)]):
            objective = self._common_objective(samples.ROUGH, each.position)
            found.append(self._climb(objective, each.position, f"survivor{at}", rivals=found))
        if not any(found):
            raise singular("some points are determined by their neighbours")
        best = _best_first(found)[0].position
        for at, grid in enumerate(starts.revivals(self._space, best)):
            objective = self._common_objective(samples.ROUGH, best)
            found.append(self._climb(objective, _best_of(objective, grid), f"revival{at}"))
        return _best_first(found)

    def rough_maxima(self, given: list[Array]) -> Array:
        """The best position that many starts lead to, and in further rows any distinct ones that
        are not far behind. The `given` positions are among the starts."""
        stage = self._checkpoint.stage("searched", "rough")
        if stage.state:
            self._note_resumed()
            return np.asarray(stage.state["positions"])
        show_stage("choosing starts")
        maxima = self._maxima(self._trials(given))
        leaders = maxima[:1]
        for each in maxima[1:]:
            is_distinct = all(abs(each.value - other.value) > _DISTINCT_NATS for other in leaders)
            if is_distinct and each.value > leaders[0].value - _FAR_BEHIND_NATS:
                leaders.append(each)
        positions = np.array([each.position for each in leaders[:_FINALISTS]])
        if self._training.n > samples.ROUGH.exact_up_to:
            found = self._climb_near(
                samples.ROUGH, positions[0], "winner", _ROUGH_NATS, _ROUGH_STEPS, 2
            )
            positions[0] = found[1].position
        stage.save({"positions": positions})
        return positions

    def best_rough_maximum(self, given: list[Array]) -> Array:
        """That which these starts alone lead to."""
        objective, found = (
            self._objective(self._name, samples.ROUGH, given[0]),
            list[Optimum | None](),
        )
        for at, start in enumerate(given):
            found.append(self._climb(objective, start, f"given{at}", rivals=found))
        if not any(found):
            raise singular("some points are determined by their neighbours")
        return _best_first(found)[0].position

    def may_pass(self, position: Array, maximum: Array) -> bool:
        """Whether a runner-up among the `rough_maxima` is worth climbing on the true likelihood,
        as neighbours may have misjudged it. That is known only where exact values are cheap."""
        if not samples.ROUGH.exact_up_to < self._training.n <= samples.EXACT_LIMIT:
            return False
        exact = self._objective(self._name, self._fine_effort(self._name), position)
        return _value_at(exact, position) > _value_at(exact, maximum) - _FAR_BEHIND_NATS

    def fine_maximum(self, position: Array) -> Optimum:
        """On the closest of the cheap objectives."""
        enough = 1e-3 if self._training.n <= samples.EXACT_LIMIT else 0.1
        # Leave-one-out has no true objective to follow, so its neighbours must suit its result.
        effort, turns = self._fine_effort(self._name), 1 + (self._name == LOO)
        found = self._climb_near(effort, position, "fine", enough, MOST_STEPS, turns)
        return self._settled_on_bounds(*found, enough / 2)

    def on_all_points(self, point: Point) -> Point:
        """Where the fine sample is a part of the points, one step on all of them. In few
        dimensions that often comes so near the true maximum as to save a far dearer step there."""
        training, effort = self._training, self._fine_effort(self._name)
        has_room = _BYTES_FOR_EACH * training.layout.longest < training.group.memory / 2
        is_helpful = len(training.spreads) <= _FEW_DIMENSIONS and self._space.markov_form is None
        if training.n <= effort.size or not is_helpful or not has_room:
            return point
        stage = self._checkpoint.stage("searched", "all")
        if stage.state:
            return replace(point, position=stage.state["position"])
        show_stage("search on all points")
        objective = self._objective(self._name, replace(effort, size=training.n), point.position)
        if state := begin(objective, point.position):
            point = replace(point, position=next_position(objective, state))
        stage.save({"position": point.position})
        return point

    def _settled_on_bounds(
        self, objective: PredictiveObjective, found: Optimum, allowed_loss: float
    ) -> Optimum:
        """A search slows down before a bound that is as good. This moves each such axis there."""
        domain, point = self._space.domain, found.point
        errors = np.sqrt(np.diagonal(point.covariance(domain.is_inside(point.position))))
        errors = self._training.group.broadcast(errors)
        for axis in np.flatnonzero(~self._space.is_idle(point.position)).tolist():
            position, ends = point.position.copy(), (domain.lower[axis], domain.upper[axis])
            position[axis] = min(ends, key=lambda end: abs(end - point.position[axis]))
            if 0 < abs(position[axis] - point.position[axis]) < 3 * errors[axis]:
                there = objective.at(position)
                if there and there.value is not None and there.value >= found.value - allowed_loss:
                    point = replace(point, position=there.position, value=there.value)
        return replace(found, point=point)

    def subset_maximum(self, position: Array) -> Array | None:
        """The exact maximum for a random subset. Where the kernel is smooth in many dimensions,
        neighbours screen badly, and this is a better start for the true likelihood."""
        training, space, is_noise = self._training, self._space, self._space.where(NOISE)
        rows = randomness.subset(self._seed, "subset", training.n, _SUBSET_ROWS)
        noise = _SUBSET_NOISE * position[space.domain.is_variance].sum()
        objective = ExactObjective(training, space, LIKELIHOOD, rows)
        with training.group.costs.phase("search"):
            found = self._climb(objective, np.where(is_noise, noise, position), "subset", 0.1)
        return found.position if found else None

    def better_loo_rmse(self, position: Array) -> float | None:
        """The leave-one-out RMSE that the other objective leads to, if it is clearly lower. Heavy
        tails and near-duplicates can lead the likelihood to a poor predictor."""
        show_stage("leave-one-out check")
        name = LIKELIHOOD if self._name == LOO else LOO
        objective = self._objective(
            name, replace(samples.ROUGH, exact_up_to=samples.SCREENING.exact_up_to), position
        )
        grid = [position, *(grid[len(grid) // 2] for grid in starts.start_grids(self._space)[:3])]
        start = _best_of(objective, grid)
        if (rival := self._climb(objective, start, "other", 0.3, 5)) is None:
            return None
        rough_gain = (rival.value - _value_at(objective, position)) / objective.count
        if name == LOO and rough_gain < _CLEARLY_BETTER / 2:
            return None
        ours, other = self.left_out(position), self.left_out(rival.position)
        if ours is None or other is None:
            return None
        gains = ours.errors**2 - other.errors**2
        total, squares = self._training.group.sum([gains.sum(), gains @ gains]).tolist()
        is_large = other.mean_square < (1 - _CLEARLY_BETTER) ** 2 * ours.mean_square
        is_clear = is_large and total > 3 * math.sqrt(squares)
        return self._training.y_scale * math.sqrt(other.mean_square) if is_clear else None
