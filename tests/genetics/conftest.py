import gzip
from pathlib import Path

import pytest

from tests.support import on_root


@pytest.fixture
def mice(folder, shared_data):
    for suffix in ("bed", "bim", "fam"):
        packed = (shared_data / f"mice/mouse_hs1940.{suffix}.gz").read_bytes()
        on_root(lambda p=packed, s=suffix: Path(f"mice.{s}").write_bytes(gzip.decompress(p)))
    return "mice.bed"
