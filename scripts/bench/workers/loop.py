"""A loop over nearby matrices: `loop.py small N`, `loop.py reuse CASE` or `loop.py smooth CASE`."""

import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from timing import in_turn, report

import srinv_mpi as sr

STEP, STEPS = 1.0002, 40
# The points, their dimension, ν, the lengthscale, the noise and the options.
SIMULATED: dict[str, tuple[int, int, float, float, float, dict[str, Any]]] = {
    "3-D": (10_000, 3, 1.5, 0.3, 0.1, {}),
    "dense": (2000, 3, 1.5, 0.3, 0.1, {}),
    "low rank": (6000, 2, np.inf, 0.2, 0.01, {"method": "iterative"}),
    "neighbours": (4000, 3, 1.5, 0.3, 0.01, {"method": "iterative"}),
    "fast product": (20_000, 2, 0.5, 0.05, 0.01, {}),
    "dct": (2000, 3, 1.5, 0.3, 0.1, {"sketch": "dct", "rank": 100, "neighbours": 0}),
    "approx": (4000, 3, np.inf, 0.4, 0.1, {"approx": True, "rank": 200}),
}


def simulated(n: int, dim: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = random.random((n, dim))
    return x, np.sin(5 * x[:, 0]) + noise**0.5 * random.normal(size=n)


def problem(case: str) -> tuple[np.ndarray, np.ndarray, Any, float, dict[str, Any]]:
    """The points, y, the kernel, the noise and the options. A data set's path follows its name."""
    if case in SIMULATED:
        n, dim, nu, lengthscale, noise, options = SIMULATED[case]
        return *simulated(n, dim, noise), sr.Matern(nu, lengthscale, 1.0), noise, options
    table = np.loadtxt(sys.argv[3], delimiter=",", skiprows=1)
    if case == "MODIS":
        return table[:, :2], table[:, 2] - 45, sr.Matern(0.5, 0.125, 6.75), 0.01, {}
    return table[:20_000, :5], table[:20_000, 5], sr.SquaredExponential(2.0, 0.05), 0.003, {}


def compare(rounds: int, ours: Callable[[float], Any], theirs: Any, **facts: Any) -> None:
    """Times both, for values that rise by 3% in all. Their answers must agree."""
    found: dict[str, list[Any]] = {"ours": [], "theirs": []}

    def step(name: str, work: Callable[[float], Any]) -> Callable[[], None]:
        multiples = iter(np.geomspace(1, 1.03, rounds + 1)[1:])
        return lambda: found[name].append(work(next(multiples)))

    seconds = in_turn({"ours": step("ours", ours), "theirs": step("theirs", theirs)}, rounds)
    for difference in map(operator.sub, *found.values()):
        assert abs(difference) <= difference.error + 1e-6, difference
    report(**seconds, **facts)


def small(n: int) -> None:
    x, y = simulated(n, 3, 0.1)
    first = sr.Covariance(sr.KernelMatrix(x, sr.Matern(1.5, 0.3, 1.0)), 0.1)

    def plain(multiple: float) -> float:
        z = cdist(x, x) * (3**0.5 / (0.3 * multiple))
        a = (1 + z) * np.exp(-z)
        a[np.diag_indices(n)] += 0.1
        factor = scipy.linalg.cho_factor(a, lower=True, overwrite_a=True, check_finite=False)
        chi2 = y @ scipy.linalg.cho_solve(factor, y, check_finite=False)
        return float(-(chi2 + n * np.log(2 * np.pi)) / 2 - np.log(np.diagonal(factor[0])).sum())

    def ours(multiple: float) -> Any:
        return first.with_values({"lengthscale": 0.3 * multiple}).loglik(y)

    compare(50_000 // n, ours, plain)


def reuse(case: str) -> None:
    x, y, kernel, noise, _ = problem(case)
    (first := sr.Covariance(sr.KernelMatrix(x, kernel), noise)).loglik(y)

    def ours(multiple: float) -> Any:
        if case == "S20":
            return first.with_values({"noise": noise * multiple**6}).loglik(y)
        return first.with_values({"lengthscale": kernel.lengthscale * multiple}).loglik(y)

    def fresh(multiple: float) -> Any:
        if case == "S20":
            return sr.Covariance(sr.KernelMatrix(x, kernel), noise * multiple**6).loglik(y)
        other = kernel.with_values({"lengthscale": kernel.lengthscale * multiple})
        return sr.Covariance(sr.KernelMatrix(x, other), noise).loglik(y)

    compare(3, ours, fresh, info=first.info)


def smooth(case: str) -> None:
    warnings.simplefilter("ignore", sr.SrinvWarning)
    x, y, kernel, noise, options = problem(case)
    first = sr.Covariance(sr.KernelMatrix(x, kernel), noise, **options)
    lengthscales = kernel.lengthscale * STEP ** np.arange(STEPS + 1)
    found = [first.with_values({"lengthscale": each}).loglik(y) for each in lengthscales]
    report(third=np.abs(np.diff(found, 3)).max(), error=found[0].error, n=len(x))


if sys.argv[1] == "small":
    small(int(sys.argv[2]))
else:
    {"reuse": reuse, "smooth": smooth}[sys.argv[1]](sys.argv[2])
