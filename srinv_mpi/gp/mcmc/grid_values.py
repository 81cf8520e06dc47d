"""The grid values of the paper's approximation, each with its own rank and projection."""

from functools import cache, cached_property

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.choices import PIVOTED
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.mcmc.chain import MetropolisChain
from srinv_mpi.gp.mcmc.grid_factor import GridFactor, reduce_factor, reduce_fitc
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.choice.memory import require_room
from srinv_mpi.inverse.costs.factor import factor_flops
from srinv_mpi.inverse.lowrank.pilot import farthest_points, pilot_rank
from srinv_mpi.inverse.lowrank.pivoted import pivoted_factor
from srinv_mpi.inverse.lowrank.projected import nystrom_columns, qr_triangle
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.projection import Projection

_CHEAP_FLOPS = 2e10  # for one factor
# Rows. Up to format 2, a run with no rank took full rank up to here, and its checkpoints still do.
EXACT_UP_TO = 2000


class GridValues:
    """Methods take an index into the grid. Those that need the matrix are collective."""

    def __init__(
        self,
        training: Training,
        grid: KernelGrid,
        prior: Prior,
        settings: Settings,
        *,
        fitc: bool,
        spreads: Array | None,
    ) -> None:
        self._training, self._group, self._grid = training, training.group, grid
        self._prior, self._settings, self._fitc = prior, settings, fitc
        self._spreads = spreads
        self._y = training.y_scale * training.values[:, 0]
        self.sketch = settings.sketch
        self._rank = cache(self._choose_rank)

    def kernel(self, index: int) -> Kernel:
        return self._grid.kernel(index, self._spreads)

    def seed(self, index: int) -> int:
        word = randomness.words(self._settings.seed, "grid", np.array([index]))[0]
        return int(word >> np.uint64(16))

    def projection(self, index: int, rank: int) -> Projection:
        return make_projection(self.sketch, self._training.n, rank, self.seed(index))

    def _matrix(self, index: int) -> KernelRows:
        points, layout = self._training.points, self._training.layout
        return KernelRows(self._group, points, layout, self.kernel(index))

    @cached_property
    def _pilot_rows(self) -> Array:
        """The grid scales all distances alike, so one set serves every value."""
        return farthest_points(self._matrix(self._grid.count // 2))

    def _choose_rank(self, index: int) -> int:
        if isinstance(self._settings.rank, int):
            return min(self._settings.rank, self._training.n)
        if self._training.n <= EXACT_UP_TO and not self._fitc and self._settings.rank is None:
            return self._training.n
        with self._group.costs.phase("core"):
            return pilot_rank(self._matrix(index), self._pilot_rows)

    def _problem(self, index: int, checkpoint: Checkpoint | None = None) -> tuple[Problem, int]:
        """With its rank, which is known to fit."""
        problem = Problem(self._matrix(index), 0.0, checkpoint)
        require_room(self._group, problem.workload, self._rank(index))
        return problem, self._rank(index)

    def factor(self, index: int, checkpoint: Checkpoint) -> GridFactor | None:
        """The result is on the root."""
        (problem, rank), tree = self._problem(index, checkpoint), self._settings.tree
        if factor_flops(problem.workload, self.sketch, rank) > _CHEAP_FLOPS:
            value = self._grid.values[index]
            self._group.note(f"factoring {self._grid.name} = {value:.4g} at rank {rank}")
        columns, core = nystrom_columns(problem, self.projection(index, rank), tree)
        with self._group.costs.phase("core"):
            if self._fitc:
                return reduce_fitc(problem, columns, core, self._y, self._prior, tree)
            triangle = qr_triangle(self._group, columns, tree)
            return reduce_factor(problem, columns, core, triangle, self._y, self._prior)

    def scouting_pays(self) -> bool:
        problem, rank = self._problem(self._grid.count // 2)
        ours, pivoted = (
            factor_flops(problem.workload, sketch, rank) for sketch in (self.sketch, PIVOTED)
        )
        return self._fitc or ours > max(2 * pivoted, _CHEAP_FLOPS)

    def scouted_evidence(self, index: int) -> float:
        """From a pivoted factor of the same rank, which reads few of the n² entries."""
        problem, rank = self._problem(index)
        found = pivoted_factor(problem, self._settings, lambda _: rank, rank)
        held = found.columns, np.eye(found.rank), found.triangle
        factor = reduce_factor(problem, *held, self._y, self._prior)
        scout = MetropolisChain(self._prior, 1, 0, {0: factor} if factor else {})
        return self._group.decide(lambda: scout.evidence(0))
