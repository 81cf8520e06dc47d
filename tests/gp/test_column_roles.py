"""A column means the same in each of its roles: as numbers, labels, dates or a regressor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood
from tests.gp.test_true_maximum import profile
from tests.support import WORLD, assert_holds, on_root, read_table, warnings_given, write_table

pytestmark = pytest.mark.mpi
N, RANDOM = 60, np.random.default_rng(0)
GENES, X = RANDOM.normal(size=(N, 20)), RANDOM.random((N, 1))
K, MONTH = WORLD.bcast(GENES @ GENES.T / 20), np.arange(N) % 12 + 1
Y = WORLD.bcast(GENES @ RANDOM.normal(size=20) / 4 + RANDOM.normal(size=N) / 2)
HELD = sr.Matern(1.5, 0.3, 1.0), 1.0


def test_traits_are_matched_with_the_ids_of_any_matrix(folder, srinv):
    ids, order = np.array([f"m{row}" for row in range(N)]), np.argsort(X[:, 0])
    on_root(lambda: np.save("plain.npy", K))
    on_root(lambda: pd.DataFrame(1.0 * (MONTH[:, None] == MONTH), ids, ids).to_csv("named.csv"))
    write_table("t.csv", id=ids[order], y=Y[order])
    first, second = (
        srinv(f"reml {pair} --rhs t.csv --y y --id id")["shares"]["total"]["value"]
        for pair in ("named.csv plain.npy", "plain.npy named.csv")
    )
    assert first > 0.5 and second == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("is_covariate", [False, True])
def test_a_column_of_labels_stays_numbers_in_its_other_roles(folder, srinv, is_covariate):
    write_table("t.csv", m=[f"{month:02d}" for month in MONTH], y=Y)
    kernel, k = "group(on=m,variance=2)", 2.0 * (MONTH[:, None] == MONTH)
    design = np.column_stack([np.ones(N), MONTH])[:, : 1 + is_covariate]
    if is_covariate:
        kernel += " --covariates m"
    else:
        kernel += "+se(on=m,lengthscale=3,variance=1)"
        k += np.exp(-((MONTH[:, None] - MONTH) ** 2) / 18)
    loglik, coefficients, _ = profile(k + np.eye(N), Y, design)
    assert_holds(srinv(f"fit t.csv --y y --noise 1 -o M.h5 --kernel {kernel}")["loglik"], loglik)
    srinv("predict M.h5 t.csv -o p.csv")
    trend = design @ coefficients
    truth = trend + k @ np.linalg.solve(k + np.eye(N), Y - trend)
    assert_allclose(read_table("p.csv")["mean"], truth, atol=1e-7)


def test_none_is_a_level_once_declared_and_gaps_are_counted(folder, srinv):
    on_root(lambda: np.save("K.npy", K))
    write_table("t.csv", y=Y, dose=["None", "Low", "High"] * 20, sex=["NA", "f", "m"] * 20)
    line = "reml K.npy --rhs t.csv --y y --covariates"
    kept, dropped = srinv(f"{line} dose --real=None"), srinv(f"{line} sex")
    assert kept["n"] == N and "dose[None]" in kept["coefficients"]
    assert "--real=None" in srinv(f"{line} dose", 2)["message"]
    assert (dropped["n"], dropped["missing_covariate"]) == (40, 20)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_named_dates_count_in_days(zone):
    days = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-01-02"]).tz_localize(zone)})
    kernel = sr.parse_kernel("exponential(on=day, lengthscale=30)")
    assert kernel(days)[0, 1] == pytest.approx(np.exp(-1 / 30))
    with pytest.raises(sr.InputError):
        sr.GaussianProcess(kernel).fit(days.shift(), [0.0, 1.0])


def test_confounded_coefficients_have_no_standard_error():
    both = pd.DataFrame({"sex": ["F", "M"] * 30, "batch": ["a", "b"] * 30, "age": MONTH})
    with warnings_given() as messages:
        table = sr.GaussianProcess(*HELD).fit(X, Y, both).coefficient_table_
    alone = sr.GaussianProcess(*HELD).fit(X, Y, both[["sex", "age"]]).coefficient_table_
    assert any("depend on each other" in each for each in messages)
    assert table["sex[M]"]["se"] is None and table["batch[b]"]["se"] is None
    assert all(table[name] == pytest.approx(alone[name]) for name in ("intercept", "age"))


def test_a_level_of_no_weight_is_no_baseline():
    level = np.array(list("abc") * 20)
    kept = level != "a"
    weighted = sr.GaussianProcess(*HELD).fit(X, Y, level, sample_weight=1.0 * kept)
    without = sr.GaussianProcess(*HELD).fit(X[kept], Y[kept], level[kept])
    assert_allclose(weighted.coefficients_, without.coefficients_)


def test_positions_that_covariates_would_shift_are_refused():
    with pytest.raises(sr.InputError, match="put the covariates last"):
        sr.GaussianProcess("se(on=1)", covariates=[0]).fit(GENES[:, :3], Y)


def test_labels_that_look_like_numbers_on_some_processes_only():
    labels = ["1", "2"] * 29 + ["3", "X"]
    ours = np.array_split(np.arange(N), WORLD.size)[WORLD.rank]
    cells = [labels[row] if N - 1 in ours else int(labels[row]) for row in ours]
    blocks = map(sr.RowBlocks, (X[ours], Y[ours], np.array(cells)))
    whole = sr.GaussianProcess(*HELD).fit(X, Y, labels)
    assert_allclose(sr.GaussianProcess(*HELD).fit(*blocks).coefficients_, whole.coefficients_)


@pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
def test_an_empty_first_block_leaves_the_probed_diagonal_alone():
    ours = slice(None) if WORLD.rank == WORLD.size - 1 else slice(0)
    fits = (
        sr.GaussianProcess(sr.Matern(1.5, 0.3), method="iterative").fit(*data).loo_rmse_
        for data in ((X, Y), map(sr.RowBlocks, (X[ours], Y[ours])))
    )
    assert next(fits) == pytest.approx(next(fits), rel=1e-4)


@pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
def test_a_resumed_run_with_fewer_steps_keeps_those_that_it_took(folder, monkeypatch):
    options, loglik = {"checkpoint": "state", "checkpoint_every": 0}, GaussianLikelihood.loglik

    def stopped_at_its_end(likelihood, solved, is_final=False):
        if is_final:
            raise sr.Checkpointed("stopped")
        return loglik(likelihood, solved)

    with monkeypatch.context() as patch, pytest.raises(sr.Checkpointed):
        patch.setattr(GaussianLikelihood, "loglik", stopped_at_its_end)
        sr.VarianceComponents([K], **options).fit(Y)
    fresh = sr.VarianceComponents([K]).fit(Y)
    resumed = sr.VarianceComponents([K], refine=0, **options).fit(Y)
    assert resumed.loglik_.value == pytest.approx(fresh.loglik_.value, abs=1e-8)
