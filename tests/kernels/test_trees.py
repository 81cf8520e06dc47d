"""Seeded properties of random trees of kernels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sk

import srinv_mpi as sr
from srinv_mpi.kernels.columns import scalar_parameters, value_of
from srinv_mpi.kernels.evaluators import FunctionEvaluator
from srinv_mpi.kernels.translation import evaluator_of
from tests.support import assert_holds, dense_answers, warnings_given
from tests.trees import NAMES, matrix_of, random_points, random_tree

SOLVERS = [
    {},
    {"sketch": "dct", "rank": 40},
    {"sketch": "pivoted", "rank": 20, "neighbours": 10},
    {"product": "fast"},
    {"sketch": "gaussian", "rank": 120, "approx": True},
]


@pytest.mark.parametrize("seed", range(40))
def test_c_and_numpy_agree_with_the_formulas_and_the_expression_reads_back(monkeypatch, seed):
    random = np.random.default_rng(seed)
    kernel, x = random_tree(random, 3, by_name=True), random_points(random, 45)
    frame, truth = pd.DataFrame(x, columns=NAMES), matrix_of(kernel, x)
    frame["site id"] = [f"site {label}" for label in x[:, 3]]
    assert sr.parse_kernel(str(kernel)) == kernel and str(sr.parse_kernel(str(kernel))) == str(
        kernel
    )
    assert_allclose(kernel(frame, frame[NAMES[::-1]]), truth, rtol=0, atol=1e-13 * truth.max())
    monkeypatch.setenv("SRINV_BACKEND", "numpy")
    assert_allclose(kernel(frame), truth, rtol=0, atol=1e-13 * truth.max())


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(20))
def test_loglik_and_its_gradient_hold_on_every_solver(seed):
    random, options = np.random.default_rng(100 + seed), SOLVERS[seed % len(SOLVERS)]
    kernel, x, y = random_tree(random), random_points(random, 120), random.normal(size=120)

    def loglik(changed, noise=0.3):
        return dense_answers(matrix_of(changed, x) + noise * np.eye(120), y)[1]

    if "product" in options:
        kernel += sr.Matern(0.5, 1.0, 0.5, on=2)
    covariance = sr.Covariance(sr.KernelMatrix(x, kernel), 0.3, **options)
    with warnings_given():
        assert_holds(covariance.loglik(y), loglik(kernel))
    if "approx" in options:
        return
    found = covariance.loglik_gradient(y)
    keys = scalar_parameters(kernel, list("0123"))
    assert [*found] == [*keys, "noise"]
    assert_holds(found["noise"], (loglik(kernel, 0.300001) - loglik(kernel, 0.299999)) / 2e-6, 1e-5)
    for name, key in keys.items():
        value = value_of(kernel, key)
        step = 1e-6 * abs(value)
        up, down = (loglik(kernel.with_values({key: value + side * step})) for side in (1, -1))
        assert_holds(found[name], (up - down) / (2 * step), 1e-11 / step)
        assert options or found[name].error * abs(value) < 0.01


def test_a_stored_matrix_has_a_gradient_too():
    x, y = random_points(np.random.default_rng(0), 60), np.cos(np.arange(60))
    k = matrix_of(sr.Matern(0.5, 1.0, 1.0, on=2), x).astype(np.float32)
    inverse = np.linalg.inv(3 * k.astype(float) + 0.2 * np.eye(60))
    both = np.outer(inverse @ y, inverse @ y) - inverse
    for method in ("dense", "sparse", "iterative"):
        found = sr.Covariance(k, 0.2, variance=3, method=method).loglik_gradient(y)
        assert_holds(found["variance"], np.sum(both * k) / 2)
        assert_holds(found["noise"], np.trace(both) / 2)


@pytest.mark.parametrize(
    ("theirs", "dim", "is_translated"),
    [
        (2.0 * sk.RBF([0.5, 2.0]) + sk.Matern(0.7, nu=2.5) * 0.3 + 4.0, 2, True),
        (sk.RationalQuadratic(0.6, 0.4) * sk.DotProduct(0.5) + sk.DotProduct(0, "fixed"), 3, True),
        (3.0 * sk.RBF(5.0) * sk.ExpSineSquared(0.8, 0.3) + sk.Matern(1.0, nu=np.inf), 1, True),
        (sk.Matern(0.4, nu=0.8) * (sk.ConstantKernel(2.0) + sk.RBF(1.0)), 2, True),
        (sk.ExpSineSquared(3.0, 9.0), 2, False),
        (sk.RBF(1.0) ** 2, 2, False),
    ],
)
def test_scikit_learns_kernels_are_translated(theirs, dim, is_translated):
    x = np.random.default_rng(0).random((40, dim))
    assert isinstance(evaluator_of(theirs, dim), FunctionEvaluator) != is_translated
    assert_allclose(sr.Covariance(sr.KernelMatrix(x, theirs)) @ np.eye(40), theirs(x), atol=1e-12)


def test_a_factor_of_a_function_serves_its_translation():
    x, theirs = np.random.default_rng(0).random((80, 2)), 5.0 * sk.Matern(0.7, nu=1.5)
    factor = sr.Covariance(sr.KernelMatrix(x, lambda a, b: theirs(a, b)), rank=20).factor
    found = sr.Covariance(sr.KernelMatrix(x, theirs), 0.1, factor=factor).logdet()
    assert_holds(found, dense_answers(theirs(x) + 0.1 * np.eye(80), x)[0])


@pytest.mark.parametrize(
    ("text", "cause", "place"),
    [
        ("se() + matren()", "matern may be meant", 8),
        ("se(lenghtscale=2)", "lengthscale may be meant", 4),
        ("se(2)", "needs a name", 4),
        ("2 * se()", "variance=", 1),
        ("se() - rq()", "only add and multiply", 1),
        ("se(variance=-1)", "must be a positive", 1),
        ("se(variance=free(1, 2, 3))", "start", 13),
        ("se(variance=free())", "free.start", 13),
        ("se(variance=1, variance=2)", "twice|repeated", 16),
        ("periodic()", "needs its period", 1),
        ("se(on=é) + se(ard=1)", "true or false", 19),
        ("se() # + rq()", "cannot hold '#'", 6),
        ("se(variance=__import__('os').getpid())", "needs a number", 13),
        ("se(", "cannot be read", 3),
        ("(" * 20 + "se()" + ")" * 20, "over 16 deep", 17),
    ],
)
def test_a_mistake_is_pointed_at(text, cause, place):
    with pytest.raises(sr.InputError, match=f"(?:{cause}).*, at character {place}:"):
        sr.parse_kernel(text)


def test_expressions_have_limits_and_any_damage_gives_a_kernel_or_one_message():
    with pytest.raises(sr.InputError, match="over 64 terms"):
        sr.parse_kernel("+".join(["se()"] * 65))
    text = "matern(on=[lon,'a b'], lonlat=true, nu=free(1.5, 1, 2))"
    text += " * (exponential(on=day) + group(on=3))"
    assert sr.parse_kernel(str(sr.parse_kernel(text))) == sr.parse_kernel(text)
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(1500):
        letters = list(text)
        for at in random.integers(len(text), size=random.integers(1, 4)):
            letters[at] = random.choice([*"()[]*+=,.'\"-e19 \\\0é", "", "**", "free(1)"])
        try:
            outcomes.add(isinstance(sr.parse_kernel("".join(letters)), sr.Kernel))
        except sr.InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
