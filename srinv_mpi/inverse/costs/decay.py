"""How the error of a factor falls with its rank. It only guides choices: no answer rests on it."""

import math

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.matrices.contract import RowMatrix

_PILOT_ROWS = 1024
# A sketch leaves about this many times the trace that the best truncation of a sample does.
_SKETCH_EXCESS = 3.0
_TOP_OVER_SLOPE = 4.0


class Decay:
    """`gaps[r]` is trace(K - K̂) at rank r; higher ranks follow the last power law seen.

    If the first `whole_rank` columns hold some terms whole, the gaps begin after those."""

    def __init__(self, gaps: "Array | list[float]", n: int, whole_rank: int = 0) -> None:
        self.whole_rank = whole_rank
        self._gaps, self.n = np.maximum(gaps, 1e-16 * abs(gaps[0]) + 1e-300), n

    def gap(self, rank: float) -> float:
        if rank >= self.n:
            return 0.0
        known, rank = len(self._gaps) - 1, max(rank - self.whole_rank, 0)
        if rank <= known or not known:
            return float(self._gaps[min(int(rank), known)])
        earlier = 2 * known // 3
        power = math.log(self._gaps[earlier] / self._gaps[known]) / math.log(1.5)
        left = (self.n - rank) / (self.n - known)
        return float(self._gaps[known] * (known / rank) ** max(power, 0.0) * left)

    def slope(self, rank: int) -> float:
        """What a column removes, which is near a typical eigenvalue of K - K̂."""
        first, own = self.whole_rank, max(rank - self.whole_rank, 0)
        earlier, later = first + (min(own * 4 // 5, own - 1) if own else 0), first + max(own, 1)
        fall = (self.gap(earlier) - self.gap(later)) / (later - earlier)
        return min(max(fall, self.gap(rank) / self.n), self.gap(rank))

    def error(self, rank: int, norm: str) -> float:
        if norm == "trace":
            return self.gap(rank)
        if norm == "frobenius":
            return math.sqrt(self.gap(rank) * self.slope(rank))
        return min(_TOP_OVER_SLOPE * self.slope(rank), self.gap(rank))

    def rank_for(self, relative_error: float, norm: str, most: int) -> int:
        goal = relative_error * self.error(0, norm)
        return next((rank for rank in ladder(1, most) if self.error(rank, norm) <= goal), most)


def ladder(least: int, most: int) -> list[int]:
    """Ranks worth comparing, each about an eighth above the last."""
    ranks = [min(least, most)]
    while ranks[-1] < most:
        step = max(1, 2 ** (ranks[-1].bit_length() - 4))
        ranks.append(min(most, (ranks[-1] // step + 1) * step))
    return ranks


def sampled_decay(
    matrix: RowMatrix, seed: int, without_shift: bool = False, rows: int = _PILOT_ROWS
) -> Decay:
    """Collective: from the eigenvalues of a random principal submatrix."""
    picked = randomness.subset(seed, "pilot", matrix.n, rows)
    block, rows = matrix.principal(picked), len(picked)

    def gaps() -> Array:
        values = np.linalg.eigvalsh(np.asarray(block)) - without_shift * matrix.mean_shift
        values = np.maximum(values, 0) * (matrix.n / rows)
        tails = np.cumsum(values)[::-1]
        # A sample shows only the leading part of the spectrum.
        trusted = tails if rows == matrix.n else tails[: rows // 4]
        return np.minimum(
            _SKETCH_EXCESS * trusted, tails[0] * (1 - np.arange(len(trusted)) / matrix.n)
        )

    return Decay(matrix.group.decide(gaps), matrix.n)
