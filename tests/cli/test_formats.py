"""Each format gives the dense answer through the command and through Python."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import MaskedColumn, Table

import srinv_mpi as sr
from srinv_mpi.files.tables import TableFile
from tests.support import dense_answers, dense_kernel, on_root, write_table

pytestmark = pytest.mark.mpi
AXES = {"x": np.array([0.125, 0.5, 0.75, 1]), "z": np.array([0.0, 0.25, 0.875])}
X = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), axis=-1).reshape(-1, 2)
Y = np.round(np.sin(5 * X[:, 0]) + X[:, 1], 2)
FRAME, IS_GAP = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "y": Y}), np.arange(12) == 11
K, IDS = dense_kernel(X, X, 1.5, 0.5), [f"m{at}" for at in range(12)]
A = K + 0.1 * np.eye(12)
MODEL = "--y y --kernel matern --nu 1.5 --lengthscale 0.5 --noise 0.1"


def save_geoeas(path):
    np.savetxt(path, FRAME, "%8.3f", header="Soil cores\n3\nx\nz\ny", comments="")


def save_masked(path):
    Table({"x": X[:, 0], "z": X[:, 1], "y": MaskedColumn(Y, mask=IS_GAP)}).write(path)


def with_last(value, **attributes):
    data = FRAME.to_xarray()
    data["y"] = ("index", np.where(IS_GAP, value, Y), attributes)
    return lambda path: data.to_netcdf(path, encoding={"y": {"_FillValue": None}})


WHOLE = {
    "geoeas.dat": save_geoeas,
    "ipac.tbl": lambda path: Table.from_pandas(FRAME).write(path, format="ipac"),
    "r.txt": lambda path: FRAME.set_axis(range(2, 38, 3)).to_csv(path, sep="\t", index_label=False),
    "classic.nc": lambda path: FRAME.to_xarray().to_netcdf(path, engine="scipy"),
    "grid.nc": lambda path: xr.Dataset({"y": (["x", "z"], Y.reshape(4, 3))}, AXES).to_netcdf(path),
}
WITH_A_GAP = {
    "unwritten.nc": with_last(9.969209968386869e36),
    "valid.nc": with_last(999, valid_range=[-50.0, 50.0]),
    "masked.parquet": save_masked,
}


@pytest.mark.filterwarnings("ignore:.*row names")
@pytest.mark.parametrize("name", WHOLE | WITH_A_GAP)
def test_tables(srinv, name):
    on_root(lambda: (WHOLE | WITH_A_GAP)[name](name))
    n = 12 - (name in WITH_A_GAP)
    truth = pytest.approx(dense_answers(A[:n, :n], Y[:n])[1], abs=1e-9)
    if name in WITH_A_GAP:
        assert "1 missing value" in srinv(f"loglik {name} --x x,z {MODEL}", 2)["message"]
    report = srinv(f"loglik {name} --x x,z {MODEL} --drop-missing")
    assert (report["n"], report["loglik"]["value"]) == (n, truth)
    values = sr.read_table(name, ["x", "z", "y"], drop_missing=True).values
    matrix = sr.KernelMatrix(values[:, :2], sr.Matern(1.5, 0.5))
    assert sr.Covariance(matrix, 0.1).loglik(values[:, 2]).value == truth


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()


MATRICES = {
    "square.rel": lines(K),
    "triangle.rel": lines(row[: at + 1] for at, row in enumerate(K)),
    "pairs.grm.gz": gzip.compress(
        lines((i + 1, j + 1, 99, K[i, j]) for i in range(12) for j in range(i + 1))
    ),
    "last.txt": lines([*row, name] for row, name in zip(K, IDS, strict=True)),
    "noted.txt": lines([name, *row, "checked"] for row, name in zip(K, IDS, strict=True)),
}


def save_matrix(name):
    on_root(lambda: Path(name).write_bytes(MATRICES[name]))
    listed = lines([("#IID", "SID"), *((each, 1) for each in IDS)])
    on_root(lambda: Path(name.removesuffix(".gz") + ".id").write_bytes(listed))


@pytest.mark.parametrize("name", MATRICES)
def test_traits_are_matched_to_a_matrix_by_id(srinv, name):
    save_matrix(name)
    write_table("traits.csv", IID=np.roll(IDS, 5), y=np.roll(Y, 5))
    logdet, loglik = dense_answers(A, Y)
    for flag in ("--id IID", ""):
        report = srinv(f"loglik {name} --rhs traits.csv --y y --noise 0.1 {flag}")
        assert report["loglik"]["value"] == pytest.approx(loglik, abs=1e-9)
    matrix = sr.open_matrix(name)
    assert list(matrix.ids) == IDS
    assert sr.Covariance(matrix, 0.1).logdet().value == pytest.approx(logdet, abs=1e-9)


def test_ids_for_a_matrix_that_has_none(srinv):
    on_root(lambda: np.savetxt("bare.txt", K))
    write_table("traits.csv", IID=IDS, y=Y)
    message = srinv("loglik bare.txt --rhs traits.csv --y y --id IID --noise 0.1", 2)["message"]
    assert "bare.txt has no ids" in message


def test_minus_nine_beside_a_relationship_matrix(srinv):
    save_matrix("square.rel")
    write_table("traits.csv", IID=IDS, y=np.where(IS_GAP, -9, Y))
    for command in ("reml square.rel", "loglik square.rel --noise 0.1"):
        line = f"{command} --rhs traits.csv --y y"
        assert "--missing=-9" in srinv(line, 2)["message"]
    found = srinv(f"{line} --missing=-9 --drop-missing")["loglik"]["value"]
    assert found == pytest.approx(dense_answers(A[:11, :11], Y[:11])[1], abs=1e-9)
    assert srinv(f"{line} --missing=none")["n"] == 12


def test_work_grows_linearly_with_the_columns(srinv, monkeypatch):
    """Comparisons of names are counted, since a clock would need a huge table to tell."""
    width, compared, construct = 1000, [], TableFile.__init__

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            compared.append(1)
            return super().__eq__(other)

        def __reduce__(self):  # to reach the other processes
            return str, (str(self),)

    def with_counting_names(table, path, source, *others):
        source.names = list(map(Name, source.names))
        construct(table, path, source, *others)

    monkeypatch.setattr(TableFile, "__init__", with_counting_names)
    values = np.random.default_rng(0).random((width, 3)).round(2)
    write_table("t.csv", y=Y[:3], **{f"c{at}": each for at, each in enumerate(values)})
    srinv("fit t.csv --x rest --y y --lengthscale 50 --nu 1.5 --variance 1 --noise 1 -o m.h5")
    srinv("predict m.h5 t.csv -o p.csv")
    assert sr.read_table("t.csv").values.shape == (3, width + 1)
    assert on_root(lambda: len(compared)) in range(width, 50 * width)
