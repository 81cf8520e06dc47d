"""Estimating the parameters: searches on objectives of growing cost, and a leave-one-out check."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.objectives import ExactObjective, VecchiaObjective
from srinv_mpi.gp.fit.search import FisherScoring, SearchPoint
from srinv_mpi.gp.fit.space import SearchSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.problem import singular
from srinv_mpi.parallel import Group

EXACT_LIMIT = 2500  # points, up to which the last search is on the true objective
_ALWAYS_EXACT = 200
# Sample points and neighbours of each: for the first searches, then for the last.
_ROUGH = (6000, 24)
# Squared errors have heavy tails, so on a small sample their minimum fits a few outliers.
_FINE = {"likelihood": (50_000, 30), "loo": (200_000, 30)}
_MOST_COORDINATES = 3 * 10**7  # of all the sample's neighbours
_MOST_NEIGHBOURS = 80
_CLEARLY_BETTER = 0.02  # of the leave-one-out RMSE
_MISCALIBRATED = 1.3
_ROUGH_NATS, _TRIAL_STEPS = 0.3, 3
_SUBSET_ROWS, _SUBSET_NOISE = 2000, 1e-2
_WORK_BYTES = 40 * 2**20


@dataclass(frozen=True)
class Estimates:
    """`position` is that of a `KernelSurface`. The errors are in the user's units."""

    position: Array
    converged: bool
    at_bound: list[str]
    loo_rmse: float
    other_loo_rmse: float | None  # under the other objective, if that is clearly lower
    loo_over_sd: float = 1.0  # the size of the leave-one-out errors, in stated standard deviations


