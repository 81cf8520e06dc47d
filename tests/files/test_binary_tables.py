import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from srinv_mpi.files.tables import Missing, open_table

FRAME = pd.DataFrame(
    {
        "source": np.array([1237645879551066262, 1237645879551066263, 1237645879551066264]),
        "site": ["a", "b, c", "d"],
        "x": np.array([0.5, 1.5, 2.5], np.float32),
        "y": [1, 2, 3],
        "flux": [1.0, -9999.0, 3.0],
    }
)
RECORDS = FRAME.to_records(index=False, column_dtypes={"site": "S4"})
COLUMNS = {name: RECORDS[name] for name in FRAME}
POINTS = np.arange(12).reshape(4, 3)


def save_hdf5(path, arrays):
    with h5py.File(path, "w", track_order=True) as file:
        for name, array in arrays.items():
            file[name] = array


def save_xlsx(path):
    book = openpyxl.Workbook()
    for row in (["Survey"], [], list(FRAME), *FRAME.astype({"source": str}).values.tolist()):
        book.active.append(row)
    book.save(path)


SAVERS = {
    "t.parquet": lambda path: FRAME.set_axis([7, 3, 5]).to_parquet(path, row_group_size=2),
    "t.npy": lambda path: np.save(path, RECORDS),
    "t.npz": lambda path: np.savez_compressed(path, **COLUMNS, seed=3),
    "records.h5": lambda path: save_hdf5(path, {"deep/table": RECORDS}),
    "columns.h5": lambda path: save_hdf5(path, COLUMNS),
    "t.fits": lambda path: Table(RECORDS).write(path),
    "t.fits.gz": lambda path: Table(RECORDS).write(path),
    "t.xlsx": save_xlsx,
}


@pytest.mark.parametrize("name", SAVERS)
def test_named_formats(tmp_path, name):
    SAVERS[name](tmp_path / name)
    table = open_table(str(tmp_path / name))
    assert table.named and table.numeric_names() == ["x", "y", "flux"]
    with pytest.warns(match="column 'flux'"):
        chunk = table.read(["Y", "x"], ["source", "site"], rows=slice(1, None))
    assert chunk.values.tolist() == [[2, 1.5], [3, 2.5]] and chunk.values.flags.c_contiguous
    assert chunk.text == {"source": list(map(str, FRAME.source[1:])), "site": ["b, c", "d"]}


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_files_are_refused(tmp_path, refused, name):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(path.read_bytes()[: -2860 if name == "t.fits" else -40])
    with refused(name):
        open_table(str(path)).read(["x"])


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2", ">i2", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_plain_arrays(tmp_path, dtype, order):
    np.save(tmp_path / "p.npy", np.array(POINTS, dtype, order=order))
    table = open_table(str(tmp_path / "p.npy"))
    assert not table.named and table.numeric_names() == ["0", "1", "2"]
    assert np.array_equal(table.read(["2", "0"], rows=slice(1, 3)).values, POINTS[1:3, [2, 0]])


def test_parts_are_chosen_after_a_colon(tmp_path, refused):
    arrays = {"X": POINTS, "other": np.ones(9)}
    np.savez(tmp_path / "a:b.npz", **arrays)
    save_hdf5(tmp_path / "a.h5", arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    images = [fits.ImageHDU(array, name=name) for name, array in arrays.items()]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "a.fits")
    for name in ("a:b.npz", "a.h5", "a.mat", "a.fits"):
        assert open_table(f"{tmp_path / name}:X").read(["1"]).values[:, 0].tolist() == [1, 4, 7, 10]
        assert open_table(f"{tmp_path / name}:other").read(["0"]).values.shape == (9, 1)
        with refused(":NAME", "X"):
            open_table(str(tmp_path / name))
        with refused("'Z'", "X"):
            open_table(f"{tmp_path / name}:Z")


def test_the_sheet_that_has_the_columns_is_read(tmp_path, refused):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"x": [1]}).to_excel(book, sheet_name="one")
        pd.DataFrame({"x": [2], "y": [3]}).to_excel(book, sheet_name="two")
    with refused("several sheets", "one, two"):
        open_table(str(path), ["x"])
    assert open_table(str(path), ["x", "y"]).read(["x"]).values == 2
    assert open_table(f"{path}:One").read(["x"]).values == 1


def test_each_format_s_own_nulls_are_missing(tmp_path, refused):
    Table([MaskedColumn([1, 2, 3], "x", mask=[0, 1, 0])]).write(tmp_path / "t.fits")
    pd.DataFrame({"x": pd.array([1, None, 3])}).to_parquet(tmp_path / "t.parquet")
    with h5py.File(tmp_path / "t.nc", "w") as file:
        file["x"], file["y"] = np.array([0, -1, 4], "i2"), np.ones(3)
        file["x"].attrs.update({"_FillValue": -1, "scale_factor": 0.5, "add_offset": 1})
    for name in ("t.fits", "t.parquet", "t.nc"):
        table = open_table(str(tmp_path / name))
        with refused("1 missing", "column 'x', row 2"):
            table.read(["x"])
        values = table.read(["x"], missing=Missing(drop=True)).values
        np.testing.assert_array_equal(values[:, 0], [1, np.nan, 3])


def test_a_mark_matches_its_float32_form(tmp_path):
    np.save(tmp_path / "y.npy", np.array([1, -999.9], np.float32))
    chunk = open_table(str(tmp_path / "y.npy")).read(["0"], missing=Missing(("-999.9",), drop=True))
    np.testing.assert_array_equal(chunk.values[:, 0], [1, np.nan])


@pytest.mark.parametrize(
    ("array", "phrase"),
    [
        (np.array([{}, {}]), "pickled"),
        (np.ones((2, 2, 2)), "(2, 2, 2)"),
        (np.ones(3, complex), "complex"),
        (np.ones((0, 2)), "no data rows"),
        (np.array(["a", "b"]), "not a number"),
    ],
)
def test_arrays_that_are_no_table(tmp_path, refused, array, phrase):
    np.save(tmp_path / "a.npy", array)
    with refused("a.npy", phrase):
        open_table(str(tmp_path / "a.npy")).read(["0"])


@pytest.mark.parametrize(("extra", "module"), [("fits", "astropy.io.fits"), ("xlsx", "openpyxl")])
def test_an_absent_extra_is_named(tmp_path, refused, monkeypatch, extra, module):
    SAVERS[f"t.{extra}"](tmp_path / f"t.{extra}")
    monkeypatch.setitem(sys.modules, module, None)
    with refused(f'pip install "srinv_mpi[{extra}]"'):
        open_table(str(tmp_path / f"t.{extra}"))


def test_paths_that_are_no_table(tmp_path, save, refused):
    for path, phrase in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "folder"),
        (save("1,2\n", "a.npy"), "not a .npy"),
        (save("1,2\n") + ":X", "no parts"),
        (save(b"\xd0\xcf\x11\xe0....", "a.xls"), "save it as .xlsx"),
    ]:
        with refused(phrase):
            open_table(str(path))
