"""Our fast Matérn 1.5 product: `fast_product.py TABLE LENGTHSCALE TOLERANCE OUTPUT`.

The table has two coordinates, then vectors, which are taken one by one. The last product is saved.
"""

import sys
import time

import numpy as np
from timing import report, world

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.matrices.products.checked import CheckedProduct
from srinv_mpi.parallel.process_group import ProcessGroup


def now() -> float:
    world.Barrier()
    return time.perf_counter()


table, group = np.load(sys.argv[1]), ProcessGroup()
start = now()
matrix = distribute(group, sr.KernelMatrix(table[:, :2], sr.Matern(1.5, float(sys.argv[2]))))
product = CheckedProduct(matrix.geometry, float(sys.argv[3]), False)
ready = now()
for vector in table[matrix.layout.mine, 2:].T:
    image = product.apply(np.ascontiguousarray(vector[:, None]))
end = now()
parts = world.gather(matrix.scale * image[:, 0])
if world.rank == 0:
    np.save(sys.argv[4], np.concatenate(parts))
report(setup=ready - start, products=end - ready, product_error=product.error)
