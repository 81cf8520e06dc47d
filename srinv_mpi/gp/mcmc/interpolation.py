"""A smooth log density on a lattice, from costly evaluations at a few of its points.

The sampler uses it twice: along the grid, and along the noise ratio at one grid value. It asks for
evaluations only where an error would move the posterior."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from srinv_mpi.base import Array

_NEGLIGIBLE_SHARE = 1e-3  # of the posterior, that may lie beyond the outermost evaluations
_SAFETY = 3.0  # times an estimated error, in deciding that a point cannot matter
# A cubic and a parabola can agree by chance. So an interval is also distrusted for the curve's
# bulge over its chord, which keeps evaluations within about 3.5 sd, and for its sheer width.
_BULGE_SHARE, _WIDE = 0.05, 2.7
_STEEPEST = 600.0  # in tolerances: the most that the curve may fall from its peak to the next node
_FLANK_NATS = 15.0


def polynomial_through(xs: Array, values: Array, at: Array) -> Array:
    """Lagrange's polynomial, evaluated `at` these points."""
    total = np.zeros(np.shape(at))
    for k, value in enumerate(values):
        others = np.delete(xs, k)
        total += value * np.prod((np.expand_dims(at, -1) - others) / (xs[k] - others), axis=-1)
    return total


def local_cubics(xs: Array, values: Array, at: Array) -> tuple[Array, Array]:
    """The interpolant through ascending `xs`, and an estimate of its error. Each interval takes
    its ends and the two nearest other nodes. `at` ascends, within the nodes' range."""
    curve, errors = np.full(len(at), values[0]), np.zeros(len(at))
    starts = np.append(np.searchsorted(at, xs[:-1]), len(at))
    for left in range(len(xs) - 1):
        inside, ends = slice(starts[left], starts[left + 1]), xs[left : left + 2]
        others = np.delete(np.arange(len(xs)), [left, left + 1])
        nodes = [left, left + 1, *others[np.argsort(np.abs(xs[others] - ends.mean()))[:2]]]
        chord, parabola, curve[inside] = (
            polynomial_through(xs[nodes[:count]], values[nodes[:count]], at[inside])
            for count in (2, 3, 4)
        )
        cubic = curve[inside]
        errors[inside] = np.abs(cubic - parabola) / 2 + _BULGE_SHARE * np.abs(cubic - chord)
    return curve, errors


def arches(xs: Array, heights: Array, at: Array) -> Array:
    """Parabolas that are 0 at the nodes, and have one of the `heights` in each interval."""
    if len(xs) == 1:
        return np.zeros(len(at))
    left = np.clip(np.searchsorted(xs, at) - 1, 0, len(xs) - 2)
    part = (at - xs[left]) / np.diff(xs)[left]
    return np.asarray(4 * part * (1 - part) * heights[left])


