"""Estimating the parameters: searches on stand-ins of growing cost, and a leave-one-out check."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.search import Point, Search
from srinv_mpi.gp.space import Parameters, Space
from srinv_mpi.gp.stand_ins import Exact, Local, StandIn
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.problem import singular

EXACT_LIMIT = 2500  # points, up to which the last search is on the true objective
_ALWAYS_EXACT = 200
# Sample points and neighbours of each: for the first searches, then for the last.
_ROUGH = (6000, 24)
# Squared errors have heavy tails, so on a small sample their minimum fits a few outliers.
_FINE = {"likelihood": (50_000, 30), "loo": (200_000, 30)}
_MOST_COORDINATES = 3 * 10**7  # of all the sample's neighbours
_MOST_NEIGHBOURS = 80
_CLEARLY_BETTER = 0.02  # of the leave-one-out RMSE


@dataclass(frozen=True)
class Estimates:
    parameters: Parameters
    converged: bool
    at_bound: list[str]
    loo_rmse: float  # in the user's units
    other_loo_rmse: float | None  # under the other objective, if that is clearly lower
    loo_over_sd: float = 1.0  # the size of the leave-one-out errors, in stated standard deviations


class Estimation:
    """Collective throughout."""

    def __init__(self, training: Training, space: Space, seed: int, checkpoint: Checkpoint) -> None:
        self._training = training
        self._space = space
        self._seed = seed
        self._checkpoint = checkpoint

    def _search(self, objective: str, position: Array, is_fine: bool) -> Search:
        training, (size, count) = self._training, _FINE[objective] if is_fine else _ROUGH
        stand_in: StandIn
        if training.n <= (EXACT_LIMIT if is_fine else _ALWAYS_EXACT):
            stand_in = Exact(training, objective)
        else:
            size = min(size, max(_ROUGH[0], _MOST_COORDINATES // (count * len(training.spreads))))
            if is_fine and training.n < size:  # the same work buys more neighbours
                count = min(_MOST_NEIGHBOURS, int(count * (size / training.n) ** 0.4))
            scales = self._space.parameters(position).lengthscales
            stand_in = Local(training, objective, scales, size, count, self._seed)
        return Search(self._space, stand_in)

    def _rough_optimum(self, objective: str, most_steps: int) -> Array:
        starts = self._space.starts()
        search = self._search(objective, starts[0], is_fine=False)
        position = min(starts, key=lambda start: search.at(start).cost)
        position = search.minimise(position, self._checkpoint, 0.3, most_steps)[0].position
        if self._space.has_own_lengthscales:  # they change who the neighbours are
            search = self._search(objective, position, is_fine=False)
            position = search.minimise(position, self._checkpoint, 0.3, most_steps)[0].position
        return position

    def _leave_one_out(self, position: Array) -> Point:
        return self._search("loo", position, is_fine=True).at(position)

    def _clearly_better(self, ours: Point, other: Point) -> bool:
        group, gains = self._training.group, ours.errors**2 - other.errors**2
        total, squares = group.sum([gains.sum(), gains @ gains]).tolist()
        is_large = other.mean_square < (1 - _CLEARLY_BETTER) ** 2 * ours.mean_square
        return is_large and total > 3 * math.sqrt(squares)

    def run(self, objective: str) -> Estimates:
        training, space = self._training, self._space
        if training.is_explained or training.n < 2:
            start = space.parameters(np.clip(0.0, space.lower, space.upper))
            flagged = ["variance"] if space.is_profiled or "variance" in space.names else []
            return Estimates(start, True, flagged, 0.0 if training.n > 1 else math.nan, None)
        with training.group.costs.phase("search"):
            position = self._rough_optimum(objective, 20) if space.names else np.empty(0)
            search = self._search(objective, position, is_fine=True)
            tol = 0.005 if training.n <= EXACT_LIMIT else 0.2
            best, converged = search.minimise(position, self._checkpoint, tol)
            if objective == "loo" and space.has_own_lengthscales and training.n > _ROUGH[0]:
                # Its neighbours were chosen under lengthscales from a small sample.
                search = self._search(objective, best.position, is_fine=True)
                best, converged = search.minimise(best.position, self._checkpoint, tol)
            if math.isinf(best.cost):
                raise singular("some points are determined by their neighbours")
            best, at_bound = search.settle_on_bounds(best, tol / 10)
            loo = best if objective == "loo" else self._leave_one_out(best.position)
            other_rmse = None
            if space.names:
                rival = "loo" if objective == "likelihood" else "likelihood"
                other = self._leave_one_out(self._rough_optimum(rival, 6))
                if self._clearly_better(loo, other):
                    other_rmse = training.y_scale * math.sqrt(other.mean_square)
        parameters = space.rescaled(space.parameters(best.position), best.multiple)
        loo_rmse = training.y_scale * math.sqrt(loo.mean_square)
        return Estimates(
            parameters, converged, at_bound, loo_rmse, other_rmse, loo.calibration**0.5
        )
