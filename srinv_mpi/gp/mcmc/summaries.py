"""Posterior summaries of a chain."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.posterior import Mixture


def chain_columns(mixture: Mixture) -> dict[str, Array]:
    return dict(zip((mixture.grid_name, "variance", "noise"), mixture.chain.T, strict=True))


def _never_moves(draws: Array) -> bool:
    return bool(np.ptp(draws) <= 1e-12 * draws.max())


def effective_sizes(mixture: Mixture) -> dict[str, float | None]:
    """ArviZ's bulk effective sample size; None for a parameter that never moved."""
    from arviz_stats.base import array_stats

    return {
        name: None if _never_moves(draws) else float(array_stats.ess(draws[None], method="bulk"))
        for name, draws in chain_columns(mixture).items()
    }


def summaries(mixture: Mixture) -> dict[str, dict[str, float]]:
    """Each parameter's mean, standard deviation, median and central 95% interval."""

    def summary(draws: Array) -> dict[str, float]:
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        sd = 0.0 if _never_moves(draws) else float(draws.std())
        moments = {"mean": float(draws.mean()), "sd": sd}
        return moments | {"median": median, "lower95": lower, "upper95": upper}

    return {name: summary(draws) for name, draws in chain_columns(mixture).items()}


def visited(mixture: Mixture) -> list[float]:
    return list(np.unique(mixture.chain[:, 0]).tolist())
