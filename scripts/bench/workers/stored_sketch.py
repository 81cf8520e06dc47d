"""The DCT sketch of a `.npy` matrix in the page cache: `stored_sketch.py FILE`."""

import sys

import numpy as np
import plain_numpy
from timing import in_turn, report

import srinv_mpi as sr
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.process_group import ProcessGroup
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.sketch_pass import sketch_pass

RANK, group, file = 1024, ProcessGroup(), sr.open_matrix(sys.argv[1])
matrix, mapped = distribute(group, file), np.load(sys.argv[1], mmap_mode="r")
ours, n = mapped[matrix.layout.mine], matrix.n
contenders = {
    "check": lambda: distribute(group, file),
    "ours": lambda: sketch_pass(matrix, make_projection("dct", n, RANK, 0), Checkpoint(group)),
    "scipy": lambda: plain_numpy.Dct(n, RANK).apply(lambda rows: np.array(ours[rows]), len(ours)),
}
report(**in_turn(contenders, rounds=3))
