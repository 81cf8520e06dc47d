import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel import shared
from srinv_mpi.parallel.process_group import ProcessGroup
from tests.support import WORLD, assert_holds, dense_answers, dense_kernel, on_root, uneven_rows

pytestmark = pytest.mark.mpi
X = np.random.default_rng(0).normal(size=(611, 2))
K = dense_kernel(X, X, 1.5, [0.7, 2], 3.0)


def in_hdf5():
    def write():
        with h5py.File("K.h5", "w") as file:
            file["group/K"] = K

    on_root(write)
    return sr.open_matrix("K.h5:/group/K")


KINDS = {
    "kernel": lambda: sr.KernelMatrix(X, sr.Matern(1.5, [0.7, 2], 3.0)),
    "kernel blocks": lambda: sr.KernelMatrix(
        sr.RowBlocks(X[uneven_rows(611, 1)]), sr.Matern(1.5, [0.7, 2], 3.0)
    ),
    "function": lambda: sr.KernelMatrix(X, lambda a, b: dense_kernel(a, b, 1.5, [0.7, 2], 3.0)),
    "array": lambda: K,
    "array blocks": lambda: sr.RowBlocks(K[uneven_rows(611, 2)]),
    "sparse": lambda: scipy.sparse.coo_array(K),
    "npy": lambda: on_root(lambda: np.save("K.npy", K)) or sr.open_matrix("K.npy"),
    "hdf5": in_hdf5,
    "operator": lambda: sr.OperatorMatrix(scipy.sparse.linalg.aslinearoperator(K)),
    "sum": lambda: 0.25 * KINDS["kernel"]() + K / 2 + KINDS["operator"]() / 4,
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_rows(folder, monkeypatch, kind, threads):
    monkeypatch.setattr(shared, "SHARE_ABOVE_BYTES", 0 if threads == 1 else 2**20)
    matrix = distribute(ProcessGroup(threads=threads), KINDS[kind]())
    mine, truth, some = matrix.layout.mine, K / matrix.scale, np.array([0, 5, 300, 610])
    assert_allclose(matrix.diagonal, np.diagonal(truth)[mine], atol=1e-13)
    assert_allclose(matrix.columns(some)(mine), truth[some, mine], atol=1e-13)
    matrix.hold_columns()
    assert_allclose(matrix.entries(mine, slice(3, 90)), truth[mine, 3:90], atol=1e-13)
    assert_allclose(WORLD.bcast(matrix.principal(some)), truth[np.ix_(some, some)], atol=1e-13)
    for width in (1, 5):
        v = np.random.default_rng(1).normal(size=(611, width))
        assert_allclose(matrix.product(v[mine]), (truth @ v)[mine], atol=1e-11)


@pytest.mark.parametrize("sketch", ["auto", "dct", "gaussian", "uniform", "pivoted"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_answer(folder, kind, sketch):
    y = np.sin(X[:, 0])
    covariance = sr.Covariance(
        KINDS[kind](), 0.5, sketch=sketch, rank=None if sketch == "auto" else 90
    )
    assert_holds(covariance.loglik(y), dense_answers(K + 0.5 * np.eye(611), y)[1])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("sketch", ["auto", "dct"])
@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(np.int32),
        lambda a: a.astype(">f8"),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        read_only,
        pd.DataFrame,
        np.ndarray.tolist,
    ],
)
def test_arrays_of_any_form_agree_and_are_left_alone(form, sketch):
    points = np.random.default_rng(0).integers(0, 9, (40, 2)).astype(float)
    stored, b = points @ points.T, points[::-1].copy()
    given = [form(array.copy()) for array in (points, stored, b)]
    for matrix, dense in [
        (
            sr.KernelMatrix(given[0], sr.SquaredExponential(3)),
            dense_kernel(points, points, lengthscale=3),
        ),
        (given[1], stored),
    ]:
        x = sr.Covariance(matrix, noise=2, sketch=sketch).solve(given[2], tol=1e-12)
        assert_allclose(x, np.linalg.solve(dense + 2 * np.eye(40), b), atol=1e-9)
    for after, before in zip(given, (points, stored, b), strict=True):
        assert np.array_equal(after, before)


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("sketch", ["auto", "dct"])
def test_faults_of_stored_matrices_are_named(unit, sketch):
    with_nan, one_off = unit * K, unit * K
    with_nan[-1, 3] = np.nan
    one_off[600, 2] += unit * 1e-4
    faults = {
        "not symmetric": unit * np.triu(K),
        "NaN or inf in row 610": with_nan,
        "square": K[:5],
    }
    for message, matrix in [*faults.items(), ("not symmetric", one_off)]:
        with pytest.raises(sr.InputError, match=message):
            sr.Covariance(matrix, noise=unit, sketch=sketch)


def test_faults_of_a_users_kernel_are_named():
    faults = {
        "shape": lambda a, b: a @ a.T[:, :1],
        "NaN": lambda a, b: np.nan * a @ b.T,
        "symmetric": lambda a, b: a @ (b + 1).T,
    }
    for message, kernel in faults.items():
        with pytest.raises(sr.InputError, match=message):
            sr.Covariance(sr.KernelMatrix(X, kernel), noise=1)


def test_a_kernel_that_raises_on_one_process_raises_on_all():
    calls = []

    def kernel(a, b):
        if calls and WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("mine")
        return dense_kernel(a, b)

    covariance = sr.Covariance(sr.KernelMatrix(X, kernel), noise=1, rank=10)
    calls.append("from now on")
    with pytest.raises(ZeroDivisionError, match="mine"):
        covariance.logdet()


def test_labels_in_another_order_are_refused():
    points = pd.DataFrame(np.arange(4.0), index=[*"abcd"])
    y, kernel = pd.Series([1.0, 2, 0, 5], index=[*"abcd"]), sr.SquaredExponential(1.0)
    stored = pd.DataFrame(kernel(points), index=points.index, columns=points.index)
    for matrix in (sr.KernelMatrix(points, kernel), stored):
        covariance = sr.Covariance(matrix, 0.1)
        assert covariance.loglik(y) == covariance.loglik(y.to_numpy())
        with pytest.raises(sr.InputError, match="another order"):
            covariance.solve(y[::-1])
        with pytest.raises(sr.InputError, match="another order"):
            sr.Covariance(matrix, y[::-1])


def test_kernels_that_would_mislead_are_refused():
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    points = np.linspace(0, 1, 9)[:, None]
    with pytest.raises(sr.InputError, match="WhiteKernel"):
        sr.Covariance(sr.KernelMatrix(points, RBF() + WhiteKernel()), 0.1)
    with pytest.raises(sr.InputError, match="float64"):
        sr.Covariance(sr.KernelMatrix(points, lambda a, b: RBF()(a, b).astype("f4")), 0.1)
    covariance = sr.Covariance(sr.KernelMatrix(points, 3 * RBF()), 0.1)
    truth = np.linalg.slogdet(3 * RBF()(points) + 0.1 * np.eye(9))[1]
    points *= 2  # it has its own copy
    assert covariance.logdet().value == pytest.approx(truth)
