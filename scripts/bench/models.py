"""Fits of the models that users mean, beside dense maxima, scikit-learn, GEMMA and GPBoost."""

import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from factorisations import Report, in_a_folder, in_turn
from harness import (
    HERE,
    PROCESSES,
    Row,
    data_file,
    environment,
    how,
    launch,
    quoted_file,
    srinv,
    within,
    worker,
)
from regression import fit_and_score, gpboost_on_modis

KIN40K_MAXIMA = {2501: -806.22, 8000: 1573.47}
CO2_ROWS, CO2_MEAN = 1703, 333.0008
CO2_KERNEL = "se() + se() * periodic(period=1) + rq()"
CO2_STARTED = (
    "se(lengthscale=free(50), variance=free(2500)) + se(lengthscale=free(100), variance=free(4)) "
    "* periodic(period=1, lengthscale=free(1)) "
    "+ rq(alpha=free(1), lengthscale=free(1), variance=free(0.25))"
)
COMPONENT_ROWS, COMPONENTS = 20_000, {"variance1": 0.4, "variance2": 0.2, "noise": 0.4}
FIELD = {"lengthscale": 0.03, "variance": 4.0, "noise": 0.02}
MODIS_KERNELS = (
    "exponential()",
    "exponential() + matern(nu=1.5)",
    "exponential(angle=free(0)) + matern(nu=1.5, angle=free(0))",
)


def maxima(_: Report) -> Iterator[Row]:
    for rows, maximum in KIN40K_MAXIMA.items():
        data = f"{quoted_file('kin40k.csv.gz')} --rows 0:{rows} --x rest --y y"
        for method in ("auto", "iterative"):
            fitted = srinv(f"fit {data} --kernel se --method {method}")
            model = fitted["model"]
            held = f"--kernel '{model['expression']}' --noise {model['noise']}"
            held += f" --mean {model['coefficients'][0]}"
            gap = maximum - srinv(f"loglik {data} {held} --method dense")["loglik"]["value"]
            note = f"gain_left {fitted['gain_left']:.2g}, loo_rmse {fitted['loo_rmse']:.4f}"
            note += f"; {how(fitted)}"
            yield Row(
                f"Below the dense maximum: kin40k, {rows:,} rows, `--method {method}`",
                "",
                gap,
                0,
                "nats",
                note=note,
            )


def co2(_: Report) -> Iterator[Row]:
    table, theirs = (
        quoted_file("co2.csv"),
        worker("sklearn_co2", data_file("co2.csv"), CO2_ROWS, CO2_MEAN, processes=1),
    )
    for start, kernel in (("its start", CO2_STARTED), ("no start", CO2_KERNEL)):
        fitted, scored = fit_and_score(
            f"fit {table} --rows 0:{CO2_ROWS} --x year --y co2 --mean {CO2_MEAN} "
            f"--kernel '{kernel}'",
            f"{table} --rows {CO2_ROWS}: --y co2",
        )
        note = (
            f"loglik {fitted['loglik']['value']:.2f} and forecast RMSE {scored['rmse']:.2f}; "
            f"its are {theirs['loglik']:.2f} and {theirs['rmse']:.2f}"
        )
        yield Row(
            f"CO2, `{CO2_KERNEL}`, from {start}",
            "scikit-learn",
            fitted["wall"],
            theirs["wall"],
            "s",
            10 if kernel == CO2_KERNEL else None,
            note=note,
        )


def _gemma() -> Report:
    start = time.perf_counter()
    words = ["gemma", "-p", "y.txt", "-k", "k.txt", "-c", "x.txt", "-vc", "2", "-o", "out"]
    subprocess.run(words, env=environment(PROCESSES), capture_output=True, check=True)
    return {"wall": time.perf_counter() - start}


def mice(_: Report) -> Iterator[Row]:
    import srinv_mpi as sr

    if not shutil.which("gemma"):
        raise SystemExit("this suite needs GEMMA on the PATH, such as Debian's gemma")
    grm, traits = data_file("mice/mice.grm.bin"), data_file("mice/traits.csv")
    K, table = sr.open_matrix(grm), np.loadtxt(traits, str, delimiter=",", skiprows=1)
    rows = {row[0]: row for row in table}
    with in_a_folder():
        np.savetxt("k.txt", K.entries(*[slice(0, K.n)] * 2), "%.10g", "\t")
        Path("y.txt").write_text("".join(f"{rows[each][3]}\n" for each in K.ids))
        Path("x.txt").write_text("".join(f"1 {int(rows[each][1] == 'male')}\n" for each in K.ids))
        line = (
            f"reml {shlex.quote(grm)} --rhs {shlex.quote(traits)} --y cd8 --covariates sex -o b.csv"
        )
        ours, theirs = in_turn(lambda: srinv(line), _gemma)
    note = f"share {ours['shares']['total']['value']:.6f}; it reads text, and gives no predictions"
    yield Row("REML of 1,410 mice", "GEMMA's `-vc 2`", ours["wall"], theirs["wall"], "s", note=note)


