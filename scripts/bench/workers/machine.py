"""The rates of GEMM and of memory, on all processes at once."""

import numpy as np
from threadpoolctl import threadpool_info
from timing import report, seconds, world

from srinv_mpi.native import core

size, a, long = 1536, np.ones((1536, 1536)), np.ones(2**25)
works = {"gemm": lambda: a @ a, "memory": lambda: long @ long}
taken = {name: min(seconds(work) for _ in range(12)) for name, work in works.items()}
report(
    gemm_flops=world.size * 2 * size**3 / taken["gemm"],
    memory_bytes_per_second=world.size * long.nbytes / taken["memory"],
    blas_kernel=threadpool_info()[0].get("architecture"),
    backend=core.backends()[0],
)
