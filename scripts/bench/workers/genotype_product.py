"""K times 16 vectors, from packed calls and by unpacking them for GEMM: `genotype_product.py BED`.

Both hold this process's share of the variants in two bits a call, and work in float64."""

import sys

import numpy as np
from timing import in_turn, report, world

import srinv_mpi as sr

COLUMNS, ROUNDS = 16, 3
BLOCKS = (8, 32, 128)  # of variants that are unpacked at once: the best of these counts

K = sr.open_matrix(sys.argv[1])
A, n = sr.Covariance(K), K.n
vectors = np.random.default_rng(0).normal(size=(n, COLUMNS))
packed = np.fromfile(sys.argv[1], np.uint8, offset=3).reshape(-1, n // 4)
m, packed = len(packed), np.array_split(packed, world.size)[world.rank]
codes = np.arange(256)[:, None] >> [0, 2, 4, 6] & 3
counts = np.array([np.bincount(row, minlength=256) for row in packed]) @ np.eye(4)[codes].sum(
    axis=1
)
p = (counts[:, :1] + counts[:, 2:3] / 2) / (n - counts[:, 1:2])
values = (np.array([2, 0, 1, 0]) - 2 * p) / np.sqrt(2 * p * (1 - p)) * [1, 0, 1, 1]
found = {}


def by_gemm(size: int) -> None:
    from scipy.linalg.blas import dgemm

    block, total = np.empty((size, n // 4, 4)), np.zeros((COLUMNS, n), order="F")
    for first in range(0, len(packed), size):
        rows = packed[first : first + size]
        for row, table, out in zip(
            rows, values[first : first + size][:, codes], block, strict=False
        ):
            table.take(row, axis=0, out=out, mode="wrap")  # a byte gives four calls at once
        z = block[: len(rows)].reshape(len(rows), n)
        total = dgemm(1 / m, (z @ vectors).T, z.T, 1.0, total, trans_b=True, overwrite_c=True)
    found["theirs"] = world.allreduce(total.T)


contenders = {str(size): lambda size=size: by_gemm(size) for size in BLOCKS}
taken = in_turn(contenders | {"ours": lambda: found.update(ours=A @ vectors)}, ROUNDS)
gap = np.abs(found["ours"] - found["theirs"]).max() / np.abs(found["theirs"]).max()
report(ours=taken.pop("ours"), theirs=min(taken.values()), gap=gap, each=taken)