class InterpolatedDensity:
    """`known` maps indices of the ascending `lattice` to log densities, and `errors` to theirs.
    The lattice is a logarithm, so that a width of 1 is a large one. Nothing here is collective."""

    def __init__(
        self, lattice: Array, known: Mapping[int, float], errors: Mapping[int, float] | None = None
    ) -> None:
        self._lattice, self.nodes = lattice, np.array(sorted(known))
        self.indices = np.arange(self.nodes[0], self.nodes[-1] + 1)  # that the arrays are for
        self._xs, self._values = lattice[self.nodes], np.array([known[at] for at in self.nodes])
        self.curve, self.gaps = local_cubics(self._xs, self._values, lattice[self.indices])
        self.gaps += arches(self._xs, (np.diff(self._xs) / _WIDE) ** 4, lattice[self.indices])
        own = [errors[at] if errors else 0.0 for at in self.nodes]
        self.node_errors = np.interp(self.indices, self.nodes, own)

    @cached_property
    def shares(self) -> Array:
        weights = np.exp(self.curve - self.curve.max())
        return np.asarray(weights / weights.sum())

    @cached_property
    def deficits(self) -> Array:
        """How far below the peak each point is at the least."""
        peak = (self.curve - _SAFETY * self.gaps - self.node_errors).max()
        return np.maximum(peak - self.curve - _SAFETY * self.gaps - self.node_errors, 0)

    def shift(self) -> float:
        """The most that the errors move any posterior mean, in its standard deviations.

        That is the root mean square of the density's relative error. A constant may be taken from
        the errors first, which helps where one point holds nearly all of the posterior."""
        errors, peak = self.gaps + self.node_errors, int(self.curve.argmax())
        relative = errors + errors[peak]
        relative[peak] = 0.0
        logs = self.curve - self.curve[peak] - np.log(np.exp(self.curve - self.curve[peak]).sum())
        squares = (
            np.exp(np.minimum(logs + each, 50)) * np.minimum(each, 3) ** 2
            for each in (errors, relative)
        )
        return float(np.sqrt(min(each.sum() for each in squares)))

    def next_index(self, tolerance: float, first_step: float) -> int | None:
        """Where to evaluate next, or None once the density is within `tolerance` nats wherever it
        matters. `first_step` is how far to go from a lone node."""
        ends = self._values[[0, -1]]
        for side in (1, -1) if ends[1] >= ends[0] else (-1, 1):
            if (index := self._beyond(side, first_step)) is not None:
                return index
        # More nodes cannot show the curve better than the nodes' own errors allow.
        needs = np.maximum(self.gaps - self.node_errors, 0) * np.exp(-self.deficits / 2)
        if len(self.nodes) == 2 and (index := self._on_flank(2 * _FLANK_NATS)) is not None:
            return index
        if len(self.nodes) < 4:  # too few for a cubic's estimate of the error
            matters = (self.deficits < _FLANK_NATS) | (len(self.nodes) == 2)
            needs = needs + matters * (tolerance + self.gaps + 1e-9)
        needs[self.nodes - self.nodes[0]] = 0.0
        if needs.max() <= tolerance:
            return self._on_flank(_STEEPEST * tolerance)
        # Close nodes would magnify each other's errors.
        index = int(self.indices[needs.argmax()])
        left, right = self.nodes[np.searchsorted(self.nodes, index) - 1 :][:2]
        margin = (right - left) // 8
        return int(np.clip(index, left + margin, right - margin))

    def _beyond(self, side: int, first_step: float) -> int | None:
        """A point outside the nodes, unless the density there is negligible even if it stays
        level. A parabola says how far to go."""
        xs, values = self._xs[::side][-3:], self._values[::side][-3:]
        outer = self.nodes[::side][-1]
        outside = np.arange(outer + 1, len(self._lattice)) if side > 0 else np.arange(outer)[::-1]
        if not len(outside):
            return None
        peak = self._values.max()
        mass = np.exp(np.minimum(self.curve - peak, 0)).sum()
        floor = peak + np.log(_NEGLIGIBLE_SHARE * mass / len(outside))
        errors = self.node_errors[::side][-1]
        is_falling = len(xs) > 1 and values[-1] < min(floor, values[-2])
        if is_falling and values[-1] + errors < max(floor, values[-2]):
            return None
        distances, last = np.abs(self._lattice[outside] - xs[-1]), np.abs(np.diff(xs))
        step = 2 * last[-1] if len(last) else first_step
        if len(xs) == 3:
            ahead = polynomial_through(xs, values, self._lattice[outside])
            higher = np.maximum.accumulate(np.maximum(ahead, peak)) - peak
            is_low = ahead + errors < floor + higher - 2
            step = distances[is_low.argmax()] if is_low.any() else np.inf
            step = np.clip(step, 0.3 * last[-1], min(3 * last.sum(), max(last.sum(), 2.0)))
        return int(outside[np.abs(distances - step).argmin()])

    def _on_flank(self, most_fall: float) -> int | None:
        """A point near the peak, if the next node is more than so many nats below it."""
        best = int(self._values.argmax())
        for other in (best - 1, best + 1):
            if not 0 <= other < len(self.nodes):
                continue
            first, last = self.nodes[best], self.nodes[other]
            side = 1 if last > first else -1
            between = np.arange(first + side, last, side)
            if len(between) and self._values[best] - self._values[other] > most_fall:
                is_low = self.curve[between - self.nodes[0]] < self._values[best] - _FLANK_NATS
                return int(between[is_low.argmax() if is_low.any() else -1])
        return None
