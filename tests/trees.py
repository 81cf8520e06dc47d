"""Random trees of kernels, each with its matrix by formulas of the tests' own."""

import numpy as np

import srinv_mpi as sr
from tests.support import dense_kernel

NAMES = ["lon", "lat", "day", "site id"]


def random_points(random, n):
    x = random.uniform([-170, -80, 0, 0], [170, 80, 3, 1], (n, 4))
    x[:, 3] = random.integers(6, size=n)
    return x


def _chords(x):
    lon, lat = np.radians(x[:, 0]), np.radians(x[:, 1])
    return 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def matrix_of(kernel, x):
    if hasattr(kernel, "terms"):
        parts = [matrix_of(term, x) for term in kernel.terms]
        return np.sum(parts, axis=0) if type(kernel).__name__ == "Sum" else np.prod(parts, axis=0)
    x = x[:, [NAMES.index(c) if isinstance(c, str) else c for c in kernel.on]]
    if isinstance(kernel, sr.Linear):
        return kernel.variance * x @ x.T
    if isinstance(kernel, sr.Group):
        return kernel.variance * (x == x.T)
    if isinstance(kernel, sr.Periodic):
        sines = np.sin(np.pi * (x[:, None] - x) / kernel.period) / np.asarray(kernel.lengthscale)
        return kernel.variance * np.exp(-2 * np.sum(sines**2, axis=2))
    scales = np.array(kernel.lengthscale, ndmin=1)
    if kernel.lonlat:
        x, scales = np.hstack([_chords(x), x[:, 2:]]), np.append([scales[0]] * 2, scales)
    if kernel.angle:
        turned = (x[:, 0] + 1j * x[:, 1]) * np.exp(-1j * np.radians(kernel.angle))
        x = np.column_stack([turned.real, turned.imag])
    if isinstance(kernel, sr.RationalQuadratic):
        squares = np.sum(((x[:, None] - x) / scales) ** 2, axis=2)
        return kernel.variance * (1 + squares / (2 * kernel.alpha)) ** -kernel.alpha
    return dense_kernel(x, x, kernel.nu, scales, kernel.variance)


def _leaf(random, by_name):
    def on(*places):
        return [NAMES[at] for at in places] if by_name else list(places)

    def around(*sizes):
        values = (np.array(sizes) * random.uniform(0.5, 2, len(sizes))).tolist()
        return values if len(values) > 1 else values[0]

    shape = [
        {"on": on(2), "lengthscale": around(1)},
        {"on": on(0, 1), "lengthscale": around(60)},
        {"on": on(1, 2), "lengthscale": around(60, 1)},
        {"on": on(0, 1), "lengthscale": around(90, 30), "angle": random.uniform(-90, 90)},
        {"on": on(0, 1), "lengthscale": around(5000), "lonlat": True},
        {"on": on(0, 1, 2), "lengthscale": around(5000, 1), "lonlat": True},
    ][random.integers(6)] | {"variance": around(1)}
    return [
        sr.SquaredExponential(**shape),
        sr.Matern(float(random.choice([0.5, 0.8, 1.5, 2.5])), **shape),
        sr.RationalQuadratic(around(1), **shape),
        sr.Periodic(around(1), around(1), around(1), on=on(2)),
        sr.Periodic(around(100), around(1, 1), around(1), on=on(0, 1)),
        sr.Linear(around(0.3), on=on(2)),
        sr.Group(around(1), on=on(3)),
    ][random.integers(7)]


def random_tree(random, depth=2, by_name=False):
    if not depth or random.random() < 0.25:
        return _leaf(random, by_name)
    left, right = (random_tree(random, depth - 1, by_name) for _ in range(2))
    return left + right if random.random() < 0.6 else left * right
