"""The rates of GEMM and of memory, on all processes at once."""

import numpy as np
from threadpoolctl import threadpool_info
from timing import in_turn, report, world

from srinv_mpi.native import core

size, a, long = 1536, np.ones((1536, 1536)), np.ones(2**25)
taken = in_turn({"gemm": lambda: a @ a, "memory": lambda: long @ long}, rounds=7)
report(
    gemm_flops=world.size * 2 * size**3 / taken["gemm"],
    memory_bytes_per_second=world.size * long.nbytes / taken["memory"],
    blas_kernel=threadpool_info()[0].get("architecture"),
    backend=core.backends()[0],
)
