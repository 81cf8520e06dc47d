"""Which method a run takes, and what it does where the iteration fares badly."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import srinv_mpi as sr
from srinv_mpi.inverse.choice import method
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from tests.support import (
    assert_holds,
    dense_answers,
    dense_kernel,
    request_stop,
    warnings_given,
)

N = 600
RANDOM = np.random.default_rng(0)
X, B = RANDOM.random((N, 2)), RANDOM.normal(size=N)
GENES = RANDOM.normal(size=(N, N // 2))
KINSHIP = GENES @ GENES.T / (N // 2)


def circulant(n, condition):
    """With its logdet. Its eigenvalues are log-uniform."""
    values = condition ** -np.random.default_rng(1).random(n // 2 + 1)
    a = scipy.linalg.circulant(np.fft.irfft(values, n))
    return (a + a.T) / 2, np.log(np.append(values, values[1:-1])).sum()


@pytest.fixture
def misled(monkeypatch):
    """No matrix is small, and the iteration is expected to cost nothing."""
    monkeypatch.setattr(method, "DENSE_LIMIT", 0)
    monkeypatch.setattr(Dispatcher, "forecast_flops", lambda *_: 0.0)


def test_the_choice_follows_the_spectrum_the_columns_and_the_memory():
    x = np.random.default_rng(2).random((13_000, 8))
    smooth, rough = (
        sr.KernelMatrix(x[:, :2], sr.SquaredExponential(0.3)),
        sr.KernelMatrix(x, sr.Matern(0.5, 0.7)),
    )

    def planned(K, task, memory="8G", **options):
        found = sr.plan(K, 0.01, task, memory=memory, **options)
        return found.method.partition("+")[0], found.reason

    assert planned(smooth, "loglik")[0] == planned(smooth, "solve")[0] == "lowrank"
    assert "dense factorisation would take" in planned(smooth, "loglik")[1]
    assert planned(rough, "loglik") == (
        "dense",
        "the iteration would take longer to bring logdet within 3 nats",
    )
    assert planned(rough, "solve")[0] == "lowrank"
    assert planned(rough, "solve", columns=500)[0] == planned(rough, "invert")[0] == "dense"
    assert (
        planned(rough, "loglik", "600M")[0] == "lowrank"
        and "too little memory" in planned(rough, "loglik", "600M")[1]
    )
    assert planned(rough, "loglik", "600M", processes=8)[0] == "dense"
    assert (
        planned(rough, "loglik", rank=100)[0]
        == planned(rough, "loglik", method="iterative")[0]
        == "lowrank"
    )


def test_an_ill_conditioned_matrix_of_7000_rows_gets_the_dense_answer():
    a, logdet = circulant(7000, 1e8)
    covariance = sr.Covariance(a)
    assert_holds(covariance.logdet(), logdet, 1e-6)
    assert covariance.info["method"] == "dense" and covariance.logdet().error < 0.01


@pytest.mark.mpi
def test_a_stall_of_the_iteration_that_was_asked_for_is_a_failure():
    covariance = sr.Covariance(circulant(N, 1e10)[0], method="iterative", rank=8)
    with pytest.raises(sr.NotConverged, match=r"stalled.*dense method"):
        covariance.solve(B)
    assert covariance.info["passes"] < 250


@pytest.mark.mpi
def test_a_slow_iteration_gives_way_and_a_resumed_run_remembers(folder, misled, monkeypatch):
    monkeypatch.setattr(method.memory, "largest_rank", lambda _: 64)
    a, _ = circulant(N, 1e7)
    covariance = sr.Covariance(a)
    assert np.linalg.norm(a @ covariance.solve(B) - B) <= 1e-8 * np.linalg.norm(B)
    assert covariance.info["method"] == "dense" and covariance.info["passes"] < 30
    assert "still far from done" in covariance.info["reason"]

    factorise = Dispatcher._factorise
    monkeypatch.setattr(
        Dispatcher, "_factorise", lambda *given: request_stop() or factorise(*given)
    )
    with pytest.raises(sr.Checkpointed):
        sr.Covariance(a, checkpoint="state").solve(B)
    monkeypatch.setattr(Dispatcher, "_factorise", factorise)
    resumed = sr.Covariance(a, checkpoint="state")
    resumed.solve(B)
    assert resumed.info["passes"] == 2 and resumed.info["reason"] == covariance.info["reason"]


@pytest.mark.mpi
@pytest.mark.parametrize("tol", [None, 0.01])
def test_a_coarse_logdet_gives_way_too(misled, monkeypatch, tol):
    monkeypatch.setattr(method.memory, "largest_rank", lambda _: 64)
    covariance = sr.Covariance(KINSHIP, 2.0)
    found = covariance.logdet(tol)
    assert_holds(found, dense_answers(KINSHIP + 2 * np.eye(N), B)[0])
    assert found.error < 1e-6 and "logdet" in covariance.info["reason"]


def test_the_inverse_gives_way_before_its_first_row():
    a, _ = circulant(300, 1e6)
    with warnings_given():
        assert np.abs(sr.Covariance(a, rank=5).inverse() @ a - np.eye(300)).max() < 1e-8


@pytest.mark.mpi
def test_rounded_entries_neither_prolong_the_work_nor_pass_a_tolerance_below_them():
    k = dense_kernel(X[:302], X[:302], lengthscale=0.3).astype(np.float32)
    covariance, a = sr.Covariance(k, 1e-6, sketch="dct", rank=10), k + 1e-6 * np.eye(302)
    with warnings_given() as messages:
        found = covariance.loglik(B[:302], tol=1e-6)
    assert_holds(found, dense_answers(a, B[:302])[1], 1.0)
    assert covariance.info["passes"] < 110 and "dense factorisation takes over" in messages[0]
    for norm in sr.CHOICES["norm"]:
        with pytest.raises(sr.NotConverged, match="round"):
            _ = sr.Covariance(k, rank_tol=3e-8, norm=norm).factor


def spoilt_tridiagonal(n, entry):
    k = scipy.sparse.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    k[100, 3000] = k[3000, 100] = entry
    return k.tocsr()


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"method": "iterative"}, {"sketch": "dct", "rank": 50}])
def test_one_negative_direction_among_thousands_is_found(options):
    with warnings_given(), pytest.raises(sr.NotPositiveDefinite, match="not positive definite"):
        sr.Covariance(spoilt_tridiagonal(5200, 0.8), 0.1, **options).logdet()


@pytest.mark.mpi
@pytest.mark.parametrize("entry", [0.08, 0.15])
def test_tight_bounds_do_not_hide_what_lies_off_the_diagonal(entry):
    k = dense_kernel(X, X, lengthscale=2.0)
    k[[5, 400], [400, 5]] += entry
    covariance = sr.Covariance(k, 0.1, sketch="pivoted", rank=15)
    if entry > 0.1:
        with pytest.raises(sr.NotPositiveDefinite):
            covariance.logdet()
    else:
        found = covariance.logdet()
        assert_holds(found, dense_answers(k + 0.1 * np.eye(N), B)[0])
        assert found.lower is None


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "dense", "rank": 5}, "takes no sketch, rank"),
        ({"method": "dense", "product": "fast"}, "fast product"),
        ({"method": "iterative", "approx": True}, "approx does not go"),
        ({"method": "sparse"}, "needs a stored matrix"),
        ({"method": "lu"}, "unknown method"),
        ({"method": "dense", "memory": "10M"}, "dense factorisation of 600 rows in float64 needs"),
    ],
)
def test_options_that_do_not_go_together(options, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.Covariance(sr.KernelMatrix(X, sr.Matern(1.5, 0.3)), 0.1, **options).logdet()
