"""The QR of a tall matrix, for R and with an explicit Q: `tall_qr.py WHO ROWS COLUMNS`.

Ours and Heat's run on processes, and Dask's and SciPy's on threads."""

import sys
from collections.abc import Callable

import numpy as np
from timing import in_turn, report, world

who, (n, width) = sys.argv[1], map(int, sys.argv[2:])
halves = [world.rank] if world.size == 2 else [0, 1]
rows = np.vstack([np.random.default_rng(h).standard_normal((n // 2, width)) for h in halves])
# Mixed to a condition number of 1e10, which no shortcut through MᵀM would survive.
rotation = np.linalg.qr(np.random.default_rng(2).standard_normal((width, width)))[0]
rows = rows @ (np.geomspace(1, 1e-10, width)[:, None] * rotation)
# From whether Q is wanted, to R and this process's rows of Q.
Contender = Callable[[bool], tuple[np.ndarray, np.ndarray | None]]


def ours() -> Contender:
    import srinv_mpi as sr

    def work(with_q: bool) -> tuple[np.ndarray, np.ndarray | None]:
        qr = sr.tsqr(rows)
        return qr.r, qr.apply_q(np.eye(width)) if with_q else None

    return work


def heat() -> Contender:
    from unittest.mock import MagicMock

    vision = MagicMock(**{"datasets.MNIST": object})  # imported, but not used by the QR
    sys.modules |= {"torchvision": vision, "torchvision.datasets": vision.datasets}
    sys.modules["torchvision.transforms"] = vision.transforms
    import heat
    import torch

    matrix = heat.array(torch.from_numpy(rows), is_split=0)

    def work(with_q: bool) -> tuple[np.ndarray, np.ndarray | None]:
        q, r = heat.linalg.qr(matrix, mode="reduced" if with_q else "r")
        return r.larray.numpy(), q.larray.numpy() if with_q else None

    return work


def dask() -> Contender:
    import dask.array
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # its own two threads take the cores
    q, r = dask.array.linalg.tsqr(dask.array.from_array(rows, (n // 16, width), name=False))
    return lambda with_q: dask.compute(r, q if with_q else None, num_workers=2)


def scipy() -> Contender:
    from scipy.linalg import qr

    by_columns = np.asfortranarray(rows)

    def work(with_q: bool) -> tuple[np.ndarray, np.ndarray | None]:
        q, r = qr(by_columns, mode="economic" if with_q else "raw", check_finite=False)
        return r, q if with_q else None

    return work


contender = {f.__name__: f for f in (ours, heat, dask, scipy)}[who]()
works = {"r": lambda: contender(False), "q": lambda: last.update(qr=contender(True))}
last: dict[str, tuple] = {}
taken = in_turn(works, 3 if world.size == 2 else 1)
r, q = last["qr"]
orthogonality = np.abs(world.allreduce(q.T @ q) - np.eye(width)).max()
report(**taken, orthogonality=orthogonality, residual=np.abs(q[:999] @ r - rows[:999]).max())