def components(machine: Report) -> Iterator[Row]:
    n, random = round(COMPONENT_ROWS * machine["scale"]), np.random.default_rng(0)
    with in_a_folder():
        y = COMPONENTS["noise"] ** 0.5 * random.normal(size=n)
        for name, markers in (("variance1", n // 4), ("variance2", n // 20)):
            genes = random.standard_normal((n, markers), np.float32) / np.float32(markers**0.5)
            y += COMPONENTS[name] ** 0.5 * (genes @ random.standard_normal(markers, np.float32))
            with open(f"{name}.grm.bin", "wb") as file:
                for first in range(0, n, 1000):
                    strip = genes[first : first + 1000] @ genes[: first + 1000].T
                    strip[np.tri(*strip.shape, first, dtype=bool)].tofile(file)
            Path(f"{name}.grm.id").write_text("".join(f"{row} {row}\n" for row in range(n)))
        np.save("y.npy", y)
        one = srinv("logdet variance1.grm.bin --noise 1 --method dense")["seconds"]["core"]
        found = srinv("reml variance1.grm.bin variance2.grm.bin --rhs y.npy")
    gaps = (
        (each["value"] - COMPONENTS[name]) / each["se"]
        for name, each in found["parameters"].items()
    )
    note = f"off by {', '.join(f'{gap:+.1f}' for gap in gaps)} standard errors; {how(found)}"
    yield Row(
        f"REML of two components, n = {n:,}",
        "one dense Cholesky factorisation",
        found["wall"],
        one,
        "s",
        at_most=True,
        note=note,
    )


def _modis(kernel: str, objective: str, train: str, test: str) -> tuple[Report, Report]:
    line = f"fit {train} --x lon,lat --y temp --kernel '{kernel}' --trend linear"
    return fit_and_score(f"{line} --objective {objective}", f"{test} --y temp")


def modis_default(_: Report) -> Iterator[Row]:
    files = "modis_train.csv.gz", "modis_test.csv.gz"
    fitted, scored = _modis(MODIS_KERNELS[0], "likelihood", *map(quoted_file, files))
    theirs = gpboost_on_modis()
    note = f"gain_left {fitted['gain_left']:.2g}, coverage {scored['coverage95']:.3f}"
    for score in ("rmse", "crps"):
        note += f"; {score.upper()} {scored[score]:.3f} against {theirs[score]:.3f}"
    yield Row(
        "MODIS, fit and prediction",
        "GPBoost",
        fitted["wall"] + scored["wall"],
        theirs["wall"],
        "s",
        8,
        note=note,
    )


def _exponential_field(n: int) -> np.ndarray:
    """An exact draw, by circulant embedding, at n random nodes of a grid on the unit square."""
    random, side = np.random.default_rng(0), 2 * round(n**0.5)
    steps = np.minimum(np.arange(2 * side), np.arange(2 * side, 0, -1)) / side
    row = FIELD["variance"] * np.exp(-np.hypot(steps[:, None], steps) / FIELD["lengthscale"])
    roots = np.sqrt(np.fft.rfft2(row).real)
    field = np.fft.irfft2(roots * np.fft.rfft2(random.normal(size=row.shape)))
    nodes = np.divmod(random.choice(side**2, n, replace=False), side)
    y = field[nodes] + FIELD["noise"] ** 0.5 * random.normal(size=n)
    return np.column_stack([*np.divide(nodes, side), y])


def million_fit(machine: Report) -> Iterator[Row]:
    n, line = round(1e6 * machine["scale"]), "t.npy --x 0,1 --y 2 --kernel exponential"
    with in_a_folder():
        np.save("t.npy", _exponential_field(n))
        one = srinv(f"loglik {line} " + " ".join(f"--{k} {v}" for k, v in FIELD.items()))
        fitted = srinv(f"fit {line}")
    found = fitted["parameters"]
    gaps = [(found[name]["value"] - truth) / found[name]["se"] for name, truth in FIELD.items()]
    work, note = (
        f"A whole fit of {n:,} points",
        f"gain_left {fitted['gain_left']:.2g}; {how(fitted)}",
    )
    yield within(work, "one `loglik`", fitted["wall"], one["wall"], "s", note, times=4)
    note = ", ".join(f"{name} {gap:+.1f}" for name, gap in zip(FIELD, gaps, strict=True))
    yield within(f"{work}: from the truth", "", max(map(abs, gaps)), 3, "standard errors", note)


def seeded_maxima(_: Report) -> Iterator[Row]:
    for kind, count in (("fit", 300), ("reml", 150)):
        found = launch([sys.executable, HERE / "maxima.py", kind, f"1000:{1000 + count}"], 1, 1)
        work = f"Of {count} seeded problems for `{kind}`, over a nat below a dense optimiser"
        note = (
            f"{found['within_a_tenth']} are within 0.1 nats, and {found['above']} over a nat above"
        )
        yield within(work, "", count - found["within_a_nat"], 0.02 * count, "problems", note)


def mice_by_iteration(_: Report) -> Iterator[Row]:
    line = f"reml {quoted_file('mice/mice.grm.bin')} --rhs {quoted_file('mice/traits.csv')}"
    line += " --y cd8 --covariates sex"
    dense = srinv(line, 1)["parameters"]
    fits = [srinv(f"{line} --method iterative --seed {seed}", 1) for seed in range(8)]
    note = f"the reports state {np.mean([fit['blur'] for fit in fits]):.2f}"
    for name, exact in dense.items():
        gaps = [(fit["parameters"][name]["value"] - exact["value"]) / exact["se"] for fit in fits]
        work = f"Iterative REML of the mice, 8 seeds: {name} from the dense answer"
        yield within(
            work, "", float(np.sqrt(np.mean(np.square(gaps)))), 0.3, "standard errors", note
        )


def _under_moved_clouds(table: np.ndarray) -> np.ndarray:
    """Which training pixels lie in the training set's own gaps, moved by half the map."""
    pixels = [np.unique(column.round(6), return_inverse=True)[1] for column in table[:, :2].T]
    is_gap = np.ones([each.max() + 1 for each in pixels], bool)
    is_gap[*pixels] = False
    return np.roll(is_gap, [size // 2 for size in is_gap.shape], (0, 1))[*pixels]


def modis_choice(_: Report) -> Iterator[Row]:
    """The model is chosen on the training data alone, and that is printed before any test score."""
    files = "modis_train.csv.gz", "modis_test.csv.gz"
    table = np.loadtxt(data_file(files[0]), delimiter=",", skiprows=1)
    models = [
        (kernel, objective) for kernel in MODIS_KERNELS for objective in ("likelihood", "loo")
    ]
    with in_a_folder():
        is_held_out = _under_moved_clouds(table)
        for name, rows in (("kept.csv", ~is_held_out), ("held.csv", is_held_out)):
            np.savetxt(name, table[rows], "%.17g", ",", header="lon,lat,temp", comments="")
        held_out = {model: _modis(*model, "kept.csv", "held.csv")[1]["rmse"] for model in models}
    chosen = min(models, key=held_out.__getitem__)
    print("chosen:", chosen, "from", held_out, file=sys.stderr, flush=True)
    for model in models:
        fitted, scored = _modis(*model, *map(quoted_file, files))
        note = f"CRPS {scored['crps']:.3f}; held-out RMSE {held_out[model]:.3f}"
        note += f"; {fitted['wall']:.0f} s"
        work = f"MODIS, `{model[0]}`, {model[1]}" + " (chosen)" * (model == chosen)
        yield Row(work, "", scored["rmse"], 0, "RMSE", note=note)


def argo(_: Report) -> Iterator[Row]:
    table = np.loadtxt(data_file("argo.csv.gz"), delimiter=",", skiprows=1)[:, :4]
    space, tenth = "matern(on=[lon,lat], lonlat=true)", len(table) // 10
    with in_a_folder():
        np.savetxt(
            "t.csv",
            np.random.default_rng(0).permutation(table),
            "%.17g",
            ",",
            header="lon,lat,day,temp100",
            comments="",
        )
        (_, alone), (fitted, both) = (
            fit_and_score(
                f"fit t.csv --rows {tenth}: --y temp100 --kernel '{kernel}'",
                f"t.csv --rows 0:{tenth} --y temp100",
            )
            for kernel in (space, f"{space} * exponential(on=day)")
        )
    note = f"gain_left {fitted['gain_left']:.2g}; {how(fitted)}"
    yield Row(
        "Argo, a tenth held out: space times time",
        "space alone",
        both["rmse"],
        alone["rmse"],
        "RMSE",
        at_most=True,
        note=note,
    )


def sum_of_terms(_: Report) -> Iterator[Row]:
    found = worker("sum_pass")
    yield Row(
        "A direct pass with a sum of two terms",
        "a pass with each",
        found["sum"],
        found["first"] + found["second"],
        "s",
        at_most=True,
    )


SUITES = (
    *(maxima, co2, mice, components, modis_default, modis_choice, argo, sum_of_terms),
    *(million_fit, seeded_maxima, mice_by_iteration),
)
