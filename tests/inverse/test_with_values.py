"""`Covariance.with_values`: true answers, smooth in the values, from work that is done once."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import srinv_mpi as sr
from srinv_mpi.inverse import products
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.precond import vecchia
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.matrices import conditioning
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.matrices.products import costs
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.sketch.pivoted import PivotedCholesky
from tests.support import assert_holds, dense_answers, dense_kernel

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*approximation is coarse")]
N, RANDOM = 500, np.random.default_rng(0)
X = RANDOM.random((N, 2))
Y = np.sin(5 * X[:, 0]) + 0.3 * RANDOM.normal(size=N)
METHODS = {
    "dense": {},
    "neighbours": {"method": "iterative", "neighbours": 5},
    "pivots": {"method": "iterative", "neighbours": 0, "rank": 20, "sketch": "pivoted"},
    "dct": {"sketch": "dct", "rank": 24, "neighbours": 0},
    "fast": {"product": "fast", "neighbours": 5},
    "approx": {"approx": True, "sketch": "pivoted", "rank": 60},
}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Deep trees, and no direct pass to certify with."""
    monkeypatch.setattr(costs, "_LEAST_LEAF", 10)
    monkeypatch.setattr(costs, "expected_nodes", lambda dim, tolerance: 6)
    monkeypatch.setattr(products.MatrixProducts, "_is_direct_cheap", lambda *_: False)


def covariance(nu=1.5, lengthscale=0.2, noise=0.05, **options):
    return sr.Covariance(sr.KernelMatrix(X, sr.Matern(nu, lengthscale, 1.0)), noise, **options)


def true_loglik(nu=1.5, lengthscale=0.2, variance=1.0, noise=0.05):
    k = dense_kernel(X, X, nu, lengthscale, variance)
    return dense_answers(k + np.diag(np.zeros(N) + noise), Y)[1]


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


@pytest.mark.parametrize("method", METHODS)
def test_answers_are_true_near_and_far_and_the_first_is_unchanged(method):
    first, untouched = covariance(**METHODS[method]), covariance(**METHODS[method])
    for values in (
        {"lengthscale": 0.25, "noise": 0.04},
        {"variance": 2.0},
        {"noise": np.linspace(0.02, 0.2, N)},
        {"noise": 0.002},
        {"lengthscale": 0.01},
        {"lengthscale": 5.0, "nu": 2.5},
    ):
        assert_holds(first.with_values(values).loglik(Y), true_loglik(**values), 1e-7)
    assert first.loglik(Y).value == pytest.approx(untouched.loglik(Y).value, abs=1e-9)
    assert all(first.info[key] == untouched.info[key] for key in ("method", "rank", "passes"))


@pytest.mark.parametrize("method", METHODS)
def test_the_likelihood_is_smooth_whoever_is_asked_first(method):
    first = covariance(**METHODS[method])
    values = [first.with_values({"lengthscale": 0.2 * 1.0002**k}).loglik(Y) for k in range(1, 7)]
    assert np.abs(np.diff(values, 3)).max() < 2e-4
    assert first.loglik(Y).value == pytest.approx(2 * values[0].value - values[1].value, abs=0.01)


@pytest.mark.parametrize("tol", [None, 20.0])
def test_one_more_step_of_the_iteration_makes_no_jump(tol):
    """It closes in on a lengthscale at which the count of passes changes."""
    first = covariance(**METHODS["pivots"])

    def at(lengthscale):
        other = first.with_values({"lengthscale": lengthscale})
        return other.loglik(Y, logdet_tol=tol).value, other.info["passes"]

    at(low := 0.16)
    high, passes = 0.27, at(low)[1]
    assert at(high)[1] != passes
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle)[1] == passes else (low, middle)
    values = [at(low + k * (high - low))[0] for k in (-1, 0, 1, 2)]
    assert abs(np.diff(values, 3)[0]) < 3e-4


def test_choices_are_made_once_and_the_factor_serves_any_noise(monkeypatch):
    monkeypatch.setattr(conditioning, "_LEAST_GROUPED", 100)
    (first := covariance(**METHODS["fast"])).loglik(Y)
    searches = count_calls(monkeypatch, vecchia, "conditioning_sets")
    draws = count_calls(monkeypatch, PivotedCholesky, "grow")
    columns = count_calls(monkeypatch, PivotedCholesky, "_add_columns")
    trees = count_calls(monkeypatch, products, "CheckedProduct")
    first.with_values({"noise": 0.06, "variance": 1.1}).loglik(Y)
    assert not (searches or draws or columns or trees)
    first.with_values({"lengthscale": 0.22}).loglik(Y)
    assert columns and trees and not (searches or draws)
    far = first.with_values({"lengthscale": 0.02})
    far.loglik(Y)
    first.with_values({"lengthscale": 0.021}).loglik(Y)
    assert len(searches) == 1


