"""Seeded problems for `fit` and `reml`, beside the best maximum that a separate dense optimiser
finds from the truth and from ten random starts. It shares no code with the package.

`python maxima.py fit 0:300` lists the problems that end over a nat below that maximum."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import srinv_mpi as sr

Array = Any
RANDOM_STARTS, NATS = 10, 1.0
# Each family's correlation at the distance d, and its derivative by the log of the lengthscale.
RADIAL = {
    "se(": lambda d: (k := np.exp(-(d**2) / 2), d**2 * k),
    "exponential(": lambda d: (k := np.exp(-d), d * k),
    "matern(nu=1.5, ": lambda d: ((1 + (z := 3**0.5 * d)) * (k := np.exp(-z)), z**2 * k),
}


@dataclass
class Term:
    """A kernel of `distances`, or a fixed `matrix`. Its parameters are the logarithms of a variance
    and of any lengthscale, with their `truth`, the range of random `starts` and their `bounds`."""

    truth: list[float]
    starts: list[tuple[float, float]]
    bounds: list[tuple[float, float]]
    matrix: Array = None
    distances: Array = None
    profile: Any = None

    def with_derivatives(self, logs: Array) -> list[Array]:
        """The term's matrix, which is its derivative by the first parameter, then any other's."""
        if self.matrix is not None:
            return [np.exp(logs[0]) * self.matrix]
        return [np.exp(logs[0]) * each for each in self.profile(self.distances / np.exp(logs[1]))]


def fixed_term(matrix: Array, variance: float) -> Term:
    size = -np.log(np.trace(matrix) / len(matrix) - matrix.mean())
    truth = np.log(variance + 1e-6) + size
    return Term([truth], [(size - 6, size + 2)], [(size - 30, size + 16)], matrix)


def kernel_term(distances: Array, profile: Any, variance: float, lengthscale: float) -> Term:
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    low, high = np.log([spacing, distances.max()])
    spread = np.log(np.mean(distances**2) / 2) / 2
    ranges = [(-5, 2), (low, high)], [(-30, 16), (low - 4, spread + np.log(1e3))]
    return Term(np.log([variance + 1e-6, lengthscale]).tolist(), *ranges, None, distances, profile)


def cost(logs: Array, terms: list[Term], y: Array, is_restricted: bool) -> tuple[float, Array]:
    """The negated log-likelihood at the best constant mean, less its constant, and its gradient."""
    parts, a = [], np.zeros((len(y),) * 2)
    for term in terms:
        own = term.with_derivatives(logs[len(parts) :])
        parts, a = parts + own, a + own[0]
    lower, failed = lapack.dpotrf(a, lower=True)
    if failed or np.diagonal(lower).min() ** 2 < 1e-12 * a.max():
        return 1e10, np.zeros(len(logs))
    inverse = lapack.dpotri(lower, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    ones = inverse.sum(axis=1)
    residual = y - ones @ y / ones.sum()
    whitened, alpha = lapack.dtrtrs(lower, residual, lower=True)[0], inverse @ residual
    twice = 2 * np.log(np.diagonal(lower)).sum() + whitened @ whitened
    inverse -= np.outer(alpha, alpha)
    if is_restricted:
        twice, inverse = twice + np.log(ones.sum()), inverse - np.outer(ones, ones) / ones.sum()
    return twice / 2, np.array([np.vdot(inverse, part) for part in parts]) / 2


@dataclass
class Problem:
    """`fitted` runs the package, in other units, and gives the parameters in those of `terms`."""

    title: str
    terms: list[Term]  # the last is the noise
    y: Array
    is_restricted: bool
    fitted: Callable[[], list[float]]

    def dense_maximum(self) -> float:
        random, given = np.random.default_rng(0), (self.terms, self.y, self.is_restricted)
        truth, starts, bounds = (
            [each for term in self.terms for each in getattr(term, name)]
            for name in ("truth", "starts", "bounds")
        )
        drawn = random.uniform(*np.transpose(starts), (RANDOM_STARTS, len(truth)))
        runs = (
            minimize(cost, each, given, "L-BFGS-B", True, bounds=bounds) for each in (truth, *drawn)
        )
        return -float(min(run.fun for run in runs))

    def ours(self) -> float:
        """A refusal counts as a miss."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sr.SrinvWarning)
                logs = np.log(np.maximum(self.fitted(), 1e-300))
        except sr.SrinvError:
            return -np.inf
        return -float(cost(logs, self.terms, self.y, self.is_restricted)[0])


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def response(random: np.random.Generator, terms: list[Term], has_outliers: bool) -> Array:
    a = sum(term.with_derivatives(term.truth)[0] for term in terms)
    y = np.linalg.cholesky(a) @ random.normal(size=len(a))
    y[:3] += has_outliers * 8 * (y - y.mean()).std() * random.normal(size=3)
    return y - y.mean()


