"""Seeded calls of every C entry point, with odd sizes, empty blocks and extreme values.

A script, so that it can run against another build: `exercise.py [LIBRARY]`."""

import ctypes
import sys

import numpy as np
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from srinv_mpi import (
    SHO,
    Covariance,
    GaussianProcess,
    Group,
    KernelMatrix,
    Linear,
    Matern,
    Periodic,
)
from srinv_mpi.kernels import matern_correlation
from srinv_mpi.kernels.evaluators import Evaluator, MaternEvaluator
from srinv_mpi.linalg.cholmod import Cholmod
from srinv_mpi.linalg.sparse_cholesky import Fill, count_fill
from srinv_mpi.matrices.products.skeleton import basis, expand
from srinv_mpi.native import core
from srinv_mpi.native.calls import PackedCalls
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

    # The loops of the fast product and of groups, against their NumPy twins.
    some = int(random.integers(1, size + 1))
    twin = Evaluator.conditionals(kernel, members, noise, known, some)
    assert_allclose(kernel.conditionals(members, noise, known, some), twin, rtol=0, atol=1e-10)

    both, v = np.vstack([a, b]), np.vstack([va, vb])
    pairs = np.array([[0, len(a), len(a), len(b)], [len(a), len(b), len(a), len(b)]])
    pairs, out, twin = pairs[pairs[:, 1] * pairs[:, 3] > 0], np.zeros_like(v), np.zeros_like(v)
    shifts = random.normal(size=(len(pairs), dim))
    kernel.interact(both, pairs, shifts, v, out)
    Evaluator.interact(kernel, both, pairs, shifts, v, twin)
    assert_allclose(out, twin, rtol=0, atol=1e-11)

    places, order = random.uniform(-1, 1, (len(v), random.integers(1, 4))), 2 + trial % 6
    terms, out = basis(np.vstack([places, np.zeros(places.shape[1])]), order)[:-1], v.copy()
    leaves = np.array([[0, len(a), 1], [len(a), len(b), 0]])
    leaves, moments = leaves[leaves[:, 1] > 0], np.zeros((2, terms.shape[1], width))
    expand(places, order, leaves, v, moments, down=False)
    expand(places, order, leaves, out, moments, down=True)
    of_a, of_b = terms[: len(a)], terms[len(a) :]
    assert_allclose(moments, [of_b.T @ vb, of_a.T @ va], rtol=0, atol=1e-10)
    assert_allclose(out, v + np.vstack([of_a @ moments[1], of_b @ moments[0]]), rtol=0, atol=1e-9)

    if loops := core.loops():
        v = random.normal(size=(40, random.choice([1, loops.lanes, 3 * loops.lanes])))
        rows = np.array([random.permutation(40)[:size] for _ in range(sets)], np.int32)
        weights, dense = (
            random.normal(size=(sets, some, size)).astype(np.float32),
            np.zeros((40, 40)),
        )
        for block, each in zip(weights, rows, strict=True):
            dense[np.ix_(each[-some:], each)] += block
        for transposed, matrix in enumerate([dense, dense.T]):
            out = np.ones_like(v)
            loops.apply_sets(weights, rows, v, out, transposed)
            assert_allclose(out, 1 + matrix @ v, rtol=0, atol=1e-11)

        full = random.normal(size=(40, 40)) * (random.random((40, 40)) < 0.04)
        full = full + full.T + 50 * np.eye(40)
        counts = np.count_nonzero(np.linalg.cholesky(full), axis=0)
        assert count_fill(csr_array(full), 10**6) == Fill(counts.sum(), counts @ counts)
        assert not count_fill(csr_array(full), 3).is_complete

        near = [
            each.astype(np.float32) for each in (points(len(a), dim, 0), points(len(b), dim, 0))
        ]
        order, wide = trial % 3, random.choice([0, 2, 6]) * loops.lanes + random.integers(5)
        rates = random.normal(size=dim).astype(np.float32) if trial % 2 else None
        steps = [0 * np.ones(dim)] if rates is None else [1e-5 * rates, -1e-5 * rates]
        squares = [cdist(*near, "sqeuclidean", w=np.exp(-2 * step.astype(float))) for step in steps]
        k = [matern_correlation.correlation(order + 0.5, u / (2 * order + 1)) for u in squares]
        k = k[0] - 0.25 if rates is None else (k[0] - k[1]) / 2e-5
        va, vb = (random.normal(size=(len(each), wide)).astype(np.float32) for each in near)
        out_a, out_b = np.ones(va.shape), np.ones(vb.shape)
        loops.single_product(order, 0.25, rates, *near, vb, out_a, (va, out_b))
        loops.single_product(order, 0.25, rates, *near, vb, out_a)
        assert_allclose(out_a, 1 + 2 * k @ vb, rtol=0, atol=1e-4)
        assert_allclose(out_b, 1 + k.T @ va, rtol=0, atol=1e-4)

    # A tree with every kind of factor.
    tree = Linear(0.5, on=0) * Matern(0.5, 2.0) + Periodic(1.5, 1.0, on=0) + Group(0.3, on=0)
    tree, x = tree.evaluator(dim), random.integers(-3, 4, (sets, size, dim)) / 2
    sets_of, flat = tree.prepare(x), x.reshape(-1, dim)
    first = flat[:, :1]
    dense = 0.5 * first * first.T * np.exp(-cdist(flat, flat) / 2) + 0.3 * (first == first.T)
    dense += np.exp(-2 * np.sin(np.pi * (first - first.T) / 1.5) ** 2)
    prepared = sets_of.reshape(len(flat), -1)
    assert_allclose(tree.block(prepared, prepared), dense, rtol=0, atol=1e-12)
    twin = Evaluator.conditionals(tree, sets_of, noise + 1, None, some)
    assert_allclose(tree.conditionals(sets_of, noise + 1, None, some), twin, rtol=0, atol=1e-10)

