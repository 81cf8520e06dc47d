"""The Metropolis chain over a grid value and log τ. It runs on one process."""

import math
from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.gp.mcmc.grid_factor import GridFactor
from srinv_mpi.gp.mcmc.prior import Prior

_BLOCK = 1000


@dataclass
class MetropolisChain:
    """`draws` has a row for each iteration so far: grid index, log τ, variance, log density."""

    prior: Prior
    grid_size: int
    seed: int
    factors: dict[int, GridFactor] = field(default_factory=dict)
    draws: list[list[float]] = field(default_factory=list)

    def log_density(self, index: int, log_ratio: float) -> float:
        factor = self.factors[index]
        if not factor.window[0] <= log_ratio <= factor.window[1]:
            return -math.inf
        return float(self.prior.log_density(log_ratio, *factor.terms(self.prior.n, log_ratio)))

    def evidence(self, index: int) -> float:
        """Laplace's estimate of a grid value's log posterior."""
        factor = self.factors[index]
        return self.log_density(index, factor.mode) + math.log(factor.spread or 1.0)

    def _random_block(self, number: int) -> Array:
        random = randomness.generator(self.seed, "chain", number)
        uniforms = 1 - random.random((_BLOCK, 4))
        return np.column_stack(
            [uniforms, random.standard_normal(_BLOCK), random.chisquare(self.prior.n, _BLOCK)]
        )

    def advance(self, start: int, reach: int, until: int) -> int | None:
        """Iterate up to `until`, or return the grid index that must first be factored."""
        last = self.draws[-1] if self.draws else [start, self.factors[start].mode]
        index, ratio = int(last[0]), last[1]
        density = self.log_density(index, ratio)
        block = self._random_block(len(self.draws) // _BLOCK)
        for iteration in range(len(self.draws), until):
            if iteration % _BLOCK == 0:
                block = self._random_block(iteration // _BLOCK)
            side, size, luck_of_jump, luck_of_step, normal, chi_square = block[iteration % _BLOCK]
            other = index + (1 if side < 0.5 else -1) * int((reach + 1) ** (1 - size))
            if 0 <= other < self.grid_size:
                if other not in self.factors:
                    return other
                # τ keeps its place within its conditional posterior, which moves with the grid.
                here, there = self.factors[index], self.factors[other]
                stretch = there.spread / here.spread if here.spread else 1.0
                moved = there.mode + stretch * (ratio - here.mode)
                proposed = self.log_density(other, moved)
                if math.log(luck_of_jump) < proposed - density + math.log(stretch):
                    index, ratio, density = other, moved, proposed
            moved = ratio + 2.4 * self.factors[index].spread * normal
            if math.log(luck_of_step) < (proposed := self.log_density(index, moved)) - density:
                ratio, density = moved, proposed
            if self.prior.is_scale_free:
                variance = self.factors[index].terms(self.prior.n, ratio)[1] / chi_square
            else:
                variance = float(self.prior.best_variance(ratio, None))
            self.draws.append([index, ratio, variance, density])
        return None
