"""Several traits, groups, repeated records, tests and predictions, against dense algebra."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2, norm

import srinv_mpi as sr
from srinv_mpi.gp.fit import optimiser
from srinv_mpi.gp.reml import predictions, search
from srinv_mpi.gp.validation.sets import random_folds
from tests.checks import dense
from tests.genetics import plink
from tests.support import assert_holds, on_root, request_stop, write_table

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("problems") or 6))


@dataclass
class Study:
    """Odd seeds have repeated records and a group. Every third has genetic correlations of ±1."""

    seed: int
    n: int = 60
    traits: int | None = None

    def __post_init__(self):
        random, n = np.random.default_rng(self.seed), self.n
        count, self.calls = self.traits or 1 + self.seed % 3, plink.simulated(n, 80, self.seed)
        self.terms, self.pen = [plink.kinship(self.calls)], random.integers(n // 5, size=n)
        self.terms += [1.0 * (self.pen[:, None] == self.pen)] * (self.seed % 2)
        self.owners = np.sort(random.integers(n, size=2 * n)) if self.seed % 2 else np.arange(n)
        self.age, Y = random.normal(size=len(self.owners)), 0.0
        for K in self.terms:
            width, root = (
                1 if self.seed % 3 == 1 else count,
                np.linalg.cholesky(K + 1e-9 * np.eye(n)),
            )
            Y += (root @ random.normal(size=(n, width)) @ random.normal(size=(width, count)))[
                self.owners
            ]
        Y += random.normal(size=Y.shape) @ (0.3 + 0.6 * np.eye(count)) + self.age[:, None]
        Y[random.random(Y.shape) < 0.2] = np.nan
        self.terms += [np.eye(n)] * (self.seed % 2)  # the ids', which the model adds by itself
        self.units = 10.0 ** random.uniform(-4, 4, count)
        self.cells = dense.cells(Y, np.column_stack([np.ones(len(Y)), self.age]))
        self.y = pd.DataFrame(Y * self.units, [f"s{i}" for i in self.owners], [*"abc"[:count]])

    def fit(self, **options):
        self.groups = pd.DataFrame({"pen": self.pen}, [f"s{i}" for i in range(self.n)])
        model = sr.VarianceComponents([sr.open_matrix(plink.write(self.calls))], **options)
        return model.fit(self.y, self.age, groups=self.groups if self.terms[1:] else None)

    def matrices(self, model):
        """In the units of the simulation."""
        found = model.covariances_ or {k: [[v["value"]]] for k, v in model.parameters_.items()}
        return [np.array(each) / np.outer(self.units, self.units) for each in found.values()]

    def covariance(self, matrices):
        records, traits, *_ = self.cells
        terms = [K[np.ix_(self.owners, self.owners)] for K in self.terms] + [np.eye(len(self.y))]
        return dense.coupled(zip(matrices, terms, strict=True), *[(records, traits)] * 2)

    def loglik(self, matrices):
        return dense.loglik(self.covariance(matrices), self.cells[3], self.cells[2], True)

    def highest(self, starts, without=None):
        count, lower = len(self.units), np.tril_indices(len(self.units))

        def cost(entries):
            roots = np.zeros((len(starts), count, count))
            roots[:, *lower] = entries.reshape(len(starts), -1)
            return -self.loglik([(at != without) * L @ L.T for at, L in enumerate(roots)])

        first = [np.linalg.cholesky(B + 0.02 * np.eye(count))[lower] for B in starts]
        return -minimize(cost, np.ravel(first), method="L-BFGS-B", options={"maxiter": 60}).fun

    def predicted(self, matrices, terms):
        """The mean and the standard error of the sum of these terms' effects."""
        records, traits, y, H = self.cells
        everyone = np.divmod(np.arange(self.n * len(self.units)), len(self.units))
        own = [(matrices[at], self.terms[at]) for at in terms]
        cross, prior = (
            dense.coupled(own, a, everyone) for a in ((self.owners[records], traits), everyone)
        )
        mean, variance = dense.kriged(self.covariance(matrices), H, y, cross, prior.diagonal(), 0.0)
        return [each.reshape(self.n, -1) * self.units for each in (mean, np.sqrt(variance))]


