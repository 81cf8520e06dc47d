"""The S20 log-likelihood by a dense Cholesky factorisation: `dense_loglik.py TABLE ROWS`.

Only the lower tiles are made, and each step is one large LAPACK or BLAS call. A single call for the
whole matrix can crash OpenBLAS."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular
from scipy.spatial.distance import cdist

TILE, VARIANCE, NOISE = 2500, 0.05, 0.003
values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, max_rows=int(sys.argv[2]))
x, y = (np.array_split(part, len(values) // TILE) for part in (values[:, :5] / 2, values[:, 5]))


def tile(place: tuple[int, int]) -> np.ndarray:
    block = cdist(x[place[1]], x[place[0]], "sqeuclidean").T
    block *= -0.5
    np.exp(block, out=block)
    if place[0] == place[1]:
        block[np.diag_indices_from(block)] += NOISE / VARIANCE
    return block


places = [(i, j) for i in range(len(x)) for j in range(i + 1)]
with ThreadPoolExecutor(2) as pool:
    a = dict(zip(places, pool.map(tile, places), strict=True))
start, logdet, quadratic = time.perf_counter(), len(values) * np.log(VARIANCE), 0.0
for k in range(len(x)):
    lower = lapack.dpotrf(a[k, k], lower=True, clean=False, overwrite_a=True)[0]
    solved = solve_triangular(lower, y[k], lower=True, check_finite=False)
    logdet += 2 * np.log(np.diagonal(lower)).sum()
    quadratic += solved @ solved / VARIANCE
    for i in range(k + 1, len(x)):
        blas.dtrsm(1.0, lower, a[i, k], side=1, lower=True, trans_a=True, overwrite_b=True)
        y[i] = blas.dgemv(-1.0, a[i, k], solved, 1.0, y[i])
        blas.dsyrk(-1.0, a[i, k], 1.0, a[i, i], lower=True, overwrite_c=True)
        for j in range(k + 1, i):
            blas.dgemm(-1.0, a[i, k], a[j, k], 1.0, a[i, j], trans_b=True, overwrite_c=True)
loglik = -(quadratic + logdet + len(values) * np.log(2 * np.pi)) / 2
print(json.dumps({"loglik": loglik, "cholesky_seconds": time.perf_counter() - start}))
