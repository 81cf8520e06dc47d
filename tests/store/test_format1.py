"""What format 1 stored, beyond the samples in tests/released."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from srinv_mpi.files.store import format1
from srinv_mpi.files.store.identity import differences, near


@pytest.mark.parametrize("name", ["default", "chain"])
def test_a_pickled_qr_finds_its_classes(name):
    """Commit 3ee180f wrote it, with its least width for the fast chain lowered to 4 columns."""
    rows = (np.arange(60)[:, None] * np.array([23, 37, 11, 29]) % 64) / 64
    qr = pickle.loads((Path(__file__).parents[1] / "released/format1/qr.pickle").read_bytes())[name]
    assert_allclose(qr.apply_q(qr.r), rows, atol=1e-13)
    assert_allclose(qr.lstsq(np.ones(60)), np.linalg.lstsq(rows, np.ones(60), rcond=None)[0])


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_a_numpy_scalar_keeps_its_value(kind):
    written = {"noise": repr(kind(0.1)), "kernel": "{'nu': 1.5}", "inputs": "{'lonlat': False}"}
    assert format1.identity(written)["noise"] == float(kind(0.1))


@pytest.mark.parametrize("low", [1.234567891e-10, 0.0001234567891, 0.01234567891, 123.4567891234])
@pytest.mark.parametrize("ratio", [1.5, 100.00000017, 1e4])
def test_a_grid_is_known_as_well_as_it_was_printed(low, ratio):
    grid = {"name": "theta2", "values": np.linspace(low, ratio * low, 3), "base": {}}
    saved = {"ends": format1.identity({"grid": repr(grid)})["grid"]["ends"]}
    assert not differences(saved, {"ends": near([low, ratio * low], 0)})
    assert differences(saved, {"ends": near([low, 1.001 * ratio * low], 0)})
