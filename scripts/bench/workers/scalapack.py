"""ScaLAPACK's `pdpotrf` on a 1 x P grid: `scalapack.py LIBRARY POINTS NOISE BLOCK`.

The kernel is exponential, at lengthscale 1. Only the lower triangle is filled in."""

import ctypes
import json
import resource
import sys
import time

import numpy as np
from scipy.spatial.distance import cdist

library = ctypes.CDLL(sys.argv[1])  # it brings its own MPI, so mpi4py is left alone
points, noise, block = np.load(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
n, (process, processes, context, info) = len(points), (ctypes.c_int() for _ in range(4))


def integer(value: int) -> object:
    return ctypes.byref(ctypes.c_int(value))


def summed(values: list[float]) -> np.ndarray:
    total = np.array(values)
    address = ctypes.c_void_p(total.ctypes.data)
    library.Cdgsum2d(context, b"A", b" ", len(total), 1, address, len(total), -1, -1)
    return total


library.Cblacs_pinfo(ctypes.byref(process), ctypes.byref(processes))
library.Cblacs_get(-1, 0, ctypes.byref(context))
library.Cblacs_gridinit(ctypes.byref(context), b"R", 1, processes)
columns = np.flatnonzero(np.arange(n) // block % processes.value == process.value)
transposed = np.zeros((len(columns), n))
for first in range(0, len(columns), block):
    some = columns[first : first + block]
    transposed[first : first + block, some[0] :] = np.exp(-cdist(points[some], points[some[0] :]))
transposed[range(len(columns)), columns] += noise
descriptor = (ctypes.c_int * 9)(1, context.value, n, n, block, block, 0, 0, n)
summed([0.0])
start, address = time.perf_counter(), ctypes.c_void_p(transposed.ctypes.data)
library.pdpotrf_(
    b"L",
    integer(n),
    address,
    integer(1),
    integer(1),
    descriptor,
    ctypes.byref(info),
    ctypes.c_size_t(1),
)
logs = 2 * np.log(transposed[range(len(columns)), columns]).sum()
logdet, peak = summed([logs, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
seconds = time.perf_counter() - start
if info.value:
    sys.exit(f"pdpotrf failed with {info.value}")
if not process.value:
    print(
        json.dumps(
            {
                "seconds": seconds,
                "logdet": logdet,
                "total_memory_bytes": peak,
                "array_bytes": 8 * n * n,
            }
        )
    )
library.Cblacs_exit(0)
