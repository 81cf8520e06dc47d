from contextlib import closing

import numpy as np
import pytest

from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import open_table


def whole(path):
    with closing(open_stored_matrix(str(path))) as matrix:
        return matrix.block(slice(None), slice(None)), matrix.ids


@pytest.mark.parametrize(
    ("name", "noise", "logdet", "first_id"),
    [
        ("494_bus.mtx", 0, 1628.406033, None),
        ("bcsstk03.mtx", 0, 2110.438744, None),
        ("nos3.mat", 0, 4791.703743, None),
        ("wheat_pedigree_A.csv.gz", 0, -363.083059, "775"),
        ("wheat_pedigree_A_v73.mat", 0, -363.083059, None),
        ("boss_wedges_cov.txt", 0, -1195.370507, None),
        ("union3_mag_covmat.txt", 0, -149.138565, None),
        ("maize_kinship.txt", 0.5, 177.346912, "33-16"),
    ],
)
def test_matrices(real_data, name, noise, logdet, first_id):
    matrix, ids = whole(real_data / "matrices" / name)
    assert np.linalg.slogdet(matrix + noise * np.eye(len(matrix)))[1] == pytest.approx(
        logdet, abs=1e-6
    )
    assert (ids and ids[0]) == first_id


def test_skyserver_exports(real_data, refused):
    small = open_table(str(real_data / "raw" / "skyserver_small.csv"))
    assert not {"objid", "specobjid", "class", "fiberid"} & set(small.numeric_names())
    assert small.read(["ra"], ["objid"]).text["objid"][0] == "1237645879551066262"
    starburst = open_table(str(real_data / "raw" / "skyserver_starburst.csv"))
    with refused("-9999", "column 'g', line 497"):
        starburst.read(["u", "g"])
    with pytest.warns(match="line 497"):
        starburst.read(["u-g"])
