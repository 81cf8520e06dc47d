"""Ids, missing values and damaged files, through the commands."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import WORLD, assert_holds, dense_kernel, on_root, read_table, write_table

pytestmark = pytest.mark.mpi
IDS = [str(1237645879551066262 + i) for i in range(12)]
X, Y = np.linspace(0, 1, 12), np.cos(np.arange(12.0))
MODEL = "--x x --y y --kernel se --lengthscale 0.3 --noise 0.1"
GRM = np.array([[1, 0.5, 0.25, 0], [0.5, 1, 0.125, 0], [0.25, 0.125, 1, 0.0625], [0, 0, 0.0625, 1]])


def cells(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("cell", "flag"), [("", ""), ("NA", ""), ("inf", ""), ("-9999", "--missing=-9999")]
)
def test_missing_values_are_refused_or_dropped(srinv, cell, flag):
    write_table("t.csv", id=IDS, x=[cell, *X[1:-1], cell], y=Y)
    message = srinv(f"solve t.csv {MODEL} {flag}", 2)["message"]
    assert all(part in message for part in ("x", "line 2", "2 "))
    report = srinv(f"solve t.csv {MODEL} {flag} --drop-missing --id id -o out.csv")
    rows, a = cells("out.csv"), dense_kernel(X[1:-1], X[1:-1], lengthscale=0.3) + 0.1 * np.eye(10)
    assert (report["n"], report["dropped"]) == (10, 2)
    assert [row["id"] for row in rows] == IDS and rows[0]["y"] == rows[-1]["y"] == ""
    assert_allclose([float(row["y"]) for row in rows[1:-1]], np.linalg.solve(a, Y[1:-1]))
    srinv(f"fit t.csv {MODEL} {flag} --drop-missing -o m.h5")
    assert srinv(f"predict m.h5 t.csv {flag} --drop-missing --keep id -o p.csv")["dropped"] == 2
    assert [(row["id"], row["mean"] == "") for row in cells("p.csv")] == [
        (i, i in (IDS[0], IDS[-1])) for i in IDS
    ]
    srinv(f"invert t.csv {MODEL.replace('--y y', '')} {flag} --drop-missing -o i.npy")
    assert_allclose(
        np.load("i.npy"), np.pad(np.linalg.inv(a), 1, constant_values=np.nan), atol=1e-10
    )


def test_undeclared_sentinels(srinv):
    write_table("t.csv", x=X, y=Y, other=[-9999, *Y[1:]])
    assert "-9999" in srinv(f"solve t.csv {MODEL}")["warnings"][0]
    assert "-9999" in srinv(f"solve t.csv {MODEL} --y other", 2)["message"]
    assert srinv(f"solve t.csv {MODEL} --y other --missing=none")["n"] == 12


def test_copied_text_stays_text(srinv):
    write_table("t.csv", name=["=1+1", *"abcdefghijk"], x=X, y=Y)
    assert srinv(f"solve t.csv {MODEL} --id name -o out.csv")["warnings"]
    assert cells("out.csv")[0]["name"] == "'=1+1"
    assert not srinv(f"solve t.csv {MODEL} --id name -o out.csv --verbatim")["warnings"]
    assert cells("out.csv")[0]["name"] == "=1+1"
    assert srinv(f"solve t.csv {MODEL} --x rest")["model"]["x"] == ["x"]


def test_a_second_table_is_matched_by_id(srinv):
    write_table("t.csv", id=IDS, x=X)
    write_table("b.csv", id=IDS[::-1], y=Y[::-1])
    srinv(f"solve t.csv {MODEL} --rhs b.csv --id id -o out.csv")
    a = dense_kernel(X, X, lengthscale=0.3) + 0.1 * np.eye(12)
    assert_allclose(read_table("out.csv")["y"], np.linalg.solve(a, Y))


@pytest.mark.parametrize("method", ["", "--sketch dct --rank 2"])
@pytest.mark.parametrize(
    ("ids", "phenotypes"),
    [
        ("abcd", "id,height\nd,4\nb,2\na,1\nc,3\n"),
        ("abcd", "f d 4\nf b 2\nf a 1\nf c 3\n"),
        ("5678", "1 8 4\n1 6 2\n1 5 1\n1 7 3\n"),
        ("5678", "FID IID height\n1 8 4\n1 6 2\n1 5 1\n1 7 3\n1 9 0\n"),
    ],
)
def test_gcta_rows_are_matched_by_id(srinv, method, ids, phenotypes):
    def write():
        GRM[np.tril_indices(4)].astype("<f4").tofile("g.grm.bin")
        Path("g.grm.id").write_text("".join(f"{'f' if ids == 'abcd' else 1}\t{i}\n" for i in ids))
        Path("y.txt").write_text(phenotypes)
        Path("gaps.txt").write_text(phenotypes.replace("2\n", "NA\n"))
        Path("strangers.txt").write_text("id,height\nw,1\nx,2\ny,3\nz,4\n")

    on_root(write)
    assert_holds(srinv(f"logdet g.grm.bin {method}")["logdet"], -0.356395965, 1e-9)
    for file, kept in (("y.txt", [0, 1, 2, 3]), ("gaps.txt --drop-missing", [0, 2, 3])):
        srinv(f"solve g.grm.bin --rhs {file} -o x.csv {method}")
        rows = [list(row.values()) for row in cells("x.csv")]
        assert [row[0] for row in rows] == list(ids) and len(rows[0]) == 2
        assert_allclose(
            [float(rows[i][1]) for i in kept],
            np.linalg.solve(GRM[np.ix_(kept, kept)], np.add(kept, 1)),
            rtol=1e-7,
        )
    assert "(w, x, y and 1 more)" in srinv("solve g.grm.bin --rhs strangers.txt", 2)["message"]


@pytest.mark.parametrize("method", ["", "--sketch dct"])
def test_damaged_files(srinv, method):
    def write():
        matrix = np.eye(40)
        np.save("short.npy", matrix)
        Path("short.npy").write_bytes(Path("short.npy").read_bytes()[:-9])
        matrix[-1, -2] = np.nan
        np.save("nan.npy", matrix)

    on_root(write)
    write_table("t.csv", x=[*X[:-1], "nan"], y=Y)
    assert "row 39" in srinv(f"logdet nan.npy {method}", 2)["message"]
    assert "short.npy" in srinv(f"logdet short.npy {method}", 2)["message"]
    assert "line 13" in srinv(f"solve t.csv {MODEL} {method}", 2)["message"]


def test_a_model_outlives_its_data_and_a_damaged_one_is_refused(srinv):
    write_table("t.csv", a=X, b=X**2, y=Y)
    write_table("swapped.csv", y=Y, b=X**2, a=X)
    srinv("fit t.csv --x a,b --y y --nu 1.5 --lengthscale 1,0.2 -o m.h5")
    first = srinv("predict m.h5 t.csv --y y -o first.csv")
    WORLD.Barrier()
    on_root(Path("t.csv").unlink)
    assert srinv("predict m.h5 swapped.csv --y y -o second.csv")["rmse"] == first["rmse"]
    predictions = read_table("second.csv")
    assert np.array_equal(predictions, read_table("first.csv"))
    assert first["training_rows"] == len(Y)
    assert_allclose(
        predictions["sd"] ** 2 - predictions["sd_latent"] ** 2, first["model"]["noise"], rtol=1e-6
    )
    with h5py.File("m.h5") as file:
        assert all(dataset.dtype.kind in "fiu" for dataset in file.values())
    on_root(lambda: Path("cut.h5").write_bytes(Path("m.h5").read_bytes()[:-100]))
    assert "cut.h5" in srinv("predict cut.h5 swapped.csv -o p.csv", 2)["message"]
    assert (
        "not a factor"
        in srinv("logdet swapped.csv --x a --kernel se --lengthscale 1 --factor m.h5", 2)["message"]
    )


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{:.18e}"])
def test_numeric_ids_never_fall_back_to_position(srinv, spelling):
    ids, order = 1000 + 7 * np.arange(4), [2, 0, 3, 1]
    write_table("K.csv", **{"": ids}, **dict(zip(map(str, ids), GRM, strict=True)))
    written = [spelling.format(i) for i in ids[order]]
    write_table("y.csv", age=[1, 2, 2, 5], y=Y[order], animal=written)
    write_table("typo.csv", animal=[*written[:3], 9], y=Y[order])
    write_table("plain.csv", age=[1, 2, 2, 5], y=Y[:4])
    srinv("solve K.csv --rhs y.csv --y y -o x.npy")
    assert_allclose(np.load("x.npy"), np.linalg.solve(GRM, Y[:4]))
    assert "no row for 1" in srinv("solve K.csv --rhs typo.csv --y y", 2)["message"]
    assert "by position" in srinv("solve K.csv --rhs plain.csv --y y")["warnings"][0]


def test_tables_in_another_order_or_of_another_length(srinv):
    write_table("t.csv", id=IDS, x=X, y=Y)
    write_table("b.csv", id=IDS[::-1], y=["NA", *Y[-2::-1]])
    write_table("longer.csv", y=[*Y, 5, 6])
    assert "--id id" in srinv(f"loglik t.csv {MODEL} --rhs b.csv", 2)["message"]
    truth = srinv(f"loglik t.csv {MODEL} --rows 7:11")["loglik"]
    for rest in ("--rhs b.csv --id id --rows 7:11", "--rhs longer.csv --rows=-5:-1 --x rest"):
        assert srinv(f"loglik t.csv {MODEL} {rest}")["loglik"] == truth


@pytest.mark.parametrize("header", ["ID,y\n", ",y\n", "sample,y\n", ""])
def test_shuffled_ids_are_noticed_under_any_name(srinv, header):
    names, line = [f"g{i}" for i in range(12)], "loglik t.csv " + MODEL.replace("--y y", "")
    write_table("t.csv", id=names, x=X, y=Y)
    rows = [f"{name},{value}\n" for name, value in zip(names, Y, strict=True)]
    on_root(lambda: Path("same.csv").write_text(header + "".join(rows)))
    on_root(lambda: Path("other.csv").write_text(header + "".join(rows[::-1])))
    truth = srinv(f"{line} --y y")["loglik"]
    assert "--id id" in srinv(f"{line} --rhs other.csv", 2)["message"]
    assert srinv(f"{line} --rhs other.csv --id id")["loglik"] == truth
    assert srinv(f"{line} --rhs same.csv")["loglik"] == truth


def test_a_shared_integer_key_is_noticed(srinv):
    write_table("t.csv", station=7 * np.arange(12), x=X)
    write_table("b.csv", y=Y[::-1], Station=7.0 * np.arange(12)[::-1])
    assert "--id station" in srinv(f"loglik t.csv {MODEL} --rhs b.csv", 2)["message"]


@pytest.mark.parametrize("rhs", ["y.h5:/y", "y.h5:/runs/y", "y.npz:y"])
@pytest.mark.parametrize("flag", ["", "--id id"])
def test_ids_beside_a_chosen_array_are_matched(srinv, rhs, flag):
    def write():
        np.savez("y.npz", y=Y[3::-1], id=[*"dcba"], unrelated=np.ones(7))
        with h5py.File("y.h5", "w") as file:
            for group in (file, file.create_group("runs")):
                group["y"], group["id"] = Y[3::-1], [*"dcba"]

    on_root(write)
    write_table("K.csv", **{"": [*"abcd"]}, **dict(zip("abcd", GRM, strict=True)))
    srinv(f"solve K.csv --rhs {rhs} {flag} -o x.csv")
    assert_allclose([float(row["0"]) for row in cells("x.csv")], np.linalg.solve(GRM, Y[:4]))
    assert "no column" in srinv(f"solve K.csv --rhs {rhs} --id nosuch", 2)["message"]


def test_an_index_is_not_taken_for_data(srinv):
    on_root(lambda: np.savetxt("indexed.csv", np.c_[1 + np.arange(12), Y], "%.17g", ","))
    write_table("t.csv", x=X, y=Y)
    line = "loglik t.csv " + MODEL.replace("--y y", "")
    assert "--y" in srinv(f"{line} --rhs indexed.csv", 2)["message"]
    assert srinv(f"{line} --rhs indexed.csv --y 1")["loglik"] == srinv(f"{line} --y y")["loglik"]
    line = "logdet indexed.csv --kernel se --lengthscale 1 --noise 1"
    assert "counts the rows" in srinv(line, 2)["message"]
    assert srinv(f"{line} --x 0,1")["model"]["x"] == ["0", "1"]


def test_a_closing_total_is_refused(srinv):
    write_table("t.csv", site=[*"abcdefghijkl", "Total"], x=[*X, X.sum()], y=[*Y, Y.sum()])
    assert "line 14 looks like a total" in srinv(f"loglik t.csv {MODEL}", 2)["message"]
    assert srinv(f"loglik t.csv {MODEL} --rows :-1")["n"] == 12
    write_table("t.csv", sex=["Female", "Male", "Total"] * 4, x=X, y=Y)
    assert srinv(f"loglik t.csv {MODEL}")["n"] == 12


def test_y_cannot_predict_itself(srinv):
    write_table("t.csv", x=X, y=Y)
    for columns in ("--x x,y", "--x x --covariates y"):
        assert "is y" in srinv(f"fit t.csv --y y {columns}", 2)["message"]
