"""A dense matrix in memory: `dense_call.py ours|scipy loglik|solve|invert MATRIX NOISE RHS`.

Neither side may overwrite the matrix. One that is not square holds the points of the exponential
kernel at lengthscale 1, and each side then computes its entries."""

import sys
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from timing import in_turn, report

who, task, noise = sys.argv[1], sys.argv[2], float(sys.argv[4])
given, b, found = np.load(sys.argv[3]), np.load(sys.argv[5]), dict[str, Any]()
is_stored = given.shape[0] == given.shape[1]


def ours() -> None:
    found.clear()
    matrix = given if is_stored else sr.KernelMatrix(given, sr.Matern(0.5, 1.0))
    covariance = sr.Covariance(matrix, noise)
    if task == "loglik":
        found["logdet"] = covariance.logdet().as_dict()
    found["x"] = covariance.inverse() if task == "invert" else covariance.solve(b)
    found["info"] = covariance.info


def theirs() -> None:
    found.clear()
    a = given.copy() if is_stored else cdist(given, given)
    if not is_stored:
        np.exp(np.negative(a, out=a), out=a)
    a[np.diag_indices_from(a)] += noise
    factor = scipy.linalg.cho_factor(a.T, overwrite_a=True, check_finite=False)
    found["logdet"] = 2 * np.log(np.diagonal(factor[0])).sum()
    if task != "invert":
        found["x"] = scipy.linalg.cho_solve(factor, b, check_finite=False)
        return
    found["x"] = inverse = scipy.linalg.lapack.dpotri(factor[0], overwrite_c=True)[0].T
    for first in range(0, len(inverse), 256):
        rows, stop = slice(first, first + 256), first + 256
        inverse[rows, rows] = np.tril(inverse[rows, rows]) + np.tril(inverse[rows, rows], -1).T
        inverse[rows, stop:] = inverse[stop:, rows].T


if who == "ours":
    import srinv_mpi as sr

    _ = sr.Covariance  # which imports the solvers
taken = in_turn({"seconds": ours if who == "ours" else theirs}, 3)
report(**taken, norm=float(np.linalg.norm(found.pop("x"))), **found)
