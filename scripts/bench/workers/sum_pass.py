"""One direct product with each of two kernels, and with their sum."""

from functools import partial

import numpy as np
from timing import in_turn, report

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.process_group import ProcessGroup

points = np.random.default_rng(0).random((30_000, 3))
kernels = {"first": sr.Matern(1.5, 0.1), "second": sr.SquaredExponential(0.7, on=[0, 1])}
kernels["sum"] = kernels["first"] + kernels["second"]
matrices = {
    name: distribute(ProcessGroup(), sr.KernelMatrix(points, k)) for name, k in kernels.items()
}
vector = np.ones((matrices["sum"].layout.count, 1))
report(
    **in_turn({name: partial(each.product, vector) for name, each in matrices.items()}, rounds=5)
)
