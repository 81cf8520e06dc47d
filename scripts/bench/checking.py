"""Validation, variograms and joint models, beside the fit that they check and beside peers."""

from collections.abc import Iterator

import multipole
import numpy as np
from factorisations import Report, in_a_folder
from harness import PROCESSES, Row, data_file, how, peer, srinv, within, worker

METALS = ("Cd", "Ni", "Zn")
DEPTHS = ("temp100", "temp150", "temp200")
BLOCK_DEGREES, FOLDS = 0.25, 10


def _table(path: str) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def _write(path: str, **columns: np.ndarray) -> None:
    rows = np.column_stack([*columns.values()])
    np.savetxt(path, rows, "%.17g", ",", header=",".join(columns), comments="")


def validation(_: Report) -> Iterator[Row]:
    """The ten folds are squares of a quarter of a degree, dealt out at random."""
    table = _table(data_file("modis_train.csv.gz"))
    corners = np.floor(np.column_stack([table["lon"], table["lat"]]) / BLOCK_DEGREES)
    squares = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    folds = np.random.default_rng(0).permutation(squares.max() + 1)[squares] % FOLDS
    with in_a_folder():
        _write("t.csv", **{name: table[name] for name in ("lon", "lat", "temp")}, fold=folds)
        fitted = srinv("fit t.csv --x lon,lat --y temp --kernel exponential -o m.h5")
        single = srinv("validate m.h5 -o rows.csv")
        gaps = worker("exact_left_out", "m.h5", "rows.csv")
        spatial = srinv("validate m.h5 --by fold --table t.csv")
    work = "Leave-one-out of MODIS"
    yield within(work, "its fit", single["wall"], fitted["wall"], "s", f"RMSE {single['rmse']:.3f}")
    note = f"at most {gaps['largest']:.2g}; the means differ by at most {gaps['shift']:.2g} sd"
    yield within(f"{work}: error of sd at 95% of 200 rows", "", gaps["most_of_95"], 0.05, "", note)
    note = f"RMSE {spatial['rmse']:.3f}, coverage {spatial['coverage95']:.3f}"
    work = "Ten spatial folds of MODIS"
    yield within(work, "its fit", spatial["wall"], fitted["wall"], "s", note, times=2)


def variogram(machine: Report) -> Iterator[Row]:
    n = round(multipole.MILLION * machine["scale"])
    with in_a_folder():
        np.save("t.npy", multipole.field("uniform", n)[0])
        found = srinv("variogram t.npy --x 0,1 --y 2")
    solved = multipole.solve("uniform", n, PROCESSES)
    error = max(each["error"] / each["semivariance"] for each in found["bins"])
    work, note = f"A variogram, n = {n:,}", f"stated errors of at most {error:.1%}"
    yield within(work, "one solve", found["wall"], solved["wall"], "s", note)


def jura(_: Report) -> Iterator[Row]:
    """Cadmium is hidden at the test sites, where the other two metals are known."""
    train, test = (_table(data_file(f"jura_{part}.csv.gz")) for part in ("train", "test"))
    columns = {name: np.append(train[name], test[name]) for name in ("Xloc", "Yloc", *METALS)}
    columns["Cd"][len(train) :] = np.nan
    with in_a_folder():
        _write("t.csv", **columns)
        line = f"fit t.csv --x Xloc,Yloc --y {','.join(METALS)} --joint --kernel exponential"
        fitted = srinv(f"{line} --transform log -o m.h5")
        predicted = srinv(f"predict m.h5 t.csv --rows {len(train)}: -o p.csv")
        ours = np.abs(_table("p.csv")["Cd_median"] - test["Cd"]).mean()
        theirs = peer("gpy_joint", "t.csv")
    error, work = np.abs(theirs["medians"] - test["Cd"]).mean(), "Jura, three metals jointly"
    yield Row(work, "GPy", fitted["wall"] + predicted["wall"], theirs["wall"], "s", 1)
    note = f"{ours:.4f} against {error:.4f}"
    yield within(f"{work}: error of Cd above GPy's", "", ours - error, 0.01, "mg/kg", note)


def argo_depths(_: Report) -> Iterator[Row]:
    table = _table(data_file("argo.csv.gz"))
    is_hidden = np.random.default_rng(0).random(len(table)) < 0.1
    columns = {name: table[name] for name in ("lon", "lat", *DEPTHS)}
    with in_a_folder():
        _write("hidden.csv", **{name: values[is_hidden] for name, values in columns.items()})
        _write("t.csv", **columns | {DEPTHS[0]: np.where(is_hidden, np.nan, table[DEPTHS[0]])})
        fits, errors = [], []
        for responses in (f"{DEPTHS[0]} --drop-missing", f"{','.join(DEPTHS)} --joint"):
            fits.append(srinv(f"fit t.csv --x lon,lat --lonlat --y {responses} -o m.h5"))
            errors.append(srinv(f"predict m.h5 hidden.csv --y {DEPTHS[0]}")["rmse"])
    work, (alone, joint) = "Argo, three depths jointly", fits
    yield within(work, "one depth", joint["wall"], alone["wall"], "s", how(joint), times=4)
    yield within(f"{work}: RMSE", "one depth", errors[1], errors[0], "°C", times=0.6)


SUITES = (validation, variogram, jura, argo_depths)