def test_the_maximum_and_the_predictions(folder, seed):
    model = (study := Study(seed, 40)).fit(se=True)
    matrices, counts = study.matrices(model), np.bincount(study.cells[1]) - 2
    assert_holds(
        model.restricted_loglik_, study.loglik(matrices) - counts @ np.log(study.units), 1e-6
    )
    assert model.converged_ and study.highest(matrices) < study.loglik(matrices) + 0.01
    found = [
        *zip(model.blups_.values(), model.ses_.values(), strict=True),
        (model.blup_, model.se_),
    ]
    for ours, terms in zip(
        found, [*np.arange(len(study.terms))[:, None], range(len(study.terms))], strict=True
    ):
        truth = np.divide(study.predicted(matrices, terms), study.units)
        assert_allclose(np.reshape(ours, truth.shape) / study.units, truth, atol=1e-5)


@pytest.mark.parametrize("traits", [1, 2])
def test_the_iteration_agrees(folder, monkeypatch, traits):
    monkeypatch.setattr(predictions, "_EXACT_UP_TO", 0)
    monkeypatch.setattr(predictions, "SE_TOL", 0.4 if traits == 1 else 0.05)
    study = Study(3, 200, traits)
    exact, model = study.fit(), study.fit(method="iterative", se=True)
    for name, each in exact.parameters_.items():
        own = model.parameters_[name]  # at a bound there is no standard error
        assert abs(own["value"] - each["value"]) <= 0.6 * (each["se"] or own["se"] or 0)
    mean, se = study.predicted(study.matrices(model), [0, 1, 2])
    assert_allclose(model.blup_.reshape(mean.shape) / study.units, mean / study.units, atol=1e-5)
    of_pens = study.predicted(study.matrices(model), [1])[1]
    for ours, truth in ((model.se_, se), (model.ses_["se2"], of_pens)):
        gaps = np.abs(ours.reshape(se.shape) / truth - 1)
        if traits == 1:
            assert np.nanquantile(gaps, 0.9) < model.info_["se_gap"] < 0.4
        else:  # probes would outnumber the rows
            assert gaps.max() < 1e-4 and model.info_["se_gap"] == 0


def test_standard_errors_come_from_the_average_information(folder):
    model = (study := Study(0, 200, 2)).fit()
    matrices, (*_, y, H) = study.matrices(model), study.cells
    inverse = np.linalg.inv(study.covariance(matrices))
    P = inverse - inverse @ H @ np.linalg.solve(H.T @ inverse @ H, H.T @ inverse)
    units = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
    changes = [
        study.covariance([(t == 0) * u, (t == 1) * u]) @ P @ y for t in (0, 1) for u in units
    ]
    covariance = np.linalg.inv(np.array(changes) @ P @ np.transpose(changes) / 2)
    sizes = np.tile([*study.units**2, study.units.prod()], 2)
    errors = [each["se"] for each in model.parameters_.values()]
    assert_allclose(errors, sizes * np.sqrt(covariance.diagonal()), rtol=1e-3)
    (a, c), (_, b) = matrices[0]
    slopes = c / np.sqrt(a * b) * np.array([-0.5 / a, -0.5 / b, 1 / c])
    found = model.correlations_["variance1"]["a,b"]
    assert_allclose(
        [*found.values()],
        [c / np.sqrt(a * b), np.sqrt(slopes @ covariance[:3, :3] @ slopes)],
        rtol=1e-3,
    )


