"""The paper's sampler: a grid prior on the kernel, each value with its own projection and rank.

Values are factored only when the chain proposes them, and each at most once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, whole_number
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import near
from srinv_mpi.gp.mcmc.chain import MetropolisChain
from srinv_mpi.gp.mcmc.grid_factor import GridFactor, Prior
from srinv_mpi.gp.mcmc.grid_values import GridValues
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.posterior import Component, Mixture, omega_check
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.parallel import Group, share_whole

_ITERATIONS_BETWEEN_MEETINGS, _DRAWS_KEPT = 1000, 64
_BYTES_OF_A_DRAW = 320  # as a list of floats, and in the arrays of its summary
# What a checkpoint holds of each grid value.
_FACTOR_KEYS = (
    *("eigenvalues", "projections", "transform", "squares", "gap"),
    *("mode", "spread", "window", "series"),
)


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
            positive(self.noise, "the noise of a low-rank model")

    @property
    def of_grid(self) -> dict[str, Any]:
        """Its part of a run's identity."""
        grid = self.grid
        ends = near([grid.low, grid.high], 0)
        return {"grid": {"name": grid.name, "count": grid.count, "ends": ends}, "kernel": grid.base}


def _best_index(score: Callable[[int], float], count: int) -> int:
    """The peak of a score with one peak, by golden sections."""
    low, best, high = -1, count // 2, count
    while high - low > 2:
        longer = high - best if high - best > best - low else low - best
        trial = best + int(math.copysign(max(1, round(0.382 * abs(longer))), longer))
        if score(trial) > score(best):
            best, trial = trial, best
        low, high = (trial, high) if trial < best else (low, trial)
    return best


