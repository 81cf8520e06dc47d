"""Seeded problems that are hard for a tree: each gives points, a kernel, and the dense truth."""

import numpy as np

import srinv_mpi as sr
from tests.support import dense_kernel

FLAT = ("even", "clusters", "line", "repeats", "outlier", "offset", "grid")
SPHERICAL = ("globe", "poles", "date line")
LAYOUTS = [(name, dim) for name in FLAT for dim in (1, 2, 3)] + [(name, 0) for name in SPHERICAL]


def points(name, dim, n, random):
    """Flat ones span about 1."""
    x = random.random((n, dim or 2))
    if name == "clusters":
        return x[random.integers(8, size=n)] + random.normal(size=x.shape) * 0.003
    if name == "line":
        return x[:, :1] * np.array([1, 0.6, 0.3])[:dim]
    if name == "repeats":
        return x[np.minimum(random.integers(n // 2, size=n), n // 3)]
    if name == "outlier":
        x[n // 2] = 10.0 ** random.integers(2, 7)
    if name == "grid":
        return np.round(x * n ** (1 / dim)) / n ** (1 / dim)
    if name == "globe":
        return np.c_[360 * x[:, 0] - 180, np.degrees(np.arcsin(2 * x[:, 1] - 1))]
    if name == "poles":
        return np.c_[360 * x[:, 0], np.minimum(80 + 11 * x[:, 1], 90) * random.choice([-1, 1], n)]
    if name == "date line":
        return np.c_[(170 + 20 * x[:, 0] + 180) % 360 - 180, 80 * x[:, 1] - 40]
    return x + 4e6 * (name == "offset")


def problem(name, dim, n, random, nu=None, relative=None):
    """A `KernelMatrix` of variance 3, and its entries. `relative` is lengthscale over extent."""
    x = points(name, dim, n, random)
    nu = nu or random.choice([0.3, 0.5, 0.8, 1.5, 2.5, np.inf])
    scale = relative or 10 ** random.uniform(-4, 2)
    if dim:
        scale = scale * (random.uniform(0.5, 2, dim) if random.random() < 0.4 else 1)
        located = x - np.median(x, axis=0).round()
    else:
        nu, scale, (lon, lat) = nu, scale * 12_000, np.radians(x.T)
        located = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    matrix = sr.KernelMatrix(x, sr.Matern(nu, scale, 3.0), lonlat=not dim)
    return matrix, dense_kernel(located, located, nu, scale, 3.0)
