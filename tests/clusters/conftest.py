import os

import pytest


@pytest.fixture(autouse=True)
def needs_the_cluster():
    if "SRINV_OPENMPI_BIN" not in os.environ:
        pytest.skip("run these through .ci/clusters")