class Sampler:
    """Collective throughout. The chain and the factors are on the root."""

    def __init__(
        self,
        group: Group,
        given: Observations,
        inputs: Inputs,
        wanted: Sampling,
        settings: Settings,
        checkpoint: Checkpoint,
    ) -> None:
        if inputs.lonlat:
            wanted.grid.base.check_on_sphere()
            if wanted.standardize:
                raise InputError("longitude and latitude are not standardised: distances are in km")
        needed, what = _BYTES_OF_A_DRAW * wanted.iterations, f"{wanted.iterations:,} iterations"
        group.require_memory(needed, f"a chain of {what}", "ask for fewer", spreads=False)
        self._group, self._inputs, self._wanted = group, inputs, wanted
        self._settings, self._checkpoint = settings, checkpoint
        self._training = training = Training(group, given, "constant", 0.0, inputs.lonlat)
        if training.is_explained:
            raise InputError("y is constant, so there is nothing to sample")
        self._prior = Prior(training.n, wanted.grid.held_variance, wanted.noise)
        self._count = wanted.grid.count
        self._chain = MetropolisChain(self._prior, self._count, settings.seed)
        self._factored: set[int] = set()
        forms = {"fitc": wanted.fitc, "standardize": wanted.standardize}
        self._values = GridValues(training, wanted.grid, self._prior, settings, **forms)

    def _factor(self, index: int) -> None:
        if index in self._factored:
            return
        stage = self._checkpoint.stage("grid", index)
        factor: GridFactor | None
        if stage.state:
            factor = GridFactor(**stage.state)
        else:
            with self._checkpoint.scope(f"value{index}"):
                factor = self._values.factor(index, self._checkpoint)
            stage.save({key: getattr(factor, key) for key in _FACTOR_KEYS} if factor else {})
            self._checkpoint.discard(f"value{index}")
        self._factored.add(index)
        if self._group.is_root and factor:
            self._chain.factors[index] = factor

    def _evidence(self, index: int) -> float:
        self._factor(index)
        return self._group.decide(lambda: self._chain.evidence(index))

    def _scouted_evidence(self, index: int) -> float:
        scout = partial(self._values.scouted_evidence, index)
        return float(self._checkpoint.remember(scout, "scout", index))

    def _start_and_reach(self) -> tuple[int, int]:
        """Begin at the mode, since a walk there would factor every value on the way, and propose
        steps about as long as the posterior is wide."""
        score = cache(self._scouted_evidence if self._values.scouting_pays() else self._evidence)
        start, reach = _best_index(score, self._count), 1
        while any(
            0 <= i < self._count and score(i) > score(start) - 2
            for i in (start - reach, start + reach)
        ):
            reach *= 2
        return start, min(reach, max(1, self._count - 1))

    def run(self) -> Mixture:
        group, chain, total = self._group, self._chain, self._wanted.iterations
        start, reach = self._start_and_reach()
        self._factor(start)
        stage = self._checkpoint.stage("chain")
        chain.draws = stage.state["draws"].tolist() if stage.state else []
        for index in stage.state["factored"] if stage.state else ():
            self._factor(index)
        if done := len(chain.draws):
            group.note(f"resuming the chain after {done} iterations")
        with group.progress("chain") as progress:
            while done < total:
                until = min(total, done + _ITERATIONS_BETWEEN_MEETINGS)
                with group.costs.phase("iterate"):
                    needed = group.decide(partial(chain.advance, start, reach, until))
                if needed is None:
                    done = until
                    progress.update(done / total)
                else:
                    self._factor(needed)
                if stage.is_due():
                    stage.save({"draws": np.array(chain.draws), "factored": sorted(self._factored)})
        return self._mixture(*group.decide(self._summarise))

    def _mixture(self, components: list[Component], draws: Array) -> Mixture:
        training, settings = self._training, self._settings
        rank = max(len(part.eigenvalues) for part in components)
        method = {"method": "lowrank", "sketch": settings.sketch, "rank": rank}
        method |= {"tree": settings.tree, "seed": settings.seed}
        method |= {"factored": len(self._factored), "fitc": self._wanted.fitc}
        points = share_whole(training.group, training.points, training.layout)
        data = self._inputs, points, float(training.coefficients[0])
        return Mixture(*data, settings.sketch, components, self._wanted.grid.name, draws, method)

    def _summarise(self) -> tuple[list[Component], Array]:
        draws, grid = np.array(self._chain.draws)[self._wanted.burn_in :], self._wanted.grid
        indices, ratios, variances = draws[:, 0].astype(int), np.exp(draws[:, 1]), draws[:, 2]
        components = []
        for index in np.unique(indices).tolist():
            factor, visits = self._chain.factors[index], np.flatnonzero(indices == index)
            kept, seed = visits[:: -(-len(visits) // _DRAWS_KEPT)], self._values.seed(index)
            omega = self._values.projection(index, len(factor.eigenvalues))
            basis = factor.eigenvalues, factor.projections, factor.transform
            used, mode, left = ratios[kept], math.exp(factor.mode), factor.gap / self._training.n
            if self._wanted.fitc:  # its basis is the mode's, and every point's noise scales alike
                used = mode * (used + left) / (mode + left)
            kernel, share = self._values.kernel(index), len(visits) / len(draws)
            components.append(
                Component(share, kernel, seed, *basis, variances[kept], used, omega_check(omega))
            )
        self._warn(indices)
        return components, np.stack([grid.values[indices], variances, variances * ratios], axis=1)

    def _warn(self, indices: Array) -> None:
        chain, grid, n = self._chain, self._wanted.grid, self._training.n
        best = int(np.bincount(indices).argmax())
        if self._count > 1 and (indices == best).all():
            self._group.warn(
                f"the chain never left {grid.name} = {grid.values[best]:.6g}: the posterior is "
                "narrower than the grid's spacing, or the low-rank error hides its shape"
            )
        factor = chain.factors[best]
        error = n * math.log1p(factor.gap / n / math.exp(factor.mode)) / 2
        beside = [index for index in (best - 1, best + 1) if index in chain.factors]
        steps = [abs(chain.evidence(index) - chain.evidence(best)) for index in beside]
        if steps and error > max(min(steps), 0.01):
            self._group.warn(
                f"the low-rank error of the log-likelihood (up to {error:.3g} from logdet alone) "
                f"exceeds its difference between neighbouring grid values ({min(steps):.3g}): the "
                "posterior is that of the approximation; raise the rank"
            )
