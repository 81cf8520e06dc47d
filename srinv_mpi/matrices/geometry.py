"""The points behind a kernel matrix."""

from dataclasses import dataclass

from srinv_mpi.base import Array
from srinv_mpi.kernels.evaluators import Evaluator


@dataclass(frozen=True)
class Geometry:
    """M[i, j] is `kernel` between rows i and j of `points`, which are whole, and prepared."""

    kernel: Evaluator
    points: Array

    @property
    def dim(self) -> int:
        return self.kernel.spatial_dim or self.points.shape[1]
