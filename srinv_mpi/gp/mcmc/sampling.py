"""What a run of the sampler is asked for."""

from dataclasses import dataclass
from typing import Any

from srinv_mpi.base import InputError, positive, whole_number
from srinv_mpi.files.store.identity import near
from srinv_mpi.kernels.grid import KernelGrid


@dataclass(frozen=True)
class Sampling:
    grid: KernelGrid
    noise: float | None = None
    iterations: int = 10_000
    burn_in: int | None = None  # by default a fifth
    fitc: bool = False
    standardize: bool = False

    def __post_init__(self) -> None:
        iterations = whole_number(self.iterations, "iterations", least=10)
        if self.burn_in is None:
            object.__setattr__(self, "burn_in", iterations // 5)
        if whole_number(self.burn_in, "the burn-in", least=0) > iterations - 4:
            raise InputError(
                f"a burn-in of {self.burn_in} leaves too few of {iterations} iterations"
            )
        if self.noise is not None:
            positive(self.noise, "the sampler's noise")

    @property
    def of_grid(self) -> dict[str, Any]:
        """Its part of a run's identity."""
        grid = self.grid
        ends = near([grid.low, grid.high], 0)
        own = {"name": grid.name} | (
            {} if grid.is_from_data else {"count": grid.count, "ends": ends}
        )
        return {"grid": own, "kernel": grid.base}
