"""KeOps's kernel-vector product in float64: `keops_product.py TABLE ROWS`."""

import json
import statistics
import sys
import time

import numpy as np
from pykeops.numpy import LazyTensor

values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, max_rows=int(sys.argv[2]))
x, vector = np.ascontiguousarray(values[:, :5]) / 8**0.5, np.ascontiguousarray(values[:, 5:])


def product(rows: int) -> np.ndarray:
    kernel = (-LazyTensor(x[:rows, None]).sqdist(LazyTensor(x[None, :rows]))).exp()
    return kernel @ vector[:rows]


product(100)  # compiles it
taken = []
for _ in range(3):
    start = time.perf_counter()
    result = product(len(x))
    taken.append(time.perf_counter() - start)
print(json.dumps({"seconds": statistics.median(taken), "norm": np.linalg.norm(result)}))
