"""Matrices as users hold them, before a `Covariance` takes them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.matrices import opening
from tests.support import WORLD, dense_kernel, on_root

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("name", "save"), [("K.txt", np.savetxt), ("K.npy", np.save)])
def test_a_rewritten_file_is_read_again(folder, name, save):
    on_root(lambda: save(name, np.eye(4)))
    matrix = sr.open_matrix(name)
    part = matrix.subset([0, 3])
    WORLD.Barrier()  # all have read it
    on_root(lambda: save(name, 2 * np.eye(4)))
    assert sr.Covariance(matrix, 0.1).logdet().value == pytest.approx(4 * np.log(2.1))
    assert sr.Covariance(part, 0.1).logdet().value == pytest.approx(2 * np.log(2.1))
    WORLD.Barrier()
    on_root(lambda: save(name, np.eye(3)))
    assert matrix.n == 3
    with pytest.raises(sr.InputError, match="rows have changed"):
        sr.Covariance(part, 0.1)


def test_an_unchanged_file_is_parsed_once(folder, monkeypatch):
    on_root(lambda: np.savetxt("K.txt", np.eye(4)))
    parse, parsed = opening.open_stored_matrix, []
    monkeypatch.setattr(
        opening, "open_stored_matrix", lambda p, *more: parsed.append(p) or parse(p, *more)
    )
    sr.Covariance(sr.open_matrix("K.txt").subset([0, 3]), 0.1)
    assert parsed == ["K.txt"]


def test_every_kind_of_matrix_gives_its_entries(folder):
    x = np.random.default_rng(0).random((9, 2))
    dense, kept = dense_kernel(x, x, 1.5, 0.5, 2.0), [7, 0, 3, 8, 2]
    on_root(lambda: (np.save("K.npy", dense), np.savetxt("K.txt", dense)))
    kernels = sr.Matern(1.5, 0.5, 2.0), lambda a, b: dense_kernel(a, b, 1.5, 0.5, 2.0)
    files = sr.open_matrix("K.npy"), sr.open_matrix("K.txt")
    for matrix in (*files, *(sr.KernelMatrix(x, kernel) for kernel in kernels)):
        for block in (np.s_[1:3, 2:5], np.s_[1:1, 2:5]):
            assert_allclose(matrix.entries(*block), dense[block])
            assert_allclose(matrix.subset(kept).entries(*block), dense[kept][:, kept][block])


@pytest.mark.skipif(WORLD.size == 1, reason="needs several processes")
@pytest.mark.parametrize(
    "other",
    [(sr.RationalQuadratic(1, 1), False), (sr.SquaredExponential(1), True)],
    ids=["another kind", "lonlat"],
)
def test_kernels_that_differ_between_processes_are_refused(other):
    kernel, lonlat = other if WORLD.rank else (sr.SquaredExponential(1), False)
    with pytest.raises(sr.InputError, match="the kernel must be the same on every process"):
        sr.Covariance(sr.KernelMatrix(np.arange(20.0).reshape(10, 2), kernel, lonlat), 0.1).logdet()
