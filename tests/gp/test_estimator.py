import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import srinv_mpi as sr

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")


def expected_failures(estimator):
    """A weight divides the noise. Repeated rows say the same only if the noise is not estimated,
    since their agreement is evidence that there is none."""
    is_held = estimator.noise is not None
    return {} if is_held else {"check_sample_weight_equivalence_on_dense_data": "precision weights"}


ESTIMATORS = [
    sr.GaussianProcess(sr.Matern(nu=1.5)),
    sr.GaussianProcess(sr.Matern(1.5, 3.0, 1.0), 0.1),
]


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_grid_search_and_data_frames():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"a": random.random(90), "b": 1e3 * random.random(90)})
    y = np.sin(5 * table.a) + table.b / 1e3 + 0.01 * random.normal(size=90)
    pipeline = make_pipeline(StandardScaler(), sr.GaussianProcess(sr.Matern(nu=0.5)))
    search = GridSearchCV(pipeline, {"gaussianprocess__kernel__nu": [0.5, 2.5]}, cv=3).fit(table, y)
    assert search.best_params_ == {"gaussianprocess__kernel__nu": 2.5} and search.best_score_ > 0.99


def test_a_grid_search_over_one_of_scikit_learns_kernels():
    x = np.random.default_rng(2).random((30, 1))
    kernel = kernels.ConstantKernel(2.0, "fixed") * kernels.RBF(1.0, "fixed")
    grid, y = {"kernel__k2__length_scale": [0.1, 0.5]}, np.sin(6 * x[:, 0])
    ours, theirs = (
        GridSearchCV(each, grid, cv=2, error_score="raise").fit(x, y).cv_results_["mean_test_score"]
        for each in (
            sr.GaussianProcess(kernel, 0.01, "none"),
            GaussianProcessRegressor(kernel, alpha=0.01),
        )
    )
    assert_allclose(ours, theirs, atol=1e-6)
    assert kernel.k2.length_scale == 1
    gp = sr.GaussianProcess("matern(nu=0.5)").set_params(kernel__nu=1.5)
    assert gp.kernel == sr.Matern(1.5)


@pytest.mark.parametrize(("nu", "ard"), [(1.5, True), (np.inf, False)])
def test_the_optimum_is_scikit_learns(nu, ard):
    random = np.random.default_rng(1)
    x = random.random((300, 2)) * [1, 3]
    y = np.sin(5 * x[:, 0]) * np.cos(x[:, 1]) + 0.1 * random.normal(size=300)
    kernel = kernels.ConstantKernel() * kernels.Matern(
        [1, 1] if ard else 1, nu=nu
    ) + kernels.WhiteKernel(0.1)
    theirs = GaussianProcessRegressor(kernel, alpha=0).fit(x, y)
    ours = sr.GaussianProcess(sr.Matern(nu), trend="none", ard=ard).fit(x, y)
    assert ours.converged_ and not ours.at_bound_
    assert ours.loglik_.value == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.02)
    assert_allclose(
        ours.predict(x[:9], return_std=True), theirs.predict(x[:9], return_std=True), atol=2e-3
    )


def test_importing_the_package_leaves_scikit_learn_alone():
    code = "import sys, srinv_mpi; sys.exit(any(m in sys.modules for m in ('sklearn', 'mpi4py')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_sampler_keeps_its_own_default_kernel_and_takes_an_expression():
    sampler, x = sr.GaussianProcessMCMC(iterations=50), np.linspace(0, 1, 30)[:, None]
    with pytest.raises(NotFittedError):
        sampler.predict_columns(x)
    y = np.sin(6 * x[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=30)
    first = sampler.set_params(kernel__variance=2).fit(x, y).predict(x)
    assert sampler.kernel == sr.SquaredExponential(variance=2)
    assert_allclose(sampler.set_params(kernel="se(variance=2)").fit(x, y).predict(x), first)


def test_a_column_called_rows_is_like_any_other():
    points = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["rows", "cols"])
    A = sr.Covariance(sr.KernelMatrix(points, sr.Matern(1.5, (1, 2))), 0.1)
    assert "lengthscale[rows]" in A.loglik_gradient(np.ones(20))
