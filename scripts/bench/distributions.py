"""Presences, counts and heavy tails, beside GPBoost and beside the Gaussian model."""

from collections.abc import Iterator

import fields
import numpy as np
from factorisations import Report, in_a_folder
from harness import Row, data_file, how, peer, srinv, within
from regression import fit_and_score
from scipy.special import expit

import srinv_mpi as sr

HEMLOCK_ROWS = 15_000
SIMULATED = {
    "bernoulli": {"lengthscale": 0.125, "variance": 2.0, "intercept": -1.0},
    "poisson": {"lengthscale": 0.125, "variance": 1.0, "intercept": 0.5},
}
ITS_NAMES = {"bernoulli": "bernoulli_logit", "poisson": "poisson"}
SIMULATIONS, SLOPE = 100, 0.7
PATIENCE = 4  # GPBoost is stopped after this many times our time
GALAXIES = "c.csv --x r,ug,gr,ri,iz --y redshift --nu 1.5 --ard"
HEAVY_TAILS = "--family student-t --noise-model varying"


def hemlock(_: Report) -> Iterator[Row]:
    table = np.loadtxt(data_file("hemlock.csv.gz"), delimiter=",", skiprows=1)
    with in_a_folder():
        np.save("train.npy", table[:HEMLOCK_ROWS])
        np.save("test.npy", table[HEMLOCK_ROWS:])
        line = "fit train.npy --x 0,1 --y 2 --covariates 3,4,5,6,7,8 --kernel exponential"
        fitted, scored = fit_and_score(f"{line} --family bernoulli", "test.npy --y 2")
        theirs = peer("gpboost_laplace", ITS_NAMES["bernoulli"], "train.npy", "test.npy")
    work, seconds = "Hemlock, fit and prediction", fitted["wall"] + scored["wall"]
    yield Row(work, "GPBoost", seconds, theirs["wall"], "s", 3, note=how(fitted))
    note = f"{scored['log_score']:.4f} against {theirs['log_score']:.4f}; AUC {scored['auc']:.3f}"
    excess = scored["log_score"] - theirs["log_score"]
    yield within(f"{work}: test log score above GPBoost's", "", excess, 0.002, "nats", note)


def _on_the_pixels(points: np.ndarray, lengthscale: float, seed: int) -> np.ndarray:
    """An exact draw of an exponential field of unit variance, by circulant embedding."""
    axes = [np.unique(column.round(6), return_inverse=True) for column in points.T]
    lags = [np.diff(axis).mean() * np.abs(np.fft.fftfreq(2048, 1 / 2048)) for axis, _ in axes]
    row = np.exp(-np.hypot(lags[0][:, None], lags[1]) / lengthscale)
    normals = np.random.default_rng(seed).normal(size=row.shape)
    field = np.fft.irfft2(np.sqrt(np.fft.rfft2(row).real) * np.fft.rfft2(normals))
    return field[*(places for _, places in axes)]


def modis_families(_: Report) -> Iterator[Row]:
    files = map(data_file, ("modis_train.csv.gz", "modis_test.csv.gz"))
    train, test = (np.loadtxt(path, delimiter=",", skiprows=1)[:, :2] for path in files)
    points, random = np.vstack([train, test]), np.random.default_rng(0)  # with every pixel row
    for seed, (family, truth) in enumerate(SIMULATED.items(), 1):
        f = truth["variance"] ** 0.5 * _on_the_pixels(points, truth["lengthscale"], seed)
        f += truth["intercept"]
        y = random.poisson(np.exp(f)) if family == "poisson" else random.random(len(f)) < expit(f)
        with in_a_folder():
            np.save("train.npy", np.column_stack([points, y])[: len(train)])
            fitted = srinv(f"fit train.npy --x 0,1 --y 2 --kernel exponential --family {family}")
            limit = PATIENCE * fitted["wall"]
            theirs = peer("gpboost_laplace", ITS_NAMES[family], "train.npy", limit=limit)
        work, note = f"A {family} fit on the MODIS points", how(fitted)
        note += "; GPBoost was stopped unfinished" * theirs.get("is_stopped", False)
        yield Row(work, "GPBoost", fitted["wall"], theirs["wall"], "s", 3, note=note)
        found = fitted["parameters"] | fitted["coefficients"]
        gaps = {name: (found[name]["value"] - at) / found[name]["se"] for name, at in truth.items()}
        note = ", ".join(f"{name} {gap:+.1f}" for name, gap in gaps.items())
        yield within(
            f"{work}: from the truth", "", max(map(abs, gaps.values())), 3, "standard errors", note
        )


