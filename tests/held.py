"""The command, which waits for SIGUSR1 once a checkpoint file exists: `held.py GLOB WORDS...`.

A test can then signal it at a known point, however quick the machine. A resumed run never waits."""

import sys
import time
from pathlib import Path

from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.cli.main import main
from srinv_mpi.files.store.checkpoint import Checkpoint

pattern, *words = sys.argv[1:]
saved = Checkpoint._saved


def waiting(checkpoint, may_stop):
    is_ours = checkpoint._top is not None and any(checkpoint._top.glob(pattern))
    while may_stop and is_ours and not stop_requested.is_set():
        time.sleep(0.01)
    saved(checkpoint, may_stop)


if not Path("was-held").exists():
    Checkpoint._saved = waiting
try:
    main(words)
except SystemExit as stop:
    if stop.code == 75:
        Path("was-held").touch()
    raise
