import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from srinv_mpi.kernels.evaluators import MaternEvaluator
from srinv_mpi.native import core
from tests.support import launch

SOURCES = sorted(Path(core.__file__).parent.glob("*.c"))
EXERCISE = Path(__file__).with_name("exercise.py")


def test_the_c_core_loaded():
    assert core.backends()[0] != "numpy"


@pytest.mark.parametrize("backend", core.backends())
def test_every_entry_point_agrees_with_scipy(backend):
    done = launch([sys.executable, EXERCISE], SRINV_BACKEND=backend)
    assert done.returncode == 0, done.stderr


@pytest.mark.launches
def test_no_memory_error_under_address_sanitizer(tmp_path):
    """The baseline is built eight lanes wide, so that the AVX-512 layout runs on any machine."""
    runtime = subprocess.run(["gcc", "-print-file-name=libasan.so"], capture_output=True, text=True)
    if not os.path.isabs(runtime.stdout.strip()) and not os.environ.get("CI"):
        pytest.skip("gcc has no AddressSanitizer")
    flags = ["-O1", "-g1", "-fPIC", "-fsanitize=address", "-Wno-psabi"]
    for source in SOURCES:
        width = ["-DLANES=8"] if source.stem == "baseline" else []
        subprocess.run(["gcc", *flags, *width, "-c", source], cwd=tmp_path, check=True)
    objects = list(tmp_path.glob("*.o"))
    subprocess.run(["gcc", *flags, "-shared", *objects, "-o", tmp_path / "loops.so"], check=True)
    for backend in core.backends()[:-1]:
        done = launch(
            [sys.executable, EXERCISE, tmp_path / "loops.so"],
            SRINV_BACKEND=backend,
            LD_PRELOAD=runtime.stdout.strip(),
            ASAN_OPTIONS="detect_leaks=0",
        )
        assert done.returncode == 0, done.stderr


def test_wrong_shapes_never_reach_the_c_code():
    kernel, points = MaternEvaluator(np.inf, np.ones(2)), np.ones((5, 2))
    for a, out in [
        (points[:, :1], np.empty((5, 5))),
        (points, np.empty((5, 4))),
        (points[::-1], np.empty((5, 5))),
    ]:
        with pytest.raises(ValueError, match="the C core was given"):
            core.loops().block(kernel.profile, a, points, out)


def test_the_gil_is_released():
    """While a product runs, Python sees its output half written."""
    kernel, points = MaternEvaluator(np.inf, np.ones(1)), np.zeros((8000, 1))
    out, seen = np.zeros((8000, 1)), set()
    worker = threading.Thread(target=kernel.product, args=(points, points, np.ones((8000, 1)), out))
    worker.start()
    while worker.is_alive():
        seen.add(float(out[0, 0]))
    assert seen - {0.0, 8000.0}
