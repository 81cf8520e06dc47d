"""Arguments of the wrong kind raise `InputError`, which says what is wrong."""

import numpy as np
import pytest

import srinv_mpi as sr
from tests.support import write_table

pytestmark = pytest.mark.mpi
X, KERNEL = np.arange(20.0), sr.Matern(1.5, 0.5)
K = sr.KernelMatrix(X, KERNEL)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: sr.plan(sr.KernelMatrix(X, np.minimum), task="fit"), "needs a Kernel"),
        (lambda: sr.plan(K, factor=3), "a Factor or a path, not int"),
        (lambda: K.subset([[1, 2], [3]]), "flat list of rows"),
        (lambda: K.subset(slice("a", "b")), "cannot choose those rows"),
        (lambda: K.subset(slice(0, 5, 0)), "cannot choose those rows"),
        (lambda: (KERNEL + KERNEL).with_values({"matern1.lengthscale[0]": 2}), "is 0.5"),
        (lambda: sr.Matern(1.5).with_values({"lengthscale[0]": 2}), "is None"),
        (lambda: sr.Matern(1.5, (1, 2)).with_values({"lengthscale[5]": 2}), "no parameter"),
    ],
)
def test_an_argument_of_the_wrong_kind(work, words):
    with pytest.raises(sr.InputError, match=words):
        work()


@pytest.mark.parametrize("rows", [5, 0, [1, 2], "0:5", slice(0.5, 3), slice("a", None)])
def test_the_rows_of_a_table_are_a_slice(folder, rows):
    write_table("t.csv", a=X**2 / 7)
    with pytest.raises(sr.InputError, match="rows must be a slice"):
        sr.read_table("t.csv", rows=rows)
    assert sr.read_table("t.csv", rows=slice(np.int64(2), 5)).values.shape == (3, 1)
