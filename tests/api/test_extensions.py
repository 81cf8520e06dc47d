"""A kernel and a matrix that the package knows nothing of, in every kind of work."""

import inspect
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.inverse.choice import method
from tests.support import assert_holds, dense_answers, dense_kernel, request_stop

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]


@dataclass(frozen=True)
class Fading(sr.Kernel):
    """An exponential kernel in time, whose variance falls as e^(-2 rate t)."""

    timescale: float | None = None
    variance: float | None = None
    rate: float = 1.5
    bounds = {"timescale": (0.01, 10)}  # noqa: RUF012

    def __call__(self, a, b):
        return self.variance * np.exp(-np.abs(a - b.T) / self.timescale - self.rate * (a + b.T))


class Autoregressive(sr.Matrix):
    """The covariance of an AR(1) series."""

    def __init__(self, n, correlation):
        self.n, self.correlation = n, correlation
        self.ids = [f"t{row}" for row in range(n)]

    def entries(self, rows, columns):
        lags = np.arange(rows.start, rows.stop)[:, None] - np.arange(columns.start, columns.stop)
        return 7 * self.correlation ** np.abs(lags)


class Doubled(sr.Matern):
    def __call__(self, a, b=None):
        return 2 * super().__call__(a, b) + 0.5


RANDOM, N = np.random.default_rng(0), 240
T, NEW = RANDOM.random((N, 1)), np.array([[0.01], [0.5], [0.99], [1.5]])
FADING, SUM = Fading(0.3, 50.0), sr.Matern(0.5, 0.1, 3.0) + sr.SquaredExponential(0.5, 40.0)


def fading(a, b, timescale=0.3, variance=50.0):
    return dense_kernel(a, b, 0.5, timescale, variance) * np.outer(
        np.exp(-1.5 * a), np.exp(-1.5 * b)
    )


KERNELS = {
    "new": (FADING, fading),
    "overridden": (Doubled(1.5, 0.2, 3.0), lambda a, b: 2 * dense_kernel(a, b, 1.5, 0.2, 3) + 0.5),
    "sum": (
        SUM,
        lambda a, b: dense_kernel(a, b, 0.5, 0.1, 3) + dense_kernel(a, b, np.inf, 0.5, 40),
    ),
    "product": (
        FADING * sr.Matern(1.5, 0.4, 0.1),
        lambda a, b: fading(a, b) * dense_kernel(a, b, 1.5, 0.4, 0.1),
    ),
}
MATRICES = {name: (sr.KernelMatrix(T, k), dense(T, T)) for name, (k, dense) in KERNELS.items()}
MATRICES["new matrix"] = Autoregressive(N, 0.9), 7 * scipy.linalg.toeplitz(0.9 ** np.arange(N))
Y = np.linalg.cholesky(fading(T, T) + 0.1 * np.eye(N)) @ RANDOM.normal(size=N)


def test_each_is_short():
    assert all(len(inspect.getsourcelines(kind)[0]) < 40 for kind in (Fading, Autoregressive))


@pytest.mark.parametrize("options", [{}, {"rank": 30}, {"sketch": "pivoted", "rank": 30}])
@pytest.mark.parametrize("name", MATRICES)
def test_loglik_solve_checkpoint_and_plan(folder, name, options):
    matrix, dense = MATRICES[name]
    a = dense + 0.1 * np.eye(N)
    covariance = sr.Covariance(matrix, 0.1, **options)
    assert_holds(covariance.loglik(Y), dense_answers(a, Y)[1])
    planned = sr.plan(matrix, 0.1, "loglik", processes=4, **options)
    assert (planned.sketch, planned.rank) == (covariance.info["sketch"], covariance.info["rank"])
    assert planned.method.startswith("lowrank" if options else "dense")
    assert planned.fits and 0 < planned.factor_seconds <= planned.estimated_seconds
    saving = {"checkpoint": "state", "checkpoint_every": 0}
    for _ in range(3 if options else 0):
        request_stop()
        with pytest.raises(sr.Checkpointed):
            sr.Covariance(matrix, 0.1, **options, **saving).solve(Y, 1e-11)
    x = sr.Covariance(matrix, 0.1, **options, **saving).solve(Y, 1e-11)
    assert_allclose(x, np.linalg.solve(a, Y), atol=1e-7)


def test_a_subset_of_a_new_matrix():
    matrix, dense = MATRICES["new matrix"]
    rows = [200, 3, 77, 4]
    for chosen in (rows, [f"t{row}" for row in rows]):
        found = sr.Covariance(matrix.subset(chosen)).inverse()
        assert_allclose(found, np.linalg.inv(dense[np.ix_(rows, rows)]), atol=1e-12)
    assert matrix.subset(slice(5, 9)).subset([True, False, False, True]).ids == ["t5", "t8"]
    for wrong, cause in (([N], "cannot choose"), (["u"], "no row for"), ([], "at least one")):
        with pytest.raises(sr.InputError, match=cause):
            matrix.subset(wrong)


