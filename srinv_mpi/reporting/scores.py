"""How well Gaussian predictions match observations, added up block by block."""

import math

import numpy as np

from srinv_mpi.base import Array

NORMAL_975 = 1.959963984540054


class Scores:
    def __init__(self) -> None:
        self._sums, self._counts = np.zeros(4), np.zeros(4)

    def add(self, observed: Array, mean: Array, sd: Array) -> None:
        """Rows whose `sd` is NaN count only in the scores that need none."""
        from scipy.special import erf

        every = np.abs(observed - mean)
        error, sd = every[~np.isnan(sd)], sd[~np.isnan(sd)]
        z = np.minimum(error, 40 * sd) / np.where(sd > 0, sd, 1.0)
        bell = np.exp(-(z**2) / 2) * math.sqrt(2 / math.pi) - 1 / math.sqrt(math.pi)
        crps = np.where(sd > 0, error * erf(z / math.sqrt(2)) + sd * bell, error)
        self._counts += [len(every), len(every), len(error), len(error)]
        self._sums += [every @ every, every.sum(), crps.sum(), np.sum(error <= NORMAL_975 * sd)]

    def summary(self) -> dict[str, float | None]:
        means = self._sums / np.maximum(self._counts, 1)
        means[0] = math.sqrt(means[0])
        scores = zip(("rmse", "mae", "crps", "coverage95"), means, self._counts, strict=True)
        return {name: float(value) if count else None for name, value, count in scores}
