"""The state-space method against dense algebra in long doubles, which round far less."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.support import WORLD, assert_holds, uneven_rows

pytestmark = pytest.mark.mpi
LONG = np.longdouble
LONG_EPS = float(np.finfo(LONG).eps)


def correlations(kernel, a, b):
    """From the definitions, for one column of times."""
    lags = np.abs(a.astype(LONG)[:, None] - b.astype(LONG))
    if isinstance(kernel, sr.Matern):
        z = np.sqrt(LONG(2 * kernel.nu)) * lags / kernel.lengthscale
        return (1 + z * (kernel.nu > 1) + z**2 / 3 * (kernel.nu > 2)) * np.exp(-z)
    phase, damping = 8 * np.arctan(LONG(1)) * lags / kernel.period, 1 / LONG(2 * kernel.quality)
    if damping == 1:
        return (1 + phase) * np.exp(-phase)
    eta = np.sqrt((1 - damping**2).astype(np.clongdouble))
    return sum(
        (1 + damping / root) / 2 * np.exp((root - damping) * phase)
        for root in (1j * eta, -1j * eta)
    ).real


def dense(terms, a, b):
    return sum(term.variance * correlations(term, a, b) for term in terms)


def inverse_root(a):
    """L⁻¹, for a = L Lᵀ."""
    work = np.hstack([a, np.eye(len(a), dtype=LONG)])
    for k in range(len(a)):
        work[k] /= np.sqrt(work[k, k])
        work[k + 1 :, k:] -= np.outer(work[k, k + 1 : len(a)], work[k, k:])
    return work[:, len(a) :]


def random_terms(random):
    def term():
        length, variance = 10 ** random.uniform(-1, 1), 10 ** random.uniform(-2, 0)
        if random.random() < 0.5:
            return sr.Matern(random.choice([0.5, 1.5, 2.5]), length, variance)
        quality = random.choice([0.5, 10 ** random.uniform(-1, 3), 10 ** random.uniform(-1, 3)])
        return sr.SHO(length, quality, variance)

    return [term() for _ in range(random.choice([1, 1, 2, 3]))]


def hard_problem(seed):
    """Gaps from 1e-9 to 1e6 lengthscales, equal times, and noise down to 1e-10, in any order."""
    random = np.random.default_rng(seed)
    n, (least, most) = random.choice([1, 2, 5, 40, 90]), np.sort(random.uniform(-9, 6, 2))
    gaps = 10 ** random.uniform(*((least, most) if seed % 2 else (-9, 6)), n)
    times = np.cumsum(gaps * (random.random(n) > 0.15 * (seed % 3)))
    noise = 10 ** random.uniform(-10, -10 + 10 * random.random(), n if seed % 4 else 1) * np.ones(n)
    return random, random.permutation(times) if seed % 5 else times, random_terms(random), noise


def summed(terms):
    return sum(terms[1:], terms[0])


def test_hard_problems_are_within_their_bounds(request):
    for seed in range(request.config.getoption("--problems") or 30):
        random, times, terms, noise = hard_problem(seed)
        n, ours = len(times), uneven_rows(len(times), seed)
        a = dense(terms, times, times) + np.diag(noise)
        root = inverse_root(a)
        y = WORLD.bcast((a @ root.T @ random.normal(size=n)).astype(float))
        A = sr.Covariance(sr.KernelMatrix(sr.RowBlocks(times[ours]), summed(terms)), noise)
        blur = 1e3 * LONG_EPS * float(np.sum(root**2))  # of the truth itself
        chi2 = A.loglik(y, return_chi2=True)[1]
        assert A.info["method"] == "statespace"
        assert_holds(A.logdet(), float(-2 * np.log(np.diagonal(root)).sum()), blur)
        assert_holds(chi2, float(np.sum((root @ y) ** 2)), blur)
        assert A.logdet().error < 1e-11 * n / noise.min() and chi2.error < 1e-10 * n / noise.min()
        x = A.solve(y, tol=1e-6)
        assert np.linalg.norm((y - a @ x).astype(float)) <= 2e-6 * np.linalg.norm(y)
        diagonal, errors = A.inverse_diagonal(probes=4, in_blocks=False)
        assert (np.abs(diagonal - np.sum(root**2, axis=0)) <= errors + blur * diagonal).all()
        whitened = A.whiten(A.sample(2, seed, in_blocks=False))
        assert_allclose(whitened, sr.Covariance(np.eye(n)).sample(2, seed), atol=1e-5)
        assert_allclose(np.sum(A.whiten(y) ** 2), chi2.value, rtol=1e-4)

        new = np.append(times[:3] + 10 ** random.uniform(-9, 1, 3)[:n], times[0])
        gp = sr.GaussianProcess(summed(terms), 0, "none", tol=1e-5).fit(
            times[:, None], y, known_noise=noise
        )
        mean, sd = gp.predict(new[:, None], return_std=True, latent=True)
        crossed, prior = root @ dense(terms, times, new), sum(term.variance for term in terms)
        variances = (prior - np.sum(crossed**2, axis=0)).astype(float)
        assert_allclose(sd**2, variances, rtol=1e-3, atol=1e-13)
        assert (np.abs(mean - crossed.T @ (root @ y)) <= 0.01 * np.sqrt(variances) + 1e-8).all()


@pytest.mark.parametrize("lengthscale", [0.5, 3e4])
def test_a_long_series_has_the_answers_of_one_process(lengthscale):
    """The first is forgotten within a block, and the second is not."""
    random = np.random.default_rng(1)
    times, y = np.round(random.random(6000) * 3000, 1), random.normal(size=(6000, 2))
    kernel = sr.Matern(2.5, lengthscale, 1.0) + sr.SHO(3.0, 2.0, 0.3)
    shared, alone = (
        sr.Covariance(sr.KernelMatrix(times, kernel), 0.2, comm=comm)
        for comm in (WORLD, WORLD.Split(WORLD.rank))
    )
    for answer in (
        lambda A: A.loglik(y),
        lambda A: A.solve(y),
        lambda A: A @ y,
        lambda A: A.sample(2, 0),
        lambda A: A.whiten(y),
        lambda A: A.inverse_diagonal(),
    ):
        assert_allclose(answer(shared), answer(alone), rtol=1e-10, atol=1e-10)
    for ours, theirs in zip(*(A.loglik_gradient(y).values() for A in (shared, alone)), strict=True):
        assert_holds(ours, theirs.value, theirs.error)
    rows = random.choice(6000, 50)
    assert_allclose((shared @ y)[rows], kernel(times[rows], times) @ y + 0.2 * y[rows], atol=1e-9)


def with_effects(n=150):
    random = np.random.default_rng(2)
    x = np.c_[random.random(n) * 30, random.integers(6, size=n), random.normal(size=n) * 50]
    kernel = sr.Matern(1.5, 2.0, 1.0, on=0) + sr.SHO(4.0, 8.0, 0.5, on=0) + sr.Group(0.7, on=1)
    kernel += sr.Linear(1e-3, on=[0, 2]) + sr.Group(1e-4, on=1) * sr.Linear(1.0, on=2)
    return x, kernel, np.sin(x[:, 0]) + x[:, 1] / 3 + 0.3 * random.normal(size=n)


def test_terms_of_low_rank_and_every_derivative_agree_with_the_dense_method():
    x, kernel, y = with_effects()
    ours, theirs = (
        sr.Covariance(sr.KernelMatrix(x, kernel), 0.1, method=m) for m in ("auto", "dense")
    )
    a = kernel(x) + 0.1 * np.eye(len(x))
    assert_holds(ours.loglik(y), theirs.loglik(y).value, theirs.loglik(y).error)
    assert ours.info["method"] == "statespace" and ours.loglik(y).error < 1e-7
    assert_allclose(ours.inverse(), np.linalg.inv(a), atol=1e-9)
    assert_allclose(ours.inverse_diagonal(), np.diagonal(np.linalg.inv(a)), rtol=1e-9)
    w = ours.whiten(np.eye(len(x)))
    assert_allclose(w.T @ w @ a, np.eye(len(x)), atol=1e-9)
    assert_allclose(w @ ours.sample(2, 1), sr.Covariance(np.eye(len(x))).sample(2, 1), atol=1e-9)
    found, truth = ours.loglik_gradient(y), theirs.loglik_gradient(y)
    assert "matern1.nu" in found and found.keys() == truth.keys()
    for name, each in found.items():
        assert_holds(each, truth[name].value, truth[name].error)
        assert each.error < 1e-3 * (1 + abs(each.value))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_derivative_by_nu_is_exact(nu):
    times = np.random.default_rng(3).random(80) * 20
    K, y = sr.KernelMatrix(times, sr.Matern(nu, 2.0)), np.sin(times)
    found, truth = (
        sr.Covariance(K, 0.01, method=m).loglik_gradient(y)["nu"] for m in ("auto", "dense")
    )
    assert found.value == pytest.approx(truth.value, rel=1e-6) and found.error < 1e-2


def test_predictions_with_a_trend_and_a_new_level_agree_with_dense_algebra():
    x, kernel, y = with_effects(260)
    (x, new), y = np.split(x, [150]), y[:150]
    new[::7, 1] = 99
    gp = sr.GaussianProcess(kernel, 0.1).fit(x, y)
    mean, sd = gp.predict(new, return_std=True)
    inverse, cross = np.linalg.inv(kernel(x) + 0.1 * np.eye(150)), kernel(new, x)
    level, left = inverse.sum(axis=0) @ y / inverse.sum(), 1 - cross @ inverse.sum(axis=0)
    variances = np.diagonal(kernel(new) - cross @ inverse @ cross.T) + left**2 / inverse.sum()
    assert gp.info_["method"] == "statespace"
    assert_allclose(mean, level + cross @ inverse @ (y - level), atol=1e-8)
    assert_allclose(sd**2, variances + 0.1, rtol=1e-8)


@pytest.mark.parametrize("quality", [0.1, 0.5, 0.5000001, 3.0, 1000.0])
@pytest.mark.parametrize("backend", ["", "numpy"])
def test_the_oscillator_is_its_formula(monkeypatch, quality, backend):
    monkeypatch.setenv("SRINV_BACKEND", backend)
    lags = np.append(0, np.geomspace(1e-6, 3e4, 40))
    with mpmath.workdps(40):
        eta, omega = mpmath.sqrt(1 - 1 / (2 * mpmath.mpf(quality)) ** 2), 2 * mpmath.pi / 1.7
        sine = [omega * t * mpmath.sinc(eta * omega * t) / (2 * quality) for t in lags]
        truth = [
            float(
                mpmath.re(
                    3 * mpmath.exp(-omega * t / (2 * quality)) * (mpmath.cos(eta * omega * t) + s)
                )
            )
            for t, s in zip(lags, sine, strict=True)
        ]
    kernel = sr.parse_kernel(f"sho(period=1.7, quality={quality}, variance=3)")
    assert kernel == sr.SHO(1.7, quality, 3) == sr.parse_kernel(str(kernel))
    assert_allclose(kernel([0.0], lags)[0], truth, rtol=0, atol=3e-15 * (1 + quality))


@pytest.mark.parametrize(
    "options", [{"method": "dense"}, {"method": "iterative"}, {"sketch": "dct"}]
)
def test_the_oscillator_works_on_every_method(options):
    times = np.random.default_rng(4).random(400) * 20
    K = sr.KernelMatrix(times, sr.SHO(3.0, 5.0))
    found, truth = (
        sr.Covariance(K, 0.1, **options).loglik(np.sin(times)),
        sr.Covariance(K, 0.1).loglik(np.sin(times)),
    )
    assert_holds(found, truth.value, truth.error)


def test_a_fit_finds_the_period_from_no_start():
    times = np.random.default_rng(5).random(7000) * 3000
    truth = sr.SHO(7.0, 20.0, 2.0)
    y = sr.Covariance(sr.KernelMatrix(times, truth), 0.3).sample(1, 0)[:, 0] + 10
    gp = sr.GaussianProcess(sr.SHO()).fit(times[:, None], y)
    for name, value in (truth.parameters() | {"noise": 0.3}).items():
        assert abs(gp.parameters_[name]["value"] - value) < 3.5 * gp.parameters_[name]["se"]
    assert gp.info_["method"] == "statespace" and gp.parameters_["period"]["se"] < 0.1


def test_what_it_cannot_take_is_refused_or_left_to_other_methods(monkeypatch):
    times = np.arange(20.0)
    for K in (
        np.eye(20),
        sr.KernelMatrix(times, sr.Matern(1.0, 2.0)),
        sr.KernelMatrix(np.c_[times, times], sr.Matern(0.5, 2.0)),
        sr.KernelMatrix(times, sr.Matern(0.5, 2.0) * sr.SHO(1.0, 1.0)),
    ):
        with pytest.raises(sr.InputError, match="statespace method needs a kernel on one"):
            sr.Covariance(K, 0.1, method="statespace")
    with pytest.raises(sr.InputError, match="nu is held"):
        sr.GaussianProcess(sr.Matern(sr.Free(1.5)), method="statespace").fit(
            times[:, None], np.sin(times)
        )
    with pytest.raises(sr.InputError, match="sho takes one column"):
        sr.SHO(1.0, 1.0)(np.c_[times, times])
    for nu in (0.5, 2.5):
        with pytest.raises(sr.NotPositiveDefinite, match="singular"):
            sr.Covariance(sr.KernelMatrix(np.append(times, 3), sr.Matern(nu, 2.0))).logdet()
    A = sr.Covariance(K := sr.KernelMatrix(times, sr.Matern(1.5, 2.0)), 0.1)
    assert A.with_values({"nu": 1.6}).info["method"] == "dense"
    assert sr.plan(K, 0.1).method == "statespace" and len(A.spectrum().eigenvalues) == 20
    monkeypatch.setenv("SRINV_BACKEND", "numpy")
    assert sr.Covariance(K, 0.1).info["method"] == "dense"
