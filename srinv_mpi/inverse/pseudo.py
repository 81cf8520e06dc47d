"""The paper's own solve: K̂⁺b through Qᵀ, R and Q, and the pseudo-determinant."""

import math

import numpy as np
import scipy.linalg

from srinv_mpi.base import EPS, Array, Estimate, InputError, around, positive
from srinv_mpi.linalg.tsqr import TSQR
from srinv_mpi.parallel import ProcessGroup

DEFAULT_RCOND = 1e-10
_LEAST_SPARE, _MARGIN, _NEGLIGIBLE = 10, 4.0, 1e-4


def checked_rcond(rcond: float) -> float:
    if positive(rcond, "rcond") >= 1:
        raise InputError(f"rcond is relative to the largest eigenvalue: {rcond} is not below 1")
    return float(rcond)


class Pseudoinverse:
    """Of K̂ = scale Q (R Rᵀ - shift) Qᵀ. Collective to make, as is `solve`.

    `shifts` are the mean and the largest of what was added to K's diagonal to cover the rounding
    of its entries, and `gap` is trace(K - K̂). All are over the scale."""

    def __init__(
        self,
        group: ProcessGroup,
        qr: TSQR,
        n: int,
        scale: float,
        shifts: tuple[float, float],
        gap: float,
        rcond: float,
    ) -> None:
        self._qr, self._n, self._scale, self._gap = qr, n, scale, gap
        with group.costs.phase("core"):
            modes, lengths, _ = group.decide(lambda: scipy.linalg.svd(qr.r))
        values = np.maximum(lengths**2 - shifts[0], 0)
        self._rounding = 2 * shifts[1] + 16 * EPS * math.sqrt(len(values)) * values[0]
        self._cutoff = max(rcond * values[0], self._rounding)
        self.rank, self._asked = int(np.sum(values > self._cutoff)), rcond * values[0]
        self._values, self._modes = values[: self.rank], modes[:, : self.rank]
        self._next = float(values[self.rank :].max(initial=0))
        # A sketch loses a little of every eigenvalue to the shift and to the ridge of its core.
        columns, spare, each = len(values), len(values) - self.rank, gap / max(self.rank, 1)
        floor = shifts[1] + (columns + 32) * EPS * float(np.linalg.norm(values))
        is_spread = (
            spare >= max(_LEAST_SPARE, self.rank / 4) and each <= _MARGIN * floor * n / spare
        )
        is_spread &= each <= _NEGLIGIBLE * self._values.min(initial=math.inf)
        self._unseen = 0.0 if is_spread else min(gap, _MARGIN * each) if columns == n else gap
        self._hidden = max(self._cutoff, _MARGIN * each if is_spread else 0.0)
        # Whether more rank would show no further eigenvalue.
        self.is_complete = self._unseen <= self._cutoff or columns == n

    def warn_of_rounding(self, group: ProcessGroup) -> None:
        if self.rank and self._hidden > self._asked:
            group.warn(
                f"rounding hides eigenvalues below {self._hidden / self._values[0]:.2g} of the "
                "largest, so those count as zero, and not only those below rcond"
            )

    def solve(self, rows: Array) -> Array:
        coefficients = self._modes.T @ self._qr.apply_qt(rows) / self._values[:, None]
        return self._qr.apply_q(self._modes @ coefficients) / self._scale

    def logdet(self) -> Estimate:
        """Of K itself. The gap may raise the eigenvalues that count, and make others count."""
        values, cutoff, gap = self._values, self._cutoff, self._gap
        logs, least = np.log(values) + math.log(self._scale), values.min(initial=math.inf)
        error = self.rank * math.log1p(gap / least / max(self.rank, 1))
        error += float(np.sum(self._rounding / values) + 16 * EPS * np.abs(logs).sum())
        if (room := cutoff - self._next) < self._unseen:
            doubtful = min(self._n - self.rank, gap / max(room, 1e-300))
            ends = (max(cutoff, 1e-300), self._next + self._unseen + self._rounding)
            error += doubtful * max(abs(math.log(end) + math.log(self._scale)) for end in ends)
        return around(math.fsum(logs), error)
