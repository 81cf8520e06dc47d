import os
import subprocess
import sys
import tracemalloc
from contextlib import closing

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from srinv_mpi.files.ids import match_ids
from srinv_mpi.files.matrices import is_streamed, open_stored_matrix, source_files

K = np.add.outer(np.arange(7), np.arange(7)) ** 2 % 11 + 20 * np.eye(7)
SPANS = [slice(None), slice(0, 3), slice(2, 6), slice(6, 7), slice(4, 4)]


def check(path, *, streamed, roundoff=0.0, ids=None):
    with closing(open_stored_matrix(str(path))) as matrix:
        assert (matrix.n, matrix.roundoff, matrix.ids) == (7, roundoff, ids)
        assert is_streamed(str(path)) == streamed == (matrix.contents is None)
        for rows in SPANS:
            assert np.array_equal(matrix.diagonal(rows), K.diagonal()[rows])
            for columns in SPANS:
                block = matrix.block(rows, columns)
                assert block.dtype == np.float64 and block.flags.c_contiguous
                assert np.array_equal(block, K[rows, columns])
                block += 1  # the caller's own
        return matrix


def save_gcta(folder, triangle, people):
    np.array(triangle, "<f4").tofile(folder / "k.grm.bin")
    (folder / "k.grm.id").write_text(people)
    return str(folder / "k.grm.bin")


@pytest.mark.parametrize(
    ("dtype", "roundoff"),
    [("<f8", 0), (">f8", 0), ("f4", 2**-24), (">f4", 2**-24), ("f2", 2**-11), (">i2", 0), ("g", 0)],
)
def test_npy_and_hdf5_of_any_type_and_order(tmp_path, dtype, roundoff):
    for order in "CF":
        np.save(tmp_path / "K.npy", np.array(K, dtype, order=order))
        check(tmp_path / "K.npy", streamed=True, roundoff=roundoff)
    with h5py.File(tmp_path / "K.h5", "w") as file:
        file.create_dataset("g/K", data=K.astype(dtype), chunks=(3, 2), compression="gzip")
        file["y"] = np.ones(7)
    for part in ("", ":/g/K", ":g"):
        check(f"{tmp_path}/K.h5{part}", streamed=True, roundoff=roundoff)


def test_ids_beside_the_matrix(tmp_path):
    ids = list("abcdefg")
    with h5py.File(tmp_path / "K.h5", "w") as file:
        file["K"], file["samples"] = K, ids
    np.savez(tmp_path / "K.npz", K=K.astype("f4"), ids=ids)
    check(tmp_path / "K.h5", streamed=True, ids=ids)
    check(f"{tmp_path}/K.h5:/K", streamed=True, ids=ids)
    check(tmp_path / "K.npz", streamed=False, ids=ids, roundoff=2**-24)


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(tmp_path, version):
    scipy.io.savemat(tmp_path / "K.mat", {"K": K, "n": 7, "y": np.ones(7)}, format=version)
    check(tmp_path / "K.mat", streamed=False)


def test_a_matlab_tag_that_would_crash_scipy(tmp_path, save, refused):
    scipy.io.savemat(tmp_path / "K.mat", {"K": K})
    content = bytearray((tmp_path / "K.mat").read_bytes())
    content[176] = 0xF6  # the type of the values
    with refused("corrupt"):
        open_stored_matrix(save(content, "K.mat"))


