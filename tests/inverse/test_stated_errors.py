"""Over many random problems, the bounds never fail and the stated error is honest but not idle."""

import numpy as np

import srinv_mpi as sr
from srinv_mpi.base.choices import SKETCHES
from tests.support import dense_answers, dense_kernel, warnings_given


def random_problem(seed):
    random = np.random.default_rng(seed)
    n, dim = random.integers(60, 360), random.choice([1, 2, 3, 5, 8])
    nu = random.choice([0.5, 0.8, 1.5, 2.5, np.inf])
    lengthscale = dim**0.5 * 10 ** random.uniform(-1.3, 0.3)
    x, variance = random.random((n, dim)), 10 ** random.uniform(-2, 2)
    noise = variance * 10 ** (random.uniform(-5, 0) + random.uniform(0, 1, n) * (seed % 5 == 0))
    a = dense_kernel(x, x, nu, lengthscale, variance) + np.diag(noise)
    y = np.linalg.cholesky(a) @ random.normal(size=n)
    matrix = sr.KernelMatrix(x, sr.Matern(nu, lengthscale, variance))
    options = {
        "rank": int(n * 10 ** random.uniform(-1.7, -0.1)),
        "sketch": SKETCHES[seed % len(SKETCHES)],
    }
    return matrix, noise, options | {"seed": seed, "threads": 1}, y, dense_answers(a, y)


def test_two_hundred_random_problems():
    stated, actual, by_quadrature = [], [], []
    for seed in range(200):
        matrix, noise, options, y, truths = random_problem(seed)
        exact = sr.Covariance(matrix, noise, **options)
        approximate = sr.Covariance(matrix, noise, factor=exact.factor, approx=True, threads=1)
        with warnings_given():
            estimates = [
                exact.logdet(),
                exact.loglik(y),
                approximate.logdet(),
                approximate.loglik(y),
            ]
        for estimate, truth in zip(estimates, 2 * truths, strict=True):
            assert estimate.lower <= truth <= estimate.upper, (seed, estimate, truth)
        stated.append([estimate.error for estimate in estimates[:2]])
        actual.append([abs(e.value - truth) for e, truth in zip(estimates, truths, strict=False)])
        by_quadrature.append(
            getattr(exact._work.system._dispatcher.solver, "probes", None) is not None
        )
    stated, actual = np.array(stated), np.array(actual)
    covered = np.mean(actual <= stated, axis=0)
    ratio = np.median(stated[by_quadrature], axis=0) / np.median(actual[by_quadrature], axis=0)
    print(f"covered {covered}; quadrature in {sum(by_quadrature)}; stated over actual {ratio}")
    assert sum(by_quadrature) > 100
    assert (covered >= 0.97).all() and (ratio <= 10).all()
