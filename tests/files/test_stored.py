import h5py
import numpy as np
import pytest

from srinv_mpi.base.errors import InputError, NotConverged
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.store.container import add_array, create_stored, open_stored

ARRAYS = {"basis": np.arange(12.0).reshape(4, 3), "none": np.empty((0, 3)), "scalar": np.array(7)}
HEADER = {"kernel": "matérn", "lengthscale": [0.1, 2.0]}


@pytest.fixture
def path(tmp_path):
    with create_stored(tmp_path / "F.h5", "factor", 2, HEADER) as file:
        for name, array in ARRAYS.items():
            add_array(file, name, array)
        add_array(file, "filled", shape=(3, 2), chunks=(100, 2))[:] = 1
    return tmp_path / "F.h5"


def check(path):
    with open_stored(path, "factor", 2) as (file, header):
        assert header == {**HEADER, "format_version": 2}
        for name, array in {**ARRAYS, "filled": np.ones((3, 2))}.items():
            assert np.array_equal(file[name][()], array)


def test_round_trip(path):
    check(path)


def test_other_kinds_versions_and_files_are_refused(path, save, refused):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["K"] = np.eye(2)
    for file, kind, newest, phrase in [
        (path, "model", 2, "a factor file, not a model"),
        (path, "factor", 1, "newer"),
        (path.with_name("other.h5"), "factor", 2, "not a factor file"),
        (save("x,y\n"), "factor", 2, "not a factor file"),
        (save(path.read_bytes()[:-1], "cut.h5"), "factor", 2, "truncated"),
        (path.with_name("absent.h5"), "factor", 2, "no such file"),
    ]:
        with refused(phrase), open_stored(file, kind, newest):
            pass
    with refused("saved factor"):
        open_stored_matrix(str(path))


def test_a_flipped_byte_is_refused_or_harmless(path):
    content, refusals = path.read_bytes(), 0
    for at in range(0, len(content), 7):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        try:
            check(path)
        except InputError:
            refusals += 1
    assert refusals > 100


@pytest.mark.parametrize("error", [NotConverged("no"), KeyError("mine"), RuntimeError("mine")])
def test_the_caller_s_own_errors_pass_through(path, error):
    with pytest.raises(type(error)), open_stored(path, "factor", 2):
        raise error
    with pytest.raises(type(error)), create_stored(path, "model", 1, {}):
        raise error
    check(path)
