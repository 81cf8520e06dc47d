"""The posterior over the whole grid, from the conditionals at some of its values."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from srinv_mpi.base import Array, NotConverged, randomness
from srinv_mpi.gp.mcmc.conditional import SCORES, Conditional
from srinv_mpi.gp.mcmc.interpolation import InterpolatedDensity, arches, local_cubics
from srinv_mpi.gp.mcmc.prior import Prior

ROUGH_NATS = 2.0  # the tolerance of a search for the peak, and the most that any value is allowed
_SLACK = 0.6  # tolerances: a value may be so much more wrong for each nat that it is below the peak
_MOST_EVALUATIONS = 300
_NEGLIGIBLE_NATS = 12.0
_LEAST_SPREAD = 0.02  # of log τ: a narrower one sits at its bound, or follows from a held variance


class GridPosterior:
    """`known` maps indices of the grid's `values` to their conditionals. Those between them are
    interpolated. Nothing here is collective."""

    def __init__(self, values: Array, known: dict[int, Conditional]) -> None:
        self.grid_values, self.known = values, dict(sorted(known.items()))
        self.density = InterpolatedDensity(
            np.log(values),
            {index: each.evidence for index, each in known.items()},
            {index: each.error for index, each in known.items()},
        )
        self.values, self.shares = values[self.density.indices], self.density.shares
        self.density.gaps = np.maximum(self.density.gaps, self._gaps_of_conditionals())

    def _gaps_of_conditionals(self) -> Array:
        """They are interpolated too, and an error of one sd in τ is as bad as one of a nat. Where
        the spread of τ changes much, as when a vanishing noise sets in, the evidence bends too."""
        xs, at = np.log(self.grid_values[self.density.nodes]), np.log(self.values)
        lower, middle, upper = np.transpose(
            [[each.log_ratio_at(score) for score in (-1, 0, 1)] for each in self.known.values()]
        )
        spreads = np.log(np.maximum((upper - lower) / 2, _LEAST_SPREAD))
        moved = local_cubics(xs, middle, at)[1] / np.exp(np.interp(at, xs, spreads))
        return np.asarray(np.minimum(moved + arches(xs, np.diff(spreads) ** 2 / 10, at), 1.0))

    def on(self, values: Array) -> "GridPosterior":
        """The same posterior on a coarser grid, evenly spaced in the same way."""
        other = copy.copy(self)
        logs = np.interp(np.log(values), np.log(self.values), self.density.curve)
        weights = np.exp(logs - logs.max())
        other.values, other.shares = values, weights / weights.sum()
        return other

    def _deficit(self, index: int) -> float:
        return float(self.density.deficits[index - self.density.indices[0]])

    def relevant(self) -> dict[int, Conditional]:
        """The evaluated values that carry the posterior, or lie next to those that do."""
        nodes, indices = self.density.nodes, self.density.indices
        carrying = indices[self.density.deficits < _NEGLIGIBLE_NATS / 2]
        beside = np.searchsorted(nodes, carrying), np.searchsorted(nodes, carrying, "right") - 1
        return {int(index): self.known[index] for index in nodes[np.union1d(*beside)]}

    def shift(self) -> float:
        """The most that all errors move a posterior mean, in its standard deviations."""
        shifts = [each.shift for each in self.known.values()]
        within = np.interp(self.density.indices, self.density.nodes, shifts)
        return float(np.hypot(self.density.shift(), self.shares @ within))

    def next_request(
        self, tolerance: float, asked: dict[int, float], first_step: float
    ) -> tuple[int, float] | None:
        """The next index to evaluate and the error that it may have, or None once the posterior is
        settled to `tolerance` nats. `asked` has the errors that earlier requests allowed."""
        density, peak = self.density, int(self.density.curve.argmax())
        # A value that holds all of the posterior may be as wrong as its lead over the next allows.
        lead = np.delete(density.deficits, peak).min(initial=np.inf)

        def allowed(index: int) -> float:
            is_inside = density.nodes[0] <= index <= density.nodes[-1]
            deficit = max(self._deficit(index), lead) if is_inside else _NEGLIGIBLE_NATS
            return min(ROUGH_NATS, tolerance * (1 + _SLACK * deficit))

        for index in sorted(self.known, key=self._deficit):
            own = self.known[index]
            needed = allowed(index)
            if own.shift > 2 * tolerance * np.exp(min(self._deficit(index), 20) / 2):
                needed = min(needed, max(own.error * tolerance / own.shift, tolerance))
            if own.error > needed < asked[index]:
                return index, min(needed, asked[index] / 2)
        new = density.next_index(tolerance, first_step)
        return None if new is None else (new, allowed(new))

    @cached_property
    def _quantiles(self) -> Callable[[Array], Array]:
        from scipy.interpolate import PchipInterpolator

        tables = np.array([[each.log_variances, each.log_noises] for each in self.known.values()])
        if len(tables) == 1:
            return lambda at: tables[np.zeros(len(at), int)]
        with np.errstate(all="ignore"):  # it divides by differences, which may be next to 0
            return PchipInterpolator(np.log(self.grid_values[self.density.nodes]), tables)

    def quantiles(self, values: Array) -> Array:
        """For each value, the `log_variances` and `log_noises` of its conditional."""
        return self._quantiles(np.log(np.clip(values, *self.values[[0, -1]])))

    def draws(self, prior: Prior, seed: int, count: int) -> Array:
        """Independent draws, as rows of the grid value, the variance and the noise."""
        streams = (randomness.generator(seed, "draws of the posterior", k) for k in range(3))
        of_grid, of_ratio, of_scale = streams
        places = np.searchsorted(np.cumsum(self.shares)[:-1], of_grid.random(count))
        scores, draws = of_ratio.standard_normal(count), np.empty((count, 3))
        draws[:, 0] = self.values[places]
        for place in np.unique(places):
            rows = np.flatnonzero(places == place)
            for column, table in enumerate(self.quantiles(self.values[[place]])[0], 1):
                draws[rows, column] = np.exp(np.interp(scores[rows], SCORES, table))
        if prior.is_scale_free:
            draws[:, 1:] *= prior.n / of_scale.chisquare(prior.n, (count, 1))
        for column, held in enumerate((prior.variance, prior.noise), 1):
            draws[:, column] = held or draws[:, column]
        return draws

    def extent(self, nats: float = _NEGLIGIBLE_NATS) -> tuple[float, float]:
        """The least and the largest value within so many nats of the peak."""
        curve = self.density.curve
        low, high = self.values[curve >= curve.max() - nats][[0, -1]]
        return float(low), float(high)


Evaluate = Callable[[int, float], Conditional]
Decide = Callable[[Callable[[], tuple[int, float] | None]], tuple[int, float] | None]


class GridSearch:
    """Evaluates grid values until the posterior is settled. `evaluate` takes an index and the
    error that is allowed. It may be collective, if `decide` is the group's."""

    def __init__(
        self,
        values: Array,
        first_step: float,
        evaluate: Evaluate,
        decide: Decide = lambda work: work(),
    ) -> None:
        self._values, self._evaluate, self._decide = values, evaluate, decide
        self._step = first_step  # from a lone value, in the logarithm
        self.known: dict[int, Conditional] = {}
        self._asked: dict[int, float] = {}

    def add(self, indices: Iterable[int], allowed: float) -> None:
        for index in indices:
            self.known[index], self._asked[index] = self._evaluate(index, allowed), allowed

    def refresh(self) -> None:
        """Takes every conditional anew, after a change to the likelihood."""
        for index, allowed in [*self._asked.items()]:
            self.add([index], allowed)

    @property
    def posterior(self) -> GridPosterior:
        return GridPosterior(self._values, self.known)

    def settle(self, tolerance: float) -> GridPosterior:
        for _ in range(_MOST_EVALUATIONS):
            request = self._decide(
                lambda: self.posterior.next_request(tolerance, self._asked, self._step)
            )
            if request is None:
                return self.posterior
            self.add([request[0]], request[1])
        raise NotConverged(
            f"{_MOST_EVALUATIONS} evaluations did not settle the posterior, so the likelihood is "
            "not smooth along the grid: give a grid of fewer values"
        )