@pytest.mark.parametrize(("seed_", "traits"), [(0, 1), (3, 1), (2, 2)])
def test_likelihood_ratios_and_held_out_accuracy(folder, seed_, traits):
    model = (study := Study(seed_, 48, traits)).fit(test=True, folds=4, seed=1)
    matrices, (records, which, y, H) = study.matrices(model), study.cells
    for term, found in enumerate(model.tests_.values()):
        statistic = 2 * (study.loglik(matrices) - study.highest(matrices, term))
        tails = chi2.sf(statistic, 1) if traits == 1 else chi2.sf(statistic, [2, 3]).sum()
        assert_allclose(
            [found["statistic"], found["p"]], [statistic, tails / 2], 0.01, 1e-3 * tails
        )
    distinct, places = np.unique(study.owners[records], return_inverse=True)
    errors = (
        y
        - dense.refitted(
            study.covariance(matrices), H, y, random_folds(4, len(distinct), 1)[places]
        )[0]
    )
    scores = model.accuracy_["a"] if traits > 1 else model.accuracy_
    assert scores["rmse"] == pytest.approx(
        study.units[0] * np.sqrt(np.mean(errors[which == 0] ** 2)), 1e-5
    )


def test_a_family_is_tested_against_its_plain_regression(folder):
    study = Study(0, 120, 1)
    y = 1.0 * (study.y.a.fillna(0) > 0)
    model = sr.VarianceComponents(
        [study.terms[0]], "likelihood", family="bernoulli", test=True, se=True
    ).fit(y)
    plain = len(y) * (y.mean() * np.log(y.mean()) + (1 - y.mean()) * np.log(1 - y.mean()))
    assert model.tests_["variance1"]["statistic"] == pytest.approx(
        2 * (model.loglik_.value - plain), abs=0.01
    )
    assert (
        model.se_**2 < model.parameters_["variance1"]["value"] * study.terms[0].diagonal()
    ).all()


def test_traits_of_different_individuals(folder):
    study = Study(0, 200, 2)
    study.y.iloc[::2, 0] = study.y.iloc[1::2, 1] = np.nan
    model = study.fit()
    assert "a,b" in model.correlations_["variance1"] and not model.correlations_["noise"]
    assert np.isnan(model.covariances_["noise"][0][1])


def test_the_liability_scale(srinv):
    study = Study(0, 200, 1)
    is_case = study.y.a.fillna(0) > 0.5 * study.units[0]
    plink.write(study.calls, traits=1 + is_case.to_numpy(int))
    report, share = srinv("reml g.bed --prevalence 0.02"), is_case.mean()
    factor = (0.02 * 0.98 / norm.pdf(norm.isf(0.02))) ** 2 / share / (1 - share)
    expected = {key: factor * value for key, value in report["shares"]["total"].items()}
    assert report["liability_shares"]["total"] == pytest.approx(expected)
    assert "between 0 and 1" in srinv("reml g.bed --prevalence 2", 2)["message"]
    plink.write(study.calls, traits=study.y.a)
    assert "controls and cases" in srinv("reml g.bed --prevalence 0.1", 2)["message"]


def write_lines(path, header, *columns):
    rows = [" ".join(map(str, row)).replace("nan", "NA") for row in zip(*columns, strict=True)]
    on_root(lambda: Path(path).write_text("\n".join([*header, *rows[::-1]]) + "\n"))


def test_files_as_plink_and_gcta_keep_them(srinv):
    study, n = Study(0, 80, 2), 80
    ids, families, batch = study.y.index, [f"f{i // 4}" for i in range(n)], np.arange(n) % 3
    plink.write(study.calls, traits=study.y)
    sex, (a, b) = ["mf"[i % 2] for i in range(n)], study.y.to_numpy().T
    write_table(
        "t.csv",
        id=ids,
        a=a,
        b=b,
        age=study.age,
        sex=sex,
        batch=[f"b{i}" for i in batch],
        family=families,
    )
    write_lines("t.phen", [], families, ids, a, b)
    write_lines("t.covar", [], families, ids, sex, batch)
    write_lines("t.qcovar", [], families, ids, study.age)
    write_lines("c.txt", ["#FID IID AGE BATCH"], families, ids, study.age, batch)
    one = srinv(
        "reml g.bed --rhs t.csv --y a,b --covariates age,sex,batch --group family "
        "-o b.csv --plot p.png"
    )
    for line in (
        "--pheno t.phen --y 2,3 --covar t.covar --qcovar t.qcovar --categorical all --group FID",
        "--y pheno1,pheno2 --covar c.txt --categorical batch --covariates sex --group fid",
    ):
        assert_holds(
            srinv(f"reml g.bed {line}")["restricted_loglik"],
            one["restricted_loglik"]["value"],
            1e-5,
        )
    columns = [
        f"{y}_{kind}{number}" for y in "ab" for kind in ("blup", "se") for number in ("", 1, 2)
    ]
    assert [*pd.read_csv("b.csv")] == ["id", *columns] and Path("p.png").exists()
    assert srinv("reml g.bed --y 5,6 --drop-missing")["n"] == len(study.y.dropna())
    assert "--categorical" in srinv("reml g.bed --covar t.covar", 2)["message"]
    assert "is y" in srinv("reml g.bed --covariates pheno1", 2)["message"]
    assert "twice" in srinv("reml g.bed --covariates sex,sex", 2)["message"]