def test_sparse_stays_sparse(tmp_path):
    sparse = scipy.sparse.csc_array(K)
    scipy.io.savemat(tmp_path / "K.mat", {"Problem": {"name": "HB/k", "A": sparse}})
    scipy.io.mmwrite(tmp_path / "K.mtx", sparse)
    scipy.sparse.save_npz(tmp_path / "K.npz", sparse)
    with h5py.File(tmp_path / "K73.mat", "w", userblock_size=512) as file:
        file["A/data"], file["A/ir"], file["A/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["A"].attrs["MATLAB_sparse"] = 7
    for name in ("K.mat", "K.mat:Problem.A", "K.mtx", "K.npz", "K73.mat"):
        assert isinstance(check(tmp_path / name, streamed=False).contents, scipy.sparse.csr_array)


def test_gcta_blocks(tmp_path):
    path = save_gcta(tmp_path, K[np.tril_indices(7)], "".join(f"F\t{at}\r\n" for at in range(7)))
    for spec in (path, tmp_path / "k"):
        check(spec, streamed=True, roundoff=2**-24, ids=list("0123456"))
        assert source_files(str(spec)) == [tmp_path / "k.grm.bin", tmp_path / "k.grm.id"]


def test_gcta_with_ids_that_repeat_across_families(tmp_path, refused):
    triangle = [1, 0.5, 1, 0.25, 0.125, 1, 0, 0, 0.0625, 1]
    with closing(open_stored_matrix(save_gcta(tmp_path, triangle, "A 1\nA 2\nB 1\nB 2\n"))) as grm:
        whole = grm.block(slice(None), slice(None))
    assert np.linalg.slogdet(whole)[1] == pytest.approx(-0.356395965, abs=1e-9)
    assert match_ids(grm.ids, ["B_2", "A_1", "A:2", "B 1"], "y.txt").tolist() == [1, 2, 3, 0]
    with refused("truncated"):
        open_stored_matrix(save_gcta(tmp_path, triangle[:-1], "A 1\nA 2\nB 1\nB 2\n"))
    (tmp_path / "k.grm.id").unlink()
    with refused("k.grm.id"):
        open_stored_matrix(str(tmp_path / "k.grm.bin"))


def test_matching_ids(refused):
    assert match_ids(["b", "é"], ["e\u0301", "extra", " b"], "y.csv").tolist() == [2, 0]
    assert match_ids(["2", "1"], ["A 1", "A 2"], "y.csv").tolist() == [1, 0]
    assert match_ids(["a", "007"], ["7", "a"], "y.csv").tolist() == [1, 0]
    with refused("y.csv", "1 of the 2 ids: 007"):
        match_ids(["7", "007"], ["a", "7"], "y.csv")
    with refused("y.csv", "repeated id(s): a"):
        match_ids(["a"], ["a", "a"], "y.csv")
    with refused("matrix has 1 repeated"):
        match_ids(["a", "a"], ["a"], "y.csv")
    with refused("no row"):
        match_ids(["1"], ["A 1", "B 1"], "y.csv")


@pytest.mark.parametrize(
    ("array", "phrase"),
    [
        (np.ones((3, 2)), "3 x 2"),
        (np.ones(4), "not a square"),
        (1j * K, "complex"),
        (K[:0, :0], "empty"),
    ],
)
def test_arrays_that_are_no_matrix(tmp_path, refused, array, phrase):
    np.save(tmp_path / "K.npy", array)
    with refused("K.npy", phrase):
        open_stored_matrix(str(tmp_path / "K.npy"))


def test_truncation_before_or_during_the_read(tmp_path, refused):
    path = str(tmp_path / "K.npy")
    np.save(path, K)
    with closing(open_stored_matrix(path)) as matrix, refused("truncated"):
        os.truncate(path, 300)
        matrix.block(slice(None), slice(None))
    with refused("truncated"):
        open_stored_matrix(path)


def test_hdf5_that_would_read_as_zeros_or_is_ambiguous(tmp_path, refused):
    layout = h5py.VirtualLayout((7, 7), "f8")
    layout[:] = h5py.VirtualSource("gone.h5", "K", (7, 7))
    with h5py.File(tmp_path / "K.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("blank", (7, 7), "f8")
        file.create_dataset("huge", (10**9, 10**9), "f4", chunks=(9, 9))
    phrases = {"": "several", ":virtual": "gone.h5", ":blank": "never written", ":huge": "limit"}
    for part, phrase in phrases.items():
        with refused(phrase):
            open_stored_matrix(f"{tmp_path}/K.h5{part}")


def test_a_lock_error_names_the_way_round(tmp_path):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    if "HDF5_USE_FILE_LOCKING" in os.environ:
        pytest.skip("locking is set by the environment")
    code = "import sys, srinv_mpi.files.matrices as m; m.open_stored_matrix(sys.argv[1])"
    with h5py.File(tmp_path / "K.h5", "w") as file:
        file["K"] = K
        file.flush()
        command = [sys.executable, "-c", code, file.filename]
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "HDF5_USE_FILE_LOCKING=FALSE" in run.stderr.splitlines()[-1]


def test_rows_of_npy_are_read_without_a_copy(tmp_path):
    np.save(tmp_path / "K.npy", np.ones((600, 600)))
    with closing(open_stored_matrix(str(tmp_path / "K.npy"))) as matrix:
        tracemalloc.start()
        block = matrix.block(slice(100, 400), slice(None))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 1.05 * block.nbytes
