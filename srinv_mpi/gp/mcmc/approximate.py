"""The paper's sampler: a Metropolis chain for the low-rank matrix, in which each grid value has its
own projection and rank. Values are factored only when the chain proposes them, and at most once."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.mcmc.chain import MetropolisChain
from srinv_mpi.gp.mcmc.grid_factor import GridFactor
from srinv_mpi.gp.mcmc.grid_values import GridValues
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.sampling import Sampling
from srinv_mpi.gp.posterior import Component, omega_check
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.settings import Settings

_ITERATIONS_BETWEEN_MEETINGS, _DRAWS_KEPT = 1000, 64
_TOLERABLE_NATS = 0.1
# What a checkpoint holds of each grid value.
_FACTOR_KEYS = (
    *("eigenvalues", "projections", "transform", "squares", "gap"),
    *("mode", "spread", "window", "series"),
)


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


class ApproximateSampler:
    """Collective throughout. The chain and the factors are on the root."""

    def __init__(
        self, training: Training, wanted: Sampling, settings: Settings, checkpoint: Checkpoint
    ) -> None:
        self._group, self._training, self._wanted = training.group, training, wanted
        self._settings, self._checkpoint = settings, checkpoint
        prior = Prior(training.n, wanted.grid.held_variance, wanted.noise, is_for_sketches=True)
        self._count = wanted.grid.count
        self._chain = MetropolisChain(prior, self._count, settings.seed)
        self._factored: set[int] = set()
        spreads = training.spreads if wanted.standardize else None
        self._values = GridValues(
            training, wanted.grid, prior, settings, fitc=wanted.fitc, spreads=spreads
        )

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

    def run(self) -> tuple[list[Component], Array, dict[str, Any]]:
        """The visited grid values, the draws after the burn-in, and the report of the method."""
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
        components, draws = group.decide(self._summarise)
        rank, settings = max(len(part.eigenvalues) for part in components), self._settings
        method = {"method": "lowrank", "sketch": settings.sketch, "rank": rank}
        method |= {"tree": settings.tree, "factored": len(self._factored), "posterior_error": None}
        reason = (
            f"an approximation: the posterior for a matrix of rank {rank}, not for the true one"
        )
        return components, draws, method | {"reason": reason}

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
        chain, n, best = self._chain, self._training.n, int(np.bincount(indices).argmax())
        factor = chain.factors[best]
        error = n * math.log1p(factor.gap / n / math.exp(factor.mode)) / 2
        if error > _TOLERABLE_NATS:
            self._group.warn(
                "this posterior is that of a low-rank approximation, whose log-likelihood may be "
                f"off by {error:.3g} from logdet alone: the true one takes no --rank or --fitc"
            )
