"""Arguments of the wrong kind raise `InputError`, which says what is wrong."""

import numpy as np
import pytest

import srinv_mpi as sr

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