class Estimation:
    """Collective throughout."""

    def __init__(
        self, training: Training, space: SearchSpace, seed: int, checkpoint: Checkpoint
    ) -> None:
        self._training = training
        self._space = space
        self._seed = seed
        self._checkpoint = checkpoint

    def _sample(self, objective: str, is_fine: bool) -> tuple[int, int]:
        """Its points, and the neighbours of each."""
        training, (size, count) = self._training, _FINE[objective] if is_fine else _ROUGH
        size = min(size, max(_ROUGH[0], _MOST_COORDINATES // (count * len(training.spreads))))
        if is_fine and training.n < size:  # the same work buys more neighbours
            count = min(_MOST_NEIGHBOURS, int(count * (size / training.n) ** 0.4))
        return size, count

    def _require_room(self) -> None:
        training, n = self._training, self._training.n
        if n <= EXACT_LIMIT:
            needed = 12.0 * n * n
        else:  # a search's sample lives on beside that of the leave-one-out check
            samples = (self._sample(objective, is_fine=True) for objective in _FINE)
            places: float = sum(min(size, n) * (count + 1) for size, count in samples)
            places *= training.layout.longest / n
            rows = min(places, n) + 2 * min(_FINE["likelihood"][0], training.layout.longest)
            needed = 8 * (places * (len(training.spreads) + 5) + rows * training.values.shape[1])
        training.group.require_spare(needed + _WORK_BYTES, f"a fit to {n} points", "take fewer")

    def _search(self, objective: str, position: Array, is_fine: bool) -> FisherScoring:
        training, (size, count) = self._training, self._sample(objective, is_fine)
        if training.n <= (EXACT_LIMIT if is_fine else _ALWAYS_EXACT):
            return FisherScoring(self._space, ExactObjective(training, objective))
        with training.group.together():
            kernel = self._space.at(position).evaluator
        near = VecchiaObjective(training, objective, kernel, size, count, self._seed)
        return FisherScoring(self._space, near)

    def _rough_optimum(self, objective: str, most_steps: int, is_thorough: bool = False) -> Array:
        """From the best start. If it `is_thorough`, each other scale's best has a few steps too."""
        grids, stage = self._space.starts(), self._checkpoint.stage
        search = self._search(objective, grids[0][0], is_fine=False)
        bests = [min(map(search.at, grid), key=lambda point: point.cost) for grid in grids]
        first, *others = sorted(bests, key=lambda point: point.cost)
        best = search.minimise(
            first.position, stage("search", objective, "rough"), _ROUGH_NATS, most_steps
        )[0]
        rivals = [
            search.minimise(
                other.position,
                stage("start", objective, at),
                _ROUGH_NATS,
                _TRIAL_STEPS + len(first.position),
            )[0]
            for at, other in enumerate(others if is_thorough else ())
        ]
        position = best.position
        if rivals:
            is_small = self._training.n <= EXACT_LIMIT
            judge = self._search(objective, position, is_fine=True) if is_small else search
            costs = [judge.at(position).cost]
            costs += [judge.at(rival.position).cost + _ROUGH_NATS for rival in rivals]
            position = [best, *rivals][costs.index(min(costs))].position
        if self._space.moves_neighbours or position is not best.position:
            search = self._search(objective, position, is_fine=False)
            again = stage(
                "search" if self._space.moves_neighbours else "start", objective, "rough-again"
            )
            position = search.minimise(position, again, _ROUGH_NATS, most_steps)[0].position
        return position

    def _leave_one_out(self, position: Array) -> SearchPoint:
        return self._search("loo", position, is_fine=True).at(position)

    def _clearly_better(self, ours: SearchPoint, other: SearchPoint) -> bool:
        group, gains = self._training.group, ours.errors**2 - other.errors**2
        total, squares = group.sum([gains.sum(), gains @ gains]).tolist()
        is_large = other.mean_square < (1 - _CLEARLY_BETTER) ** 2 * ours.mean_square
        return is_large and total > 3 * math.sqrt(squares)

    def on_subset(self, position: Array) -> Array:
        """The exact maximum for a random subset, as a position of a `KernelSurface`. Where the
        kernel is smooth in many dimensions, neighbours screen badly, and this is a better start."""
        space, start = self._space, position[: len(self._space.names)].copy()
        rows = randomness.subset(self._seed, "subset", self._training.n, _SUBSET_ROWS)
        start[[name == "noise" for name in space.names]] = math.log(_SUBSET_NOISE)
        search = FisherScoring(space, ExactObjective(self._training, "likelihood", rows))
        with self._training.group.costs.phase("search"):
            stage = self._checkpoint.stage("search", "subset")
            best = search.minimise(start, stage, _ROUGH_NATS, 20)[0]
        return np.append(best.position, [math.log(best.multiple)] * space.is_profiled)

    def run(self, objective: str, is_left_to_newton: bool) -> Estimates:
        """With `is_left_to_newton`, the rough search is the last."""
        training, space, stage = self._training, self._space, self._checkpoint.stage
        if training.is_explained or training.n < 2:
            start = np.append(np.clip(0.0, space.lower, space.upper), [0.0] * space.is_profiled)
            return Estimates(
                start, True, space.variances, 0.0 if training.n > 1 else math.nan, None
            )
        self._require_room()
        with training.group.costs.phase("search"):
            position = (
                self._rough_optimum(objective, 20, is_thorough=True) if space.names else np.empty(0)
            )
            search = self._search(objective, position, is_fine=True)
            tol = 0.005 if training.n <= EXACT_LIMIT else 0.2
            best, converged = search.minimise(
                position, stage("search", objective, "fine"), tol, 0 if is_left_to_newton else 60
            )
            if objective == "loo" and space.moves_neighbours and training.n > _ROUGH[0]:
                # Its neighbours were chosen under parameters from a small sample.
                search = self._search(objective, best.position, is_fine=True)
                best, converged = search.minimise(
                    best.position, stage("search", objective, "fine-again"), tol
                )
            if math.isinf(best.cost):
                raise singular("some points are determined by their neighbours")
            best, at_bound = (
                (best, []) if is_left_to_newton else search.settle_on_bounds(best, tol / 10)
            )
            loo = best if objective == "loo" else self._leave_one_out(best.position)
            other_rmse = None
            if space.names:
                rival = "loo" if objective == "likelihood" else "likelihood"
                other = self._leave_one_out(self._rough_optimum(rival, 6))
                if self._clearly_better(loo, other):
                    other_rmse = training.y_scale * math.sqrt(other.mean_square)
        found = np.append(best.position, [math.log(best.multiple)] * space.is_profiled)
        loo_rmse = training.y_scale * math.sqrt(loo.mean_square)
        return Estimates(found, converged, at_bound, loo_rmse, other_rmse, loo.calibration**0.5)


def warn_about(group: Group, estimates: Estimates, objective: str) -> None:
    if estimates.at_bound:
        group.warn(
            f"the estimate of {', '.join(estimates.at_bound)} is at a bound of the search: the "
            "data favour an extreme value, or do not determine it"
        )
    if not estimates.converged:
        group.warn("the search for the parameters did not converge")
    if objective == "loo" and not 1 / _MISCALIBRATED < estimates.loo_over_sd < _MISCALIBRATED:
        group.warn(
            f"the leave-one-out errors are {estimates.loo_over_sd:.2g} times the stated sd, so the "
            "error bars will mislead: leave both the variance and the noise to be estimated, or "
            "use the objective likelihood"
        )
    if estimates.other_loo_rmse is not None and estimates.other_loo_rmse < estimates.loo_rmse:
        group.warn(
            f"the objective {'likelihood' if objective == 'loo' else 'loo'} would predict "
            f"better: a leave-one-out RMSE of about {estimates.other_loo_rmse:.4g}, against "
            f"{estimates.loo_rmse:.4g}"
        )
