"""A grid value's conditional from exact likelihoods at a few noise ratios.

All of them come from one `LinearSystem`, by `with_values`. The iteration then keeps its probes, so
that its error is nearly linear across the posterior: it tilts it, and other seeds measure that."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, NotConverged, NotPositiveDefinite
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import near
from srinv_mpi.gp.mcmc.conditional import DENSE, ITERATED, PROBED, Conditional, ratio_lattice
from srinv_mpi.gp.mcmc.grid_posterior import ROUGH_NATS
from srinv_mpi.gp.mcmc.interpolation import InterpolatedDensity, local_cubics
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.rows import DataRows
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.kernels.grid import KernelGrid

Place = tuple[int, int]  # indices into the grid, and into the lattice of log τ
_NEGLIGIBLE_ERROR = 0.03  # nats; a larger one of the iteration is taken to come from its probes
_FIRST_SCORES = np.array([-1.7, 1.7, -5.3, 5.3])  # four nodes here settle a normal density
_MOST_RATIOS = 60


@dataclass(frozen=True)
class Evaluation:
    logdet: float
    quadratic: float
    error: float  # of the log-likelihood, less what it shares with the other evaluations
    source: str
    rank: int


@dataclass(frozen=True)
class Guess:
    """Where a conditional is expected."""

    log_ratio: float
    spread: float
    variance: float


class SolvedLikelihood:
    """Collective throughout. The first evaluation prepares the matrix for all the others."""

    def __init__(
        self,
        data: DataRows,
        grid: KernelGrid,
        prior: Prior,
        settings: Settings,
        checkpoint: Checkpoint,
        label: str,
    ) -> None:
        self._group, self._data, self._grid, self._prior = data.group, data, grid, prior
        self._settings, self._checkpoint, self._label = settings, checkpoint, label
        self._lattice, self._logs = ratio_lattice(prior), np.log(grid.values)
        self._latest: tuple[int, LinearSystem] | None = None  # with its index into the grid
        self._first: LinearSystem | None = None
        self._about: dict[str, Any] = {}
        self._variances: dict[int, float] = {}
        self.found: dict[Place, Evaluation] = {}
        self.tilt = np.zeros(2)  # added to the log density, for each unit of `coordinates`
        self.info: dict[str, Any] = {}

    def coordinates(self, place: Place) -> Array:
        return np.array([self._logs[place[0]], self._lattice[place[1]]])

    def density(self, place: Place) -> float:
        """The log posterior at a place that has been evaluated, without the tilt."""
        found = self.found[place]
        at = self._lattice[place[1]]
        return float(self._prior.log_density(at, found.logdet, found.quadratic))

    def with_seed(self, seed: int, places: list[Place]) -> "SolvedLikelihood":
        """The same likelihood with other probes, evaluated at these places."""
        self.release()
        other = copy.copy(self)
        other._latest, other._first, other.found = None, None, {}
        other._settings, other._label = replace(self._settings, seed=seed), f"{self._label}-{seed}"
        for place in places:
            other.evaluate(place)
        other.release()
        return other

    def release(self) -> None:
        """Frees the memory of the solvers that are held."""
        for system in (self._first, self._latest and self._latest[1]):
            if system:
                system.release()

    @property
    def has_turned_dense(self) -> bool:
        """Whether the iteration gave way to factorisations, whose answers its own do not match."""
        return {DENSE, PROBED} <= {each.source for each in self.found.values()}

    def _system(self, place: Place) -> LinearSystem:
        ratio = math.exp(self._lattice[place[1]])
        index, latest = self._latest or (None, None)
        if latest and index == place[0]:
            return latest.with_noise(ratio, keep_structure=True)
        matrix = self._data.matrix(self._grid, place[0])
        if latest:
            return latest.with_values(matrix, ratio, keep_structure=True)
        return LinearSystem(matrix, ratio, self._settings)

    def _solve(self, place: Place) -> Evaluation:
        system, variance = self._system(place), self._variances[place[0]]
        if self._latest and (self._latest[0] != place[0] or self._latest[1].is_exact):
            self.release()
        self._latest = place[0], system
        try:  # y is scaled to its variance, so that χ² is as accurate as the likelihood needs
            found = system.likelihood(self._data.y[:, None] / math.sqrt(variance))
        except (NotConverged, NotPositiveDefinite) as failure:
            raise NotConverged(
                f"the likelihood at {self._grid.name} = {self._grid.values[place[0]]:.4g} and a "
                f"noise of {math.exp(self._lattice[place[1]]):.2g} times the variance is out of "
                f"reach ({failure}): hold the noise, or take the approximation of --rank pilot"
            ) from None
        self.info, error = system.describe(), found.total.error
        source = DENSE if system.is_exact else PROBED if error > _NEGLIGIBLE_ERROR else ITERATED
        self._first = self._first or system
        if source == PROBED and system.is_smooth_with(self._first):
            error = 0.0
        terms = found.logdet.value, found.chi2[0].value * variance
        return Evaluation(*terms, error, source, self.info.get("rank") or 0)

    def evaluate(self, place: Place) -> None:
        if not self.found:
            first = self.found[place] = self._solve(place)
            # Saved likelihoods serve only if they had the same probes and preconditioner.
            size = max(abs(first.logdet), 1.0)
            self._about = {"first": place, "logdet": near([first.logdet], 0.02 / size)}
        if place in self.found:
            return
        stage = self._checkpoint.stage(self._label, *place, about=lambda: self._about)
        self.found[place] = Evaluation(**stage.state) if stage.state else self._solve(place)
        if not stage.state:
            stage.save(vars(self.found[place]))

    def _along_ratio(self, index: int) -> tuple[InterpolatedDensity, list[Evaluation]]:
        places = sorted(place for place in self.found if place[0] == index)
        known = {at[1]: self.density(at) + float(self.tilt @ self.coordinates(at)) for at in places}
        errors = {at[1]: self.found[at].error for at in places}
        return InterpolatedDensity(self._lattice, known, errors), [self.found[at] for at in places]

    def _nearest(self, log_ratio: float) -> int:
        return int(np.abs(self._lattice - log_ratio).argmin())

    def conditional(self, index: int, allowed: float, guess: Callable[[], Guess]) -> Conditional:
        """With an error of about `allowed` nats, beside that of any probes."""
        group, step = self._group, 0.3
        if index not in self._variances:
            expected = group.decide(guess)
            self._variances[index] = expected.variance
            spread = min(expected.spread, 0.5) * (1 if allowed < ROUGH_NATS else 2)
            for score in _FIRST_SCORES:
                at = group.broadcast(self._nearest(expected.log_ratio + score * spread))
                self.evaluate((index, at))
        for _ in range(_MOST_RATIOS):
            at = group.decide(lambda: self._along_ratio(index)[0].next_index(allowed, step))
            if at is None:
                return group.decide(lambda: self._tabulated(index))
            self.evaluate((index, at))
        raise NotConverged(
            f"{_MOST_RATIOS} likelihoods did not settle the noise at {self._grid.name} = "
            f"{self._grid.values[index]:.4g}: hold it, or take the approximation of --rank pilot"
        )

    def _tabulated(self, index: int) -> Conditional:
        density, found = self._along_ratio(index)
        at, logs = self._lattice[density.indices], np.log([each.quadratic for each in found])
        quadratics = np.exp(local_cubics(self._lattice[density.nodes], logs, at)[0])
        sources = {each.source for each in found}
        return replace(
            Conditional.tabulated(self._prior, at, density.curve, quadratics),
            error=float(density.shares @ (density.gaps + density.node_errors)),
            shift=density.shift(),
            source=next(each for each in (PROBED, ITERATED, DENSE) if each in sources),
            rank=max(each.rank for each in found),
        )
