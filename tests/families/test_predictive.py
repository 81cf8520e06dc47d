"""Predictive distributions against brute-force integration, from sharp to very wide ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from srinv_mpi.families.catalogue import family_of
from srinv_mpi.families.predictive import predictive
from srinv_mpi.families.scores import Scores
from tests.families.dense import OWN, averaged, given_f, log_density

# The family, its own parameter, the size, and the latent mean and sd.
CASES = [
    ("bernoulli", None, 1, -9.0, 0.5),
    ("bernoulli", None, 1, 2.0, 8.0),
    ("binomial", None, 30, -1.0, 1.5),
    ("binomial", None, 1e6, 6.0, 0.4),
    ("poisson", None, 1e-3, 0.0, 2.0),
    ("poisson", None, 1, 1.0, 0.01),
    ("poisson", None, 1, 1.0, 2.0),
    ("poisson", None, 1e4, 2.0, 0.3),
    ("negative-binomial", 0.4, 3, 2.0, 1.0),
    ("negative-binomial", 200.0, 1, 8.0, 0.5),
    ("gamma", 0.5, 1, -20.0, 0.3),
    ("gamma", 300.0, 1, 3.0, 1.2),
    ("student-t", 2.1, 1e-4, 5.0, 1.0),
    ("student-t", 4.0, 9.0, 0.0, 0.1),
    ("student-t", 1000.0, 1.0, 1e6, 1.0),
]


def ours(name, own, size, mean, sd, count=1):
    family = family_of(name, **({OWN[name]: own} if name in OWN else {}))
    return predictive(family, *(np.full(count, float(each)) for each in (mean, sd**2, size)))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_probabilities_quantiles_and_densities(case):
    name, own, size, mean, sd = case
    levels = np.array([0.001, 0.025, 0.5, 0.975, 0.999])
    predicted = ours(*case, len(levels))
    quantiles = predicted.quantile(levels)

    def cdf(y):
        return averaged(lambda f: given_f(name, f, size, own).cdf(y), mean, sd)

    truth = np.array([cdf(y) for y in quantiles])
    assert_allclose(predicted.cdf(quantiles), truth, atol=2e-5)
    assert_allclose(predicted.exceed(quantiles), 1 - truth, atol=2e-5)
    if predicted.is_count:
        assert (truth > levels - 2e-5).all()
        assert (np.array([cdf(y - 1) for y in quantiles]) < levels + 2e-5).all()
    else:
        assert_allclose(truth, levels, atol=2e-5)
    densities = [
        averaged(lambda f, y=y: np.exp(log_density(given_f(name, f, size, own), y)), mean, sd)
        for y in quantiles
    ]
    assert_allclose(predicted.log_density(quantiles), np.log(densities), atol=1e-4)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_crps(case):
    """Against the integral of the pinball loss, over quantiles that the last test has checked."""
    z = np.linspace(-4.5, 4.5, 601)
    predicted, levels = ours(*case, len(z)), stats.norm.cdf(z)
    quantiles = predicted.quantile(levels)
    for y in quantiles[[150, 300, 470]]:
        losses = 2 * ((y < quantiles) - levels) * (quantiles - y)
        truth = losses @ stats.norm.pdf(z) * (z[1] - z[0])
        if predicted.is_count and np.ptp(quantiles) < 500:
            counts = np.arange(max(quantiles[0] - 9, 0), quantiles[-1] + 9)
            truth = np.sum((ours(*case, len(counts)).cdf(counts) - (counts >= y)) ** 2)
        assert predicted[:1].crps(y)[0] == pytest.approx(truth, 2e-3, 1e-8)


def test_a_gross_outlier_has_the_density_of_the_tail():
    found = ours("student-t", 3.0, 0.01, 0.0, 0.2).log_density(1e7)
    assert found[0] == pytest.approx(stats.t(3, 0, 0.1).logpdf(1e7), abs=1e-4)


def test_values_beyond_the_range_of_y():
    predicted = ours("binomial", None, 5, 0.0, 1.0, 4)
    assert_allclose(predicted.exceed([-3, -0.5, 5, 99]), [1, 1, 0, 0])
    assert_allclose(ours("gamma", 2.0, 1, 0.0, 1.0, 2).cdf([-1, 0]), 0)
    nothing = ours("poisson", None, 0, 0.0, 1.0)
    assert_allclose(
        [nothing.mean, nothing.quantile(0.9), nothing.log_density(0), nothing.crps(0)], 0, atol=1e-9
    )


def test_scores_of_a_gaussian_model():
    from scipy.integrate import quad

    scores, norm = Scores(), stats.norm
    scores.add(predictive(None, *np.array([[0.0], [3], [1]])), np.array([1.0]))
    scores.add(predictive(None, *np.array([[0.0], [1], [np.nan]])), np.array([3.0]))
    crps = (
        quad(lambda t: norm.cdf(t / 2) ** 2, -50, 1)[0]
        + quad(lambda t: norm.sf(t / 2) ** 2, 1, 50)[0]
    )
    expected = {"rmse": 5**0.5, "mae": 2, "crps": crps, "log_score": -norm(0, 2).logpdf(1)}
    assert scores.summary() == pytest.approx(
        expected | {"coverage50": 1, "coverage95": 1, "bias": 2, "auc": None}
    )
    exact = Scores()
    exact.add(predictive(None, *np.zeros((3, 2))), np.array([3.0, 0.0]))
    assert (exact.summary()["crps"], exact.summary()["coverage95"]) == pytest.approx((1.5, 0.5))
