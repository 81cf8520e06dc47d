"""Fits reach the highest maximum, whatever the units, the layout of the points and the starts."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.base import progress
from srinv_mpi.gp.fit import samples, stages
from srinv_mpi.gp.reml import search as reml_search
from tests.gp.test_true_maximum import dense_maximum, poor_search, profile  # noqa: F401
from tests.support import dense_kernel, on_root, warnings_given, write_table

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")


def drawn(random, a):
    normals = random.normal(size=len(a))
    return on_root(lambda: np.linalg.cholesky(a) @ normals)


def loglik_at(a, y, is_restricted=False):
    return profile(a, y, np.ones((len(y), 1)), is_restricted)[0]


@pytest.mark.parametrize(("kind", "seeds"), [("fit", range(6)), ("reml", range(6))])
def test_seeded_problems_end_at_the_maximum_of_a_separate_optimiser(kind, seeds):
    study = runpy.run_path(str(Path(__file__).parents[2] / "scripts/bench/maxima.py"))
    assert max(study["shortfalls"](kind, seeds)) < 0.1


@pytest.mark.parametrize(("n", "short_first"), [(100, True), (260, False)])
def test_the_order_of_terms_does_not_matter(n, short_first):
    random = np.random.default_rng(0)
    x, scales = random.random((n, 1)), (0.01, 0.5)[:: 1 if short_first else -1]
    a = (
        dense_kernel(x, x, np.inf, scales[0])
        + dense_kernel(x, x, 0.5, scales[1])
        + 1e-3 * np.eye(n)
    )
    y = drawn(random, a)
    one, other = (
        sr.GaussianProcess(kernel).fit(x, y)
        for kernel in ("se() + exponential()", "exponential() + se()")
    )
    assert one.loglik_.value == pytest.approx(other.loglik_.value, abs=1e-3)
    assert one.loglik_.value > loglik_at(a, y)
    assert one.kernel_.terms[0].lengthscale == pytest.approx(
        other.kernel_.terms[1].lengthscale, 0.01
    )


@pytest.mark.mpi
@pytest.mark.parametrize("layout", ["stray row", "two sites", "stray value with ard"])
def test_distant_points_do_not_hide_the_lengthscale(layout):
    random = np.random.default_rng(1)
    x = 10 * random.random((120, 2)) + [3e5, 6e6]
    x[{"stray row": 0, "two sites": slice(60)}.get(layout, (0, 1))] -= 6e6
    y = drawn(random, a := dense_kernel(x - x[-1], x - x[-1], np.inf, 2.0) + 0.02 * np.eye(120))
    gp = sr.GaussianProcess(sr.SquaredExponential(), ard="ard" in layout).fit(x, y)
    assert gp.loglik_.value > loglik_at(a, y)
    assert_allclose(gp.kernel_.lengthscale, 2, rtol=0.3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kernel", "span", "slope"),
    [("periodic(period=free(2.85))", 100, 0), ("se() + periodic(period=free(1.8))", 3000, 0.02)],
)
def test_a_free_period_is_found_anywhere_in_its_range(kernel, span, slope):
    random = np.random.default_rng(2)
    t = random.uniform(0, span, 130)
    y = np.exp(np.sin(2 * np.pi * t / 3)) + slope * t / 10 + 0.2 * random.normal(size=130)
    found = sr.GaussianProcess(kernel).fit(t[:, None], y).parameters_
    period = next(entry for name, entry in found.items() if name.endswith("period"))
    assert abs(period["value"] - 3) < 4 * period["se"] < 0.02


@pytest.mark.parametrize("idle", ["group", "linear"])
def test_the_term_that_vanishes_is_the_one_at_a_bound(idle):
    random = np.random.default_rng(3)
    t, other = np.repeat(random.uniform(0, 20, 40), 2), np.tile([-1.0, 1.0], 40)
    noise = np.outer(0.1 * random.normal(size=40), [1, -1])
    y, terms = np.sin(t) + (noise - noise.mean(axis=0)).ravel(), [f"{idle}(on=1)", "se(on=0)"]
    first, last = (
        sr.GaussianProcess(" + ".join(order)).fit(np.c_[t, other], y)
        for order in (terms, terms[::-1])
    )
    assert first.at_bound_ == last.at_bound_ == [f"{idle}1.variance"]
    assert first.parameters_[f"{idle}1.variance"]["se"] is None
    errors = [each.parameters_["se1.variance"]["se"] for each in (first, last)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "sd"), [(100, 2e-5), (300, 1e-4)])
def test_precise_data_show_their_noise(n, sd):
    random = np.random.default_rng(4)
    x = random.uniform(0, 12, (n, 1))
    gp = sr.GaussianProcess("se()").fit(x, 50 * (np.cos(x[:, 0]) + sd * random.normal(size=n)))
    assert gp.noise_**0.5 == pytest.approx(50 * sd, rel=0.25) and not gp.at_bound_


@pytest.mark.mpi
@pytest.mark.parametrize("change", ["uncentred features", "a constant added", "tiny", "huge"])
def test_reml_does_not_depend_on_the_scale_or_the_mean_of_a_matrix(change):
    random = np.random.default_rng(5)
    z, labels = random.normal(size=(90, 12)), np.arange(90) % 9
    k, groups = on_root(lambda: z @ z.T), 1.0 * (labels[:, None] == labels)
    y = drawn(random, 0.1 * k + 0.5 * groups + np.eye(90))
    best, values = dense_maximum(
        lambda v: loglik_at(v[0] * k + v[1] * groups + v[2] * np.eye(90), y, True), [0.1, 0.5, 1]
    )
    unit = {"tiny": 1e-30, "huge": 1e30}.get(change, 1.0)
    given = {
        "uncentred features": on_root(lambda: (z + 200) @ (z + 200).T),
        "a constant added": k + 1e5,
    }
    model = sr.VarianceComponents([unit * given.get(change, k), groups]).fit(y)
    assert model.restricted_loglik_.value == pytest.approx(best, abs=1e-4)
    found = [entry["value"] for entry in model.parameters_.values()]
    assert_allclose(np.multiply(found, [unit, 1, 1]), values, rtol=2e-3)


def test_probes_blur_an_estimate_by_as_much_as_the_report_says():
    random = np.random.default_rng(6)
    z = random.normal(size=(200, 400))
    k = z @ z.T / 400
    y = drawn(random, k + np.eye(200))
    exact = sr.VarianceComponents([k]).fit(y)
    share, options = exact.shares_["total"], {"method": "iterative", "rank": 8}
    fits = [sr.VarianceComponents([k], seed=seed, **options).fit(y) for seed in range(6)]
    moved = np.sqrt(
        np.mean([(fit.shares_["total"]["value"] - share["value"]) ** 2 for fit in fits])
    )
    blur = np.mean([fit.info_["blur"] for fit in fits])
    assert exact.info_["blur"] == 0 and blur / 3 < moved / share["se"] < min(2 * blur, 0.3)


@pytest.mark.mpi
@pytest.mark.usefixtures("poor_search")
def test_a_fit_far_from_its_maximum_fails_unless_its_steps_were_limited(srinv, monkeypatch):
    random = np.random.default_rng(7)
    x = random.normal(size=(300, 4))
    y = drawn(random, dense_kernel(x, x, np.inf, 2.0) + 0.01 * np.eye(300))
    write_table("t.csv", **dict(zip("abcd", x.T, strict=True)), y=y)
    for module in (stages, reml_search):
        monkeypatch.setattr(module, "MOST_STEPS", 0)
    line = "fit t.csv --x a,b,c,d --y y --kernel se"
    assert "did not converge" in srinv(line, 3)["message"]
    limited = srinv(f"{line} --refine 0")
    assert not limited["converged"] and "did not converge" in str(limited["warnings"])
    k = on_root(lambda: dense_kernel(x, x, np.inf, 2.0))
    with pytest.raises(sr.NotConverged, match="nats are left"):
        sr.VarianceComponents([k]).fit(y)
    with warnings_given():
        assert not sr.VarianceComponents([k], refine=0).fit(y).converged_


def test_a_long_fit_shows_one_line_with_its_stage(monkeypatch, capsys):
    for name in ("QUIET_SECONDS", "FIRST_LINE_SECONDS", "LONGEST_SILENCE_SECONDS"):
        monkeypatch.setattr(progress, name, 0.0)
    x = np.random.default_rng(8).random((60, 1))
    y = np.sin(9 * x[:, 0]) + np.cos(1e5 * x[:, 0]) / 5
    sr.GaussianProcess("se()", method="iterative", progress=True).fit(x, y)
    lines = [line for line in capsys.readouterr().err.splitlines() if "after" in line][
        1:
    ]  # past the QR
    assert all(line.startswith("srinv: fit: after") for line in lines)
    assert "nats to gain" in "".join(lines) and "true likelihood (iteration" in "".join(lines)


@pytest.mark.mpi
def test_a_search_on_samples_ends_with_a_step_on_all_points(monkeypatch):
    random = np.random.default_rng(9)
    x = random.random((400, 2))
    y = drawn(random, dense_kernel(x, x, 0.5, 0.1) + 0.1 * np.eye(400))
    best = sr.GaussianProcess("exponential()").fit(x, y).loglik_.value
    monkeypatch.setattr(samples, "EXACT_LIMIT", 0)
    monkeypatch.setattr(samples, "ROUGH", samples.Effort(0, 200, 24))
    monkeypatch.setattr(samples, "_FINE_SIZES", {"likelihood": 200, "loo": 200})
    assert sr.GaussianProcess("exponential()", refine=0).fit(x, y).loglik_.value > best - 0.3