def fit_problem(seed: int) -> Problem:
    """One to three terms, of which some have no variance. A tenth are too large for the search to
    begin on the exact likelihood."""
    random = np.random.default_rng([1, seed])
    n, dim = 220 if seed % 10 == 9 else random.integers(50, 120), random.integers(1, 4)
    twist = random.choice(["plain", "outliers", "distant sites", "stray point", "uncentred"])
    x, labels = random.random((n, dim)), random.integers(0, 8, n)
    x[: n // 2] += (twist == "distant sites") * log_uniform(random, 30, 1e5)
    x[0] -= (twist == "stray point") * log_uniform(random, 1e2, 1e6)
    x += (twist == "uncentred") * 100
    x_unit, y_unit = 10.0 ** random.integers(-9, 10), 10.0 ** random.integers(-20, 21)
    families = [*RADIAL, *RADIAL, "group(", "linear(", "periodic("]
    terms, texts, units = [], [], []
    for at in range(1 + seed % 3):
        family = random.choice(families if at else [*RADIAL])
        on = sorted(random.permutation(dim)[: random.integers(1, dim + 1)].tolist())
        variance = log_uniform(random, 0.05, 3) * (random.random() > 0.1)
        units.append(y_unit**2)
        if family in RADIAL:
            length, distances = log_uniform(random, 0.03, 1), cdist(x[:, on], x[:, on])
            terms.append(kernel_term(distances, RADIAL[family], variance, length))
            units.append(x_unit)
        elif family == "periodic(":
            on, period = on[:1], log_uniform(random, 0.1, 0.4)
            chords = 2 * np.abs(np.sin(np.pi * cdist(x[:, on], x[:, on]) / period))
            terms.append(kernel_term(chords, RADIAL["se("], variance, log_uniform(random, 0.5, 2)))
            terms[-1].bounds[1] = np.log(0.01), np.log(100)
            family += f"period={period * x_unit:.17g}, "
            units.append(1.0)
        elif family == "linear(":
            terms.append(fixed_term(x[:, on] @ x[:, on].T, variance))
            units[-1] /= x_unit**2
        else:
            on = [int(dim)]
            terms.append(fixed_term(1.0 * (labels[:, None] == labels), variance))
        texts.append(f"{family}on={on})")
    terms.append(fixed_term(np.eye(n), log_uniform(random, 1e-3, 1)))
    y, order = response(random, terms, twist == "outliers"), random.permutation(len(texts))
    kernel = " + ".join(texts[at] for at in order)

    def fitted() -> list[float]:
        gp = sr.GaussianProcess(kernel).fit(np.c_[x * x_unit, labels], y_unit * (y + 5))
        leaves = getattr(gp.kernel_, "terms", [gp.kernel_])
        own = (leaves[at].parameters() for at in np.argsort(order))
        values = [each[key] for each in own for key in ("variance", "lengthscale") if key in each]
        return np.divide([*values, gp.noise_], [*units, y_unit**2]).tolist()

    return Problem(f"{n} points, {twist}: {kernel}", terms, y, False, fitted)


def reml_problem(seed: int) -> Problem:
    """One to three matrices of features, of groups or of a kernel, each in a unit of its own."""
    random = np.random.default_rng([2, seed])
    n, terms, kinds = random.integers(40, 160), [], []
    for _ in range(1 + seed % 3):
        kinds.append(kind := str(random.choice(["features", "uncentred", "groups", "kernel"])))
        if kind == "groups":
            labels = random.permutation(n) % random.integers(3, n // 3)
            matrix = 1.0 * (labels[:, None] == labels)
        elif kind == "kernel":
            x = random.random((n, 2))
            matrix = np.exp(-cdist(x, x) / log_uniform(random, 0.1, 10))
        else:
            features = random.normal(size=(n, round(log_uniform(random, 2, 3 * n))))
            features += (kind == "uncentred") * log_uniform(random, 3, 300)
            matrix = features @ features.T
        terms.append(fixed_term(matrix, log_uniform(random, 0.02, 10) * (random.random() > 0.2)))
    units, y_unit = 10.0 ** random.integers(-12, 13, len(terms)), 10.0 ** random.integers(-20, 21)
    matrices = [unit * term.matrix for unit, term in zip(units, terms, strict=True)]
    terms.append(fixed_term(np.eye(n), log_uniform(random, 0.01, 1)))
    y = response(random, terms, has_outliers := random.random() < 0.25)

    def fitted() -> list[float]:
        found = sr.VarianceComponents(matrices).fit(y_unit * (y + 5)).parameters_.values()
        return ([each["value"] for each in found] * np.append(units, 1) / y_unit**2).tolist()

    return Problem(f"{n} rows, {kinds}" + ", outliers" * has_outliers, terms, y, True, fitted)


PROBLEMS = {"fit": fit_problem, "reml": reml_problem}


def shortfalls(kind: str, seeds: range) -> Iterator[float]:
    """The nats by which we end below the dense maximum. Those are kept in the folder that
    SRINV_DENSE_MAXIMA names, if any."""
    folder = os.environ.get("SRINV_DENSE_MAXIMA")
    for seed in seeds:
        problem, kept = PROBLEMS[kind](seed), Path(folder or "", f"{kind}{seed}.json")
        best = json.loads(kept.read_text()) if folder and kept.exists() else problem.dense_maximum()
        if folder:
            kept.write_text(json.dumps(best))
        if (gap := best - problem.ours()) > NATS:
            print(f"{kind} {seed} is {gap:.1f} nats low: {problem.title}", file=sys.stderr)
        yield gap


if __name__ == "__main__":
    gaps = np.array([*shortfalls(sys.argv[1], range(*map(int, sys.argv[2].split(":"))))])
    counts = {"problems": len(gaps), "within_a_nat": int(np.sum(gaps <= NATS))}
    counts |= {"within_a_tenth": int(np.sum(gaps <= 0.1)), "above": int(np.sum(gaps < -NATS))}
    print(json.dumps(counts | {"worst": gaps.max()}))
