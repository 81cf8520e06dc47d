"""SciPy's own way, from the file on: `scipy_direct.py MATRIX NOISE RHS OUTPUT`.

A matrix that is not square holds the points of the exponential kernel at lengthscale 1."""

import json
import sys

import numpy as np
import scipy.linalg

path, noise = sys.argv[1], float(sys.argv[2])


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


a = dense_matrix()
a[np.diag_indices_from(a)] += noise
factor = scipy.linalg.cho_factor(a.T, overwrite_a=True, check_finite=False)
np.save(sys.argv[4], scipy.linalg.cho_solve(factor, np.load(sys.argv[3]), check_finite=False))
print(json.dumps({"logdet": float(2 * np.log(np.diagonal(factor[0])).sum())}))
