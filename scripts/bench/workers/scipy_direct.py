"""SciPy's own way, from the file on: `scipy_direct.py TASK MATRIX NOISE [RHS OUTPUT]`.

A matrix that is not square holds the points of the exponential kernel at lengthscale 1."""

import json
import sys

import numpy as np
import scipy.linalg

task, path, noise = sys.argv[1], sys.argv[2], float(sys.argv[3])


def dense_matrix() -> np.ndarray:
    """Its lower triangle at least, in C order."""
    if path.endswith(".grm.bin"):
        entries = np.fromfile(path, "<f4")
        a = np.zeros((n := int((2 * len(entries)) ** 0.5), n))
        for row in range(n):
            a[row, : row + 1] = entries[row * (row + 1) // 2 :][: row + 1]
        return a
    a = np.load(path)
    if a.shape[0] != a.shape[1]:
        from scipy.spatial.distance import cdist

        a = cdist(a, a)
        np.exp(np.negative(a, out=a), out=a)
    return a


if task == "sparse":
    from scipy.sparse import load_npz
    from scipy.sparse.linalg import splu

    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    pivots = splu(load_npz(path).T, "MMD_AT_PLUS_A", **symmetric).U.diagonal()
else:
    a = dense_matrix()
    a[np.diag_indices_from(a)] += noise
    factor = scipy.linalg.cho_factor(a.T, overwrite_a=True, check_finite=False)
    pivots = np.diagonal(factor[0]) ** 2
    if task == "solve":
        np.save(
            sys.argv[5], scipy.linalg.cho_solve(factor, np.load(sys.argv[4]), check_finite=False)
        )
    else:
        inverse = scipy.linalg.lapack.dpotri(factor[0], overwrite_c=True)[0].T
        for first in range(0, len(inverse), 256):
            rows, stop = slice(first, first + 256), first + 256
            inverse[rows, rows] = np.tril(inverse[rows, rows]) + np.tril(inverse[rows, rows], -1).T
            inverse[rows, stop:] = inverse[stop:, rows].T
        np.save(sys.argv[5], inverse)
print(json.dumps({"logdet": float(np.log(pivots).sum())}))