def test_repeated_records_in_a_table(srinv):
    study = Study(3, 60, 1)
    expected, day = study.fit(se=True), np.arange(len(study.y)) % 7
    columns = {"a": study.y.a, "age": study.age, "pen": study.pen[study.owners], "day": day}
    write_table("t.csv", mouse=study.y.index, **columns)
    line = "reml g.bed --rhs t.csv --y a --covariates age"
    assert "--id" in srinv(line, 2)["message"]
    report = srinv(f"{line} --id mouse --group pen -o b.csv")
    assert_holds(report["restricted_loglik"], expected.restricted_loglik_.value, 1e-6)
    assert_allclose(
        pd.read_csv("b.csv")[["blup1", "se1"]].T,
        [expected.blups_["blup1"], expected.ses_["se1"]],
        1e-4,
    )
    assert report["model"]["groups"] == ["pen", "id"]
    report = srinv(f"{line} --id mouse --group day,mouse -o b.csv")
    assert [*pd.read_csv("b.csv")] == ["id", "blup", "blup1", "blup3", "se", "se1", "se3"]
    assert report["model"]["groups"] == ["day", "mouse"]
    added = sr.VarianceComponents([sr.open_matrix("g.bed")]).fit(study.y, study.age)
    assert added.groups_ == ["id"]
    sibs = pd.DataFrame({"family": np.arange(60) // 4}, [f"s{i}" for i in range(60)])
    ids, is_sib = [*sibs.index], sibs.to_numpy() == sibs.to_numpy().T
    for name, K in ("eye", np.eye(60)), ("sibs", (np.eye(60) + is_sib) / 2):
        on_root(partial(pd.DataFrame(K, ids, ids).to_csv, f"{name}.csv"))
    for paths, groups in (["eye.csv"], None), (["g.bed", "eye.csv"], None), (["sibs.csv"], sibs):
        with pytest.raises(sr.InputError, match="permanent environment"):
            sr.VarianceComponents([*map(sr.open_matrix, paths)]).fit(study.y, groups=groups)
    write_lines("t.phen", [], ["f0", "f9", "f1"], ["s0", "s0", "s4"], [0.1, 0.2, 0.3])
    assert "different families" in srinv("reml g.bed --rhs t.phen", 2)["message"]


def test_a_stopped_fit_of_two_traits_resumes(folder):
    study = Study(1, 40, 2)
    for _ in range(2):
        request_stop()
        with pytest.raises(sr.Checkpointed):
            study.fit(checkpoint="c", checkpoint_every=0, test=True)
    resumed, plain = study.fit(checkpoint="c", test=True), study.fit(test=True)
    assert resumed.tests_["variance2"] == pytest.approx(plain.tests_["variance2"], abs=1e-5)


def test_two_traits_of_the_mice(srinv, shared_data):
    folder = shared_data / "mice"
    report = srinv(
        f"reml {folder}/mice.grm.bin --rhs {folder}/traits.csv --y cd8,mch --drop-missing"
    )
    genetic, residual = report["covariances"].values()
    assert_allclose(genetic, [[1.394823, -0.225765], [-0.225765, 2.082066]], atol=5e-5)
    assert_allclose(residual, [[0.348551, 0.048965], [0.048965, 0.414223]], atol=5e-6)
    assert report["correlations"]["variance1"]["cd8,mch"]["value"] == pytest.approx(
        -0.13248, abs=2e-5
    )
    assert report["n"] == 1197 and report["restricted_loglik"]["value"] == pytest.approx(
        -2855.0664, abs=1e-3
    )


@pytest.mark.parametrize(
    "case", [(900, 1500, 0.5), (900, 200, 0.8), (900, 2000, 0.0), (90, 300, 0.5)]
)
def test_one_lanczos_run_serves_every_heritability(folder, case):
    (n, m, share), random = case, np.random.default_rng(1)
    K, covariates = plink.kinship(calls := plink.simulated(n, m)), random.normal(size=(n, 2))
    y = np.linalg.cholesky(share * K + (1 - share) * np.eye(n)) @ random.normal(size=n)
    y[: n // 20] = np.nan
    bed, options = (
        sr.open_matrix(plink.write(calls)),
        {"test": True, "folds": 3, "checkpoint_every": 0},
    )
    exact = sr.VarianceComponents([K], test=True, folds=3).fit(y, covariates)
    model = sr.VarianceComponents([bed], method="iterative", checkpoint="c", **options)
    for _ in range(4):
        request_stop()
        with pytest.raises(sr.Checkpointed):
            model.fit(y, covariates)
    model.fit(y, covariates)
    ours, truth = model.shares_["total"], exact.shares_["total"]
    assert model.info_["sketch"] == "lanczos" and model.info_["blur"] < 0.2
    assert abs(ours["value"] - truth["value"]) <= (4 * model.info_["blur"] + 0.01) * (
        truth["se"] or 0.01
    )
    assert ours["se"] == pytest.approx(truth["se"], 0.05)
    assert_holds(model.restricted_loglik_, exact.restricted_loglik_.value, 1e-6)
    test, true_test = model.tests_["variance1"], exact.tests_["variance1"]
    assert abs(test["statistic"] - true_test["statistic"]) <= test["error"] + 1e-5 < 25
    assert_allclose(model.blup_, exact.blup_, atol=0.05)
    assert model.accuracy_["rmse"] == pytest.approx(exact.accuracy_["rmse"], 0.002)


@pytest.mark.parametrize("traits", [2, 3])
def test_complete_traits_start_at_their_maximum(folder, monkeypatch, traits):
    study, steps, tried = Study(2, 200, traits), [], optimiser._tried
    study.y = study.y.where(study.y.notna().all(axis=1))
    plain = study.fit()
    monkeypatch.setattr(search, "_FEW_ROWS", 0)
    monkeypatch.setattr(optimiser, "_tried", lambda *a: steps.append(a[0].is_cheap) or tried(*a))
    started = study.fit()
    assert_holds(started.restricted_loglik_, plain.restricted_loglik_.value, 1e-5)
    assert sum(steps) > 3 and steps.count(False) <= 2


def test_each_trait_must_tell_the_components_apart_on_its_own_rows(folder):
    study = Study(0, 60, 2)
    model, y = sr.VarianceComponents([sr.open_matrix(plink.write(study.calls))]), study.y
    for records, name in (([y[["a"]], y[["b"]]], "a"), ([y, 2 * y[["a"]]], "b")):
        with pytest.raises(sr.InputError, match=f"none has two records of {name}"):
            model.fit(pd.concat(records))
    pens = pd.DataFrame({"pen": np.arange(60) // 3}, y.index)
    with pytest.raises(sr.InputError, match=r"trait b, .* the group pen from the noise"):
        model.fit(y.assign(b=y.b.where(~pens.pen.duplicated())), groups=pens)
    with pytest.raises(sr.InputError, match="trait b, the group pen varies only as"):
        model.fit(y.assign(b=y.b.where(pens.pen < 10)), groups=pens // 10)
    assert model.fit(y, groups=pens).converged_
