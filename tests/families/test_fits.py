"""Fits of other families and of varying noise: their maxima, their errors and their refusals."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.utils.estimator_checks import parametrize_with_checks

import srinv_mpi as sr
from srinv_mpi.families.catalogue import family_of
from srinv_mpi.families.predictive import predictive
from srinv_mpi.gp.fit import family_fit
from srinv_mpi.gp.training import Training
from tests.families.dense import FAMILIES, OWN, problem
from tests.support import assert_holds, request_stop, uneven_rows

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
ROUGH = sr.Matern(0.5)


def at_logs(p, logs):
    names = ["lengthscale", "variance", *["noise"] * bool(p.noise), *["own"] * (p.family in OWN)]
    return replace(p, **dict(zip(names, np.exp(logs[:-1]), strict=True)), mean=logs[-1])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_ends_at_the_dense_maximum_with_its_curvature(family):
    p = problem(family, {"student-t": 1}.get(family, 0), 130)
    gp = sr.GaussianProcess(sr.Matern(p.nu), family=family).fit(p.X, p.y, **p.sizes)
    free = [each for each in gp.parameters_.values() if not each["held"]]
    ours = np.append(np.log([each["value"] for each in free]), gp.coefficients_)

    def cost(logs):
        return -at_logs(p, logs).mode()[2]

    assert gp.converged_
    assert_holds(gp.loglik_, -cost(ours), 1e-6)
    bounds = [(0, 0) if each["se"] is None else (-1, 1) for each in free] + [(-1, 1)]
    best = minimize(lambda step: cost(ours + step), 0 * ours, bounds=bounds, options={"maxiter": 4})
    assert best.fun > cost(ours) - 0.01
    if family != "student-t" and not gp.at_bound_:
        steps = 0.02 * np.eye(len(ours))
        hessian = [
            [
                cost(ours + a + b) - cost(ours + a - b) - cost(ours - a + b) + cost(ours - a - b)
                for a in steps
            ]
            for b in steps
        ]
        errors = [each["se"] / each["value"] for each in free]
        errors.append(gp.coefficient_table_["intercept"]["se"])
        assert_allclose(errors, 0.04 * np.diagonal(np.linalg.inv(hessian)) ** 0.5, 0.12)


@pytest.mark.mpi
@pytest.mark.parametrize("family", ["binomial", "student-t"])
def test_uneven_blocks_the_iteration_and_a_file(folder, family):
    p, rows = problem(family, 0, 150), uneven_rows(150, 3)
    blocks = [sr.RowBlocks(each[rows]) for each in (p.X, p.y, p.X[:, 0] ** 2)]
    sizes = {name: sr.RowBlocks(each[rows]) for name, each in p.sizes.items()}
    dense, iterated = (
        sr.GaussianProcess(sr.Matern(p.nu), family=family, method=method).fit(*blocks, **sizes)
        for method in ("dense", "iterative")
    )
    assert abs(dense.loglik_.value - iterated.loglik_.value) < iterated.loglik_.error + 0.5
    slope = dense.coefficient_table_["covariate0"]
    assert abs(iterated.coefficients_[1] - slope["value"]) < 0.3 * slope["se"]
    dense.save("m.h5")
    expected = dense.predict_columns(p.X[:9], p.X[:9, 0], quantiles=[0.9])
    for other in (sr.GaussianProcess.load("m.h5"), pickle.loads(pickle.dumps(dense))):
        found = other.predict_columns(p.X[:9], p.X[:9, 0], quantiles=[0.9])
        assert [*found] == ["mean", "sd", "mean_latent", "sd_latent", "q0.9"]
        assert_allclose([*found.values()], [*expected.values()], 1e-9)
        assert other.parameters_ == dense.parameters_ and other.family == family


@pytest.mark.mpi
def test_a_start_from_a_subset_leads_to_the_same_maximum(folder, monkeypatch):
    random, rows, sizes = np.random.default_rng(0), uneven_rows(400, 1), []
    x = random.normal(size=(400, 4))
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] / 3 + 0.2 * random.standard_t(4, 400)
    gp, data = sr.GaussianProcess(sr.Matern(1.5), family="student-t"), (x[rows], y[rows])
    plain, where = gp.fit(*map(sr.RowBlocks, data)).loglik_, Training.where
    monkeypatch.setattr(family_fit, "_SUBSET_ROWS", 120)
    monkeypatch.setattr(Training, "where", lambda *a: sizes.append(part := where(*a)) or part)
    assert_holds(gp.fit(*map(sr.RowBlocks, data)).loglik_, plain.value, 0.01)
    assert 90 < sizes[0].n < 150
    start = family_fit._subset_maximum
    monkeypatch.setattr(family_fit, "_subset_maximum", lambda *a: (start(*a), request_stop())[0])
    with pytest.raises(sr.Checkpointed):
        gp.set_params(checkpoint="c", checkpoint_every=0).fit(*map(sr.RowBlocks, data))
    assert_holds(gp.fit(*map(sr.RowBlocks, data)).loglik_, plain.value, 0.01)
    assert len(sizes) == 2  # the resumed fit found its start in the checkpoint


@pytest.mark.parametrize("level", [0, 1, 95, [0.5, -1]])
def test_a_quantile_needs_a_level_between_zero_and_one(level):
    counts = predictive(family_of("poisson", None, None), np.zeros(2), np.ones(2), np.ones(2))
    with pytest.raises(sr.InputError, match="between 0 and 1"):
        counts.quantile(level)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"family": "poisson"}, {"noise_model": "varying"}])
def test_a_stopped_fit_resumes(folder, options):
    p = problem("poisson", 0)
    whole, stops = sr.GaussianProcess(ROUGH, **options).fit(p.X, p.y), 0
    for stops in range(12):  # noqa: B007
        request_stop()
        try:
            sr.GaussianProcess(ROUGH, **options, checkpoint="state").fit(p.X, p.y)
            break
        except sr.Checkpointed:
            pass
    resumed = sr.GaussianProcess(ROUGH, **options, checkpoint="state").fit(p.X, p.y)
    assert stops > 5 and resumed.loglik_.value == pytest.approx(whole.loglik_.value, abs=0.02)


@pytest.mark.mpi
@pytest.mark.parametrize("objective", ["reml", "likelihood"])
def test_variance_components_of_a_binary_trait(objective):
    p = problem("bernoulli", 0, 160)
    K, y = p.covariances(p.X, p.X) / p.variance, np.where(np.arange(160) < 150, p.y, np.nan)
    fitted = sr.VarianceComponents([K], objective, family="bernoulli").fit(y)
    variance, seen = fitted.parameters_["variance1"]["value"], replace(p, y=p.y[:150], size=1)
    intercept, is_restricted = fitted.coefficient_table_["intercept"]["value"], objective == "reml"

    def mode(variance):
        """A flat prior on the intercept is a huge constant in K."""
        return seen.mode(variance * K[:150, :150] + 1e5 * is_restricted, intercept)

    weights, _, truth = mode(variance)
    constant = np.log(2 * np.pi * 1e5 * 150) / 2
    found = fitted.restricted_loglik_.value - constant if is_restricted else fitted.loglik_.value
    assert found == pytest.approx(truth, abs=1e-4) and [*fitted.parameters_] == ["variance1"]
    assert all(mode(variance * change)[2] < truth + 0.002 for change in (0.9, 1.1))
    assert_allclose(fitted.blup_, variance * K[:, :150] @ weights, atol=1e-4)
    spread = variance * (1 - K[:150, :150].mean())
    assert fitted.shares_["total"]["value"] == pytest.approx(spread / (spread + np.pi**2 / 3))


def test_a_term_for_each_row_takes_the_overdispersion_of_counts():
    random = np.random.default_rng(0)
    exposure = random.uniform(5, 50, 300)
    y = random.poisson(exposure * np.exp(0.5 * random.normal(size=300)))
    fitted = sr.VarianceComponents([np.eye(300)], family="poisson").fit(y, exposure=exposure)
    variance = fitted.parameters_["variance1"]
    assert abs(variance["value"] - 0.25) < 3 * variance["se"] < 0.1


def test_student_t_ignores_gross_outliers_and_finds_none_in_gaussian_data():
    random = np.random.default_rng(0)
    x = random.random((300, 1))
    y = np.sin(6 * x[:, 0]) + 0.1 * random.normal(size=300)
    dirty = y + (np.arange(300) < 24) * random.choice([-5, 3, 1e3, 1e9], 300)
    gp = sr.GaussianProcess(sr.Matern(2.5), family="student-t").fit(x, dirty)
    assert np.abs(gp.predict(x) - np.sin(6 * x[:, 0])).max() < 0.1
    p = replace(problem("student-t", 0, 200), nu=0.5)
    y = random.multivariate_normal(np.zeros(200), p.covariances(p.X, p.X) + 0.1 * np.eye(200))
    plain, heavy = (
        sr.GaussianProcess(ROUGH, family=f).fit(p.X, y) for f in ("gaussian", "student-t")
    )
    assert (
        heavy.parameters_["df"]["value"] > 10 and abs(heavy.loglik_.value - plain.loglik_.value) < 1
    )


def changing_noise(n, seed, df=None):
    random = np.random.default_rng(seed)
    X, kind = random.random((n, 2)), random.choice(["coarse", "fine"], n)
    sd = 0.05 * np.exp(2 * X[:, 0]) * np.where(kind == "coarse", 2, 1)
    errors = random.normal(size=n) if df is None else random.standard_t(df, n)
    return X, kind, sd, np.sin(4 * X[:, 1]) + sd * errors


@pytest.mark.mpi
@pytest.mark.parametrize("df", [None, 4])
def test_varying_noise_is_learned_stored_and_used(folder, df):
    (X, kind, _, y), (new, new_kind, sd, truth) = (
        changing_noise(700, 0, df),
        changing_noise(3000, 1, df),
    )
    family = "student-t" if df else "gaussian"
    sr.GaussianProcess(sr.Matern(2.5), family=family, noise_model="varying").fit(X, y, kind).save(
        "m.h5"
    )
    predicted = sr.GaussianProcess.load("m.h5").predict_distribution(new, new_kind)
    assert np.std(np.log(predicted.sizes**0.5 / sd)) < 0.15  # a constant noise has 0.67
    is_covered = np.abs(predicted.cdf(truth) - 0.5) < 0.475
    assert all(0.91 < is_covered[part].mean() < 0.98 for part in np.split(np.argsort(sd), 3))


def test_a_constant_noise_is_left_nearly_constant():
    X, _, sd, y = changing_noise(600, 2)
    y = np.sin(4 * X[:, 1]) + 0.1 * (y - np.sin(4 * X[:, 1])) / sd
    gp = sr.GaussianProcess(sr.Matern(2.5), noise_model="varying").fit(X, y)
    assert_allclose(gp.predict_distribution(X).sizes ** 0.5, 0.1, 0.2)


def test_a_gaussian_fit_advises_only_where_another_model_fits():
    def advice(y):
        return sr.GaussianProcess(sr.Matern(2.5)).fit(X, y).advice_ or ""

    (X, _, _, y), random = changing_noise(500, 0), np.random.default_rng(3)
    smooth = np.sin(4 * X[:, 1])
    assert "--noise-model varying" in advice(y)
    assert "student-t" in (heavy := advice(smooth + 0.1 * random.standard_t(2.5, 500)))
    assert "varying" not in heavy
    assert "--family bernoulli" in advice(1.0 * (random.random(500) < expit(smooth)))
    assert "--family poisson" in advice(random.poisson(np.exp(smooth)))
    assert not any(advice(smooth + 0.1 * random.normal(size=500)) for _ in range(4))


@pytest.mark.mpi
def test_draws_and_averages_are_on_their_scales():
    p, new = problem("poisson", 0), np.random.default_rng(0).random((12, 2))
    gp = sr.GaussianProcess(p.kernel, trend="none", mean=p.mean, family="poisson")
    gp.fit(p.X, p.y, exposure=p.size)
    (mean, covariance), groups = p.latent(new), np.array([0] * 11 + [1])
    shares, rates = (
        np.array([groups == 0, groups == 1]) / [[11], [1]],
        np.exp(mean + np.diagonal(covariance) / 2),
    )
    for latent, (values, spread) in {
        True: (mean, covariance),
        False: (rates, np.outer(rates, rates) * np.expm1(covariance)),
    }.items():
        found = gp.predict_average(new, groups, latent=latent)
        assert_allclose(found[0], shares @ values, 1e-5)
        assert_allclose(found[1], np.diagonal(shares @ spread @ shares.T) ** 0.5, 0.03)
    counts = gp.sample_y(new, 2000, 0, latent=False, exposure=5.0)
    assert (counts == counts.round()).all() and counts.min() >= 0
    assert_allclose(counts.mean(axis=1), 5 * rates, 0.12)


X40 = np.random.default_rng(0).random((40, 2))
HALVES, COUNTS = 1.0 * (np.arange(40) % 2), 1.0 * (np.arange(40) % 5)
REFUSALS = [
    ("poisson", {"y": COUNTS - 1}, "negative count: y is -1"),
    ("negative-binomial", {"y": COUNTS / 2}, "fractional count"),
    ("poisson", {"y": 0 * COUNTS}, "every count is zero"),
    ("poisson", {"y": COUNTS, "exposure": HALVES}, "exposure is zero"),
    ("poisson", {"y": COUNTS, "exposure": -1}, "negative exposure"),
    ("poisson", {"y": COUNTS, "trials": 9}, "trials does not apply"),
    ("poisson", {"y": COUNTS, "known_noise": HALVES}, "takes no weight or noise"),
    (
        "poisson",
        {"y": COUNTS * HALVES, "covariates": pd.DataFrame({"u": X40[:, 0], "wet": HALVES})},
        "covariate wet separates",
    ),
    ("binomial", {"y": COUNTS, "trials": 3}, "more successes than trials"),
    ("binomial", {"y": COUNTS}, "needs each row's trials"),
    ("binomial", {"y": COUNTS + 1, "trials": COUNTS + 1}, "single class"),
    ("bernoulli", {"y": 0 * HALVES}, "single class"),
    ("bernoulli", {"y": ["yes"] * 40}, r"single class \(yes\)"),
    ("bernoulli", {"y": [*"abcd"] * 10}, "more than two classes"),
    ("bernoulli", {"y": COUNTS}, "other than 0 and 1"),
    ("bernoulli", {"y": HALVES / 2}, "other than 0 and 1"),
    (
        "bernoulli",
        {"y": X40[:, 0] > 0.4, "covariates": pd.DataFrame(X40, columns=["age", "v"])},
        "covariate age separates",
    ),
    (
        "bernoulli",
        {
            "y": HALVES * (COUNTS > 0),
            "covariates": pd.Series(np.where(COUNTS, "a", "b"), name="soil"),
        },
        r"soil\[b\] separates",
    ),
    ("gamma", {"y": COUNTS}, "zero or negative"),
    ("gaussian", {"y": COUNTS, "exposure": 2}, "exposure does not apply"),
    ("student-t", {"y": 0 * COUNTS}, "does not vary"),
    ("cauchy", {"y": COUNTS}, "unknown family"),
]


@pytest.mark.mpi
@pytest.mark.parametrize(("family", "data", "cause"), REFUSALS, ids=[each[2] for each in REFUSALS])
def test_bad_data_is_refused_by_name(family, data, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.GaussianProcess(ROUGH, family=family).fit(X40, **data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": 0.1}, "takes no noise"),
        ({"noise_model": "varying"}, "takes no noise"),
        ({"approx": True}, "true matrix"),
        ({"objective": "loo"}, "loo"),
        ({"df": 3}, "df does not apply"),
        ({"family": "gamma", "shape": -1}, "positive"),
        ({"family": "student-t", "noise": 0}, "needs noise"),
    ],
)
def test_options_that_do_not_go_with_a_family(options, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.GaussianProcess(ROUGH, **{"family": "poisson"} | options).fit(X40, COUNTS + 1)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("poisson", 3 + 0 * COUNTS),
        ("negative-binomial", 1e6 * (np.arange(40) == 0)),
        ("gamma", 10 ** (50 * X40[:, 0] - 25)),
        ("bernoulli", X40[:, 0] > 0.5),
        ("bernoulli", np.arange(40) == 0),
    ],
)
def test_degenerate_data_gives_finite_answers(family, y):
    gp = sr.GaussianProcess(sr.Matern(1.5), family=family).fit(X40, y)
    found = gp.predict_columns(X40[:5] + 0.001, quantiles=[0.5])
    assert np.isfinite(
        [gp.loglik_.value, *found["mean_latent"], *found["sd_latent"], *found["q0.5"]]
    ).all()
    assert not np.isnan([*found.values()]).any()


@parametrize_with_checks([sr.GaussianProcessClassifier(sr.Matern(nu=1.5))])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.mpi
def test_the_classifier_keeps_its_labels(folder):
    p, rows = problem("bernoulli", 0), uneven_rows(60, 1)
    labels = np.where(p.y, "tree", "grass")
    classifier = sr.GaussianProcessClassifier(p.kernel, "none", mean=p.mean)
    classifier.fit(sr.RowBlocks(p.X[rows]), sr.RowBlocks(labels[rows])).save("m.h5")
    assert_holds(classifier.loglik_, p.mode()[2], 1e-6)
    for each in (classifier, sr.GaussianProcessClassifier.load("m.h5")):
        assert each.classes_.tolist() == ["grass", "tree"]
        assert (each.predict(p.X) == each.classes_[each.predict_proba(p.X).argmax(axis=1)]).all()
        assert (each.predict(p.X) == "tree").tolist() == (p.latent(p.X)[0] > 0).tolist()
