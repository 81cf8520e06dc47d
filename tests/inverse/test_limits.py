"""Limits on a job: address space, SuperLU's 32-bit sizes, and absurd counts."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import srinv_mpi as sr
from srinv_mpi.inverse.choice import method
from srinv_mpi.linalg import cholmod, sparse_cholesky
from tests.support import assert_holds

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v binds only on Linux")


def chain(n):
    """A tridiagonal matrix with the logdet 0: L Lᵀ, for a unit triangle L."""
    lower = sparse.diags_array([1.0, 0.4], offsets=[0, -1], shape=(n, n))
    return sparse.csr_array(lower @ lower.T)


def under_limit(mebibytes, line):
    limit = f'ulimit -v {mebibytes * 1024}; OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 exec "$@"'
    words = ["sh", "-c", limit, "sh", sys.executable, "-m", "srinv_mpi", *line.split(), "--json"]
    return json.loads(subprocess.run(words, capture_output=True, timeout=120, check=False).stdout)


@on_linux
def test_a_small_job_runs_in_little_address_space_and_a_large_one_is_refused(folder):
    n, length = 20_000, 50.0
    np.savetxt("line.csv", np.arange(n), header="t", comments="")
    line = f"logdet line.csv --x t --kernel exponential --lengthscale {length}"
    assert_holds(under_limit(1200, line)["logdet"], (n - 1) * np.log(1 - np.exp(-2 / length)))
    refusal = under_limit(1200, f"{line} --method dense --memory 16G")
    assert refusal["status"] == 2 and "ulimit -v" in refusal["message"]


def test_the_sizes_that_superlu_can_index():
    assert not sparse_cholesky.size_obstacle(10**7, 71_000_000)
    assert "nonzeros" in sparse_cholesky.size_obstacle(10**7, 72_000_000)
    assert "rows" in sparse_cholesky.size_obstacle(2 * 10**7, 6 * 10**7)


@pytest.mark.parametrize("limit", ["MOST_NONZEROS", "MOST_ROWS"])
def test_a_matrix_beyond_them_goes_another_way_or_is_refused(monkeypatch, limit):
    monkeypatch.setattr(method, "DENSE_LIMIT", 0)
    monkeypatch.setattr(cholmod, "is_available", lambda: False)

    def taken():
        A = sr.Covariance(chain(2000))
        assert_holds(A.logdet(), 0.0)
        return A.info["method"]

    assert taken() == "sparse"
    monkeypatch.setattr(sparse_cholesky, limit, 1999)
    assert taken() != "sparse"
    with pytest.raises(sr.InputError, match=r"32-bit.*iterative"):
        sr.Covariance(chain(2000), method="sparse").logdet()


def test_absurd_counts_are_refused_before_any_work():
    A = sr.Covariance(chain(50), method="iterative")
    with pytest.raises(sr.InputError, match="draw fewer"):
        A.sample(10**12)
    with pytest.raises(sr.InputError, match="leave probes out"):
        A.inverse_diagonal(probes=10**11)
    assert A.info["passes"] == 0
