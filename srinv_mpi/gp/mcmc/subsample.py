"""A few hundred rows, on which dense algebra is cheap. They show the sampler where to look."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.gp.mcmc.conditional import Conditional, SpectralTerms
from srinv_mpi.gp.mcmc.grid_posterior import GridPosterior, GridSearch
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.rows import DataRows
from srinv_mpi.gp.predict.mixture import DenseKriging
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.parallel import pick_rows

ROWS = 500  # smaller data are taken whole
# Rows at random show the long scales, and clusters of close points the short ones.
_CLUSTERS, _CLUSTER_ROWS = 10, 20
_SCAN_STEP = 0.7  # in the logarithm of the grid's value
_CHECK_POINTS = 60


def _clusters(data: DataRows, units: Array) -> Array:
    """Collective: the global rows nearest to some random ones."""
    group, layout, ours = data.group, data.layout, data.points / units
    centres = pick_rows(group, ours, layout, randomness.subset(0, "clusters", layout.n, _CLUSTERS))
    offers = []
    for centre in centres:
        distances = np.sum((ours - centre) ** 2, axis=1)
        nearest = np.argsort(distances, kind="stable")[:_CLUSTER_ROWS]
        offers.append(np.stack([distances[nearest], layout.mine.start + nearest]))
    distances, rows = np.concatenate(group.allgather(np.array(offers)), axis=2).transpose(1, 0, 2)
    order = np.argsort(distances, axis=1, kind="stable")[:, :_CLUSTER_ROWS]
    return np.take_along_axis(rows, order, axis=1).astype(np.int64).ravel()


@dataclass(frozen=True)
class Subsample:
    """Whole, on every process. `y` is less its mean, and distances are measured in `units`.
    `extent` is the diagonal of the box around all the points. Only `of` is collective."""

    points: Array
    y: Array
    units: Array
    extent: float

    @classmethod
    def of(cls, data: DataRows) -> "Subsample":
        group, layout, points, spreads = data.group, data.layout, data.points, data.spreads
        units = np.ones(points.shape[1]) if spreads is None else np.where(spreads > 0, spreads, 1.0)
        rows = np.arange(layout.n)
        if layout.n > ROWS:
            spread = randomness.subset(0, "subsample", layout.n, ROWS - _CLUSTERS * _CLUSTER_ROWS)
            rows = np.union1d(spread, _clusters(data, units))
        ends = [(side * points).max(axis=0, initial=-np.inf) for side in (1, -1)]
        extent = math.hypot(*group.max(ends).sum(axis=0) / units)
        points, y = (pick_rows(group, each, layout, rows) for each in (points, data.y))
        return cls(points, y, units, extent)

    def spacing(self) -> float:
        """The distance from a point to the next distinct one, where they are close."""
        from scipy.spatial import cKDTree

        distinct = np.unique(self.points / self.units / (self.extent or 1.0), axis=0)
        if len(distinct) < 2:
            return self.extent
        nearest = cKDTree(distinct).query(distinct, 2)[0][:, 1]
        return self.extent * float(np.quantile(nearest, 0.1))

    def check_points(self) -> Array:
        """Points at and beside the rows, among them, and far beyond them."""
        pairs = randomness.words(0, "check points", np.arange(2 * _CHECK_POINTS)) % len(self.y)
        first, second = np.split(self.points[pairs], 2)
        steps = np.resize([0.0, 0.02, 0.5, -0.3, -2.0, -20.0], (_CHECK_POINTS, 1))
        return np.asarray(first + steps * (second - first))

    def conditional(self, kernel: Kernel, prior: Prior) -> Conditional:
        dense = DenseKriging(kernel, self.points, self.y)
        return _DenseTerms(len(self.y), dense.eigenvalues, dense.rotated_y, 0.0).conditional(prior)

    def posterior(
        self, grid: KernelGrid, spreads: Array | None, prior: Prior, tolerance: float
    ) -> GridPosterior:
        """Of these rows alone. It scans the whole grid, so that it finds every peak."""
        own, logs = replace(prior, n=len(self.y)), np.log(grid.values)
        search = GridSearch(
            grid.values,
            _SCAN_STEP,
            lambda index, _: self.conditional(grid.kernel(index, spreads), own),
        )
        scan = np.linspace(logs[0], logs[-1], 1 + math.ceil((logs[-1] - logs[0]) / _SCAN_STEP))
        search.add(sorted({grid.nearest(math.exp(each)) for each in scan}), tolerance)
        return search.settle(tolerance)


class _DenseTerms(SpectralTerms):
    """With every eigenvector, `projections` are those of y itself, and nothing cancels."""

    def __call__(self, log_ratios: Array) -> tuple[Array, Array]:
        totals = self.eigenvalues + np.exp(log_ratios)[:, None]
        return np.log(totals).sum(axis=1), (1 / totals) @ self.projections**2
