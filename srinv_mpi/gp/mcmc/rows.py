"""The data, as the likelihoods of the true posterior take them."""

from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel import Layout, ProcessGroup


@dataclass(frozen=True)
class DataRows:
    """Our rows of the points, and of y less its mean. `spreads` are the units of the columns, if
    they are standardised. The methods are collective."""

    group: ProcessGroup
    layout: Layout
    points: Array
    y: Array
    spreads: Array | None

    def matrix(self, grid: KernelGrid, index: int) -> KernelRows:
        """The kernel matrix of a grid value, at unit variance."""
        return KernelRows(self.group, self.points, self.layout, grid.kernel(index, self.spreads))

    def thinned(self, share: float) -> "DataRows":
        """About this share of the rows, at random."""
        rows = np.arange(self.layout.mine.start, self.layout.mine.stop)
        is_kept = randomness.uniforms(0, "thinning", rows, self.layout.n) < share
        layout = Layout.of_blocks(int(is_kept.sum()), self.group)
        return replace(self, layout=layout, points=self.points[is_kept], y=self.y[is_kept])
