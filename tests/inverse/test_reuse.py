"""A factor serves its own matrix, and no other, whatever its fingerprint shows."""

from dataclasses import replace

import numpy as np
import pytest

import srinv_mpi as sr
from srinv_mpi.base.choices import SKETCHES
from srinv_mpi.files.store import format1
from tests.support import assert_holds, dense_answers, dense_kernel

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")]
RANDOM = np.random.default_rng(0)
X = RANDOM.random((600, 2))
STORED = dense_kernel(X, X, lengthscale=0.3)
SIGNS = np.where(np.isin(np.arange(600), (5, 300)), -1.0, 1.0)
TIMES = 1.7e9 + RANDOM.permutation(400) * 1e5
MOVED = TIMES + 3e-3 * (np.arange(400) == 123)
TIMES[124] = MOVED[124] = TIMES[123] + 1e-3  # a close neighbour, for the move to matter to


def with_a_patch(lengthscale):
    """A kernel whose points near one corner, 4% of them, have another lengthscale."""

    def kernel(a, b):
        warped = (
            np.where((p < 0.2).all(axis=1)[:, None], p * 0.3 / lengthscale, p) for p in (a, b)
        )
        return dense_kernel(*warped, lengthscale=0.3)

    return sr.KernelMatrix(X, kernel)


def times(values):
    return sr.KernelMatrix(values, sr.SquaredExponential(1e-3))


PAIRS = {
    "two signs flipped": (STORED, STORED * np.outer(SIGNS, SIGNS), 60),
    "a patch of a function": (with_a_patch(0.3), with_a_patch(0.1), 60),
    "one time moved": (times(TIMES), times(MOVED), 399),
}


def with_only_a_weak_fingerprint(factor, other):
    """As if all that format 1 recorded were the same for `other`."""
    theirs = sr.Covariance(other, rank=1).factor._origin.fingerprint
    kept = {name: value for name, value in theirs.items() if name not in format1.UNRECORDED}
    factor._origin = replace(factor._origin, fingerprint=kept)
    return factor


@pytest.mark.parametrize("sketch", ["dct", "pivoted"])
@pytest.mark.parametrize("name", PAIRS)
def test_a_factor_of_another_matrix_is_refused(folder, name, sketch):
    matrix, other, rank = PAIRS[name]
    sr.Covariance(matrix, rank=rank, sketch=sketch).factor.save("F.h5")
    with pytest.raises(sr.InputError, match=r"another matrix \(it differs"):
        sr.Covariance(other, 0.01, factor="F.h5", approx=True)
    unsigned = with_only_a_weak_fingerprint(sr.Factor.load("F.h5"), other)
    with pytest.raises(sr.InputError, match=r"another matrix \(it does not fit"):
        sr.Covariance(other, 0.01, factor=unsigned, approx=True)


@pytest.mark.parametrize("sketch", SKETCHES[1:])
@pytest.mark.parametrize("options", [{"rank": 7}, {"rank": 150}, {"rank_tol": 1e-4}, {"rank": 300}])
def test_a_true_factor_passes_the_test_against_its_matrix(sketch, options):
    for lengthscale, dtype in ((0.5, np.float64), (0.05, np.float64), (0.5, np.float32)):
        stored = dense_kernel(X[:300], X[:300], lengthscale=lengthscale).astype(dtype)
        factor = sr.Covariance(stored, sketch=sketch, **options).factor
        factor = with_only_a_weak_fingerprint(factor, stored)
        found = sr.Covariance(stored, 0.1, factor=factor, approx=True).logdet()
        assert_holds(found, dense_answers(stored + 0.1 * np.eye(300), X[:300])[0])


def test_extending_a_factor_twice_leaves_each_as_it_was():
    first = sr.Covariance(STORED, 0.1, sketch="pivoted", approx=True)
    factor = first.factor
    before = factor.eigenvectors()
    for seed in (1, 2):
        _ = sr.Covariance(STORED, factor=factor, sketch="pivoted", rank=200, seed=seed).factor
    first.logdet(tol=1e-5)
    assert first.factor.rank > factor.rank
    np.testing.assert_array_equal(factor.eigenvectors(), before)


def test_info_tells_of_an_extension_before_it_is_made():
    small = sr.Covariance(STORED, rank=5, sketch="dct").factor
    covariance = sr.Covariance(STORED, factor=small, sketch="pivoted", rank=30)
    before, factor = covariance.info, covariance.factor
    assert (before["rank"], before["sketch"]) == (factor.rank, factor.sketch) == (30, "dct+pivoted")
