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


def _grid_step(mixture: Mixture, value: float) -> float:
    """The distance between the grid's values near this one, or 0 if that is unknown."""
    if not (grid := mixture.method.get("grid")) or grid["count"] == 1:
        return 0.0
    if grid["spacing"] == "log":
        return float(value * (np.log(grid["high"]) - np.log(grid["low"])) / (grid["count"] - 1))
    return float((grid["high"] - grid["low"]) / (grid["count"] - 1))


def summaries(mixture: Mixture) -> dict[str, dict[str, float]]:
    """Each parameter's mean, standard deviation, median and central 95% interval.

    A grid cannot show a posterior that is narrower than its step. So its parameter is never said
    to be more certain than one that lies anywhere within half a step of the median."""

    def summary(draws: Array, is_on_grid: bool) -> dict[str, float]:
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        step = _grid_step(mixture, median) if is_on_grid else 0.0
        sd = 0.0 if _never_moves(draws) else median * float((draws / median).std())
        lower, upper = min(lower, max(median - step / 2, 0.0)), max(upper, median + step / 2)
        moments = {"mean": float(draws.mean()), "sd": max(sd, step / 12**0.5)}
        return moments | {"median": median, "lower95": lower, "upper95": upper}

    columns = chain_columns(mixture).items()
    return {name: summary(draws, name == mixture.grid_name) for name, draws in columns}


def visited(mixture: Mixture) -> list[float]:
    return list(np.unique(mixture.chain[:, 0]).tolist())
