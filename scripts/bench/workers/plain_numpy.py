"""The same method in plain, chunked NumPy and SciPy: `plain_numpy.py TABLE ROWS RANK`."""

import sys
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from timing import report, world

CHUNK = 16  # rows at a time: the fastest of 1, 2, 4, 8 and 16
np.empty(30 * 2**20, np.uint8)  # once glibc has freed this, it reuses the chunks' memory


def squared_exponential(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    block = cdist(a, b, "sqeuclidean")
    block *= -0.5
    return np.exp(block, out=block)


def matern(nu: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        z = np.maximum(np.sqrt(2 * nu) * cdist(a, b), 1e-100)
        return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)

    return kernel


class Dct:
    def __init__(self, n: int, rank: int) -> None:
        random = np.random.default_rng(0)
        self.signs, self.size = random.choice([-1.0, 1.0], n), scipy.fft.next_fast_len(n, real=True)
        self.picks = np.sort(random.choice(self.size, rank, replace=False))

    def apply(self, rows: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        out = np.empty((count, len(self.picks)))
        for first in range(0, count, CHUNK):
            block = rows(slice(first, min(first + CHUNK, count)))
            block *= self.signs
            spectrum = scipy.fft.dct(block, n=self.size, norm="ortho", overwrite_x=True)
            out[first : first + CHUNK] = spectrum[:, self.picks]
        return out


def factor(points: np.ndarray, rank: int) -> np.ndarray:
    n = len(points)
    mine = slice(n * world.rank // world.size, n * (world.rank + 1) // world.size)
    omega, ours = Dct(n, rank), points[mine]
    sketch = omega.apply(lambda rows: squared_exponential(ours[rows], points), len(ours))
    padding = ((0, 0), (mine.start, n - mine.stop))
    core = world.allreduce(omega.apply(lambda rows: np.pad(sketch.T[rows], padding), rank))
    local = scipy.linalg.qr(sketch, mode="raw", overwrite_a=True, check_finite=False)[1]
    triangle = np.linalg.qr(np.vstack(world.allgather(local)), mode="r")
    ridge = rank * np.finfo(float).eps * np.linalg.norm(core)
    lower = np.linalg.cholesky((core + core.T) / 2 + ridge * np.eye(rank))
    return scipy.linalg.svdvals(scipy.linalg.solve_triangular(lower, triangle.T, lower=True)) ** 2


def galaxies(path: str, rows: int) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, max_rows=rows)


if __name__ == "__main__":
    bands = galaxies(sys.argv[1], int(sys.argv[2]))[:, :5]
    eigenvalues = 0.05 * factor(bands / 2, int(sys.argv[3]))
    report(trace_gap=0.05 * len(bands) - eigenvalues.sum(), largest=eigenvalues[0])
