"""What format 1 stored, beyond the samples in tests/released."""

import pickle

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import srinv_mpi as sr


@pytest.mark.parametrize("block_rows", [None, 500])
def test_a_pickled_qr_finds_its_classes(block_rows):
    rows = np.random.default_rng(0).standard_normal((3000, 64))
    today = pickle.dumps(sr.tsqr(rows, MPI.COMM_SELF, block_rows=block_rows), protocol=2)
    qr = pickle.loads(today.replace(b"csrinv_mpi.linalg.", b"csrinv_mpi.parallel."))
    assert_allclose(qr.apply_q(qr.r), rows, atol=1e-11)
