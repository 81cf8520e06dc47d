import csv
import os
import shutil
import subprocess
import sys
from contextlib import closing

import h5py
import numpy as np
import pytest

from srinv_mpi.files.atomic import atomic_path, check_output
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.outputs import check_format, open_output
from srinv_mpi.files.tables import Missing, open_table

WITH_TEXT = [".csv", ".tsv", ".txt", ".csv.gz", ".h5", ".parquet"]
EXTENSIONS = [*WITH_TEXT, ".npy"]
VALUES = np.array([[np.nan, np.nan], [0.1, -1 / 3], [np.nan, 1e-300], [2, 3], [np.nan, np.nan]])
IDS = ["1237645879551066262", '#a "b", c', "", "two\nlines", "Zürich; 5"]
KEEP = Missing(drop=True)


def write(path, names, values, text=None, **options):
    with open_output(str(path), names, text_names=list(text or ()), **options) as writer:
        for rows in (slice(0, 2), slice(2, 2), slice(2, None)):
            writer.write(values[rows], {name: cells[rows] for name, cells in (text or {}).items()})
    return writer


def run_python(code, *arguments):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("names", [["mean", "sd"], ["0", "1"], ["0"], ["x, y"]])
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_tables_are_read_back(tmp_path, extension, names):
    path, values = tmp_path / f"out{extension}", VALUES[:, : len(names)]
    for text in [None, {"id": IDS}][: 1 + (extension in WITH_TEXT)]:
        write(path, names, values, text, vector=True)
        table = open_table(str(path))
        assert table.names == [*(text or ()), *names] or extension == ".npy"
        chunk = table.read(table.names[-len(names) :], list(text or ()), missing=KEEP)
        np.testing.assert_array_equal(chunk.values, values)
        assert chunk.text == (text or {})


@pytest.mark.parametrize("ids", [None, ["a b", "#c", "d"], ["775", "12", "9"], ["1.5", "2.5", "3"]])
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_matrices_are_read_back(tmp_path, extension, ids):
    path, values = tmp_path / f"out{extension}", np.linalg.inv(np.eye(3) + 0.3)
    ids = ids if extension in WITH_TEXT else None
    write(path, ids or ["0", "1", "2"], values, ids and {"id": ids}, plain=True)
    with closing(open_stored_matrix(str(path))) as matrix:
        assert np.array_equal(matrix.block(slice(None), slice(None)), values)
        assert matrix.ids == ids


def test_what_other_programs_see(tmp_path):
    for name in ("a.csv", "a.txt", "a.npy"):
        write(tmp_path / name, ["mean", "sd"], VALUES)
    assert (tmp_path / "a.csv").read_text().splitlines()[:4] == [
        "mean,sd",
        '"",',
        "0.10000000000000001,-0.33333333333333331",
        ",1e-300",
    ]
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "a.txt"), VALUES)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), VALUES)
    for name in ("v.npy", "v.h5"):
        write(tmp_path / name, ["x"], VALUES[:, :1], vector=True)
    with h5py.File(tmp_path / "v.h5") as file:
        assert file["values"].shape == np.load(tmp_path / "v.npy").shape == (5,)


@pytest.mark.parametrize("verbatim", [False, True])
def test_formulas_are_defused_unless_verbatim(tmp_path, recwarn, verbatim):
    risky, harmless = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", " =1"], ["-1.5", "+3e5", "a=b"]
    text = {"=name": risky + harmless}
    write(tmp_path / "a.csv", ["x"], np.ones((9, 1)), text, verbatim=verbatim)
    with (tmp_path / "a.csv").open(newline="") as stream:
        cells = [row[0] for row in csv.reader(stream)]
    assert cells == ["'" * (not verbatim) + cell for cell in ["=name", *risky]] + harmless
    assert len(recwarn) == (not verbatim)


def test_formats_are_checked_before_the_work(refused):
    check_format("a.CSV.gz", has_text=True)
    with refused("a.xlsx", ".csv"):
        check_format("a.xlsx")
    with refused("a.npy", "ids"):
        check_format("a.npy", has_text=True)


def test_an_input_is_never_the_output(tmp_path, save, refused):
    source = save("1", "K.h5")
    os.symlink(source, tmp_path / "soft.h5")
    os.link(source, tmp_path / "hard.h5")
    for output in (source, f"{tmp_path}/./K.h5", f"{tmp_path}/soft.h5", f"{tmp_path}/hard.h5"):
        with refused("overwrite the input"):
            check_output(output, ["absent.csv", f"{source}:/K"])
    with refused("overwrite the input"):
        check_output(save("1", "k.grm.id"), [save("1", "k.grm.bin")])


def test_paths_are_checked_before_the_work(tmp_path, refused):
    check_output(str(tmp_path / "a.csv"), size=1000)
    assert not list(tmp_path.iterdir())
    with refused("does not exist"):
        check_output(str(tmp_path / "absent" / "a.csv"))
    with refused("is a folder"):
        check_output(str(tmp_path))
    with refused("is free"):
        check_output(str(tmp_path / "a.csv"), size=2 * shutil.disk_usage(tmp_path).total)


def test_a_folder_that_refuses_files(tmp_path, refused, monkeypatch):
    def deny(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("pathlib.Path.touch", deny)  # modes would not stop root
    with refused("a.csv", "permission denied"):
        check_output(str(tmp_path / "a.csv"))


def test_replacing_is_atomic_and_keeps_links_and_modes(tmp_path):
    earlier, link = tmp_path / "a.csv", tmp_path / "link.csv"
    earlier.write_text("earlier")
    earlier.chmod(0o640)
    link.symlink_to(earlier)
    with pytest.raises(KeyboardInterrupt), atomic_path(link) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert earlier.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2
    with atomic_path(link) as temporary:
        temporary.write_text("later")
    assert earlier.read_text() == "later" and earlier.stat().st_mode & 0o777 == 0o640


FULL_DISK = """
import resource, sys
import numpy as np
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.outputs import open_output
from srinv_mpi.files.store.container import add_array, create_stored

values = np.random.default_rng(0).random((5000, 4))
for limit in (10, 3000, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for path in sys.argv[1:]:
        try:
            if path.endswith("model"):
                with create_stored(path, "model", 1, {}) as file:
                    add_array(file, "values", values)
            else:
                with open_output(path, list("abcd")) as writer:
                    writer.write(values)
        except InputError as error:
            print(error)
"""


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    paths = [tmp_path / f"out{extension}" for extension in [*EXTENSIONS, ".model"]]
    for path in paths:
        path.write_text("earlier")
    run = run_python(FULL_DISK, *paths)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.splitlines() == [f"cannot write {path}: file too large" for path in paths] * 3
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * len(paths)


IMPORTS = """
import sys
import numpy as np
from srinv_mpi.files import matrices, outputs, tables
from srinv_mpi.files.store import container

assert not {"h5py", "pyarrow", "scipy.io"} & set(sys.modules)
for path in sys.argv[1:]:
    with outputs.open_output(path, ["x"], text_names=["id"]) as writer:
        writer.write(np.arange(30000) / 7, {"id": ["a"] * 30000})
    table = tables.open_table(path)
    table.read(table.numeric_names(), ["id"])
assert "pyarrow.csv" in sys.modules and "pandas" not in sys.modules
"""


def test_heavy_imports_are_lazy_and_pandas_stays_out(tmp_path):
    run = run_python(IMPORTS, tmp_path / "a.csv", tmp_path / "a.parquet")
    assert (run.returncode, run.stderr) == (0, "")
