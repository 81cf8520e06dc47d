"""Laplace's approximation by dense algebra and SciPy's own densities, and made-up problems."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import expit

import srinv_mpi as sr
from tests.support import dense_kernel

FAMILIES = ("bernoulli", "binomial", "poisson", "negative-binomial", "gamma", "student-t")
OWN = {"negative-binomial": "shape", "gamma": "shape", "student-t": "df"}
SIZES = {"binomial": "trials", "poisson": "exposure", "negative-binomial": "exposure"}


def given_f(family, f, size, own):
    """The distribution of y. For Student's t, `size` is the squared scale."""
    if family == "student-t":
        return stats.t(own, f, np.sqrt(size))
    if family in ("bernoulli", "binomial"):
        return stats.binom(np.asarray(size, int), expit(f))
    mean = size * np.exp(f)
    if family == "gamma":
        return stats.gamma(own, scale=mean / own)
    return stats.poisson(mean) if family == "poisson" else stats.nbinom(own, own / (own + mean))


def log_density(distribution, y):
    return (distribution.logpmf if hasattr(distribution.dist, "pmf") else distribution.logpdf)(y)


@dataclass(frozen=True)
class Problem:
    family: str
    X: np.ndarray
    y: np.ndarray
    size: np.ndarray
    nu: float
    lengthscale: float
    variance: float
    mean: float
    own: float | None = None
    noise: float = 0.0

    @property
    def kernel(self):
        return sr.Matern(self.nu, self.lengthscale, self.variance)

    @property
    def options(self):
        own = {OWN[self.family]: self.own} if self.family in OWN else {}
        return {"family": self.family, **own}

    @property
    def sizes(self):
        return {SIZES[self.family]: self.size} if self.family in SIZES else {}

    def covariances(self, a, b):
        return dense_kernel(a, b, self.nu, self.lengthscale, self.variance)

    def given(self, f, size=None):
        size = self.noise or (self.size if size is None else size)
        return given_f(self.family, f, size, self.own)

    def _slopes(self, f):
        """The score, the curvature of a step, and Laplace's."""
        y, k, mean = self.y, self.own, self.size * np.exp(np.minimum(f, 50))
        if self.family == "student-t":
            weights = (k + 1) / (k * self.noise + (y - f) ** 2)
            return weights * (y - f), weights, 2 * np.pi * self.given(f).pdf(f) ** 2
        if self.family in ("bernoulli", "binomial"):
            score, curvature = y - self.size * expit(f), self.size * expit(f) * expit(-f)
        elif self.family == "poisson":
            score, curvature = y - mean, mean
        elif self.family == "gamma":
            score, curvature = k * (y / mean - 1), k * y / mean
        else:
            score, curvature = k * (y - mean) / (k + mean), k * mean * (y + k) / (k + mean) ** 2
        return score, curvature, curvature

    def mode(self, K=None, mean=None):
        """The weights a, with f = mean + K a; W; and the likelihood."""
        K = self.covariances(self.X, self.X) if K is None else K
        mean, a = self.mean if mean is None else mean, np.zeros(len(K))

        def value(a):
            with np.errstate(all="ignore"):
                return log_density(self.given(mean + K @ a), self.y).sum() - a @ K @ a / 2

        for _ in range(2000):
            score, curvature, _ = self._slopes(mean + K @ a)
            step = np.linalg.solve(np.eye(len(K)) + curvature[:, None] * K, score - a)
            if (move := np.abs(K @ step).max()) < 1e-11:
                break
            while move > 1e-3 and not value(a + step) > value(a):
                step, move = step / 2, move / 2
            a = a + step
        curvature = self._slopes(mean + K @ a)[2]
        logdet = np.linalg.slogdet(np.eye(len(K)) + curvature[:, None] * K)[1]
        return a, curvature, value(a) - logdet / 2

    def slope(self, name, step=1e-3):
        """Of the likelihood, by differences of fourth order."""
        value = getattr(self, name)
        step *= 1 if name == "mean" else value
        near, far = (
            np.subtract(
                *(replace(self, **{name: value + side * k * step}).mode()[2] for side in (1, -1))
            )
            for k in (1, 2)
        )
        return (8 * near - far) / (12 * step)

    def latent(self, new):
        """The function's mean and covariance at new points."""
        (a, curvature, _), cross = self.mode(), self.covariances(new, self.X)
        A = self.covariances(self.X, self.X) + np.diag(1 / curvature)
        return self.mean + cross @ a, self.covariances(new, new) - cross @ np.linalg.solve(
            A, cross.T
        )


def problem(family, seed, n=60, dim=2):
    """Every third seed is extreme: rare events, counts of up to a million with exposures over six
    decades, or gross outliers."""
    random, is_extreme = np.random.default_rng([seed, FAMILIES.index(family)]), seed % 3 == 1
    X, size, mean = random.random((n, dim)), np.ones(n), random.normal()
    kernel = random.choice([0.5, 1.5, 2.5]), random.uniform(0.15, 0.6), random.uniform(0.3, 3)
    if family == "binomial":
        size = np.round(10 ** random.uniform(0, 6 if is_extreme else 1.5, n))
    elif family in SIZES:
        size, mean = 10 ** random.uniform(-1, 5 if is_extreme else 1, n), mean - is_extreme
    mean -= 3.5 * (is_extreme and family == "bernoulli")
    own = {"shape": 10 ** random.uniform(-0.3, 1.5), "df": random.uniform(2.5, 8)}.get(
        OWN.get(family)
    )
    found = Problem(family, X, size, size, *kernel, mean, own, 0.2 * (family == "student-t"))
    f = mean + np.linalg.cholesky(found.covariances(X, X) + 1e-9 * np.eye(n)) @ random.normal(
        size=n
    )
    y = found.given(f).rvs(random_state=random).astype(float)
    if family == "student-t" and is_extreme:
        y[:3] += [30, -1e3, 1e6]
    if family == "bernoulli":
        y[:2] = 0, 1
    return replace(found, y=y)


def averaged(function, mean, sd):
    """Over a normal f, on a grid fine enough for any of these problems."""
    z = np.linspace(-9, 9, 20001)
    return function(mean + sd * z) @ stats.norm.pdf(z) * (z[1] - z[0])
