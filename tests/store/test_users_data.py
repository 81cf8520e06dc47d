"""No output destroys a user's data or another output, and no result is of an input that changed."""

import gzip
import os
from functools import partial
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.files import outputs
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.store.stage import Stage
from tests.support import WORLD, dense_kernel, on_root, write_table

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
RELEASED = Path(__file__).parents[1] / "released"
X = np.arange(20) / 2
Y, K = np.sin(X), dense_kernel(X, X, 1.5)
POINTS = "t.csv --x x --nu 1.5 --kernel matern --lengthscale 1 --noise 0.1"
SOLVE, FIT = f"solve {POINTS} --y y", f"fit {POINTS} --y y --variance 1"
MCMC = "mcmc t.csv --x x --y y --grid theta2=0.1:1:3 --iterations 100"


@pytest.fixture(autouse=True)
def inputs(folder):
    write_table("t.csv", id=[f"p{at}" for at in range(20)], x=X, y=Y)
    on_root(lambda: np.save("K.npy", K))


@pytest.mark.parametrize("other", ["./run.h5", "RUN.h5", "soft.h5", "here/run.h5", "hard.h5"])
def test_two_outputs_are_never_one_file(srinv, other):
    on_root(lambda: (os.symlink("run.h5", "soft.h5"), os.symlink(".", "here")))
    if other == "hard.h5":
        on_root(lambda: (Path("run.h5").touch(), os.link("run.h5", other)))
    assert "same path" in srinv(f"{MCMC} -o run.h5 --chain {other}", 2)["message"]


def test_an_output_is_not_among_the_files_of_a_checkpoint(srinv):
    on_root(lambda: os.mkdir("state"))
    for line in (
        "--checkpoint state -o state/srinv-checkpoint-x.csv",
        "--checkpoint x.csv -o ./x.csv",
        "--checkpoint x.csv/state -o x.csv",
    ):
        assert "name another output" in srinv(f"{SOLVE} {line}", 2)["message"]
    srinv(f"{SOLVE} --checkpoint state -o state/x.csv")
    assert os.listdir("state") == ["x.csv"]


def add_data(path, name="raw"):
    """To a new file, or to one that is there."""
    if str(path).endswith(".h5"):
        with h5py.File(path, "a") as file:
            file[name] = np.arange(5.0)
        return
    kind = "NETCDF3_CLASSIC" if "classic" in str(path) else "NETCDF4"
    with netCDF4.Dataset(path, "a" if os.path.exists(path) else "w", format=kind) as file:
        file.createVariable(name, "f8").long_name = name


@pytest.mark.parametrize(
    ("line", "path", "name"),
    [
        (SOLVE, "project.h5", "raw"),
        (SOLVE, "project.h5", "values"),
        (FIT, "project.h5", "raw"),
        (MCMC, "project.h5", "raw"),
        (f"factor {POINTS} --rank 5", "project.h5", "rows"),
        ("predict m.h5 t.csv", "project.nc", "mean"),
        ("predict m.h5 t.csv", "classic.nc", "raw"),
    ],
)
def test_a_file_of_other_data_is_replaced_only_on_request(srinv, line, path, name):
    srinv(f"{FIT} -o m.h5")
    on_root(lambda: add_data(path, name))
    before = Path(path).read_bytes()
    assert "--overwrite" in srinv(f"{line} -o {path}", 2)["message"]
    assert Path(path).read_bytes() == before
    srinv(f"{line} -o {path} --overwrite")
    srinv(f"{line} -o {path}")
    on_root(lambda: add_data(path, "notes"))
    assert "--overwrite" in srinv(f"{line} -o {path}", 2)["message"]


@pytest.mark.mpi
def test_a_link_hides_no_data_and_shared_writes_are_ours(srinv, monkeypatch):
    monkeypatch.setattr(outputs, "LEAST_SHARED_BYTES", 0)
    on_root(lambda: (add_data("project.h5"), os.symlink("project.h5", "out.csv")))
    assert "project.h5" in srinv(f"{SOLVE} -o out.csv", 2)["message"]
    for _ in range(2):
        srinv(f"{SOLVE} -o out.h5")


