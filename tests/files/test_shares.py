"""Files that all processes read or write at once give what one process gives."""

import io
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal

from srinv_mpi.base import InputError
from srinv_mpi.data import shares
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.selection import Selection
from srinv_mpi.files import outputs
from srinv_mpi.files.writers import in_place
from srinv_mpi.parallel import ProcessGroup
from tests.support import WORLD, on_root, warnings_given

pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size == 1, reason="nothing is shared")]
N = 60
FRAME = pd.DataFrame(np.random.default_rng(0).random((N, 3)).round(4), columns=["a", "b", "y"])
FRAME["name"], FRAME["kind"] = [f"s{row}" for row in range(N)], np.repeat(["u", "w", "v"], N // 3)
LINES = FRAME.to_csv(index=False).splitlines()


@pytest.fixture(autouse=True)
def small_files_are_shared(folder, monkeypatch):
    monkeypatch.setattr(shares, "LEAST_SHARE_BYTES", 100)
    monkeypatch.setattr(shares, "_FEW_ROWS", 0)
    monkeypatch.setattr(outputs, "LEAST_SHARED_BYTES", 0)


def outcome(comm, selection, output):
    """What is read, as it is written back, and what is said."""
    group = ProcessGroup(comm)
    with warnings_given() as said:
        try:
            data = Dataset.of_points(group, selection)
            roles = [role for role in ("x", "y", "covariates") if data.names.get(role)]
            tables = [data.table(role).rows for role in roles]
            values = np.hstack([table.values for table in tables])
            data.write_rows(output, values, [name for role in roles for name in data.names[role]])
            found = data.counts(), tables[-1].levels, Path(output).read_text()
        except InputError as error:
            found = str(error)
    return found, said


def assert_as_alone(selection, is_shared=None):
    together = outcome(WORLD, selection, "together.csv")
    assert together == outcome(MPI.COMM_SELF, selection, f"alone{WORLD.rank}.csv")
    assert is_shared in (None, shares.read_shares(ProcessGroup(), selection) is not None)
    return together


def write_lines(lines, end="\n", start=""):
    on_root(lambda: Path("t.csv").write_bytes((start + end.join(lines) + end).encode()))


@pytest.mark.parametrize("rows", [None, slice(7, 50), slice(-9, None), slice(40, 42)])
@pytest.mark.parametrize(("end", "start"), [("\n", ""), ("\r\n", "\ufeff"), ("\n", "# a remark\n")])
def test_regular_text_is_shared(rows, end, start):
    write_lines([*LINES[:30], "0.5,,0.5,gap,u", *LINES[30:]], end, start)
    options = {"ids": ["name"], "covariates": ["kind"], "drop_missing": True, "rows": rows}
    assert_as_alone(Selection("t.csv", ["a", "b"], ["y"], **options), is_shared=True)


@pytest.mark.parametrize(
    "row",
    [
        '1,2,3,"two\nlines, 1,2,3\n4,5,6,x,u",u',
        "1,oops,3,x,u",
        "1,2",
        ",,,,",
        "1,,3,x,u",
        "1,-9999,3,x,u",
        '1,2,3,5" pipe,u',
    ],
)
def test_an_odd_row_near_each_edge(row):
    edges = {N * at // WORLD.size + near for at in range(1, WORLD.size) for near in range(-1, 3)}
    for place in sorted(edges):
        write_lines([*LINES[:place], row, *LINES[place:]])
        found, said = assert_as_alone(Selection("t.csv", ["a", "b"], ["y"], ids=["name"]))
        assert '"' in row or f"line {place + 1}" in str(found) + str(said)


@pytest.mark.parametrize("name", ["t.npy", "t.h5", "t.parquet"])
@pytest.mark.parametrize("length", [N, N + 1])
def test_binary_files_and_their_side_files(name, length):
    def write():
        np.save("t.npy", FRAME[["a", "b"]].to_numpy())
        np.save("y.npy", np.resize(FRAME.y, length))
        FRAME[["a", "b"]].to_parquet("t.parquet", row_group_size=7)
        with h5py.File("t.h5", "w") as file:
            file["points"] = FRAME[["a", "b"]].to_numpy()

    on_root(write)
    for rows in (None, slice(3, 5)):
        assert_as_alone(Selection(name, ["rest"], rhs="y.npy", rows=rows), is_shared=length == N)


@pytest.mark.parametrize("name", ["out.npy", "out.h5"])
def test_outputs_are_written_in_place(srinv, monkeypatch, name):
    write_lines([*LINES[:30], "0.5,,0.5,gap,u", *LINES[30:]])
    line = "solve t.csv --x a,b --y y,a --drop-missing --kernel se --lengthscale 1 --noise 1 -o"
    srinv(f"{line} out.csv")
    srinv(f"{line} {name}")
    before = Path(name).read_bytes()
    found = np.load(name) if name == "out.npy" else h5py.File(io.BytesIO(before))["values"][:]
    assert_array_equal(found, np.genfromtxt("out.csv", delimiter=",", skip_header=1))

    def write_at(*_):
        if WORLD.rank == 1:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(in_place, "_write_at", write_at)
    assert "no space" in srinv(f"{line} {name}", status=2)["message"]
    assert Path(name).read_bytes() == before and not list(Path().glob(".*.part"))
