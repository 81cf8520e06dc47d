import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.gp.mcmc import approximate
from srinv_mpi.gp.mcmc.grid_values import GridValues
from tests.support import dense_answers, dense_kernel, warnings_given

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
RANDOM, N = np.random.default_rng(0), 50
X, NEW = 8 * RANDOM.random((N, 1)), np.array([[2.0], [9.0]])
Y = 3 + np.sin(X[:, 0]) + 0.3 * RANDOM.normal(size=N)
CENTRED = Y - Y.mean()


def enumerate_posterior(kernels):
    """Weights, variances and ratios on a fine lattice, and the predictive moments, by
    brute force."""
    ratios = np.geomspace(4e-8 * N**0.5, 1e5, 260)[:, None, None]
    variances = np.geomspace(1e-3, 1e4, 160)[:, None]
    logs, means, spreads = [], [], []
    for nu, lengthscale in kernels:
        values, vectors = np.linalg.eigh(dense_kernel(X, X, nu, lengthscale))
        z, k = vectors.T @ CENTRED, vectors.T @ dense_kernel(X, NEW, nu, lengthscale)
        total = variances * (np.maximum(values, 0) + ratios)
        logs.append(-(np.log(total) + z**2 / total).sum(axis=2) / 2)
        means.append(variances / total * z @ k)
        spreads.append(variances * (1 + ratios - variances / total @ k**2))
    weights = np.exp(np.array(logs) - np.max(logs))[..., None]
    weights /= weights.sum()
    mean = (weights * means).sum(axis=(0, 1, 2))
    sd = np.sqrt((weights * (np.array(spreads) + np.square(means))).sum(axis=(0, 1, 2)) - mean**2)
    return weights.sum(axis=(1, 2, 3)), (weights * ratios * variances).sum(), Y.mean() + mean, sd


@pytest.mark.parametrize(
    ("kernel", "name", "values", "fitc"),
    [
        (sr.SquaredExponential(), "theta2", np.linspace(0.05, 1, 8), False),
        (sr.SquaredExponential(), "theta2", np.linspace(0.05, 1, 8), True),
        (sr.Matern(lengthscale=2.0), "nu", np.linspace(0.5, 3, 6), False),
    ],
)
def test_the_chain_agrees_with_enumeration(monkeypatch, kernel, name, values, fitc):
    factored, factor = [], GridValues.factor

    def counted(self, index, checkpoint):
        factored.append(index)
        return factor(self, index, checkpoint)

    monkeypatch.setattr(GridValues, "factor", counted)
    grid = f"{name}={values[0]}:{values[-1]}:{len(values)}"
    rank = 30 if name == "theta2" else N
    chain = sr.GaussianProcessMCMC(kernel, grid, iterations=8000, rank=rank, fitc=fitc).fit(X, Y)
    shares, noise, mean, sd = enumerate_posterior(
        [(np.inf, (2 * v) ** -0.5) if name == "theta2" else (v, 2.0) for v in values]
    )
    assert_allclose([np.mean(chain.chain_[name] == value) for value in values], shares, atol=0.03)
    assert chain.posterior_["noise"]["mean"] == pytest.approx(noise, rel=0.02)
    assert_allclose(chain.predict(NEW, return_std=True), [mean, sd], atol=0.04)
    assert min(chain.ess_.values()) > 300 and len(factored) == len(set(factored)) > 1


@pytest.mark.mpi
@pytest.mark.parametrize("how", [{}, {"rank": 25}, {"rank": 25, "fitc": True}])
def test_held_variance_and_noise_leave_only_the_grid(folder, how):
    chain = sr.GaussianProcessMCMC(
        sr.SquaredExponential(variance=1.0), "theta2=0.1:0.9:3", 0.1, **how
    ).fit(X, Y)
    kernels = (dense_kernel(X, X, lengthscale=(2 * value) ** -0.5) for value in (0.1, 0.5, 0.9))
    likelihoods = np.exp([dense_answers(k + 0.1 * np.eye(N), CENTRED)[1] for k in kernels])
    shares = np.unique(chain.chain_["theta2"], return_counts=True)[1] / 8000
    assert_allclose(shares, likelihoods / likelihoods.sum(), atol=0.03)
    assert chain.ess_["noise"] is None
    chain.save("model.h5")
    assert_allclose(sr.GaussianProcess.load("model.h5").predict(NEW), chain.predict(NEW), rtol=1e-9)


def test_a_coarse_rank_and_a_coarse_grid_are_reported():
    x = np.linspace(0, 30, 600)[:, None]
    with warnings_given() as messages:
        sr.GaussianProcessMCMC(grid="theta2=0.01:40:3", iterations=100, rank=14).fit(
            x, np.sin(x[:, 0] / 5) + 0.01 * np.cos(99 * x[:, 0])
        )
    assert any("--grid theta2" in message for message in messages)
    with warnings_given() as messages:
        sr.GaussianProcessMCMC(grid="theta2=0.9:1:9", iterations=100, rank=5).fit(X, Y)
    assert any("low-rank approximation" in message for message in messages)


@pytest.mark.parametrize("peak", [0, 1, 37, 99])
def test_the_start_is_found_in_few_evaluations(peak):
    seen = set()
    assert approximate._best_index(lambda i: seen.add(i) or -abs(i - peak), 100) == peak
    assert len(seen) <= 11
