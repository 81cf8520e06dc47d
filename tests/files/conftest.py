import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from srinv_mpi.base.errors import InputError
from srinv_mpi.files.text import blocks


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture
def refused():
    """Expects a one-line refusal that holds each of the given phrases."""

    @contextmanager
    def expect(*phrases):
        with pytest.raises(InputError) as caught:
            yield
        message = str(caught.value)
        assert "\n" not in message
        for phrase in phrases:
            assert phrase in message

    return expect


@pytest.fixture(params=[2**20, 7], ids=["whole", "in blocks"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", request.param)


@pytest.fixture
def real_data():
    folder = os.environ.get("SRINV_TEST_DATA")
    if not folder:
        pytest.skip("SRINV_TEST_DATA is not set")
    return Path(folder)
