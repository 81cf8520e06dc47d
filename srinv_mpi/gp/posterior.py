"""The sampler's result: plain numbers and arrays, the same on every process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.model import Inputs, Model
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.sketch.projection import Projection


@dataclass(frozen=True)
class Component:
    """A grid value that an approximate chain visited: its share of the draws, its factor (see
    `GridFactor`) and a thinned sample of its variances and ratios τ."""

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
class KernelNode:
    """A kernel of unit variance, with the variances and ratios τ at which it predicts for the true
    posterior, and the share of each."""

    kernel: Kernel
    shares: Array
    variances: Array
    ratios: Array


@dataclass(frozen=True)
class Mixture:
    """In the user's units. `chain` has the grid value, variance and noise of each kept iteration.

    The paper's approximation predicts from its `components`. The true posterior has none, but
    `nodes`, and for all but small data a solved model for each of their shares, in that order."""

    inputs: Inputs
    points: Array
    mean: float
    sketch: str
    components: list[Component]
    grid_name: str
    chain: Array
    method: dict[str, Any]
    # The fields below are None in formats 1 and 2.
    observed: Array | None = None  # y at the points
    kernel: Kernel | None = None  # at the true posterior's mode
    nodes: list[KernelNode] | None = None
    models: list[Model] | None = None

    def describe(self) -> dict[str, Any]:
        """The most probable kernel, and the posterior means of variance and noise."""
        kernel = self.kernel or max(self.components, key=lambda part: part.share).kernel
        variance, noise = np.mean(self.chain[:, 1:], axis=0).tolist()
        own = kernel.describe() | {"variance": variance, "noise": noise}
        return self.inputs.describe(own | {"trend": "constant", "coefficients": [self.mean]})


def omega_check(omega: Projection) -> float:
    """A number that shows whether a later run draws the same Ω."""
    out = np.zeros((omega.rank, 1))
    omega.add_rows(np.cos(np.arange(omega.n, dtype=np.float64))[None], 0, out)
    return float(np.cos(np.arange(omega.rank)) @ out[:, 0])
