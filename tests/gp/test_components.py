"""Variance components, against dense algebra, GEMMA's mice and GCTA's own result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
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
    parts = values * [np.diagonal(KS[0])[SEEN].mean(), 1, 1]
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
    assert_allclose([*report["shares"]["total"].values()], [0.612529, 0.03217], rtol=2e-4)
    assert report["shares"]["total"]["value"] == pytest.approx(0.612529, rel=2e-5)
    assert_allclose(numbers(report["coefficients"], "value"), [-0.0339237, 0.0565132], rtol=5e-5)
    assert report["coefficients"]["sex[male]"]["se"] == pytest.approx(0.037732, rel=1e-4)
    blups = dict(read_table("b.csv").tolist())
    assert len(blups) == 1940
    assert_allclose(
        [blups["A048005080"], blups["A048007096"]], [0.10423159, -0.99232675], rtol=5e-5
    )


def test_gctas_sample(shared_data, srinv):
    report = srinv(f"reml {shared_data}/gcta/dummy.grm.bin --rhs {shared_data}/gcta/dummy.phen")
    assert_allclose(numbers(report["parameters"], "value"), [0.251758, 0.571118], rtol=1e-4)
    assert_allclose(numbers(report["parameters"], "se"), [0.298690, 0.301169], rtol=1e-4)
