"""Laplace's likelihood, its gradient and its predictions, against a separate dense code."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.families.dense import FAMILIES, OWN, averaged, problem
from tests.support import WORLD, assert_holds, request_stop, uneven_rows

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
WAYS = {
    "dense": {},
    "neighbours": {"method": "iterative", "rank": 8, "neighbours": 10},
    "dct": {"sketch": "dct", "rank": 40},
}


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("--problems") or 3
        metafunc.parametrize("seed", range(count) if WORLD.size == 1 else [1])


def rounding_of(p):
    """SciPy's own, in the log-densities of huge counts."""
    return 1e-7 + 1e-13 * np.sum(p.size + np.abs(p.y) * (p.family != "student-t"))


@pytest.mark.parametrize("family", FAMILIES)
def test_loglik_and_gradient(family, seed):
    p = problem(family, seed)
    truth, names = p.mode()[2], ["lengthscale", "variance", "mean"]
    names += ["own"] * (family in OWN) + ["noise"] * bool(p.noise)
    slopes = {OWN[family] if name == "own" else name: p.slope(name) for name in names}
    rows = uneven_rows(len(p.y), seed)
    K, y = sr.KernelMatrix(sr.RowBlocks(p.X[rows]), p.kernel), sr.RowBlocks(p.y[rows])
    for way, options in WAYS.items():
        A = sr.Covariance(K, p.noise, **options)
        found = A.loglik(y, p.mean, **p.options, **p.sizes)
        assert_holds(found, truth, rounding_of(p))
        assert found.error < (1e-4 if way == "dense" else 30)
        assert "not bounded" in A.info["approximation"]
        gradient = A.loglik_gradient(y, p.mean, **p.options, **p.sizes)
        for name, slope in slopes.items():
            assert_holds(gradient[name], slope, 1e4 * rounding_of(p))
            assert way != "dense" or gradient[name].error < 0.02 * max(1, abs(slope))


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions(family, seed):
    p, new = problem(family, seed), np.random.default_rng(seed).random((4, 2))
    gp = sr.GaussianProcess(p.kernel, p.noise or None, "none", mean=p.mean, **p.options)
    gp.fit(p.X, p.y, **p.sizes)
    assert_holds(gp.loglik_, p.mode()[2], rounding_of(p))
    (means, covariance), size = p.latent(new), 7.0 if p.sizes else 1.0
    sds, own = np.sqrt(np.diagonal(covariance)), dict.fromkeys(p.sizes, size)
    found = gp.predict_columns(new, **own, exceed=0.5)
    assert_allclose([found["mean_latent"], found["sd_latent"]], [means, sds], 1e-4, 1e-5)
    assert_allclose(gp.predict(new, latent=True, return_cov=True)[1], covariance, atol=1e-4)
    for at, normal in enumerate(zip(means, sds, strict=True)):
        mean = averaged(lambda f: p.given(f, size).mean(), *normal)
        square = averaged(lambda f: p.given(f, size).var() + p.given(f, size).mean() ** 2, *normal)
        tail = averaged(lambda f: p.given(f, size).sf(0.5), *normal)
        ours = [found[name][at] for name in ("mean", "sd", "exceed")]
        assert_allclose(ours, [mean, np.sqrt(square - mean**2), tail], 2e-4, 1e-5)
    assert_allclose(gp.predict(new, **own), found["mean"], 1e-9)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "student-t"])
def test_the_state_space_and_the_sparse_method(family):
    p = replace(problem(family, 0, dim=1), nu=1.5)
    A = sr.Covariance(sr.KernelMatrix(p.X, p.kernel), p.noise)
    assert_holds(A.loglik(p.y, p.mean, **p.options, **p.sizes), p.mode()[2], 1e-7)
    found = A.loglik_gradient(p.y, p.mean, **p.options, **p.sizes)["lengthscale"]
    assert A.info["method"] == "statespace"
    assert found.value == pytest.approx(p.slope("lengthscale"), 1e-4)
    banded = scipy.sparse.diags([0.4, 1, 0.4], [-1, 0, 1], (60, 60), "csr")
    A = sr.Covariance(banded, p.noise, method="sparse")
    assert_holds(A.loglik(p.y, p.mean, **p.options, **p.sizes), p.mode(banded.toarray())[2], 1e-7)


def test_the_fast_product_and_a_tolerance():
    p = replace(problem("poisson", 0, 900), nu=0.5)
    A = sr.Covariance(sr.KernelMatrix(p.X, p.kernel), product="fast")
    found = A.loglik(p.y, p.mean, 0.2, **p.options, **p.sizes)
    assert_holds(found, p.mode()[2])
    assert found.error < 0.12


def test_columns_labels_and_rows_that_tell_nothing():
    p = problem("bernoulli", 0)
    A, truth = sr.Covariance(sr.KernelMatrix(p.X, p.kernel)), p.mode()[2]
    each = A.loglik(np.column_stack([p.y, 1 - p.y]), p.mean, family="bernoulli", per_column=True)
    assert_allclose(each, [truth, replace(p, y=1 - p.y).mode()[2]], 1e-9)
    for labels in (np.where(p.y, "present", "absent"), p.y > 0, p.y + 1, 2 * p.y - 1):
        assert_holds(A.loglik(labels, p.mean, family="bernoulli"), truth, 1e-8)
    p = problem("poisson", 0)
    is_kept, A = np.arange(60) % 4 > 0, sr.Covariance(sr.KernelMatrix(p.X, p.kernel))
    found = A.loglik(p.y * is_kept, p.mean, family="poisson", exposure=p.size * is_kept)
    kept = replace(p, X=p.X[is_kept], y=p.y[is_kept], size=p.size[is_kept])
    assert_holds(found, kept.mode()[2], 1e-8)