@pytest.mark.parametrize(
    "path",
    [RELEASED / "format1/exact.h5", RELEASED / "format2/dct.h5", *RELEASED.glob("*/results/*")],
    ids=lambda path: path.name,
)
def test_results_of_earlier_releases_are_ours_until_data_is_added(path):
    copy, content = f"{WORLD.rank}-{path.name.removesuffix('.gz')}", path.read_bytes()
    Path(copy).write_bytes(gzip.decompress(content) if path.suffix == ".gz" else content)
    check_output(copy, overwrite=False)
    add_data(copy)
    with pytest.raises(sr.InputError, match="overwrite"):
        check_output(copy, overwrite=False)


def test_saving_in_python_replaces_other_data_only_on_request():
    model = sr.GaussianProcess(sr.Matern(1.5, 1.0, 1.0), 0.1).fit(X[:, None], Y)
    for name, result in {"m.h5": model, "f.h5": sr.Covariance(K, rank=5).factor}.items():
        on_root(partial(add_data, name))
        with pytest.raises(sr.InputError, match="overwrite=True"):
            result.save(name)
        result.save(name, overwrite=True)
        result.save(name)


def rewrite(path):
    if path == "K.npy":
        np.save(path, K / 2)
    else:
        Path(path).write_text("".join(Path(path).read_text().splitlines(True)[:-5]))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("line", "path"),
    [
        ("reml K.npy --rhs t.csv --y y", "K.npy"),
        (f"{SOLVE} --rank 5 -o out.csv", "t.csv"),
        (f"loglik {POINTS} --y y --rank 5 --add K.npy", "K.npy"),
        (f"logdet {POINTS} --rank 5", "t.csv"),
    ],
)
def test_an_input_that_changes_during_a_run_is_refused(srinv, monkeypatch, line, path):
    pending, save = [path], Stage.save

    def save_and_rewrite(*arguments, **options):
        save(*arguments, **options)
        if pending:
            pending.clear()
            on_root(lambda: rewrite(path))

    monkeypatch.setattr(Stage, "save", save_and_rewrite)
    assert f"{path} changed" in srinv(line, 2)["message"]
    assert not Path("out.csv").exists()


@pytest.mark.mpi
def test_queries_that_are_cut_short_leave_no_output(srinv, monkeypatch):
    srinv(f"{FIT} -o m.h5")
    write = outputs.Writer.write
    monkeypatch.setattr(outputs.Writer, "write", lambda *given: (write(*given), rewrite("t.csv")))
    assert "t.csv changed" in srinv("predict m.h5 t.csv -o out.csv", 2)["message"]
    assert not list(Path().glob("*out.csv*"))


@pytest.mark.mpi
@pytest.mark.parametrize("change", [rewrite, lambda path: os.truncate(path, 1000)])
def test_an_opened_matrix_that_changes_is_refused_and_opens_anew(change):
    covariance = sr.Covariance(sr.open_matrix("K.npy"), 0.1, rank=5)
    covariance.solve(Y)
    on_root(lambda: (os.chmod("K.npy", 0o600), os.link("K.npy", "backup.npy")))
    assert_allclose((K + 0.1 * np.eye(20)) @ covariance.solve(X), X, atol=1e-6)
    on_root(lambda: change("K.npy"))
    with pytest.raises(sr.InputError, match=r"K\.npy changed"):
        covariance.solve(X * Y)
    on_root(lambda: np.save("K.npy", 2 * K))
    assert_allclose(
        sr.Covariance(sr.open_matrix("K.npy"), 0.1) @ Y, 2 * K @ Y + 0.1 * Y, atol=1e-12
    )


@pytest.mark.parametrize(
    ("line", "lacking"),
    [
        (f"{MCMC} --iterations {10**11}", "of memory"),
        (f"{MCMC} --iterations {10**7} --memory 1G", "of memory"),
        (f"{MCMC} --iterations {10**15} --chain chain.csv", "is free"),
        (f"sample {POINTS} --count {10**15} -o draws.npy", "is free"),
        (f"sample {POINTS} --count {10**6} --memory 300M -o draws.npy", "of memory"),
        (f"scale --here --sizes {10**8} --memory 1G", "of memory"),
    ],
)
def test_what_cannot_be_held_is_refused_before_the_work(srinv, line, lacking):
    assert lacking in srinv(line, 2)["message"]
