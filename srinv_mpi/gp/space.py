"""Which parameters are estimated, within what bounds, and on which (logarithmic) axes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.gp.training import Training
from srinv_mpi.matrices.kernels import BuiltInKernel

NU_RANGE = (0.2, 10.0)
LENGTHSCALE_RANGE = (1e-5, 1e3)  # times the spread of the points
VARIANCE_RANGE = (1e-6, 1e6)  # times that of y about its trend
MOST_NOISE_RATIO = 1e5


def least_noise_ratio(n: int) -> float:
    """Below this noise over variance, rounding would forbid an accurate solve."""
    return max(4e-8 * math.sqrt(n), 1e-10 * n)


@dataclass(frozen=True)
class Parameters:
    """Lengthscales are in the user's units, one for each column; the rest in `Training`'s."""

    nu: float
    lengthscales: Array
    variance: float
    noise: float


class Space:
    def __init__(
        self, training: Training, kernel: BuiltInKernel, noise: float | None, ard: bool
    ) -> None:
        spreads, unit = training.spreads, training.y_scale**2
        overall = float(np.linalg.norm(spreads / (spreads.max() or 1)) * spreads.max()) or 1.0
        bounds: dict[str, tuple[float, float]] = {}
        self._columns: list[int] = []
        if kernel.lengthscale is not None:
            scales = np.atleast_1d(kernel.lengthscale)
            if len(scales) not in (1, len(spreads)):
                raise InputError(
                    f"there are {len(scales)} lengthscales for {len(spreads)} column(s)"
                )
            scales = np.broadcast_to(scales, len(spreads))
        elif ard:  # a constant column has no lengthscale to estimate
            self._columns = np.flatnonzero(spreads).tolist()
            scales = np.where(spreads > 0, spreads * math.sqrt(len(self._columns) or 1), 1e100)
            bounds |= {f"lengthscale[{column}]": LENGTHSCALE_RANGE for column in self._columns}
        else:
            scales = np.full(len(spreads), overall)
            bounds["lengthscale"] = LENGTHSCALE_RANGE
        if kernel.nu is None:
            bounds["nu"] = NU_RANGE
        # The best variance then follows from the other parameters, and needs no axis.
        self.is_profiled = kernel.variance is None and not noise and not training.has_known_noise
        if kernel.variance is None and not self.is_profiled:
            least_noise = (noise or 0) / unit + (0 if noise is None else training.known_noise.min())
            most = least_noise / least_noise_ratio(training.n) if least_noise else math.inf
            bounds["variance"] = VARIANCE_RANGE[0], float(np.clip(most, 10, VARIANCE_RANGE[1]))
        if noise is None:
            bounds["noise"] = least_noise_ratio(training.n), MOST_NOISE_RATIO
        self.names = list(bounds)
        self.lower, self.upper = np.log(np.array([*bounds.values()]).reshape(-1, 2).T)
        variance = 1.0 if kernel.variance is None else kernel.variance / unit
        self._held = Parameters(kernel.nu or 1.0, scales, variance, (noise or 0.0) / unit)

    @property
    def has_own_lengthscales(self) -> bool:
        return len(self._columns) > 1

    def parameters(self, position: Array) -> Parameters:
        value, held = dict(zip(self.names, np.exp(position).tolist(), strict=True)), self._held
        scales = held.lengthscales * value.get("lengthscale", 1.0)
        scales[self._columns] *= [value[f"lengthscale[{column}]"] for column in self._columns]
        variance = value.get("variance", held.variance)
        noise = variance * value["noise"] if "noise" in value else held.noise
        return Parameters(value.get("nu", held.nu), scales, variance, noise)

    def rescaled(self, parameters: Parameters, multiple: float) -> Parameters:
        """With the variance that was profiled out put back."""
        if not self.is_profiled:
            return parameters
        return replace(parameters, variance=multiple, noise=multiple * parameters.noise)

    def starts(self) -> list[Array]:
        """A coarse grid of positions, from which the best begins the search."""
        grid = {
            tuple(
                {"noise": ratio, "nu": 1.0, "variance": 1.0}.get(name, scale) for name in self.names
            )
            for scale in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
            for ratio in (1e-4, 1e-2, 1.0)
        }
        return [np.clip(np.log(start), self.lower, self.upper) for start in sorted(grid)]