@pytest.mark.parametrize("mean", [-40.0, 25.0])
@pytest.mark.parametrize("family", FAMILIES[:5])
def test_a_mean_that_is_far_off(family, mean):
    p = replace(problem(family, 0, 25), mean=mean, variance=400.0, nu=0.5)
    found = sr.Covariance(sr.KernelMatrix(p.X, p.kernel)).loglik(p.y, mean, **p.options, **p.sizes)
    start = np.linalg.solve(K := p.covariances(p.X, p.X), np.full(25, -mean))
    # The dense code starts from zero, so it is given the same problem about a mean of zero.
    shifted = replace(p, mean=0.0)
    a, curvature, _ = shifted.mode()
    for _ in range(200):
        score, curvature, _ = p._slopes(mean + K @ (start + a))
        step = np.linalg.solve(np.eye(25) + curvature[:, None] * K, score - start - a)
        a = a + step / max(1, np.abs(K @ step).max())
    f = mean + K @ (a := a + start)
    density = (p.given(f).logpdf if family == "gamma" else p.given(f).logpmf)(p.y).sum()
    logdet = np.linalg.slogdet(np.eye(25) + curvature[:, None] * K)[1]
    assert_holds(found, density - (a @ K @ a + logdet) / 2, 1e-6)


@pytest.mark.parametrize("way", ["dense", "neighbours"])
def test_a_stopped_search_for_the_mode_resumes(folder, way):
    p = problem("poisson", 1)

    def loglik(**saving):
        A = sr.Covariance(sr.KernelMatrix(p.X, p.kernel), **WAYS[way], **saving)
        return A.loglik(p.y, p.mean, **p.options, **p.sizes)

    for _ in range(3):
        request_stop()
        with pytest.raises(sr.Checkpointed):
            loglik(checkpoint="state", checkpoint_every=0)
    assert_holds(loglik(checkpoint="state"), p.mode()[2], rounding_of(p))


REFERENCES = {
    "rongelap": (
        "--x x,y --y count --family poisson --exposure seconds",
        "--variance 0.29639 --lengthscale 103.27 --mean 1.8306",
        -1317.989481,
    ),
    "loaloa": (
        "--x longitude,latitude --y npos --family binomial --trials ntot",
        "--variance 2.5226 --lengthscale 0.68179 --mean -2.2915",
        -683.864813,
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_published_maxima(shared_data, srinv, name):
    data, values, truth = REFERENCES[name]
    line = f"{shared_data}/{name}.csv.gz --kernel exponential {data}"
    assert srinv(f"loglik {line} {values}")["loglik"]["value"] == pytest.approx(truth, abs=1e-4)
    assert_holds(srinv(f"loglik {line} {values} --method iterative")["loglik"], truth, 1e-4)
    assert -0.01 < srinv(f"fit {line}")["loglik"]["value"] - truth < 1e-4


def test_the_cod(shared_data):
    names = ["X", "Y", "density", "depth_scaled", "depth_scaled2"]
    table = sr.read_table(shared_data / "pcod.csv.gz", names).values
    X, y, depths = np.hsplit(table[table[:, 2] > 0], [2, 3])
    K, mean = (
        sr.KernelMatrix(X, sr.Matern(0.5, 2.2158, 1.0418)),
        3.8713 - depths @ [0.40134, 0.39299],
    )
    for method in ("dense", "iterative"):
        found = sr.Covariance(K, method=method).loglik(y, mean, family="gamma", shape=1.3741)
        assert_holds(found, -5088.280794, 1e-4)
        assert method != "dense" or found.error < 1e-5
    gp = sr.GaussianProcess(sr.Matern(0.5), family="gamma").fit(X, y[:, 0], depths)
    assert -0.01 < gp.loglik_.value + 5088.280794 < 1e-4


def test_the_hemlocks_by_iteration(shared_data, srinv):
    line = f"{shared_data}/hemlock.csv.gz --rows 0:10000 --x long,lat --y TSCA --family bernoulli"
    line += " --kernel exponential --variance 5 --lengthscale 12 --mean -4"
    assert_holds(srinv(f"loglik {line}")["loglik"], -2064.498112)
    if WORLD.size == 1:
        srinv(f"fit {line} -o m.h5")
        scores = srinv(f"predict m.h5 {shared_data}/hemlock.csv.gz --rows 15000: --y TSCA -o p.csv")
        assert_allclose([scores["auc"], scores["log_score"]], [0.8481, 0.20079], atol=2e-4)
        first = sr.read_table("p.csv", ["mean", "mean_latent", "sd_latent"]).values[0]
        assert_allclose(first, [0.039203, -3.778767, 1.155101], 0.01)
        assert first[1] == pytest.approx(-3.778767, abs=1e-5)
