"""The sampler's result: plain numbers and arrays, the same on every process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.model import Inputs
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.sketch.projection import Projection


@dataclass(frozen=True)
class Component:
    """A grid value that the chain visited: its share of the draws, its factor (see `GridFactor`)
    and a thinned sample of its variances and ratios τ."""

    share: float
    kernel: Kernel
    seed: int
    eigenvalues: Array
    projections: Array
    transform: Array
    variances: Array
    ratios: Array
    omega_check: float


@dataclass(frozen=True)
class Mixture:
    """In the user's units. `chain` has the grid value, variance and noise of each kept
    iteration."""

    inputs: Inputs
    points: Array
    mean: float
    sketch: str
    components: list[Component]
    grid_name: str
    chain: Array
    method: dict[str, object]
    observed: Array | None = None  # y at the points; None in formats 1 and 2

    def describe(self) -> dict[str, Any]:
        """The most visited kernel, and the posterior means of variance and noise."""
        kernel = max(self.components, key=lambda part: part.share).kernel
        variance, noise = np.mean(self.chain[:, 1:], axis=0).tolist()
        own = kernel.describe() | {"variance": variance, "noise": noise}
        return self.inputs.describe(own | {"trend": "constant", "coefficients": [self.mean]})


def omega_check(omega: Projection) -> float:
    """A number that shows whether a later run draws the same Ω."""
    out = np.zeros((omega.rank, 1))
    omega.add_rows(np.cos(np.arange(omega.n, dtype=np.float64))[None], 0, out)
    return float(np.cos(np.arange(omega.rank)) @ out[:, 0])