def million_presences(machine: Report) -> Iterator[Row]:
    n, lengthscale = round(1e6 * machine["scale"]), fields.LAYOUTS["uniform"].lengthscale
    y = fields.observations(points := fields.locations("uniform", n)[0], lengthscale)
    line = f"loglik t.npy --x 0,1 --kernel exponential --lengthscale {lengthscale}"
    line += f" --variance {fields.VARIANCE}"
    with in_a_folder():
        np.save(
            "t.npy", np.column_stack([points, y, np.random.default_rng(2).random(n) < expit(y)])
        )
        gaussian = srinv(f"{line} --y 2 --noise {fields.NOISE}")
        ours = srinv(f"{line} --y 3 --family bernoulli")
    note = (
        f"errors {ours['loglik']['error']:.2g} and {gaussian['loglik']['error']:.2g}; {how(ours)}"
    )
    work = f"A Bernoulli loglik, n = {n:,}"
    yield within(work, "a Gaussian one", ours["wall"], gaussian["wall"], "s", note, times=4)


def slope_coverage(_: Report) -> Iterator[Row]:
    """Everything is estimated, from 400 points whose covariate is itself partly a smooth field."""
    for family in SIMULATED:
        covered = 0
        for seed in range(SIMULATIONS):
            random = np.random.default_rng(seed)
            points = random.random((400, 2))
            root = np.linalg.cholesky(sr.Matern(0.5, 0.2, 1.0)(points))
            field, smooth = (root @ random.normal(size=(400, 2))).T
            covariate = (smooth + random.normal(size=400)) / 2**0.5
            f = field + SLOPE * covariate
            y = random.poisson(np.exp(f)) if family == "poisson" else random.random(400) < expit(f)
            model = sr.GaussianProcess(sr.Matern(0.5), family=family).fit(points, y, covariate)
            slope = model.coefficient_table_["covariate0"]
            covered += abs(slope["value"] - SLOPE) <= 1.96 * slope["se"]
        share = covered / SIMULATIONS
        work = f"95% intervals for a slope, {family}"
        yield within(work, "", abs(share - 0.935), 0.055, "off", f"they cover {share:.0%}")


def _write_colours() -> None:
    table = np.loadtxt(data_file("sdss.csv.gz"), delimiter=",", skiprows=1)
    columns = np.column_stack([table[:, 2], -np.diff(table[:, :5]), table[:, 5]])
    np.savetxt("c.csv", columns, "%.17g", ",", header="r,ug,gr,ri,iz,redshift", comments="")


def _galaxy_scores(rows: int, options: str = "") -> Iterator[Row]:
    """Of the model in m.h5, on the test rows."""
    line = "predict m.h5 c.csv --rows 150000:180000 --y redshift --keep r,redshift"
    scored = srinv(f"{line} --quantiles 0.025,0.975 -o p.csv {options}")
    r, y, *_, low, high = np.loadtxt("p.csv", delimiter=",", skiprows=1).T
    covered = [((low <= y) & (y <= high))[fifth].mean() for fifth in np.split(np.argsort(r), 5)]
    work, note = f"Redshifts from {rows:,} galaxies, student-t with varying noise", how(scored)
    yield within(work, "", scored["crps"], 0.021, "CRPS", f"RMSE {scored['rmse']:.4f}; {note}")
    inner = scored["coverage50"]
    yield within(f"{work}: 50% intervals", "", abs(inner - 0.505), 0.055, "off", f"{inner:.3f}")
    note = "by fifths in r, " + ", ".join(f"{each:.3f}" for each in covered)
    yield within(
        f"{work}: 95% intervals", "", np.abs(np.subtract(covered, 0.945)).max(), 0.025, "off", note
    )


def heavy_tails(_: Report) -> Iterator[Row]:
    with in_a_folder():
        _write_colours()
        fitted = srinv(f"fit {GALAXIES} --rows 0:20000 {HEAVY_TAILS} -o m.h5")
        yield Row("Its fit on 20,000 galaxies", "", fitted["wall"], 0, "s", note=how(fitted))
        yield from _galaxy_scores(20_000)


def heavy_tails_at_size(machine: Report) -> Iterator[Row]:
    rows = round(150_000 * machine["scale"])
    with in_a_folder():
        _write_colours()
        fitted = srinv(f"fit {GALAXIES} --rows 0:{rows} {HEAVY_TAILS} -o m.h5")
        yield Row(f"Its fit on {rows:,} galaxies", "", fitted["wall"], 0, "s", note=how(fitted))
        yield from _galaxy_scores(rows)
        # Its time only has to reach a third of ours.
        gaussian = srinv(f"fit {GALAXIES} --rows 0:{rows}", limit=fitted["wall"] / 2.8)
    note = how(fitted) + "; the Gaussian fit was stopped unfinished" * gaussian.get(
        "is_stopped", False
    )
    work = f"A fit of {rows:,} galaxies, student-t with varying noise"
    yield within(work, "a Gaussian fit", fitted["wall"], gaussian["wall"], "s", note, times=3)


SUITES = (
    hemlock,
    modis_families,
    million_presences,
    slope_coverage,
    heavy_tails,
    heavy_tails_at_size,
)