# The recursions of a time series, for each size of model that is compiled apart.
slow, ringing = SHO(3.0, 0.2, 1.0), SHO(2.0, 30.0, 0.5)
singles = [Matern(nu, 2.0, 1.0) for nu in (0.5, 1.5, 2.5)]
for kernel in [*singles, slow + ringing, singles[2] + ringing + singles[0]] * bool(core.loops()):
    for count in (1, 7, 64, 65, 131):
        times, y = random.normal(size=count) * 9, random.normal(size=count)
        a = kernel(times) + 0.1 * np.eye(count)
        ours, dense = (
            Covariance(KernelMatrix(times, kernel), 0.1, method=each)
            for each in ("statespace", "dense")
        )
        assert_allclose(ours.solve(y), np.linalg.solve(a, y), rtol=0, atol=1e-10)
        assert_allclose(
            ours.whiten(ours.sample(2, 0)), dense.whiten(dense.sample(2, 0)), atol=1e-10
        )
        found, truth = (list(each.loglik_gradient(y).values()) for each in (ours, dense))
        assert_allclose(found, truth, rtol=0, atol=1e-4)
        sd = (
            GaussianProcess(kernel, 0.1, "none")
            .fit(times[:, None], y)
            .predict(times[:, None], return_std=True)[1]
        )
        assert_allclose(sd**2, 0.2 - 0.01 * np.diagonal(np.linalg.inv(a)), rtol=0, atol=1e-10)

for side in (1, 3, 14) * bool(core.loops()):
    line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    a, b = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line), random.random((side**2, 11))
    factor = Cholmod(csr_array(a)).factor()
    assert_allclose(a @ factor.solve(b), b, rtol=0, atol=1e-11)
    assert_allclose(factor.whiten(factor.colour(b)), b, rtol=0, atol=1e-11)

for n, m in [(1, 1), (33, 0), (31, 255), (257, 300), (700, 4200)]:
    calls = random.choice(4, (m, n), p=[0.5, 0.3, 0.15, 0.05])
    padded = np.pad(calls, ((0, 0), (0, -n % 32))).reshape(m, -(-n // 32), 32).astype(np.uint64)
    words = (padded << np.arange(0, 64, 2, dtype=np.uint64)).sum(axis=2)
    packed, fill = (
        PackedCalls(np.split(words, range(256, m, 256))[:m], n, m + 300),
        random.random(m),
    )
    v, w, x = (
        random.normal(size=(n, 9)),
        random.normal(size=(m, 3)),
        np.where(calls == 3, fill[:, None], calls),
    )
    assert_allclose(packed.sum_over_samples(v, fill, 2), x @ v, rtol=0, atol=1e-10)
    squares = np.where(calls == 2, 4, x).T[n // 2 :]
    assert_allclose(
        packed.sum_over_variants(w, fill, 2, 4.0, n // 2), squares @ w, rtol=0, atol=1e-10
    )
