"""B = L D Lᵀ in O(n), where B is the covariance of a sum of Markov terms plus noise.

The Kalman filter is this factorisation. D holds the variance of each row given the earlier ones,
and the filter's gains generate the unit triangle L. The smoother generates B⁻¹ in the same way
(Durbin and Koopman, 2012, chapter 4). Arrays are our rows in the order of a `Timeline`, and
everything is collective.

Rounding a step perturbs the covariance of the state by a few roundings of its size, and its mean
likewise. The smoother gives the exact derivative of logdet by each such perturbation, and a solve
that of yᵀB⁻¹y. Their sums over all steps bound the errors, to first order.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srinv_mpi.base import EPS, Array
from srinv_mpi.linalg.timeline import Timeline
from srinv_mpi.native.recursions import CHUNK, MarkovTerm, Recursions, chunks

_ROUNDINGS = 8  # of one entry in one step, with those of the transition


def _chunks_of(rows: slice) -> slice:
    return slice(rows.start // CHUNK, chunks(rows.stop))


def _part(array: Array | None, rows: slice) -> Array | None:
    return None if array is None else array[rows]


class _Triangle:
    """Solves with the L that these gains generate; or without `sizes`, multiplies by L - I."""

    def __init__(
        self, timeline: Timeline, recursions: Recursions, gains: Array, sizes: Array | None
    ) -> None:
        self._timeline, self._recursions, self._gains = timeline, recursions, gains
        self._sizes, self._settling = sizes, dict[bool, slice | None]()

    def _sweep(self, rows: slice, vectors: Array, is_transposed: bool, *results: Array) -> None:
        gains = self._gains[rows] if self._gains.ndim == 2 else self._gains
        gaps, sizes = self._timeline.gaps[rows], _part(self._sizes, _chunks_of(rows))
        self._recursions.sweep(gaps, gains, sizes, vectors, is_transposed, *results)

    def remembered(self, rows: slice, is_transposed: bool = False) -> Array:
        """Local: the map from the state before these rows to that after them."""
        state = np.eye(self._recursions.states)
        zeros, tallies = np.zeros((rows.stop - rows.start, len(state))), np.empty((len(state), 2))
        self._sweep(rows, zeros, is_transposed, state, np.empty_like(zeros), tallies)
        return state

    def settling(self, is_transposed: bool) -> slice | None:
        if is_transposed not in self._settling:
            self._settling[is_transposed] = self._timeline.settling_rows(
                lambda rows: self.remembered(rows, is_transposed), is_transposed
            )
        return self._settling[is_transposed]

    def apply(self, vectors: Array, is_transposed: bool = False) -> tuple[Array, Array]:
        """The result, and for each column our tallies of a solve: see `sweep` in kalman.h."""
        vectors, width = np.ascontiguousarray(vectors), vectors.shape[1]
        out, tallies = np.empty_like(vectors), np.empty((width, 2))

        def run(rows: slice, state: Array) -> None:
            self._sweep(rows, vectors[rows], is_transposed, state, out[rows], tallies)

        start = np.zeros((width, self._recursions.states))
        self._timeline.relay(run, start, self.settling(is_transposed), is_transposed)
        return out, tallies


def markov_product(timeline: Timeline, terms: Sequence[MarkovTerm], vectors: Array) -> Array:
    """K V, for the covariance of these terms. Their variances may be negative."""
    out = sum(term.variance for term in terms) * vectors
    for term in terms:
        gains = term.variance * np.eye(term.states)[0]
        triangle = _Triangle(timeline, Recursions([term]), gains, None)
        for is_transposed in (False, True):
            out += triangle.apply(vectors, is_transposed)[0]
    return np.asarray(out)


class Smoothed(NamedTuple):
    """The results of `smooth` in kalman.h."""

    sums: Array
    diagonal: Array | None
    couplings: Array | None
    variances: Array | None


class KalmanFactor:
    """`pivots` is the diagonal of D. Unless all are positive, nothing else may be used.

    A row with infinite noise tells nothing, and is zero in every solution. `predicts` keeps what
    `posterior_variances` needs."""

    def __init__(
        self, timeline: Timeline, terms: Sequence[MarkovTerm], noise: Array, predicts: bool = False
    ) -> None:
        self.timeline, self.terms, self._recursions = timeline, terms, Recursions(terms)
        count, states = len(noise), self._recursions.states
        self._gains, self.pivots = np.empty((count, states)), np.empty(count)
        self._sizes = np.empty((chunks(count), states))
        self._covariances = np.empty((count, states)) if predicts else None
        self._inverse = _Triangle(timeline, self._recursions, self._gains, self._sizes)
        # An oscillator's phase is rounded too, and it swings this many radians before it fades.
        swing = max(1 / term.damping for term in terms)
        self._rounding = EPS * (_ROUNDINGS + states + swing)
        start = np.diag([term.variance for term in terms for _ in range(term.states)])

        def run(rows: slice, state: Array) -> None:
            results = self._gains[rows], self.pivots[rows], self._sizes[_chunks_of(rows)]
            covariances = _part(self._covariances, rows)
            self._recursions.filter(timeline.gaps[rows], noise[rows], state, *results, covariances)

        def remembered(rows: slice) -> Array:
            run(rows, start.copy())
            return self._inverse.remembered(rows)

        timeline.relay(run, start, timeline.settling_rows(remembered))

    def innovations(self, vectors: Array) -> tuple[Array, Array]:
        """L⁻¹V, which is what the earlier rows leave of each. It also gives the largest value that
        this process met in each column."""
        out, tallies = self._inverse.apply(vectors)
        return out, tallies[:, 0]

    def back_substituted(self, vectors: Array) -> tuple[Array, Array, Array]:
        """L⁻ᵀV. If that solves y, our rows' rounding moves yᵀB⁻¹y by at most the second result
        times the largest value met in `innovations`, plus the third."""
        out, tallies = self._inverse.apply(vectors, is_transposed=True)
        lengths, squares = 4 * self._rounding * tallies.T
        return out, lengths, self._recursions.states * squares

    def colour(self, normals: Array) -> Array:
        """L √D Z"""
        scaled = normals * np.sqrt(self.pivots)[:, None]
        lower = _Triangle(self.timeline, self._recursions, self._gains, None)
        return scaled + lower.apply(scaled)[0]

    def _smooth(self, with_inverse: bool = False, with_variances: bool = False) -> Smoothed:
        count, states = self._gains.shape
        found = Smoothed(
            np.empty_like(self._sizes),
            np.empty(count) if with_inverse else None,
            np.empty((count, states)) if with_inverse else None,
            np.empty(count) if with_variances else None,
        )

        def run(rows: slice, state: Array) -> None:
            self._recursions.smooth(
                *(self.timeline.gaps[rows], self._gains[rows], self.pivots[rows]),
                *(_part(self._covariances, rows), state, found.sums[_chunks_of(rows)]),
                *(_part(each, rows) for each in found[1:]),
            )

        self.timeline.relay(run, np.zeros((states, states)), self._inverse.settling(True), True)
        return found

    def logdet_error(self) -> tuple[float, float]:
        """A bound on it. The second result is about the largest relative error of any step, which
        must be well below 1 for the bound to hold."""
        channel, effects = self.timeline.channel, np.abs(self._smooth().sums * self._sizes).sum(1)
        worst = effects.max(initial=0)
        worst = EPS * channel.max(worst if worst >= 0 else np.inf)  # NaN is the worst
        total = self._recursions.states * effects.sum() + len(self.pivots)
        return self._rounding * float(channel.sum(total)), float(worst)

    @cached_property
    def _generators(self) -> tuple[Array, Array]:
        _, diagonal, couplings, _ = self._smooth(with_inverse=True)
        assert diagonal is not None and couplings is not None
        return diagonal, couplings

    @property
    def inverse_diagonal(self) -> Array:
        return self._generators[0]

    def trace(self, other: MarkovTerm) -> float:
        """That of B⁻¹ times the covariance of another term."""
        arrays, total = (self.timeline.gaps, self._gains, *self._generators), np.empty(1)

        def run(rows: slice, state: Array) -> None:
            gaps, gains, diagonal, couplings = (each[rows] for each in arrays)
            self._recursions.trace(other, gaps, gains, diagonal, couplings, state, total)

        start = np.zeros((3, self._recursions.states))
        self.timeline.relay(run, start, self._inverse.settling(False))
        return other.variance * float(self.timeline.channel.sum(total)[0])

    def posterior_variances(self) -> Array:
        """Of the process at each row, without the noise."""
        variances = self._smooth(with_variances=True).variances
        assert variances is not None
        return variances
