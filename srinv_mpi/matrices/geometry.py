"""The points behind a kernel matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.matrices.nearest import NearestIndex
from srinv_mpi.matrices.regions import Regions, without_ties
from srinv_mpi.parallel import Layout, ProcessGroup, share_whole
from srinv_mpi.parallel.halo import Arrangement


def dimension(kernel: Evaluator, prepared: Array) -> int:
    """Of the space that the points lie in."""
    return kernel.spatial_dim or prepared.shape[1]


@dataclass(frozen=True)
class Geometry:
    """M[i, j] is `kernel` between points i and j. `ours` are this process's, prepared. If they have
    been rearranged, `labels` are the rows that they were given as.

    All but `dim` and `scaled` is collective."""

    group: ProcessGroup
    layout: Layout
    kernel: Evaluator
    ours: Array
    labels: Array | None = None

    @property
    def dim(self) -> int:
        return dimension(self.kernel, self.ours)

    @property
    def scaled(self) -> Array:
        """Our points, in a metric in which the near ones are the correlated ones."""
        return np.asarray(self.ours / self.kernel.distance_units)

    @cached_property
    def whole(self) -> Array:
        """All the points, held once on each node. The fast path never asks for them."""
        with self.group.costs.phase("read"):
            return share_whole(self.group, self.ours, self.layout)

    def find(self, rows: Array) -> tuple[Array, Array]:
        """Not collective. Of these few given rows, ascending: the places of those that we hold,
        among them and among ours."""
        if self.labels is None:
            is_ours, local = self.layout.owned(rows)
            return np.flatnonzero(is_ours), local
        local = np.flatnonzero(np.isin(self.labels, rows, kind="sort"))
        return np.searchsorted(rows, self.labels[local]), local

    def pick(self, rows: Array) -> Array:
        """The points of a few given rows."""
        picked, (places, local) = np.zeros((len(rows), self.ours.shape[1])), self.find(rows)
        picked[places] = self.ours[local]
        return self.group.sum(picked)

    @cached_property
    def nearest(self) -> NearestIndex:
        """Its queries are to be scaled."""
        return NearestIndex.of(self.group, self.layout, self.scaled, self.dim)

    def leaves(self) -> Regions:
        """Our share of the points, scaled, along the leaves of one k-d tree."""
        group, layout, index = self.group, self.layout, vars(self).get("nearest")
        if index is not None and not index.is_whole:  # it has dealt the points out already
            regions: Regions = index.ours
        else:
            regions = Regions.of(group, layout, without_ties(group, layout, self.scaled))
        with group.together():
            return regions.by_leaves()

    @cached_property
    def by_region(self) -> tuple[Arrangement, Regions]:
        """The order of `leaves`. In it, a process needs rows only from those with near regions."""
        leaves = self.leaves()
        return Arrangement(self.group, self.layout, leaves.rows), leaves

    def arranged(self, order: Arrangement) -> "Geometry":
        if order.is_as_given:
            return self
        return Geometry(self.group, order.layout, self.kernel, order.inward(self.ours), order.rows)
