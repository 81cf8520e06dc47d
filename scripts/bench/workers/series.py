"""A time series, by us or by celerite2: `series.py ours|celerite|fit matern|sho N`.

The times are irregular, with a mean gap of 1, and both sides read y from series.npy."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import in_turn, report, seconds

who, family, n = sys.argv[1], sys.argv[2], int(sys.argv[3])
LENGTH, QUALITY, NOISE = 20.0, 5.0, 0.1  # the length is the lengthscale, or the period
random = np.random.default_rng(n)
times = np.sort(random.random(n)) * n


def our_kernel() -> Any:
    import srinv_mpi as sr

    return sr.SHO(LENGTH, QUALITY, 1.0) if family == "sho" else sr.Matern(1.5, LENGTH, 1.0)


def ours() -> Callable[[float], float]:
    import srinv_mpi as sr

    first = sr.Covariance(sr.KernelMatrix(times, our_kernel()), NOISE)
    np.save("series.npy", y := first.sample(1, seed=0)[:, 0])
    name = "period" if family == "sho" else "lengthscale"
    return lambda length: first.with_values({name: length}).loglik(y).value


def celerite() -> Callable[[float], float]:
    from celerite2 import GaussianProcess, terms

    def term(length: float) -> Any:
        if family == "sho":
            return terms.SHOTerm(sigma=1.0, rho=length, Q=QUALITY)
        return terms.Matern32Term(sigma=1.0, rho=length, eps=1e-5)

    process, y = GaussianProcess(term(LENGTH), t=times, diag=NOISE), np.load("series.npy")

    def loglik(length: float) -> float:
        process.kernel = term(length)
        process.recompute()
        return float(process.log_likelihood(y))

    return loglik


def whole_fit() -> None:
    import srinv_mpi as sr

    y, new = np.load("series.npy"), random.random((n, 1)) * n
    gp = sr.GaussianProcess(sr.SHO() if family == "sho" else sr.Matern(1.5))
    fitting = seconds(lambda: gp.fit(times[:, None], y))
    predicting = seconds(lambda: gp.predict(new, return_std=True))
    truth = our_kernel().parameters() | {"noise": NOISE}
    found = ((name, each) for name, each in gp.parameters_.items() if not each["held"])
    worst = max(abs(each["value"] - truth[name]) / each["se"] for name, each in found)
    report(fit=fitting, predict=predicting, worst=worst)


if who == "fit":
    whole_fit()
else:
    loglik, rounds = {"ours": ours, "celerite": celerite}[who](), min(max(5, 10**7 // n), 200)
    lengths = iter(np.geomspace(LENGTH, 1.03 * LENGTH, rounds))
    taken = in_turn({"seconds": lambda: loglik(next(lengths))}, rounds)
    report(**taken, loglik=loglik(LENGTH))