@pytest.mark.parametrize("path", ["dense", "knots", "approx"])
@pytest.mark.parametrize("name", KERNELS)
def test_predictions(folder, monkeypatch, name, path):
    monkeypatch.setattr(method, "DENSE_LIMIT", 5000 * (path == "dense"))
    kernel, dense = KERNELS[name]
    options = {"approx": True, "rank": 40} if path == "approx" else {}
    gp = sr.GaussianProcess(kernel, 0.1, "none", **options).fit(T, Y)
    weights = np.linalg.solve(dense(T, T) + 0.1 * np.eye(N), dense(T, NEW))
    sd = np.sqrt(np.diagonal(dense(NEW, NEW) - dense(NEW, T) @ weights))
    gp.save("M.h5")
    for model in (gp, sr.GaussianProcess.load("M.h5"), pickle.loads(pickle.dumps(gp))):
        found = model.predict(NEW, return_std=True, latent=True)
        assert_allclose((found[0] - weights.T @ Y) / sd, 0, atol=0.1 if path == "approx" else 1e-6)
        assert_allclose(found[1], sd, rtol=1e-6 if path == "dense" else 0.01)
    stated = gp.predict(NEW, return_std=True)[1]
    assert gp.sd_gap(NEW) == pytest.approx(
        np.abs(stated / np.hypot(sd, 0.1**0.5) - 1).max(), abs=1e-3
    )


@pytest.mark.parametrize(
    "kernel",
    [
        Fading(),
        Doubled(0.5),
        sr.Matern(0.5) + sr.SquaredExponential(0.5),
        sr.Matern(0.5) * sr.SquaredExponential(2.0),
    ],
    ids=["new", "overridden", "sum", "product"],
)
def test_a_fit_ends_at_a_maximum(kernel):
    gp = sr.GaussianProcess(kernel, trend="none").fit(T, Y)

    def loglik(fitted, noise):
        return dense_answers(fitted(T, T) + noise * np.eye(N), Y)[1]

    assert gp.converged_
    assert_holds(gp.loglik_, loglik(gp.kernel_, gp.noise_), 1e-8)
    free = [name for name, value in kernel.parameters().items() if value is None]
    for change in (0.9, 1.1):
        assert loglik(gp.kernel_, change * gp.noise_) < gp.loglik_.value + 0.01
        for name in set(free) - set(gp.at_bound_):
            moved = gp.kernel_.with_values({name: change * gp.kernel_.parameters()[name]})
            assert loglik(moved, gp.noise_) < gp.loglik_.value + 0.01
    if kernel == Fading():
        assert gp.loglik_.value >= dense_answers(fading(T, T) + 0.1 * np.eye(N), Y)[1]
        assert sr.plan(sr.KernelMatrix(T, kernel), None, "fit", y=Y).kernel.timescale < 10


def test_a_model_of_an_unknown_kernel_says_what_to_import(folder, monkeypatch):
    sr.GaussianProcess(FADING, 0.1).fit(T, Y).save("M.h5")
    monkeypatch.setattr("srinv_mpi.kernels.contract._TYPES", {})
    with pytest.raises(sr.InputError, match="Fading: define or import"):
        sr.GaussianProcess.load("M.h5")


def test_a_tree_names_its_parameters():
    tree = sr.SquaredExponential(1.0) + sr.SquaredExponential((2.0, 3.0)) * sr.Matern(0.5)
    assert [*tree.parameters()] == [
        *("se1.lengthscale", "se1.variance", "se2.lengthscale", "se2.variance"),
        *("matern1.nu", "matern1.lengthscale", "matern1.variance"),
    ]
    changed = tree.with_values({"se2.lengthscale[1]": 5.0, "matern1.lengthscale": 4.0})
    other = sr.SquaredExponential((2.0, 5.0)) * sr.Matern(0.5, 4.0)
    assert changed == sr.SquaredExponential(1.0) + other
    with pytest.raises(sr.InputError, match=r"no parameter se3\.variance"):
        tree.with_values({"se3.variance": 1.0})


def test_a_subclass_of_the_estimator_saves_a_model_that_loads(folder):
    class Labelled(sr.GaussianProcess):
        def __init__(self, label="a"):
            super().__init__(sr.Matern(0.5, 0.3, 1.0), 0.1, seed=3)
            self.label = label

    gp = Labelled().fit(T, np.sin(5 * T[:, 0]))
    gp.save("M.h5")
    loaded = sr.GaussianProcess.load("M.h5")
    assert loaded.seed == 3
    assert_allclose(loaded.predict(NEW), gp.predict(NEW))


def test_a_kernel_with_slots_keeps_its_parameters_in_a_file(folder):
    @dataclass(frozen=True, slots=True)
    class Slotted(sr.Kernel):
        timescale: float

        def __call__(self, a, b):
            return np.exp(-np.abs(a - b.T) / self.timescale)

    sr.GaussianProcess(Slotted(0.3), 0.1).fit(T, np.sin(5 * T[:, 0])).save("M.h5")
    assert sr.GaussianProcess.load("M.h5").kernel_ == Slotted(0.3)


def test_a_matrix_may_have_ids_in_an_array_but_needs_a_size():
    matrix = Autoregressive(5, 0.0)
    matrix.ids = np.array(matrix.ids)
    assert_allclose(sr.Covariance(matrix).solve(np.ones(5)), 1 / 7)
    for bad in (sr.Matrix(), Autoregressive(0, 0.0)):
        with pytest.raises(sr.InputError, match="n must be a whole number"):
            sr.Covariance(bad)
