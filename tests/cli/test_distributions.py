"""Other families from the command line: their columns, their scores and their pictures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.gp.fit.laplace import LaplaceLikelihood
from tests.families.dense import problem
from tests.support import WORLD, on_root, read_table, request_stop, write_table

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
FIT = "fit t.csv --rows 0:80 --x a,b --y y --kernel exponential -o m.h5"


def written(family, **further):
    p = problem(family, 0, 120)
    write_table("t.csv", **{"a": p.X[:, 0], "b": p.X[:, 1], "y": p.y, "size": p.size} | further)
    return p


def test_two_labels(srinv):
    y = problem("bernoulli", 0, 120).y
    p = written("bernoulli", y=np.where(y, "present", "absent"))
    fitted = srinv(f"{FIT} --family bernoulli")
    assert (
        fitted["model"]["classes"] == ["absent", "present"] and "noise" not in fitted["parameters"]
    )
    scores = srinv("predict m.h5 t.csv --rows 70: --y y -o p.csv --plot p.png")
    found = read_table("p.csv")["mean"]
    assert_allclose(
        found,
        sr.GaussianProcess(sr.Matern(0.5), family="bernoulli")
        .fit(p.X[:80], y[:80])
        .predict(p.X[70:]),
        1e-6,
    )
    chance, seen = found[10:], y[80:] > 0
    assert scores["training_rows"] == 10 and Path("p.png").exists()
    assert scores["log_score"] == pytest.approx(-np.log(np.where(seen, chance, 1 - chance)).mean())
    assert scores["auc"] == pytest.approx((chance[seen, None] > chance[~seen]).mean())
    assert scores["crps"] == pytest.approx(scores["rmse"] ** 2)
    write_table("u.csv", a=[0.5], b=[0.5], y=["maybe"])
    assert "'maybe'" in srinv("predict m.h5 u.csv --y y", 2)["message"]


def test_counts_take_the_exposure_of_new_rows(srinv):
    p = written("poisson")
    srinv(f"{FIT} --family poisson --exposure size")
    scores = srinv(
        "predict m.h5 t.csv --rows 80: --y y "
        "--quantiles 0.025,0.975 --exceed 2 -o p.csv --plot p.png"
    )
    own = np.loadtxt("p.csv", delimiter=",", skiprows=1)
    header = Path("p.csv").read_text().split()[0]
    assert header == "mean,sd,mean_latent,sd_latent,q0.025,q0.975,exceed"
    assert_allclose(own[:, 0], p.size[80:] * np.exp(own[:, 2] + own[:, 3] ** 2 / 2))
    assert scores["coverage95"] == np.mean((own[:, 4] <= p.y[80:]) & (p.y[80:] <= own[:, 5]))
    write_table("u.csv", a=p.X[80:, 0], b=p.X[80:, 1], y=p.y[80:])
    assert "--exposure" in srinv("predict m.h5 u.csv --y y", 2)["message"]
    rates = srinv("predict m.h5 u.csv -o r.csv")
    assert rates["per"] == "a unit of exposure" and rates["warnings"]
    assert_allclose(read_table("r.csv")["mean"] * p.size[80:], own[:, 0])
    for grid in ("a=0:1:9,b=0:1:7 --draws 2", "a=0:1:9,b=0.5 --exceed 1"):
        assert not srinv(f"predict m.h5 --grid {grid} -o map.nc --plot map.png")["warnings"]
    srinv("predict m.h5 --grid a=0:1:3,b=0:1:7 --average-by a -o means.csv --plot means.png")
    assert read_table("means.csv").dtype.names == ("a", "mean", "sd", "mean_latent", "sd_latent")


def test_quantiles_of_a_gaussian_model_and_its_advice(srinv):
    written("bernoulli")
    assert "--family bernoulli" in srinv(FIT)["advice"]
    srinv("predict m.h5 t.csv --quantiles 0.975 --exceed 0.5 -o p.csv")
    mean, sd, _, upper, chance = np.loadtxt("p.csv", delimiter=",", skiprows=1).T
    assert_allclose(upper, mean + 1.959964 * sd, atol=1e-6)
    assert ((chance > 0.5) == (mean > 0.5)).all()
    assert "below 1" in srinv("predict m.h5 t.csv --quantiles 95 -o p.csv", 2)["message"]
    assert "takes no trials" in srinv("predict m.h5 t.csv --trials size -o p.csv", 2)["message"]


def test_a_stored_matrix_and_plans(srinv):
    p = written("binomial")
    on_root(lambda: np.save("K.npy", p.covariances(p.X, p.X)))
    line = "K.npy --rhs t.csv --y y --family binomial --trials size"
    assert srinv(f"loglik {line} --mean={p.mean}")["loglik"]["value"] == pytest.approx(p.mode()[2])
    fitted = srinv(f"reml {line} --objective likelihood -o b.csv --plot b.png")
    assert fitted["loglik"]["value"] >= p.mode()[2] and 0 < fitted["shares"]["total"]["value"] < 1
    assert srinv(f"plan loglik {line}")["method"] == "dense"
    points = "t.csv --x a,b --y y --family binomial --trials size --method iterative"
    assert srinv(f"plan fit {points} --processes 4")["passes"] > 3


@pytest.mark.skipif(WORLD.size > 1, reason="it is the same on any number of processes, and slow")
@pytest.mark.parametrize(
    "model", ["bernoulli", "bernoulli --covariates north", "binomial --trials one"]
)
def test_a_false_maximum_of_laplaces_approximation_is_not_taken(srinv, model):
    srinv("example trees --size 2000")
    pd.read_csv("plots.csv").assign(one=1).to_csv("plots.csv", index=False)
    line = "fit plots.csv --rows :1000 --x east,north --y hemlock --kernel exponential"
    report = srinv(f"{line} --family {model} -o m.h5")
    assert "false maximum" in report["warnings"][0] and report["at_bound"] == ["variance"]
    assert report["parameters"]["variance"]["value"] < 10
    y = pd.read_csv("plots.csv").hemlock[1000:].mean()
    scored = srinv("predict m.h5 plots.csv --rows 1000: --y hemlock -o p.csv")
    assert scored["log_score"] < -y * np.log(y) - (1 - y) * np.log1p(-y)  # a constant's


@pytest.mark.skipif(WORLD.size > 1, reason="it is the same on any number of processes, and slow")
def test_a_fit_that_is_stopped_among_its_bounds_resumes(srinv, monkeypatch):
    srinv("example trees --size 2000")
    line = "fit plots.csv --rows :1000 --x east,north --y hemlock --kernel exponential"
    line += " --family bernoulli --checkpoint c --checkpoint-every 0"
    plain, climb = srinv(line), LaplaceLikelihood._climb

    def stopping(self, start, name, most_steps):
        if name == "below3":
            request_stop()
        return climb(self, start, name, most_steps)

    with monkeypatch.context() as patch:
        patch.setattr(LaplaceLikelihood, "_climb", stopping)
        srinv(line, 75)
    resumed = srinv(line)
    assert resumed["at_bound"] == ["variance"] and resumed["warnings"] == plain["warnings"]
    assert resumed["loglik"]["value"] == pytest.approx(plain["loglik"]["value"], abs=0.01)


def test_reml_refuses_a_false_maximum():
    random = np.random.default_rng(0)
    K = np.corrcoef(random.normal(size=(300, 3000)))
    y = np.linalg.cholesky(K) @ random.normal(size=300) > 1.5
    with pytest.raises(sr.NotConverged, match="false maximum"):
        sr.VarianceComponents([K], family="bernoulli", objective="likelihood").fit(1.0 * y)
