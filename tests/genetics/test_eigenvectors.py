"""Leading eigenvectors of any matrix, against a dense decomposition."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import srinv_mpi as sr
from tests.genetics import plink
from tests.support import dense_kernel, request_stop, uneven_rows, with_spectrum

pytestmark = pytest.mark.mpi
X = np.random.default_rng(0).random((400, 2))
SPECTRA = {
    "repeated": [5.0] * 12 + [1.0] * 300,
    "nearly flat": np.linspace(1, 2, 330),
    "indefinite": np.linspace(-9, 3, 250),
    "of low rank": [3.0, 2.0, 1.0] + [0.0] * 200,
    "tiny": [2e-200, 1e-200, 0.5e-200],
    "zero": [0.0] * 40,
}


def assert_leading(found, K, count, tol=1e-8):
    K, values, vectors = K / (size := np.abs(K).max() or 1.0), found.eigenvalues, found.vectors
    truth = np.linalg.eigvalsh(K)[::-1][:count]
    assert_allclose(values / size, truth, atol=max(tol * 1e-2, 1e-12) * truth[0])
    assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-12)
    residuals = np.linalg.norm(K @ vectors - vectors * values / size, axis=0)
    stated = found.residuals * np.maximum(np.abs(truth), 1e-4 * truth[0])
    assert (found.residuals <= tol).all()
    assert_allclose(residuals, stated, rtol=1e-3, atol=1e-13 * truth[0])


@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra(name):
    K = with_spectrum(SPECTRA[name])
    count, ours = min(10, len(K)), sr.RowBlocks(K[uneven_rows(len(K))])
    assert_leading(sr.Covariance(ours).spectrum(vectors=True, in_blocks=False), K, count)


@pytest.mark.parametrize(
    "options", [{}, {"sketch": "pivoted"}, {"rank": 3}, {"rank": 200, "tree": "binary"}]
)
@pytest.mark.parametrize("nu", [0.5, np.inf])
def test_kernels_from_any_start(nu, options):
    A = sr.Covariance(
        sr.KernelMatrix(X, sr.Matern(nu, 0.5, 3.0) if nu < 9 else sr.SquaredExponential(0.5, 3.0)),
        0.1,
        **options,
    )
    assert_leading(A.spectrum(count=25), dense_kernel(X, X, nu, 0.5, 3.0), 25)


def test_operators_and_rounded_entries():
    K = dense_kernel(X, X, 1.5, 0.2)
    assert_leading(sr.Covariance(sr.OperatorMatrix(aslinearoperator(K))).spectrum(count=3), K, 3)
    rounded = K.astype(np.float32)
    assert_leading(
        sr.Covariance(rounded).spectrum(count=3, tol=1e-11), rounded.astype(float), 3, 1e-11
    )


def test_what_cannot_be_done_is_refused():
    A = sr.Covariance(dense_kernel(X, X, 0.5))
    with pytest.raises(sr.NotConverged, match="stalled"):
        A.spectrum(count=2, tol=1e-19)
    with pytest.raises(sr.InputError, match="400 rows"):
        A.spectrum(count=401)


def test_principal_components_have_ids_and_resume(srinv):
    calls = plink.simulated(301, 900)
    line = f"spectrum {plink.write(calls)} --vectors pcs.csv --count 4 --plot pcs.png"
    line += " --checkpoint c --checkpoint-every 0"
    request_stop()
    srinv(line, 75)
    report, pcs = srinv(line), pd.read_csv("pcs.csv")
    values, vectors = np.linalg.eigh(plink.kinship(calls))
    assert_allclose(report["eigenvalues"], values[:-5:-1])
    vectors = vectors[:, :-5:-1]
    assert_allclose(pcs.iloc[:, 1:], vectors * np.sign(vectors.max(0) + vectors.min(0)), atol=1e-6)
    assert [*pcs] == ["id", "pc1", "pc2", "pc3", "pc4"] and pcs.id[7] == "s7"
    assert (
        report["sketch"] == "dct" and max(report["residuals"]) <= 1e-8 and Path("pcs.png").exists()
    )
