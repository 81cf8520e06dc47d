"""The wrapper of the loops in kalman.h, which documents their arrays. It checks every shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.native import core
from srinv_mpi.native.arguments import address, require

CHUNK, MOST_STATES = 64, 48
_ENTRIES = 9


class MarkovTerm(NamedTuple):
    """A stationary process with 1 to 3 `states`, whose time runs at this `rate`.

    With 2 states it is an oscillator of this `damping`. A damping of 1 gives the Matérn process of
    ν = states - 1/2, whose rate is √(2ν) over its lengthscale."""

    states: int
    rate: float
    damping: float
    variance: float


def chunks(rows: int) -> int:
    return -(-rows // CHUNK)


class Recursions:
    """Those of one sum of terms. Each call overwrites its `state`, and the arrays after that."""

    def __init__(self, terms: Sequence[MarkovTerm]) -> None:
        loops, self.states = core.loops(), sum(term.states for term in terms)
        assert loops is not None
        is_valid = all(term.states in (1, 2, 3) for term in terms)
        require(is_valid and 0 < self.states <= MOST_STATES, "bad Markov terms")
        self._loops, self._terms = loops, np.array(terms, float)

    def _call(self, function: str, *arguments: Any) -> None:
        count = len(self._terms)
        room = 2 * count * _ENTRIES * CHUNK // self._loops.lanes
        terms = address(self._terms, (count, 4)), count
        self._loops.call(function, *terms, *arguments, scratch_vectors=room)

    def filter(
        self,
        gaps: Array,
        noise: Array,
        state: Array,
        gains: Array,
        pivots: Array,
        sizes: Array,
        covariances: Array | None,
    ) -> None:
        n, d = len(gaps), self.states
        self._call(
            "filter",
            *(address(gaps, (n,)), address(noise, (n,)), n, address(state, (d, d))),
            *(address(gains, (n, d)), address(pivots, (n,)), address(sizes, (chunks(n), d))),
            address(covariances, (n, d)),
        )

    def smooth(
        self,
        gaps: Array,
        gains: Array,
        pivots: Array,
        covariances: Array | None,
        state: Array,
        sums: Array,
        diagonal: Array | None,
        couplings: Array | None,
        variances: Array | None,
    ) -> None:
        n, d = len(gaps), self.states
        require((diagonal is None) == (couplings is None), "half of the inverse's generators")
        require(variances is None or covariances is not None, "no covariances")
        self._call(
            "smooth",
            *(address(gaps, (n,)), address(gains, (n, d)), address(pivots, (n,)), n),
            *(address(state, (d, d)), address(sums, (chunks(n), d)), address(diagonal, (n,))),
            *(address(couplings, (n, d)), address(covariances, (n, d)), address(variances, (n,))),
        )

    def sweep(
        self,
        gaps: Array,
        gains: Array,
        sizes: Array | None,
        vectors: Array,
        is_transposed: bool,
        state: Array,
        out: Array,
        tallies: Array,
    ) -> None:
        """It solves if it has the filter's `sizes`, and otherwise multiplies. `gains` may be one
        vector for all rows."""
        (n, m), d, is_varying = vectors.shape, self.states, gains.ndim == 2
        self._call(
            "sweep",
            *(address(gaps, (n,)), n, int(is_transposed), int(sizes is not None)),
            *(address(gains, (n, d) if is_varying else (d,)), d * is_varying),
            *(address(sizes, (chunks(n), d)), m, address(vectors, (n, m))),
            *(address(out, (n, m)), address(tallies, (m, 2)), address(state, (m, d))),
        )

    def trace(
        self,
        other: MarkovTerm,
        gaps: Array,
        gains: Array,
        diagonal: Array,
        couplings: Array,
        state: Array,
        total: Array,
    ) -> None:
        n, d, term = len(gaps), self.states, np.array(other, float)
        self._call(
            "trace",
            *(address(term, (4,)), address(gaps, (n,)), address(gains, (n, d))),
            *(address(diagonal, (n,)), address(couplings, (n, d)), n),
            *(address(state, (3, d)), address(total, (1,))),
        )
