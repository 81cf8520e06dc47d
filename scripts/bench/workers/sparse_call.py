"""A Dirichlet Laplacian in memory: `sparse_call.py ours|splu SIDE DIMENSIONS`."""

import sys
from functools import reduce

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from timing import in_turn, report

import srinv_mpi as sr
from srinv_mpi.base.costs import peak_memory_bytes

who, side, dimensions = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
k = reduce(scipy.sparse.kronsum, [line] * dimensions).tocsr()
values = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
values = reduce(np.add.outer, [values] * dimensions)
covariance = sr.Covariance


def our_logdet() -> None:
    found = covariance(k).logdet()
    assert abs(found.value - np.log(values).sum()) <= found.error + 1e-8, found


def our_diagonal() -> None:
    assert np.isclose(covariance(k).inverse_diagonal().sum(), np.sum(1 / values), rtol=1e-9)


def their_logdet() -> None:
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    pivots = splu(k.T, "MMD_AT_PLUS_A", **symmetric).U.diagonal()
    assert np.isclose(np.log(pivots).sum(), np.log(values).sum(), rtol=1e-9)


taken = in_turn({"logdet": our_logdet if who == "ours" else their_logdet}, 1)
memory = peak_memory_bytes()
report(**taken, memory=memory, **in_turn({"diagonal": our_diagonal} if who == "ours" else {}, 1))
