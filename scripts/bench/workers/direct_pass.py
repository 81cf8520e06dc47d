"""One direct product with the exponential kernel: `direct_pass.py POINTS LENGTHSCALE`."""

import sys

import numpy as np
from timing import in_turn, report

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.process_group import ProcessGroup

kernel = sr.Matern(0.5, float(sys.argv[2]))
matrix = distribute(ProcessGroup(), sr.KernelMatrix(np.load(sys.argv[1]), kernel))
vector = np.ones((matrix.layout.count, 1))
report(**in_turn({"seconds": lambda: matrix.product(vector)}, rounds=3))
