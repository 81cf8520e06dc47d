"""HiGP's H² product, with the arguments of `fast_product.py`."""

import json
import os
import sys
import time

import higp_cext  # the package around it only adds PyTorch modules
import numpy as np

MATERN_THREE_HALVES = 2

results = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)  # its C code prints messages, even on exit
columns = np.ascontiguousarray(np.load(sys.argv[1]).T)
start = time.perf_counter()
matrix = higp_cext.krnlmat.setup(
    data=columns[:2].copy(),
    kernel_type=MATERN_THREE_HALVES,
    l=float(sys.argv[2]),
    f=1.0,
    s=0.0,
    h2_tol=float(sys.argv[3]),
)
ready = time.perf_counter()
for vector in columns[2:]:
    image = matrix.matmul(vector)
end = time.perf_counter()
np.save(sys.argv[4], image)
print(json.dumps({"setup": ready - start, "products": end - ready}), file=results, flush=True)