def test_pivots_that_explain_each_other_are_left_out():
    first = covariance(np.inf, 0.3, 1e-5, sketch="pivoted", rank=400, neighbours=0)
    first.logdet()
    other = first.with_values({"lengthscale": 0.44})
    assert_holds(other.loglik(Y), true_loglik(np.inf, 0.44, noise=1e-5), 1.0)
    assert other.info["rank"] < first.info["rank"]


@pytest.mark.parametrize("kind", ["intercepts", "slopes", "nested"])
def test_terms_of_low_rank_are_held_whole(kind):
    """The levels are more than the least rank."""
    n, random = 1200, np.random.default_rng(1)
    levels, slope = np.arange(n) % 90, random.normal(size=n)
    x, y = np.c_[random.random((n, 2)), levels, slope, levels // 5], random.normal(size=n)
    same = levels[:, None] == levels
    term, k = {
        "intercepts": (sr.Group(0.5, on=2), 0.5 * same),
        "slopes": (sr.Group(0.5, on=2) * sr.Linear(1.0, on=3), 0.5 * same * np.outer(slope, slope)),
        "nested": (sr.Group(0.5, on=2) + sr.Group(1.0, on=4), 0.5 * same + (x[:, 4:] == x[:, 4])),
    }[kind]
    matrix = sr.KernelMatrix(x, sr.Matern(0.5, 0.3, 1.0, on=[0, 1]) + term)
    first = sr.Covariance(matrix, 0.02, method="iterative")
    first.loglik(y)
    others = [first.with_values({"matern1.lengthscale": 0.3 * 1.0002**k}) for k in range(4)]
    found = [each.loglik(y) for each in others]
    a = dense_kernel(x[:, :2], x[:, :2], 0.5, 0.3) + k + 0.02 * np.eye(n)
    assert_holds(found[0], dense_answers(a, y)[1], 1e-7)
    assert first.info["passes"] == others[0].info["passes"] <= 12
    assert first._work.system.factor.whole_rank == 90 and abs(np.diff(found, 3)[0]) < 1e-5


def test_a_first_matrix_with_no_answer_does_not_stop_the_others():
    first = covariance(np.inf, 0.5, 0.0, method="iterative")
    found = first.with_values({"noise": 0.05}).loglik(Y)
    assert_holds(found, true_loglik(np.inf, 0.5), 1e-7)


@pytest.mark.parametrize("kind", ["array", "sparse", "operator", "sum", "function", "indefinite"])
@pytest.mark.filterwarnings("ignore:K is indefinite")
def test_a_matrix_without_a_kernel_has_a_variance_and_a_noise(kind):
    k, options = dense_kernel(X, X, 1.5, 0.2), {"method": "iterative"}
    if kind == "sparse":
        k, options = np.eye(N) + 0.4 * (np.eye(N, k=3) + np.eye(N, k=-3)), {"method": "sparse"}
    k = k - 0.01 * np.eye(N) * (kind == "indefinite")
    matrix = {
        "sparse": lambda: scipy.sparse.csr_array(k),
        "operator": lambda: sr.OperatorMatrix(aslinearoperator(k)),
        "sum": lambda: sr.KernelMatrix(X, sr.Matern(1.5, 0.2, 0.5)) + k / 2,
        "function": lambda: sr.KernelMatrix(X, lambda a, b: dense_kernel(a, b, 1.5, 0.2)),
    }.get(kind, lambda: k)()
    (first := sr.Covariance(matrix, 0.05, variance=2.0, **options)).loglik(Y)
    other = first.with_values({"variance": 1.5}).with_values({"noise": 0.06})
    assert_holds(other.loglik(Y), dense_answers(1.5 * k + 0.06 * np.eye(N), Y)[1], 1e-7)
    assert other.loglik_gradient(Y).keys() == {"variance", "noise"}


def test_the_names_are_those_of_the_gradient_and_a_pickle_keeps_the_values():
    kernel = sr.Matern(1.5, (0.2, 0.4), 1.0) + sr.SquaredExponential(0.5)
    first = sr.Covariance(3 * sr.KernelMatrix(X[:60], kernel), 0.05, variance=0.5)
    at = {"matern1.lengthscale[1]": 0.4, "se1.variance": 1.0, "matern1.nu": 1.5, "noise": 0.05}
    gradient = first.loglik_gradient(Y[:60])
    for name, value in at.items():
        up, down = (first.with_values({name: value + h}).loglik(Y[:60]) for h in (1e-5, -1e-5))
        assert float(up - down) / 2e-5 == pytest.approx(gradient[name].value, rel=1e-4)
    other = first.with_values({"matern1.lengthscale": [0.1, 0.3], "noise": 0.2})
    other = other.with_values({"matern1.lengthscale[0]": 0.15})
    k = dense_kernel(X[:60], X[:60], 1.5, (0.15, 0.3)) + dense_kernel(X[:60], X[:60], np.inf, 0.5)
    for each in (other, pickle.loads(pickle.dumps(other))):
        assert_holds(each.logdet(), np.linalg.slogdet(1.5 * k + 0.2 * np.eye(60))[1])


def test_a_reused_factor_serves_another_noise_and_its_rank_another_kernel():
    factor = covariance(rank=40, sketch="pivoted").factor
    first = covariance(factor=factor)
    for values in ({"noise": 0.5}, {"lengthscale": 0.21}):
        other = first.with_values(values)
        assert_holds(other.loglik(Y), true_loglik(**values), 1e-7)
        assert other.info["rank"] == 40


@pytest.mark.parametrize(
    "values",
    [
        {"scale": 1.0},
        {"lengthscale": -1.0},
        {"lengthscale": None},
        {"lengthscale": np.nan},
        {"lengthscale": [1.0, 2.0, 3.0]},
        {"variance": [1.0, 2.0]},
        {"noise": -1.0},
        {"noise": np.ones(3)},
        [0.3],
    ],
)
def test_bad_values_are_refused(values):
    with pytest.raises(sr.InputError):
        covariance().with_values(values)


def test_a_changed_array_is_refused_by_the_others_too():
    k = dense_kernel(X, X, 1.5, 0.2)
    first = sr.Covariance(k, 0.05)
    k *= 2
    with pytest.raises(sr.InputError, match="has changed"):
        first.with_values({"noise": 0.1}).logdet()


@pytest.mark.parametrize("method", ["dense", "neighbours"])
def test_a_chain_does_not_keep_its_earlier_solvers(method):
    gc.disable()
    try:
        (each := covariance(**METHODS[method])).loglik(Y)
        held = weakref.ref(each._work.system._dispatcher.solver)
        each = each.with_values({"lengthscale": 0.21})
        assert held() is None
    finally:
        gc.enable()


def test_a_factorisation_makes_room_for_the_next_and_is_made_again(monkeypatch):
    monkeypatch.setattr(memory, "fit_together", lambda *_: False)
    before, info = (first := covariance()).loglik(Y), first.info
    held = weakref.ref(first._work.system._dispatcher.solver)
    assert_holds(first.with_values({"noise": 0.1}).loglik(Y), true_loglik(noise=0.1), 1e-9)
    assert held() is None and first.info == info and first.loglik(Y) == before


@pytest.mark.parametrize("method", ["neighbours", "fast"])
def test_a_warm_start_saves_passes_and_a_bad_one_does_no_harm(method):
    group = ProcessGroup()
    matrix = distribute(group, sr.KernelMatrix(X, sr.Matern(1.5, 0.2, 3.0)))
    first, b = LinearSystem(matrix, 0.05, Settings(**METHODS[method])), Y[matrix.layout.mine, None]
    start, other = first.solve(b).x, first.with_noise(0.05001)
    true = np.linalg.solve(dense_kernel(X, X, 1.5, 0.2, 3.0) + 0.05001 * np.eye(N), Y)
    found = [other.solve(b, start=each) for each in (None, start, 1e200 * b, np.nan * b)]
    for each in found:
        assert_allclose(each.x[:, 0], true[matrix.layout.mine], atol=1e-5)
    cold, warm, *bad = (each.iterations for each in found)
    assert warm < 0.7 * cold and max(bad) <= cold + 2


def test_estimates_compare_with_numbers_and_pass_for_floats():
    low, high = sr.Estimate(1.0, 0.5, None, 2.0), sr.Estimate(3.0, 0.1, None, None)
    assert 0 < low <= 1 < high and low == 1.0 and low != high and max(low, high) is high
    assert np.array([low, high]).dtype == float and np.argmax([low, high]) == 1
    assert np.isfinite(low) and np.exp(low) == np.e and f"{high:.2f}" == "3.00"
    assert np.float64(2) * low == 2 * low and (np.float64(2) - low).error >= 0.5
    assert (np.array([1.0, 2.0]) - low).tolist() == [0, 1]
