"""Matrices as users hold them, before a `Covariance` takes them."""

import numpy as np
import pytest

import srinv_mpi as sr
from srinv_mpi.matrices import opening
from tests.support import on_root

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("name", "save"), [("K.txt", np.savetxt), ("K.npy", np.save)])
def test_a_rewritten_file_is_read_again(folder, name, save):
    on_root(lambda: save(name, np.eye(4)))
    matrix = sr.open_matrix(name)
    part = matrix.subset([0, 3])
    on_root(lambda: None)  # all have read it
    on_root(lambda: save(name, 2 * np.eye(4)))
    assert sr.Covariance(matrix, 0.1).logdet().value == pytest.approx(4 * np.log(2.1))
    assert sr.Covariance(part, 0.1).logdet().value == pytest.approx(2 * np.log(2.1))
    on_root(lambda: save(name, np.eye(3)))
    assert matrix.n == 3
    with pytest.raises(sr.InputError, match="rows have changed"):
        sr.Covariance(part, 0.1)


def test_an_unchanged_file_is_parsed_once(folder, monkeypatch):
    on_root(lambda: np.savetxt("K.txt", np.eye(4)))
    parse, parsed = opening.open_stored_matrix, []
    monkeypatch.setattr(opening, "open_stored_matrix", lambda p: parsed.append(p) or parse(p))
    sr.Covariance(sr.open_matrix("K.txt").subset([0, 3]), 0.1)
    assert parsed == ["K.txt"]
