"""The posterior for the true kernel matrix, which is the sampler's default.

Ever larger subsamples show where to begin. The likelihood of all the rows is then evaluated at a
few grid values, roughly until the peak is found and accurately around it, and is interpolated.
The draws are independent, so there is no chain that could stick."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array, NotConverged
from srinv_mpi.base.choices import AUTO, PIVOTED
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.mcmc import subsample
from srinv_mpi.gp.mcmc.bounded import BoundedLikelihood
from srinv_mpi.gp.mcmc.conditional import BOUNDED, DENSE, ITERATED, PROBED, Conditional
from srinv_mpi.gp.mcmc.grid_posterior import ROUGH_NATS, GridPosterior, GridSearch
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.rows import DataRows
from srinv_mpi.gp.mcmc.solved import Guess, Place, SolvedLikelihood
from srinv_mpi.gp.mcmc.subsample import Subsample
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.grid import KernelGrid

MOST_SHIFT = 0.5  # posterior standard deviations: the promise
_TOLERANCES = (0.12, 0.05, 0.02)  # in nats, tried in turn until the promise holds
_CHEAP_ROWS = 2000  # up to here likelihoods cost so little that the first tolerance is passed over
_THINNED_ABOVE, _THINNING = 16_000, 1 / 8  # the climb on so few of the rows costs next to nothing
_DENSE_TOLERANCE, _SCOUTING_TOLERANCE = 0.02, 0.5
_RIVAL_PEAK_NATS, _MOST_PEAKS = 15.0, 3  # of the subsample's posterior, that are followed up
# p probes move an estimate by at most 1 / √p of its sd, in root mean square. Each seed has 15, so
# three seeds keep the promise 99.9% of the time. Their spread is checked all the same.
_LEAST_SEEDS, _MOST_SEEDS, _COVERAGE = 3, 10, 2.6
_HOW = {
    DENSE: "dense factorisations",
    BOUNDED: "pivoted factors with certain bounds",
    ITERATED: "the iteration",
    PROBED: "the iteration with random probes",
}


class TruePosterior:
    """Collective throughout."""

    def __init__(
        self,
        data: DataRows,
        grid: KernelGrid,
        prior: Prior,
        settings: Settings,
        checkpoint: Checkpoint,
    ) -> None:
        self._data, self._group, self._grid, self._prior = data, data.group, grid, prior
        self._settings, self._checkpoint = settings, checkpoint
        self._solved = self._new_likelihood("rough")
        self._unbounded: set[int] = set()  # grid values for which no affordable rank suffices
        self._may_bound = settings.sketch in (AUTO, PIVOTED)
        self._evaluated: dict[int, Conditional] = {}
        self._scout: GridPosterior | None = None

    def run(self, sample: Subsample) -> tuple[GridPosterior, dict[str, Any]]:
        """The posterior, and the report of how it is known."""
        group, is_small = self._group, self._prior.n <= subsample.ROWS
        scouted = self._scouted(sample, _DENSE_TOLERANCE if is_small else _SCOUTING_TOLERANCE)
        if is_small:
            return scouted, self._report(scouted, group.decide(scouted.shift), scouted.known, 1)
        search = self._rough_search(scouted)
        found = search.posterior
        if self._is_enough(found):
            self._solved.release()
            return found, self._report(found, group.decide(found.shift), self._evaluated, 1)
        blur, seeds, has_common_probes = 0.0, 1, False
        for tolerance in _TOLERANCES[self._prior.n <= _CHEAP_ROWS :]:
            if not self._is_probed(found):
                found = search.settle(tolerance)
            if self._is_probed(found) and not has_common_probes:
                search, has_common_probes = self._anew(found), True
            found = search.settle(tolerance)
            if self._is_probed(found) and self._solved.has_turned_dense:
                found = (search := self._anew(found)).settle(tolerance)
            if self._is_probed(found) and seeds == 1:
                blur, seeds = self._average_seeds(found)
                search.refresh()
                found = search.settle(tolerance)
            if (shift := math.hypot(group.decide(found.shift), blur)) <= MOST_SHIFT:
                break
        self._solved.release()
        return found, self._report(found, shift, self._evaluated, seeds)

    def _rough_search(self, scouted: GridPosterior) -> GridSearch:
        """Climbs from the peaks of a posterior for fewer rows, until it has found the true ones."""
        rows, nats = subsample.ROWS, _RIVAL_PEAK_NATS
        if self._prior.n > _THINNED_ABOVE:
            data = self._data.thinned(_THINNING)
            prior = replace(self._prior, n=(rows := data.layout.n))
            fewer = TruePosterior(data, self._grid, prior, self._settings, self._checkpoint)
            scouted, nats = fewer._rough_search(scouted).posterior, math.inf
            del fewer
        self._scout = scouted

        def beginning() -> tuple[list[int], float]:
            low, high = scouted.extent(2.0)  # the peak moves as rows are added, so it is not exact
            step = math.log(high / low) * (rows / self._prior.n) ** 0.25 / 2
            return _peaks(scouted, nats), min(step, 0.5)

        starts, step = self._group.decide(beginning)
        search = GridSearch(self._grid.values, step, self._evaluate, self._group.decide)
        search.add(starts, ROUGH_NATS / 2)  # which is often all that a steep peak needs
        search.settle(ROUGH_NATS)
        return search

    def _is_enough(self, rough: GridPosterior) -> bool:
        """Whether costly likelihoods already keep the promise, as they may beside a steep peak."""
        if self._prior.n <= _THINNED_ABOVE or self._is_probed(rough):
            return False
        return self._group.decide(
            lambda: (
                rough.density.next_index(_TOLERANCES[0], 0.0) is None
                and rough.shift() <= MOST_SHIFT
            )
        )

    def _is_probed(self, found: GridPosterior) -> bool:
        return any(each.source == PROBED for each in self._group.decide(found.relevant).values())

    def _scouted(self, sample: Subsample, tolerance: float) -> GridPosterior:
        stage, values = self._checkpoint.stage("subsample"), self._grid.values
        if state := stage.state:
            rows = zip(*(state[key] for key in ("indices", "evidences", "tables")), strict=True)
            known = {int(at): Conditional(float(own), *table) for at, own, table in rows}
            return GridPosterior(values, known)
        scout = partial(sample.posterior, self._grid, self._data.spreads, self._prior, tolerance)
        with self._group.costs.phase("core"):
            known = self._group.decide(lambda: scout().known)
        tables = np.array([[each.log_variances, each.log_noises] for each in known.values()])
        evidences = [each.evidence for each in known.values()]
        stage.save({"indices": [*known], "evidences": evidences, "tables": tables})
        return GridPosterior(values, known)

    def _new_likelihood(self, label: str) -> SolvedLikelihood:
        problem = self._data, self._grid, self._prior, self._settings, self._checkpoint
        return SolvedLikelihood(*problem, f"{label}-{self._prior.n}")

    def _evaluate(self, index: int, allowed: float) -> Conditional:
        found, value = None, self._grid.values[index]
        if (n := self._prior.n) > _CHEAP_ROWS:
            self._group.note(f"likelihood of {n:,} rows at {self._grid.name} = {value:.4g}")
        if self._may_bound and index not in self._unbounded:
            self._solved.release()
            # With more rows the peak is steeper and τ is narrower, so rough bounds may be wider.
            is_rough = allowed >= ROUGH_NATS / 2 and index not in self._evaluated
            wider = max(1.0, math.sqrt(n / _THINNED_ABOVE)) if is_rough else 1.0
            found = self._bounded(index, allowed * wider)
            if found and found.error > allowed * wider:  # no higher rank is to be had
                self._unbounded.add(index)
        if found is None:
            self._unbounded.add(index)
            found = self._solved.conditional(index, allowed, partial(self._guess, index))
        self._evaluated[index] = found
        return found

    def _bounded(self, index: int, allowed: float) -> Conditional | None:
        stage = self._checkpoint.stage("bounded", self._prior.n, index, allowed)
        if stage.state is not None:
            return Conditional(**stage.state) if stage.state else None
        matrix, seed = self._data.matrix(self._grid, index), self._settings.seed
        found = BoundedLikelihood(matrix, self._data.y, self._prior, seed).conditional(allowed)
        stage.save(vars(found) if found else {})
        return found

    def _guess(self, index: int) -> Guess:
        """From the two nearest grid values that are known, or else from the subsample."""
        logs, known = np.log(self._grid.values), self._evaluated
        if not known:
            assert self._scout is not None
            own = Conditional(0.0, *self._scout.quantiles(self._grid.values[[index]])[0])
            return replace(_guess_from(own), spread=0.15)
        nearest = sorted(known, key=lambda at: abs(logs[at] - logs[index]))[:2]
        first, second = (_guess_from(known[at]) for at in (nearest[0], nearest[-1]))
        if len(nearest) == 1:
            return first
        part = np.clip((logs[index] - logs[nearest[0]]) / np.diff(logs[nearest])[0], -3, 1)
        variance = first.variance * (second.variance / first.variance) ** part
        log_ratio = first.log_ratio + part * (second.log_ratio - first.log_ratio)
        return Guess(log_ratio, first.spread, variance)

    def _anew(self, rough: GridPosterior) -> GridSearch:
        """A new search, all of whose likelihoods come from one matrix, prepared at the peak."""
        self._solved.release()
        if self._solved.has_turned_dense:
            self._settings = Settings(method=DENSE)
        label = "dense" if self._solved.has_turned_dense else "accurate"
        self._solved, self._may_bound = self._new_likelihood(label), False
        search = GridSearch(self._grid.values, 0.0, self._evaluate, self._group.decide)

        def starts() -> list[int]:
            ends = [self._grid.nearest(value) for nats in (1.5, 14) for value in rough.extent(nats)]
            return [*dict.fromkeys(ends)]

        search.add(self._group.decide(starts), _TOLERANCES[0])
        return search

    def _average_seeds(self, found: GridPosterior) -> tuple[float, int]:
        """Tilts the likelihood to the mean of several seeds' probes. It gives the error that is
        left, in posterior standard deviations, and the number of seeds."""
        solved, group = self._solved, self._group
        places, axes = group.decide(lambda: _spanning(solved, found))
        if not axes.size:
            return 0.0, 2
        offsets = np.array([solved.coordinates(place) for place in places])
        scores = (offsets[1:] - offsets[0]) @ np.linalg.pinv(axes).T
        slopes = [np.zeros(axes.shape[1])]  # in nats for each sd, which is also the shift in sds
        while len(slopes) < _MOST_SEEDS:
            other = solved.with_seed(self._settings.seed + len(slopes), places)
            changes = np.array([other.density(place) - solved.density(place) for place in places])
            del other
            slopes.append(np.linalg.lstsq(scores, changes[1:] - changes[0])[0])
            spread = np.linalg.norm(slopes - np.mean(slopes, axis=0), 2)
            blur = group.broadcast(_COVERAGE * spread / math.sqrt(len(slopes) * (len(slopes) - 1)))
            if len(slopes) >= _LEAST_SEEDS and blur <= 0.8 * MOST_SHIFT:
                break
        solved.tilt = group.broadcast(np.mean(slopes, axis=0) @ np.linalg.pinv(axes))
        return float(blur), len(slopes)

    def _report(
        self, found: GridPosterior, shift: float, evaluated: dict[int, Conditional], seeds: int
    ) -> dict[str, Any]:
        if not shift <= MOST_SHIFT:
            raise NotConverged(
                f"the likelihoods' errors could move the posterior by {shift:.2g} standard "
                f"deviations, and not just {MOST_SHIFT}: give more memory or processes, hold the "
                "noise, or take the approximation of --rank pilot"
            )
        relevant = self._group.decide(found.relevant).values()
        sources = [source for source in _HOW if any(each.source == source for each in relevant)]
        method: dict[str, Any] = {"method": DENSE, "sketch": None, "rank": None, "tree": None}
        if sources != [DENSE]:
            info = {} if sources == [BOUNDED] else self._solved.info
            method["method"] = info.get("method", "lowrank").replace(DENSE, "lowrank")
            method |= {"sketch": info.get("sketch") or PIVOTED, "tree": self._settings.tree}
            method["rank"] = max(each.rank for each in relevant)
        how = " and ".join(_HOW[source] for source in sources)
        how += f" from {seeds} seeds" * (seeds > 2)
        reason = (
            f"the true matrix's posterior, to {max(shift, 0.01):.2f} sd: from its likelihood at "
            f"{len(evaluated)} grid value(s), by {how}"
        )
        return method | {"factored": len(evaluated), "posterior_error": shift, "reason": reason}


def _guess_from(known: Conditional) -> Guess:
    spread = (known.log_ratio_at(1) - known.log_ratio_at(-1)) / 2
    return Guess(known.log_ratio_at(0), max(spread, 1e-3), math.exp(np.median(known.log_variances)))


def _peaks(scouted: GridPosterior, nats: float) -> list[int]:
    """The indices of the highest peaks within so many nats. Ripples on a plateau are none."""
    from scipy.signal import find_peaks

    curve = scouted.density.curve - scouted.density.curve.max()
    padded = np.pad(curve, 1, constant_values=curve.min() - 2)
    places = find_peaks(padded, height=-nats, prominence=1.0)[0] - 1
    highest = places[np.argsort(-curve[places])[:_MOST_PEAKS]]
    return [int(at) for at in scouted.density.indices[highest]]


def _spanning(solved: SolvedLikelihood, found: GridPosterior) -> tuple[list[Place], Array]:
    """Evaluated places that span the posterior, and its axes: columns that are one sd long, in the
    logarithms of the grid value and of τ. A direction in which it does not vary has none."""
    draws = found.draws(Prior(2, None, None), 0, 2000)
    logs = np.log([draws[:, 0], draws[:, 2] / draws[:, 1]])
    variances, directions = np.linalg.eigh(np.cov(logs))
    axes = (directions * np.sqrt(np.maximum(variances, 0)))[:, variances > 1e-12]
    places = [*solved.found]
    offsets = np.array([solved.coordinates(place) for place in places]) - logs.mean(axis=1)
    scores = offsets @ np.linalg.pinv(axes).T
    # The corners of a triangle around the mean, or the ends of a line.
    corners = [[2.0], [-2.0]] if axes.shape[1] < 2 else [[0, 2.5], [2.2, -1.2], [-2.2, -1.2]]
    beside = np.linalg.norm(offsets - scores @ axes.T, axis=1)  # in a direction without an axis
    chosen: list[int] = []
    for corner in corners if axes.size else []:
        distances = np.linalg.norm(scores - corner, axis=1) + 1e6 * beside
        distances[chosen] = np.inf
        if len(chosen) == 2 and places[chosen[0]][0] == places[chosen[1]][0]:  # not all on one line
            distances[[place[0] == places[chosen[0]][0] for place in places]] = np.inf
        chosen.append(int(distances.argmin()))
    return [places[at] for at in chosen], axes
