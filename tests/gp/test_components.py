"""Variance components, against dense algebra, GEMMA's mice and GCTA's own result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.reporting.report import print_report
from tests.gp.test_true_maximum import dense_maximum, profile
from tests.support import WORLD, assert_holds, read_table, request_stop, warnings_given

pytestmark = pytest.mark.mpi
N, RANDOM = 160, np.random.default_rng(0)
IDS = np.array([f"m{i}" for i in range(N)])
GENES, CAGES, SEX = (
    RANDOM.normal(size=(N, 60)),
    RANDOM.integers(20, size=N),
    RANDOM.choice(["f", "m"], N),
)
KS = [GENES @ GENES.T / 20, 1.0 * (CAGES[:, None] == CAGES)]
Y = WORLD.bcast(
    50
    + 3 * (SEX == "m")
    + np.linalg.cholesky(2 * KS[0] + 4 * KS[1] + 3 * np.eye(N)) @ RANDOM.normal(size=N)
)
SEEN = np.arange(N) % 8 != 3
DESIGN = np.column_stack([np.ones(N), SEX == "m"])[SEEN]


def a(values):
    return (values[0] * KS[0] + values[1] * KS[1] + values[2] * np.eye(N))[np.ix_(SEEN, SEEN)]


def fitted(objective="reml", **options):
    order = np.random.default_rng(1).permutation(N)
    first, second = (
        pd.DataFrame(KS[0], IDS, IDS),
        pd.DataFrame(KS[1][np.ix_(order, order)], IDS[order], IDS[order]),
    )
    y, sex = pd.Series(Y, IDS)[SEEN][::-1], pd.Series(SEX, IDS, name="sex")
    return sr.VarianceComponents([first, second], objective, **options).fit(y, sex)


@pytest.mark.parametrize("objective", ["reml", "likelihood"])
def test_two_components_matched_by_id(objective):
    model, is_restricted = fitted(objective), objective == "reml"
    best, truth = dense_maximum(
        lambda values: profile(a(values), Y[SEEN], DESIGN, is_restricted)[0], [2, 4, 3]
    )
    values = np.array([each["value"] for each in model.parameters_.values()])
    assert_allclose(values, truth, rtol=1e-4)
    assert_holds(model.restricted_loglik_ or model.loglik_, best, 1e-7)
    _, coefficients, _ = profile(a(values), Y[SEEN], DESIGN)
    assert model.coefficient_table_["sex[m]"]["value"] == pytest.approx(coefficients[1])
    weights = np.linalg.solve(a(values), Y[SEEN] - DESIGN @ coefficients)
    assert_allclose(
        model.blup_, (values[0] * KS[0] + values[1] * KS[1])[:, SEEN] @ weights, atol=1e-8
    )
    for name, variance, K in zip(["blup1", "blup2"], values, KS, strict=False):
        assert_allclose(model.blups_[name], variance * K[:, SEEN] @ weights, atol=1e-8)
    centring = np.eye(SEEN.sum()) - 1 / SEEN.sum()
    parts = values * [*(np.diagonal(centring @ K[SEEN][:, SEEN]).mean() for K in KS), 1]
    assert model.shares_["total"]["value"] == pytest.approx(1 - parts[2] / parts.sum())
    assert model.ids_ == list(IDS) and model.converged_ and model.n_samples_fit_ == SEEN.sum()


def test_the_iteration_ends_near_the_same_maximum_also_after_stops(folder):
    dense, stops = fitted(), 0
    while stops < 4:
        request_stop()
        with pytest.raises(sr.Checkpointed):
            fitted(method="iterative", rank=40, checkpoint="state")
        stops += 1
    model = fitted(method="iterative", rank=40, checkpoint="state")
    assert model.info_["method"] == "lowrank" and model.converged_
    for name, exact in dense.parameters_.items():
        assert abs(model.parameters_[name]["value"] - exact["value"]) < 0.7 * exact["se"]


def test_a_component_that_the_data_deny_is_at_its_bound():
    y = np.random.default_rng(2).normal(size=N)
    y -= 0.8 * pd.Series(y).groupby(CAGES).transform("mean").to_numpy()
    with warnings_given() as messages:
        model = sr.VarianceComponents([KS[1]]).fit(y)
    assert model.parameters_["variance1"] == {"value": 0, "se": None, "held": False}
    assert (
        model.parameters_["noise"]["value"] == pytest.approx(y.var(ddof=1), rel=1e-4)
        and "bound" in messages[0]
    )


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (Y[1:], "159 rows"),
        (Y * np.nan, "no row"),
        (np.ones(N), "does not vary"),
        (np.where(np.arange(N), np.nan, 1), "too few rows"),
    ],
)
def test_refusals(y, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.VarianceComponents(KS).fit(y)


@pytest.mark.parametrize("change", ["constant", "row effects"])
def test_shares_and_their_errors_do_not_depend_on_centring(change):
    """Beside an intercept, K + u1ᵀ + 1uᵀ is the same model as K."""
    moved = 3.0 + KS[0]
    if change == "row effects":
        moved = (GENES + 0.7) @ (GENES + 0.7).T / 20
    y = np.where(SEEN, Y, np.nan)
    plain, other = (sr.VarianceComponents([K, KS[1]]).fit(y).shares_ for K in (KS[0], moved))
    for key in ("value", "se"):
        assert_allclose(numbers(other, key), numbers(plain, key), rtol=1e-3)


MALES = 1.0 * (SEX[:, None] == SEX)


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        ([np.eye(N)], "tell matrix 1 from the noise"),
        ([KS[0], 2 * np.eye(N) + MALES], "tell matrix 2 from the noise:"),
        ([np.eye(N) + 1e-6 * KS[0]], "tell matrix 1 from the noise"),
        ([KS[0], KS[1], np.float32(3 * KS[0])], "tell matrix 3 from matrix 1:"),
        ([KS[0], KS[1], KS[0] + 5 * KS[1]], "tell matrix 3 from matrix 1 and matrix 2"),
        ([KS[0], MALES], "matrix 2 varies only as"),
        ([np.float32(0.3 * MALES + 0.1)], "matrix 1 varies only as"),
        ([np.ones((N, N))], "matrix 1 varies only as"),
    ],
)
def test_components_that_the_data_cannot_tell_apart(matrices, cause):
    with pytest.raises(sr.InputError, match=cause):
        sr.VarianceComponents(matrices).fit(Y, SEX == "m")


def test_relatives_tell_a_matrix_from_the_noise_only_if_they_are_observed():
    twins = np.eye(N)
    twins[0, 1] = twins[1, 0] = 0.5
    with warnings_given():
        sr.VarianceComponents([twins]).fit(Y)
    with pytest.raises(sr.InputError, match="from the noise"):
        sr.VarianceComponents([twins]).fit(np.append(np.nan, Y[1:]))


@pytest.mark.parametrize("options", [{}, {"method": "iterative", "rank": 40}])
def test_each_row_is_predicted_as_if_it_had_not_been_observed(options):
    model = fitted(leave_one_out=True, **options)
    A, y = a(numbers(model.parameters_, "value")), Y[SEEN]
    for row in (0, 77, len(y) - 1):
        rest = np.arange(len(y)) != row
        _, coefficients, _ = profile(A[rest][:, rest], y[rest], DESIGN[rest])
        weights = np.linalg.solve(A[rest][:, rest], y[rest] - DESIGN[rest] @ coefficients)
        assert model.loo_blup_[SEEN][row] == pytest.approx(A[row, rest] @ weights, abs=1e-5)
    assert_allclose(model.adjusted_y_[SEEN], y - DESIGN @ profile(A, y, DESIGN)[1], atol=1e-6)
    assert np.isnan(model.loo_blup_[~SEEN]).all()


def test_the_command_writes_each_component_and_counts_missing_covariates(srinv, folder):
    if WORLD.rank == 0:
        np.save("genes.npy", KS[0])
        np.save("cages.npy", KS[1])
        sex = np.where(np.arange(N) < 3, "NA", SEX)
        pd.DataFrame({"y": np.where(SEEN, Y, np.nan), "sex": sex}).to_csv("t.csv", index=False)
    WORLD.barrier()
    report = srinv("reml genes.npy cages.npy --rhs t.csv --y y --covariates sex -o b.csv")
    assert (report["dropped"], report["missing_covariate"]) == ((~SEEN).sum() + 3, 3)
    written = read_table("b.csv")
    assert_allclose(written["blup"], written["blup1"] + written["blup2"], atol=1e-12)
    assert np.ptp(written["blup2"][CAGES == 0]) < 1e-12 < np.ptp(written["blup1"][CAGES == 0])
    refusal = srinv("reml genes.npy genes.npy --rhs t.csv --y y", 2)["message"]
    assert "matrix 2 (genes.npy) from matrix 1 (genes.npy)" in refusal


def test_labels_that_differ_only_in_case_need_a_decision(srinv, folder):
    if WORLD.rank == 0:
        np.save("genes.npy", KS[0])
        sex = np.where(np.arange(N) < 20, np.char.upper(SEX), SEX)
        pd.DataFrame({"y": Y, "sex": sex}).to_csv("t.csv", index=False)
    WORLD.barrier()
    line = "reml genes.npy --rhs t.csv --y y --covariates sex"
    assert "--similar-labels" in srinv(line, 2)["message"]
    for choice, count in (("same", 2), ("different", 4)):
        assert len(srinv(f"{line} --similar-labels {choice}")["coefficients"]) == count


def numbers(table, key):
    return [each[key] for each in table.values()]


def test_the_mice(shared_data, srinv):
    mice = shared_data / "mice"
    report = srinv(
        f"reml {mice}/mice.grm.bin --rhs {mice}/traits.csv --y cd8 --id IID "
        "--covariates sex -o b.csv"
    )
    assert (report["n"], report["dropped"], report["converged"]) == (1410, 530, True)
    assert_holds(report["restricted_loglik"], -1582.38263, 1e-5)
    assert_allclose(numbers(report["parameters"], "value"), [1.490220, 0.339131], rtol=2e-5)
    assert_allclose(numbers(report["parameters"], "se"), [0.15506, 0.018287], rtol=1e-3)
    assert_allclose([*report["shares"]["total"].values()], [0.612439, 0.03217], rtol=2e-4)
    assert report["shares"]["total"]["value"] == pytest.approx(0.612439, rel=2e-5)
    assert_allclose(numbers(report["coefficients"], "value"), [-0.0339237, 0.0565132], rtol=5e-5)
    assert report["coefficients"]["sex[male]"]["se"] == pytest.approx(0.037732, rel=1e-4)
    blups = dict(row[:2] for row in read_table("b.csv").tolist())
    assert len(blups) == 1940
    assert_allclose(
        [blups["A048005080"], blups["A048007096"]], [0.10423159, -0.99232675], rtol=5e-5
    )


def test_gctas_sample(shared_data, srinv):
    report = srinv(f"reml {shared_data}/gcta/dummy.grm.bin --rhs {shared_data}/gcta/dummy.phen")
    assert_allclose(numbers(report["parameters"], "value"), [0.251758, 0.571118], rtol=1e-4)
    assert_allclose(numbers(report["parameters"], "se"), [0.298690, 0.301169], rtol=1e-4)


def test_the_summary_counts_the_rows_that_are_not_used(capsys):
    print_report({"n": 40, "dropped": 9, "missing_covariate": 2, "unused": 5}, as_json=False)
    assert capsys.readouterr().out == (
        "rows  40 (9 more left out, 2 of them for a missing covariate); "
        "5 row(s) of the table have an id that the input lacks\n"
    )
