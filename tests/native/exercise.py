"""Seeded calls of every C entry point, with odd sizes, empty blocks and extreme values.

A script, so that it can run against another build: `exercise.py [LIBRARY]`."""

import ctypes
import sys

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from srinv_mpi.kernels import matern_correlation
from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.native import core
from srinv_mpi.sketch.families import make_projection

if len(sys.argv) > 1:
    library = ctypes.CDLL(sys.argv[1])
    core._library = lambda: library

SIZES = [0, 1, 2, 3, 7, 8, 9, 31, 32, 33, 65, 130]
random = np.random.default_rng(0)


def points(count, dim, is_extreme):
    values = random.normal(size=(count, dim))
    return (
        values * 10.0 ** random.choice([-300, -9, 0, 3, 290], values.shape)
        if is_extreme
        else values
    )


for trial in range(120):
    dim, nu = random.choice([1, 2, 5, 11]), random.choice([np.inf, 0.3, 0.5, 1.3, 2.5])
    scales = random.uniform(0.5, 3, dim) if trial % 2 else np.full(dim, 1.7)
    kernel, is_extreme = MaternEvaluator(nu, scales), trial % 3 == 0

    def truth(a, b, kernel=kernel, nu=nu):
        squares = cdist(a, b, "sqeuclidean", w=kernel.distance_units**-2.0)
        return matern_correlation.correlation(nu, squares)

    a, b = (kernel.prepare(points(random.choice(SIZES), dim, is_extreme)) for _ in range(2))
    k = truth(a, b)
    assert_allclose(kernel.block(a, b), k, rtol=0, atol=1e-13)

    width = random.choice([1, 2, 3, 4, 8, 12, 24])
    va, vb = random.normal(size=(len(a), width)), random.normal(size=(len(b), width))
    out_a, out_b = np.ones_like(va), np.ones_like(vb)
    kernel.product(a, b, vb, out_a, (va, out_b))
    kernel.product(a, b, vb, out_a)
    assert_allclose(out_a, 1 + 2 * k @ vb, rtol=0, atol=1e-11)
    assert_allclose(out_b, 1 + k.T @ va, rtol=0, atol=1e-11)

    if len(b):
        name = random.choice(["dct", "hartley", "fourier", "hadamard", "sparse"])
        omega = make_projection(name, len(b), int(random.choice([1, 2, 5, 9, 30])), trial)
        fused, stored = np.zeros((2, omega.rank, len(a)))
        omega.add_kernel(kernel, a, b, fused, 1)
        cut = random.integers(len(b) + 1)
        omega.add_rows(k[:, :cut], 0, stored)
        omega.add_rows(k[:, cut:], cut, stored)
        assert_allclose(fused, stored, rtol=0, atol=1e-11)

    sets, size = random.choice([1, 3, 9]), random.choice([1, 2, 5, 8, 9, 31])
    members = kernel.prepare(points(sets * size, dim, is_extreme)).reshape(sets, size, dim)
    noise = random.uniform(0.2, 1, (sets, size))
    features = random.uniform(-0.05, 0.05, (sets, size, 2))
    known = features @ features.transpose(0, 2, 1) if trial % 2 else None
    for s, result in enumerate(kernel.conditionals(members, noise, known)[:, 0]):
        c = truth(members[s], members[s]) + np.diag(noise[s]) - (0 if known is None else known[s])
        weights = np.linalg.solve(c[:-1, :-1], c[:-1, -1])
        assert_allclose(result, [*weights, c[-1, -1] - weights @ c[:-1, -1]], rtol=0, atol=1e-10)
