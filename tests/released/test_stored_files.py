"""Factors, models and checkpoints of every format version still open, whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from tests.released.samples import MODELS, NOISE, QUERIES, SKETCHES, K, X, Y, solve_with_checkpoints
from tests.support import dense_kernel, on_root

FOLDERS = sorted(Path(__file__).parent.glob("format*"))
pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("stored", FOLDERS, ids=lambda p: p.name)]
DENSE = dense_kernel(X, X, 1.5, (0.5, 0.75), 2.0)
SOLUTION = np.linalg.solve(DENSE + NOISE * np.eye(len(X)), Y)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_did(stored, name):
    found = sr.GaussianProcess.load(stored / f"{name}.h5").predict(QUERIES, return_std=True)
    assert_allclose(found, np.loadtxt(stored / f"{name}.txt"), rtol=1e-8)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_factor_is_still_of_its_matrix(stored, sketch):
    factor = sr.Factor.load(stored / f"{sketch}.h5")
    vectors = factor.eigenvectors()
    left = np.linalg.eigvalsh(DENSE - vectors * factor.eigenvalues @ vectors.T)
    assert left.min() > -1e-10 and left.sum() == pytest.approx(factor.trace_gap, rel=1e-9)
    assert_allclose(sr.Covariance(K, NOISE, factor=factor).solve(Y), SOLUTION, atol=1e-6)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_checkpoint_resumes(stored, sketch, folder):
    on_root(lambda: shutil.copytree(stored / sketch, "state"))
    solution, passes = solve_with_checkpoints(sketch, "state")
    assert_allclose(solution, SOLUTION, atol=1e-6)
    assert passes < solve_with_checkpoints(sketch, "fresh")[1]
