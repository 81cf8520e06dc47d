"""Our kernel matrix times one vector, and times 16: `product.py TABLE ROWS`."""

import sys

import numpy as np
from plain_numpy import galaxies
from timing import in_turn, report, world

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.process_group import ProcessGroup

values = galaxies(sys.argv[1], int(sys.argv[2]))
matrix = distribute(ProcessGroup(), sr.KernelMatrix(values[:, :5], sr.SquaredExponential(2.0)))
one = values[matrix.layout.mine, 5:]
sixteen = np.random.default_rng(world.rank).standard_normal((len(one), 16))
norm = world.allreduce(np.sum(matrix.product(one) ** 2)) ** 0.5
works = {"one": lambda: matrix.product(one), "sixteen": lambda: matrix.product(sixteen)}
report(norm=norm, **in_turn(works, rounds=3))
